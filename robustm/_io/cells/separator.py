"""The guess of the character that separates the cells."""

from collections import Counter
from itertools import dropwhile

from robustm._io.cells.numerals import MISSING_WORDS, is_number
from robustm._io.cells.split import Row, split_rows
from robustm.exceptions import ReadError

# In a tie the earlier wins: it is the less likely to be part of a cell.
_CANDIDATES = ("\t", ";", "|", ",")


def guess_separator(head: str) -> str | None:
    """Return the separator that splits the first lines most evenly; None for a single column."""
    scores = {sep: score for sep in _CANDIDATES if (score := _score(head, sep))}
    best = max(scores, key=scores.__getitem__, default=None)
    if best not in (",", None):
        return best
    # Spaces occur in any text, so they count only where they set numbers apart.
    spaces = _score(head, " ")
    if spaces and spaces[1] > 0 and (best is None or spaces > scores[best]):
        return " "
    if best == "," and _is_one_column_of_numbers(head):
        return None
    return best or _separator_of_first_row(head)


def sample_rows(head: str, sep: str | None, first_line: int = 1) -> tuple[list[Row], bool]:
    """Return the rows before any broken quote, and whether there was none."""
    rows: list[Row] = []
    try:
        for row in split_rows(head, sep, first_line):
            rows.append(row)
    except ReadError:
        return rows, False
    return rows, True


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells; lines that did not split are titles or notes."""
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    return max(widths, key=widths.__getitem__, default=1)


def _score(head: str, sep: str) -> tuple[float, float] | None:
    """Return the share of rows that split alike, and the share of numbers among their cells."""
    if sep not in head:
        return None
    rows, is_whole = sample_rows(head, sep)
    width = usual_width(rows)
    even = [row for row in rows if len(row.cells) == width]
    below_titles = list(dropwhile(lambda row: len(row.cells) == 1, rows))
    if width == 1 or 2 * sum(len(row.cells) > 1 for row in below_titles) <= len(below_titles):
        return None
    cells = [cell for row in even[-20:] for cell in row.cells[:100]]
    # The lines from a broken quote on count against sep, unless the head just ends in that cell.
    unread = len(head.splitlines()) - (rows[-1].line + rows[-1].n_lines - 1)
    is_cut = not is_whole and 10 * unread < len(rows) and sample_rows(f'{head}"', sep)[1]
    n_rows = len(rows) + (0 if is_whole or is_cut else max(unread, 1))
    return len(even) / n_rows, sum(map(is_number, cells)) / len(cells)


def _is_one_column_of_numbers(head: str) -> bool:
    """Tell whether the only commas are those within the numbers under a single name."""
    cells = [row.cells[0] for row in sample_rows(head, None)[0]]
    first = next((n for n, cell in enumerate(cells) if is_number(cell)), 0)
    all_numbers = all(is_number(cell) or cell in MISSING_WORDS for cell in cells[first:])
    return first > 0 and "," not in cells[first - 1] and all_numbers


def _separator_of_first_row(head: str) -> str | None:
    """Trust the header when the rows do not split, so that they are refused as ragged."""
    for sep in _CANDIDATES:
        rows, is_whole = sample_rows(head, sep)
        if len(rows[0].cells) > 1 if rows else is_whole:
            return sep
    return None
