"""The guess of the character that separates the cells."""

import re
from typing import NamedTuple

from robustm._io.cells.notes import count_footer
from robustm._io.cells.numerals import MISSING_WORDS, is_number
from robustm._io.cells.shape import is_marker, shape_of
from robustm._io.cells.split import split_rows

# In a tie the earlier wins: it is the less likely to be part of a cell.
_CANDIDATES = ("\t", ";", "|", ",")
_SPACED_NUMBERS = re.compile(r"(?:^|\t) *[-+]?[\d.]+(?: {2,}| (?!\d{3}\b))[-+]?[\d.]+\s", re.M)


class _Score(NamedTuple):
    even_lines: int  # those that split as the body does
    share_of_numbers: float


def guess_separator(head: str) -> str | None:
    """Return the separator that splits the first lines most evenly; None for a single column."""
    scores = {sep: score for sep in _CANDIDATES if (score := _score(head, sep))}
    best = max(scores, key=scores.__getitem__, default=None)
    if best == "," and len(scores) > 1 and not _has_names(head, ","):
        # Decimal commas split each row evenly, even a damaged one, but they split no header.
        best = next((sep for sep in scores if _has_names(head, sep)), best)
    if best in (";", "|"):
        return best
    # Spaces occur in any text, so they count only where they set numbers apart.
    spaces = _score(head, " ")
    if spaces and spaces.share_of_numbers > 0 and (best is None or spaces > scores[best]):
        is_tie = best == "\t" and spaces.even_lines == scores[best].even_lines
        if not is_tie or _SPACED_NUMBERS.search(head):
            return " "
    if best == "," and _is_one_column_of_numbers(head):
        return None
    return best or _separator_of_first_row(head)


def _score(head: str, sep: str) -> _Score | None:
    if sep not in head or not (rows := list(split_rows(head, sep))):
        return None
    shape = shape_of(rows)
    if shape.width == 1 or (sep == " " and all(row.cells[0] == "#" for row in shape.run)):
        return None
    rows = rows[: len(rows) - count_footer(rows, shape)]
    # Between spaces, any title may have the table's width; only the header has it for a reason.
    fits = shape.fits if sep != " " else lambda _: False
    start = next((n for n, row in enumerate(rows) if row is shape.run[0] or fits(row)), 0)
    top = max(start - 1, 0) if sep == " " else 0
    while start > top and len(rows[start - 1].cells) == shape.width:
        start -= 1
    table = rows[start:]
    if any(
        2 * sum(len(row.cells) > 1 for row in part) <= len(part) for part in (table, table[-5:])
    ):
        return None
    even = [row for row in table if len(row.cells) == shape.width and not row.fault]
    # R leaves out the name of the first column.
    has_short_header = sep == "\t" and start and 1 < len(rows[start - 1].cells) == shape.width - 1
    cells = [cell for row in shape.run[-20:] for cell in row.cells[:100]]
    n_lines = sum(row.n_lines for row in even) + bool(has_short_header)
    return _Score(n_lines, sum(map(is_number, cells)) / len(cells))


def _has_names(head: str, sep: str) -> bool:
    rows = list(split_rows(head, sep))
    shape = shape_of(rows)
    above = rows[: rows.index(shape.run[0]) + 1]
    above = [row for row in above if sep != "," or not re.search("[;\t]", row.text)]
    parts = (shape.split(row) for row in above if shape.spans(row))
    return any(words and not values for values, words in parts)


def _is_one_column_of_numbers(head: str) -> bool:
    """Tell whether the only commas are those within the numbers under a single name."""
    last = head.rstrip().rpartition("\n")[2].rpartition("\r")[2].strip()
    if last.count(",") > 1 and not is_number(last):
        return False
    rows = list(split_rows(head, ","))
    texts = [",".join(row.cells) for row in rows]
    first = next((n for n, text in enumerate(texts) if is_number(text)), 0)
    if not first or len(rows[first - 1].cells) > 1 or is_marker(rows[first - 1]):
        return False
    return all(is_number(text) or text in MISSING_WORDS for text in texts[first:])


def _separator_of_first_row(head: str) -> str | None:
    """Trust the header when the rows do not split, so that they are refused as ragged."""
    for sep in _CANDIDATES:
        first = next(split_rows(head, sep), None)
        if first is None or (len(first.cells) > 1 and not first.fault):
            return sep
    return None
