"""From delimited text to rows of cells that remember their line and their quotes.

Neither pandas nor the csv module tells a quoted "NA" from a bare one, which is how R tells a
level from a missing value, and pandas pads a short row without a word.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from robustm._io.options import shorten

# "\r\r\n" is what writing "\r\n" to a file in text mode leaves on Windows.
LINE_END = r"\r{0,2}\n|\r"
# What str.strip removes, with the zero-width space and the byte-order mark.
PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"

_OPEN_QUOTE = (
    "has a quote that is not closed at the end of a cell: {}. Close or remove it; or set the "
    "option sep if the separator is wrong, or the option skip if the line is above the header."
)
_NUL = (
    "holds a NUL byte, so the file is damaged or is not text. If it is UTF-16 or UTF-32, set the "
    "option encoding."
)


class Quoted(str):
    """A cell that stood in quotes."""

    __slots__ = ()


class Stored(str):
    """A number that a workbook held as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class Row(NamedTuple):
    """The cells of one row, the line (from 1) on which it starts, and how many it takes."""

    line: int
    cells: list[str]
    n_lines: int = 1
    is_spaced: bool = False  # split at spaces, as prose is too
    fault: str = ""  # why it cannot be part of the table; as a title it does no harm

    @property
    def next_line(self) -> int:
        return self.line + self.n_lines

    @property
    def n_filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def text(self) -> str:
        """The filled cells as one line of prose."""
        return " ".join(filter(None, self.cells))

    @property
    def reach(self) -> int:
        """The number of cells up to the last that is filled."""
        reach = len(self.cells)
        while reach and not self.cells[reach - 1]:
            reach -= 1
        return reach

    def show(self) -> str:
        """Quote the row for a message."""
        return shorten(" | ".join(self.cells[: self.reach]))


def tidy(cell: str) -> str:
    """Trim a cell and compose its accents, so that texts which look the same are the same."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip(PADDING))


def split_rows(text: str, sep: str | None, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank. A `sep` of " " is any run of spaces, None is none."""
    text = re.sub(LINE_END, "\n", text) if "\r" in text else text
    text = text.removesuffix("\x1a") + "\n"  # DOS ends a file with Ctrl-Z
    start, line = 0, first_line
    while start < len(text):
        end = text.index("\n", start)
        content = text[start:end]
        quoted = _split_quoted(text, start, sep) if '"' in content else None
        cells, end = quoted or (_split_plain(content, sep), end)
        fault = _NUL if text.find("\0", start, end) >= 0 else ""
        if '"' in content and quoted is None:
            fault = fault or _OPEN_QUOTE.format(shorten(content))
        n_lines = 1 + text.count("\n", start, end)
        if any(cells):
            yield Row(line, cells, n_lines, sep == " ", fault)
        start, line = end + 1, line + n_lines


def _split_plain(content: str, sep: str | None) -> list[str]:
    if sep == " ":
        cells = re.findall(r"[^ \t]+", content)
    else:
        cells = content.split(sep) if sep else [content]
    return list(map(str.strip if content.isascii() else tidy, cells))


def _split_quoted(text: str, start: int, sep: str | None) -> tuple[list[str], int] | None:
    """Return the cells of the row at `start` and the position of its end, if its quotes close."""
    cells: list[str] = []
    match_cell = _cell_pattern(sep).match
    while match := match_cell(text, start):
        doubled, escaped, bare, ending = match.group("doubled", "escaped", "bare", "ending")
        if doubled is not None:
            cells.append(Quoted(tidy(doubled.replace('""', '"'))))
        elif escaped is not None:
            cells.append(Quoted(tidy(escaped.replace('\\"', '"'))))
        else:
            cells.append(tidy(bare))
        start = match.end()
        if ending.endswith("\n"):
            return cells, start - 1
    return None


@cache
def _cell_pattern(sep: str | None) -> re.Pattern[str]:
    stops = r" \t" if sep == " " else re.escape(sep or "")
    blanks = " *+" if sep == "\t" else r"[ \t]*+"
    ending = r"[ \t]*\n|[ \t]+" if sep == " " else rf"{blanks}[{stops}\n]"
    doubled = r'"(?P<doubled>(?:[^"]++|"")*+)"'
    escaped = r'"(?P<escaped>(?:[^"\\]++|\\"?)*+)"'  # as R's write.table writes a quote
    # Quotes within a bare cell are plain text: 5" nail, "Big" Joe.
    bare = rf'(?P<bare>(?:"[^"{stops}\n]*+"|(?!"))[^{stops}\n]*+)'
    forms = (escaped, doubled, bare) if sep == " " else (doubled, escaped, bare)
    return re.compile(rf"{blanks}(?:{'|'.join(forms)})(?P<ending>{ending})")
