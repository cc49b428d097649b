"""Summaries as plain text, in 80 columns."""

import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from robustm._display.blocks import Block, Code, Facts, Table, printable

WIDTH = 80
_LEAST_NAME_ROOM = 9


def render_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(line.rstrip() for line in _lines(block)) for block in blocks)


def _lines(block: Block) -> Iterator[str]:
    if block.title:
        yield from _wrapped(f"{block.title}:")
    if isinstance(block, Code):
        yield from _wrapped(block.text, "", "    ")
    elif isinstance(block, Table):
        yield from _table(block)
        for note in block.notes:
            yield from _wrapped(note)
    elif isinstance(block, Facts):
        room = min(max(_width(printable(label)) for label, _ in block.items), 30) + 4
        for label, text in block.items:
            yield from _labelled(f"  {printable(label)}", room, text)
    else:
        for paragraph in block.paragraphs:
            yield from _wrapped(paragraph)


def _labelled(label: str, room: int, text: str) -> Iterator[str]:
    if _width(label) >= room:
        yield from _wrapped(label)
        label = ""
    yield from _wrapped(text, label + " " * (room - _width(label)), " " * room)


def _table(table: Table) -> Iterator[str]:
    """Columns that do not fit continue in a further table below, as in R."""
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    start, room = 1, WIDTH - min(widths[0], _LEAST_NAME_ROOM)
    while start < len(widths):
        stop = start + 1
        while stop < len(widths) and sum(w + 1 for w in widths[start : stop + 1]) <= room:
            stop += 1
        yield from _aligned([[row[0], *row[start:stop]] for row in rows], widths[start:stop])
        start = stop


def _aligned(rows: list[list[str]], widths: Sequence[int]) -> Iterator[str]:
    """A name too long for its column gets a line of its own; none is cut."""
    longest = max(_width(row[0]) for row in rows)
    gap = 2 if longest + sum(widths) + 2 * len(widths) <= WIDTH else 1
    room = max(min(longest, WIDTH - sum(widths) - gap * len(widths)), 0)
    for name, *cells in rows:
        if _width(name) > room:
            yield from _wrapped(name)
            name = ""
        padded = (
            " " * (w + gap - _width(cell)) + cell for cell, w in zip(cells, widths, strict=True)
        )
        line = name + " " * (room - _width(name)) + "".join(padded)
        yield from [line] if _width(line) <= WIDTH else _wrapped(line)


def _wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    text = printable(text)
    width = WIDTH
    while True:  # textwrap counts characters, but some take two columns
        lines = textwrap.wrap(
            text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )
        if all(_width(line) <= WIDTH for line in lines) or width <= WIDTH // 2:
            return lines or [first]
        width -= 4


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)
