"""The parts of a summary, which text, HTML and LaTeX each render in their own way."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Code:
    title: str
    text: str


@dataclass(frozen=True)
class Table:
    """The first column holds names, the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Facts:
    title: str
    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Prose:
    title: str
    paragraphs: Sequence[str]


Block = Code | Table | Facts | Prose


def printable(text: str) -> str:
    """Write control characters as escapes, so that a name cannot move the cursor or the line."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1] if _is_control(character) else character for character in text
    )


def _is_control(character: str) -> bool:
    reorders = unicodedata.bidirectional(character) in ("LRO", "RLO", "LRE", "RLE", "LRI", "RLI")
    return reorders or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
