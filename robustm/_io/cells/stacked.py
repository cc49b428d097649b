"""Where a second table begins below the first, told apart from gaps and stray words within one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from operator import eq
from typing import NamedTuple

from robustm._io.cells.header import are_numbered, find_header, is_year, resembles_data
from robustm._io.cells.notes import count_footer, count_titles, is_marked
from robustm._io.cells.shape import ABSENT, NUMBER, WORD, Shape, kind_of, shape_of
from robustm._io.cells.split import Row
from robustm._io.options import Options

_SHAPING_ROWS = 200  # of the first table, which show what its rows are like
_NEAR_ROWS = 20  # how far titles reach above a header, and how many rows below it are judged


class Another(NamedTuple):
    """The beginning of what may be another table."""

    position: int  # of its first row, which may be a title
    is_sure: bool


def find_another(rows: list[Row], sample: list[Row], options: Options) -> Another | None:
    """Return the first sure beginning of another table, or else the first doubtful one."""
    if options.skip_footer is not None or len(rows) < 3:
        return None
    has_names = options.header is not False
    start = _start_of_first(sample, options) if options.skip is None else 0
    names = rows[start] if has_names else Row(0, [])
    first = start + ((options.header_rows or 1) if has_names else 0)

    @cache
    def shape_until(end: int) -> Shape:
        # The second table must have no say in the shape against which it is judged.
        return shape_of(rows[first:end], options.na_values)

    def shape_above(n: int) -> Shape:
        return shape_until(min(n, first + _SHAPING_ROWS))

    worded = [name if kind_of(name) == WORD else None for name in names.cells]
    doubtful, is_candidate = None, False
    for n in range(first + 1, len(rows) - 1):
        above, row = rows[n - 1], rows[n]
        # Between spaces a title may pass for a header, which then follows it.
        follows_break = row.line > above.next_line or is_candidate or _may_be_title(above, row)
        is_candidate = follows_break and _may_be_header(row, names)
        if is_candidate or row.cells == names.cells or any(map(eq, row.cells, worded)):
            if not (is_candidate or _repeats(row, names, shape_above(n))):
                continue
            found = _judge(rows, n, first, names, shape_above)
            if found and found.is_sure:
                return found
            doubtful = doubtful or found
        is_candidate = is_candidate and row.is_spaced
    return doubtful


def _start_of_first(sample: list[Row], options: Options) -> int:
    mixed = shape_of(sample, options.na_values)
    # Names that recur within the body would make the true header look like data.
    shape = replace(mixed, run=[row for row in mixed.run if mixed.split(row)[0]] or mixed.run)
    return (count_titles if options.header is False else find_header)(sample, shape)


def _may_be_title(above: Row, row: Row) -> bool:
    """Tell a row of one cell, or of another width; quickly, since it is asked of every row."""
    cells = above.cells
    return len(cells) != len(row.cells) or cells.count("") == len(cells) - 1 > 0


def _may_be_header(row: Row, names: Row) -> bool:
    """Tell a row of different words, or of a corner and then years or 1, 2, 3."""
    filled = list(filter(None, row.cells))
    if row.fault or len(set(filled)) < len(filled) or ABSENT in map(kind_of, filled):
        return False
    numbers = [cell for cell in filled if kind_of(cell) != WORD]
    if not numbers:
        return len(filled) > 1 or not row.cells[0]
    counts = len(numbers) > 1 and numbers == [str(n + 1) for n in range(len(numbers))]
    return _has_corner(row, names) and (counts or _are_years(numbers))


def _repeats(row: Row, names: Row, shape: Shape) -> bool:
    """Tell a row that has all the names again, or those of two or more columns of values."""
    if row.cells[: row.reach] == names.cells[: names.reach]:
        return True
    values, words = shape.split(row)
    return len(words) > 1 and (values, words) == shape.split(names)


def _has_corner(row: Row, names: Row) -> bool:
    return row.cells[0] in ("", *names.cells[:1])


def _are_years(cells: list[str]) -> bool:
    return bool(cells) and all(map(is_year, cells)) and cells == sorted(cells)


def _judge(
    rows: list[Row], n: int, first: int, names: Row, shape_above: Callable[[int], Shape]
) -> Another | None:
    """Weigh the signs that row `n` is the header of another table."""
    header = rows[n]
    top = _top_of_titles(rows, n, first, shape_above(n))
    shape = shape_above(top)
    is_apart = shape.is_apart(rows[top - 1], rows[top])
    if _repeats(header, names, shape):
        values, words = shape.split(header)
        is_labelled = WORD in map(kind_of, header.cells) or not header.cells[0]
        is_sure = words or ((is_apart or are_numbered(values)) and is_labelled)
        return Another(top, True) if is_sure and (shape.kinds or top < n) else None
    is_divided = top < n and (not shape.spans(rows[n - 1]) or is_marked(rows[n - 1], shape))
    if not (is_apart or is_divided) or not any(map(shape.fits, shape.run)):
        return None
    is_near_end = len(rows) - n <= _NEAR_ROWS
    if is_near_end and count_footer(rows[top - 1 :], shape) >= len(rows) - n:
        return None
    above, below = rows[first : min(top, first + _SHAPING_ROWS)], _block_below(rows, n, shape)
    has_holes = not all(header.cells[shape.used[0] + 1 : header.reach])
    if has_holes or resembles_data(header, shape) or _shares_level(header, above + below):
        return None
    # Where the table has headings of sections already, one more is no title.
    has_title = top < n and not any(a.n_filled == 1 and shape.fits(b) for a, b in pairwise(above))
    verdict = _is_header(header, below, names, shape, has_title=has_title)
    return None if verdict is None else Another(top, verdict)


def _is_header(
    row: Row, below: list[Row], names: Row, shape: Shape, *, has_title: bool
) -> bool | None:
    """Judge a row that stands apart: True if surely names, False if maybe, None if it is data."""
    values, words = shape.split(row)
    is_resized = not shape.spans(row) and len(row.cells) == len(below[0].cells)
    is_resized = is_resized or row.reach > max(names.reach, shape.used[-1] + 1)
    if values:  # years, or the numbers of columns
        is_unlike = 2 * sum(bool(shape.split(each)[1]) for each in below) > len(below)
        is_titled = has_title and (is_unlike or is_resized or are_numbered(values))
        return is_titled or (kind_of(row.cells[0]) == WORD and _are_years(values)) or None
    if not any(NUMBER in map(kind_of, each.cells) for each in below):
        return (bool(words) and (has_title or is_resized)) or None
    if not words:
        return is_resized or None
    # A label of its own, beside words where numbers belong, may as well be a case that went wrong.
    is_unlabelled = len(words) == row.n_filled or _has_corner(row, names)
    is_like_names = any(word in names.cells for word in words)
    is_like_names = is_like_names or (not row.cells[0] and names.cells[:1] == [""])
    return is_resized or has_title or is_like_names or (is_unlabelled and len(words) > 1)


def _top_of_titles(rows: list[Row], n: int, first: int, shape: Shape) -> int:
    """Go up from a header over its titles, to the gap that ends the table above."""

    def follows_gap(k: int) -> bool:
        return shape.is_apart(rows[k - 1], rows[k])

    def is_idle(k: int) -> bool:
        row = rows[k]
        if row.is_spaced and follows_gap(k) and (follows_gap(k + 1) or not shape.split(row)[0]):
            return True  # its words have the table's width by chance
        is_prose = not shape.spans(row) and kind_of(row.text.split()[0]) == WORD
        return row.n_filled == 1 < shape.width or is_prose or is_marked(row, shape)

    top = n
    while top > max(first + 1, n - _NEAR_ROWS) and is_idle(top - 1):
        top -= 1
    # Without a gap, a value on its own is a row whose other cells are missing.
    lone = (k + 1 for k in reversed(range(top, n)) if shape.split(rows[k])[0])
    return next(filter(follows_gap, range(top, n + 1)), next(lone, top))


def _shares_level(row: Row, others: list[Row]) -> bool:
    words = {(n, cell) for n, cell in enumerate(row.cells) if kind_of(cell) == WORD}
    return any(not words.isdisjoint(enumerate(other.cells)) for other in others)


def _block_below(rows: list[Row], n: int, shape: Shape) -> list[Row]:
    near = rows[n + 1 : n + 1 + _NEAR_ROWS]
    gaps = (k for k, pair in enumerate(pairwise(near), 1) if shape.is_apart(*pair))
    return near[: next(gaps, None)]
