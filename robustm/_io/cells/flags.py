"""The letters that statistical offices put after a figure: "5.9 p" is 5.9, and provisional."""

import re
from dataclasses import replace

import pandas as pd

from robustm._io.cells.column_types import Column
from robustm._io.cells.numerals import FLAGGED, is_number
from robustm._io.options import Reading, shorten


def may_have_flags(column: Column) -> bool:
    """Tell a column of figures, of which some are followed by letters."""
    n_figures = sum(is_number(text) or bool(FLAGGED.fullmatch(text)) for text in column.probe)
    has_letters = 2 * n_figures > len(column.probe) and column.texts.str.contains("[a-z]$").any()
    return bool(has_letters) and any(map(FLAGGED.fullmatch, column.present()))


def without_flags(
    columns: dict[int, Column], names: list[str], reading: Reading
) -> dict[int, Column]:
    """Return the columns that have flags, without them."""
    found = {n: column for n, column in columns.items() if may_have_flags(column)}
    flagged = {n: matches for n, column in found.items() if (matches := _flagged_cells(column))}
    # The letters may as well be units, or belong to the numbers of houses, so more must show.
    if all(_are_times(cells, columns[n]) for n, cells in flagged.items()):
        return {}
    has_colons = any(text[:1] == ":" for column in columns.values() for text in column.texts)
    if not has_colons and not any(_are_remarks(cells, columns[n]) for n, cells in flagged.items()):
        return {}
    first = min(flagged)
    letters = ", ".join(sorted({x["letters"] for cells in flagged.values() for x in cells}))
    reading.remarks.append(
        f"the letter codes ({letters}) in cells such as {shorten(flagged[first][0][0])} of column "
        f"{names[first] or first + 1!r} were taken for flags and dropped, in {len(flagged)} "
        "column(s). They may mark a break in a series or an estimate; see the source of the file."
    )
    return {n: _stripped(columns[n], cells) for n, cells in flagged.items()}


def _flagged_cells(column: Column) -> list[re.Match[str]]:
    """Return the cells that are no numbers, if all of those are figures with flags."""
    matches = [FLAGGED.fullmatch(text) for text in column.present() if not is_number(text)]
    cells = [x for x in matches if x and (x["figure"] == ":" or is_number(x["figure"]))]
    return cells if len(cells) == len(matches) else []


def _are_remarks(cells: list[re.Match[str]], column: Column) -> bool:
    """Tell letters that follow only some of a column's decimals, and are no units of time."""
    telling = (x for x in cells if not x["figure"].isdigit() and not _is_time(x))
    return len(cells) < len(column.present()) and any(telling)


def _are_times(cells: list[re.Match[str]], column: Column) -> bool:
    return len(cells) == len(column.present()) and all(map(_is_time, cells))


def _is_time(cell: re.Match[str]) -> bool:
    return cell["letters"] in ("d", "s", "ns", "ps", "fs") and cell["figure"] != ":"


def _stripped(column: Column, cells: list[re.Match[str]]) -> Column:
    figures = {cell[0]: cell["figure"] for cell in cells}
    texts = pd.Series([figures.get(text, text) for text in column.texts], dtype=object)
    return replace(column, texts=texts)
