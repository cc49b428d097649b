"""The body of a table: the longest run of lines with one shape, against which others are judged."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, pairwise, takewhile

from robustm._io.cells.numerals import MISSING_WORDS, is_number
from robustm._io.cells.split import Row

ABSENT, WORD, NUMBER, MOMENT = "", "word", "number", "moment"

_VOTING_ROWS = 20
# What stands in for a value, and so tells nothing of whether its row is data or names.
_STAND_IN = re.compile(r"[-?.\u2013\u2014]*|\*+|None|#[A-Z/0]+[!?]|[<>]=? ?[\d.,]+|(?i:[-+]?inf)")
_MOMENT = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|-?[0-9]+ days \+?[0-9]{2}:")
YEAR = re.compile(r"(?<![0-9])(?:18|19|20)[0-9]{2}(?![0-9])")
_TIME = re.compile(
    rf"{YEAR.pattern}|^(?:19|20)(?:\d{{4}}|\d{{6}})$"
    r"|^(?:\d\d?[-/.]\d\d?[-/.]|(?:\d\d?-)?[A-Z][a-z]{2}-)\d\d$"
)
_DIGITS = re.compile(r"[-+]?\d+(?:[.,]\d+)?")
_LETTER = re.compile(r"[^\W\d_]")
_MARKER = re.compile(
    r"[-=*>_~+`]{3}|\[[^\W\d][\w ]*\]$"
    r"|\W*(?:begin|start|end)(?: of)?(?: the)?[ _]?(?:data|file|table|report)\b"
    # One word for a program to find: !table_end, data_begin, </table>, EOF.
    r"|(?:[!$#@*<^\\]+(?:\w+_)?|(?:\w+_)?(?:data|file|table)_)(?:begin|start|end)(?:_\w+)?[^\w\s]*$"
    r"|</\w+>$|[^\w\s]*(?-i:EO[DEFT])[^\w\s]*$",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)  # the first rows are judged once for each separator, and again later
def kind_of(cell: str) -> str:
    """Return one of the four kinds, or for such as $5 and 12:30 their pattern: $0 and 0:0."""
    if cell in MISSING_WORDS or _STAND_IN.fullmatch(cell):
        return ABSENT
    if is_number(cell):
        return NUMBER
    if _MOMENT.match(cell):
        return MOMENT
    return WORD if _LETTER.search(cell) or not _DIGITS.search(cell) else _DIGITS.sub("0", cell)


def pattern_of(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def is_marker(row: Row) -> bool:
    """Tell a line that only divides a file: ``>>>Begin data<<<``, ``[Data]`` or a rule."""
    is_rule = not any(map(str.isalnum, row.text))
    return _MARKER.match(row.text) is not None and (is_rule or row.n_filled == 1 or row.is_spaced)


@dataclass(frozen=True)
class Shape:
    """What the rows of a table's body have in common."""

    run: list[Row]
    na_values: Sequence[str]

    @property
    def width(self) -> int:
        return len(self.run[0].cells)

    @cached_property
    def kinds(self) -> dict[int, str]:
        """The usual kind of each column that holds values and not words."""
        voters = self.run[:: -(len(self.run) // _VOTING_ROWS + 1)]
        kinds = {}
        for position, cells in enumerate(zip(*(row.cells for row in voters), strict=True)):
            votes = Counter(kind_of(cell) for cell in cells if cell not in self.na_values)
            del votes[ABSENT]
            n_words = votes.pop(WORD, 0)
            if votes.total() > n_words:
                kinds[position] = votes.most_common(1)[0][0]
        return kinds

    @cached_property
    def used(self) -> list[int]:
        """The columns that are not empty throughout."""
        return [n for n in range(self.width) if any(row.cells[n] for row in self.run)]

    @cached_property
    def time_column(self) -> int | None:
        """The first or the last column, if it holds times in any spelling: 2020, 2020M1, Jan-20."""
        rows = self.run[-_VOTING_ROWS:]
        for position in (self.used[0], self.used[-1]):
            if 2 * sum(bool(_TIME.search(row.cells[position])) for row in rows) > len(rows):
                return position
        return None

    @cached_property
    def is_double_spaced(self) -> bool:
        return any(below.line > above.next_line for above, below in pairwise(self.run[:3]))

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.run]

    def split(self, row: Row) -> tuple[list[str], list[str]]:
        """Return the values and the words that a row has in the columns of values."""
        values, words = [], []
        for position, usual in self.kinds.items():
            cell = row.cells[position] if position < len(row.cells) else ""
            if (kind := kind_of(cell)) in (usual, NUMBER):
                values.append(cell)
            elif kind != ABSENT and cell not in self.na_values:
                words.append(cell)
        return values, words

    def has_stray_number(self, row: Row) -> bool:
        numbers = (n for n, x in enumerate(row.cells) if n not in self.kinds and is_number(x))
        return any({*map(kind_of, self.column(n))} - {ABSENT} == {WORD} for n in numbers)

    def spans(self, row: Row) -> bool:
        """Tell whether a row is as wide as the body, apart from empty cells at the end."""
        return len(row.cells) == self.width or row.reach == self.used[-1] + 1

    def fits(self, row: Row) -> bool:
        """Tell whether a row is plainly one of the body's."""
        values, words = self.split(row)
        return self.spans(row) and bool(values) and not words and not self.is_comment(row)

    def is_sparse(self, row: Row) -> bool:
        return 2 * row.n_filled <= len(self.used)

    def is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        is_marked = first.startswith("#") and kind_of(first) == WORD
        return is_marked and not any(
            x.cells[0].startswith("#") for x in self.run[1:] if x is not row
        )

    def is_apart(self, above: Row, below: Row) -> bool:
        """Tell whether blank lines set two rows apart, as they do not those of the body."""
        return below.line > above.next_line + self.is_double_spaced


def shape_of(rows: list[Row], na_values: Sequence[str] | None = None) -> Shape:
    """Find the longest run of rows that agree in their width, and in having values."""

    def form(row: Row) -> tuple[int, bool, bool]:
        is_comment = re.match(r"#(\s|#|$)", row.cells[0]) is not None
        has_values = any(kind_of(cell) not in (ABSENT, WORD) for cell in row.cells)
        return len(row.cells), has_values, is_comment

    def is_prose(run: list[Row]) -> bool:
        width, has_values, is_comment = form(run[0])
        return is_comment or (width == 1 and not has_values)

    runs = [list(run) for _, run in groupby(rows, form)]
    runs = [run for run in runs if not is_prose(run)] or runs
    # Words have one width by chance, so values count for more, and words above them for nothing.
    if len(runs[-1]) > 1 and form(runs[-1][0])[1]:
        runs = [run for run in runs if form(run[0])[1]]
    longest = max(reversed(runs), key=lambda run: len(run) * (5 if form(run[0])[1] else 1))
    return _across_gaps(Shape(longest, na_values or ()), rows)


def _across_gaps(core: Shape, rows: list[Row]) -> Shape:
    """Extend a run past rows whose values are missing, as far as rows with values follow."""
    start = rows.index(core.run[0])
    end = start + len(core.run)

    def is_alike(row: Row) -> bool:
        return len(row.cells) == core.width

    def joined(side: Iterable[Row]) -> list[Row]:
        found = list(side)
        while found and not core.split(found[-1])[0]:
            found.pop()
        return found

    # Above the body, words in place of values may be its header.
    above = joined(
        takewhile(lambda row: is_alike(row) and not core.split(row)[1], rows[:start][::-1])
    )
    below = joined(takewhile(is_alike, rows[end:]))
    return Shape(above[::-1] + core.run + below, core.na_values) if above or below else core
