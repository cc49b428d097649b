"""A workbook of any format: the choice of its sheet, and that sheet as rows of cells."""

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from robustm._io.cells.layout import (
    LONG_SAMPLE_ROWS,
    find_table,
    lines_between,
    remark_on_empty_rows,
)
from robustm._io.cells.numerals import is_number
from robustm._io.cells.split import Row, Stored, tidy
from robustm._io.cells.table import frame_from_rows
from robustm._io.formats.labelled import choose_table
from robustm._io.options import Options, Reading

# Excel's built-in formats for East Asia and Thailand, which a workbook gives by number alone.
LOCAL_DATE_FORMATS = frozenset([*range(27, 37), *range(50, 59), *range(71, 82)])
LOCAL_TIME_FORMATS = frozenset([32, 33, 75, 76, 78, 79, 80])  # those of them that never show a day


class Sheet(NamedTuple):
    """A sheet whose values are read only when they are needed."""

    title: str
    is_visible: bool
    values: Callable[[], Iterable[Iterable[Any]]]  # row by row, from the cell A1


def sheet_rows(sheets: list[Sheet], options: Options, reading: Reading) -> list[Row]:
    """Choose a sheet, and return its rows that are not blank."""
    sheet = _choose_sheet(sheets, options.sheet, reading)
    reading.facts["sheet"] = sheet.title
    rows = (Row(line, list(map(_text, values))) for line, values in enumerate(sheet.values(), 1))
    return [row for row in rows if any(row.cells) and row.line > (options.skip or 0)]


def frame_from_sheet(rows: list[Row], options: Options, reading: Reading) -> pd.DataFrame:
    last_line = rows[-1].line if rows else 0
    rows = [row for row in rows if row.line <= last_line - (options.skip_footer or 0)]
    width = max((row.reach for row in rows), default=0)
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]
    rows, layout = find_table(rows, LONG_SAMPLE_ROWS, last_line, None, options, reading)
    remark_on_empty_rows(lines_between(rows, layout), reading)
    return frame_from_rows(rows, layout, None, options, reading)


def is_time_format(shown_as: str) -> bool:
    """Tell whether one of Excel's formats for dates and times shows no date."""
    codes = re.sub(r'"[^"]*"|\[[^\]hHsS]*\]', "", shown_as).lower()
    return bool(re.search("[hs]", codes)) and not re.search("[dy]", codes)


def _choose_sheet(sheets: list[Sheet], wanted: str | int | None, reading: Reading) -> Sheet:
    if wanted is not None:
        return sheets[choose_table([sheet.title for sheet in sheets], wanted, "sheet")]
    filled = [sheet for sheet in sheets if _has_cell(sheet, bool)]
    filled = [sheet for sheet in filled if sheet.is_visible] or filled or sheets[:1]
    if len(filled) == 1:
        return filled[0]
    # A cover sheet has no numbers.
    chosen = next((sheet for sheet in filled if _has_cell(sheet, is_number)), filled[0])
    reading.remarks.append(
        f"the sheet {chosen.title!r} was read, of {[sheet.title for sheet in filled]}. The option "
        "sheet confirms or changes it."
    )
    return chosen


def _has_cell(sheet: Sheet, test: Callable[[str], bool]) -> bool:
    return any(test(_text(value)) for values in sheet.values() for value in values)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.time):  # a sheet does not tell 1:30 at night from 90 minutes
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return tidy(str(value).replace("\r\n", "\n"))
