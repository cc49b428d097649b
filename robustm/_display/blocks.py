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


@dataclass(frozen=True)
class Flag:
    """What a check found. With a `reason` and no mere `doubt`, no number of the fit can be used."""

    code: str
    sentence: str
    warns: bool = True
    doubt: str = ""  # that it casts on the intervals
    reason: str = ""  # why there are none, if there are none

    @property
    def is_fatal(self) -> bool:
        return bool(self.reason and not self.doubt)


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
