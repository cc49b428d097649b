"""Excel's xlsx workbooks, through openpyxl, which tells errors and formulas from empty cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import pandas as pd

from robustm._io.cells.split import Row
from robustm._io.formats import workbook
from robustm._io.formats.workbook import Sheet
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._runtime import require
from robustm.exceptions import ReadError

# How XML carries a control character, or an underscore that would otherwise start such a code.
_ESCAPE = re.compile(r"_x(00[01][0-9A-F]|005F)_", re.IGNORECASE)
# Libraries that cannot compute formulas store 0, and ask the next program to compute them.
_NOT_COMPUTED = re.compile(
    rb'<(\w+:)?calcPr [^>]*(fullCalcOnLoad="(1|true)"|calcOnSave="(0|false))'
)
_SAVE_AGAIN = "Open the workbook in a spreadsheet program, recalculate it and save it again."


def read_xlsx(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    with blaming_damage("xlsx workbook"), warnings.catch_warnings():
        # openpyxl warns of the styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with _open(source, formulas=False) as book:
            valueless: dict[str, set[str]] = {x.title: set() for x in book.worksheets}
            sheets = [
                Sheet(x.title, x.sheet_state == "visible", partial(_values, x, valueless[x.title]))
                for x in book.worksheets
            ]
            rows = workbook.sheet_rows(sheets, options, reading)
        _check_formulas(source, rows, valueless[reading.facts["sheet"]], options, reading)
    return workbook.frame_from_sheet(rows, options, reading)


def _open(source: Source, *, formulas: bool) -> Any:
    openpyxl = require("openpyxl", extra="excel", purpose="Reading a workbook")
    stream = io.BytesIO(source.data)
    book = openpyxl.load_workbook(stream, read_only=True, data_only=not formulas)
    # openpyxl knows only the English built-in formats, and leaves dates in the others as numbers.
    keys = [style.numFmtId for style in book._cell_styles]
    dates = [n for n, key in enumerate(keys) if key in workbook.LOCAL_DATE_FORMATS]
    times = [n for n in dates if keys[n] in workbook.LOCAL_TIME_FORMATS]
    book._date_formats = {*book._date_formats, *dates}
    book._timedelta_formats = {*book._timedelta_formats, *times}
    return closing(book)


def _lines(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
    return sheet.iter_rows()


def _values(sheet: Any, valueless: set[str]) -> Iterator[list[Any]]:
    """Yield the rows, and note the cells that are in the file without a value."""
    for cells in _lines(sheet):
        for cell in cells:
            # A formula that gave "" has the type "str".
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate"):
                valueless.add(cell.coordinate)
        yield [_value(cell, sheet.parent.epoch) for cell in cells]


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    value = cell.value
    if isinstance(value, str) and "_x" in value:
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
    is_early = isinstance(value, datetime.datetime) and value.year <= epoch.year + 1
    if is_early and workbook.is_time_format(cell.number_format):  # 25 hours, shown as 1:00
        from openpyxl.utils.datetime import to_excel

        return datetime.timedelta(seconds=round(to_excel(value, epoch) * 86_400, 3))
    return value


def _check_formulas(
    source: Source, rows: list[Row], valueless: set[str], options: Options, reading: Reading
) -> None:
    """Refuse formulas saved without their results, which would pass for missing or for zero."""
    title = reading.facts["sheet"]
    zeros = {(row.line, n) for row in rows for n, cell in enumerate(row.cells, 1) if cell == "0"}
    zeros = zeros if zeros and _asks_to_be_computed(source) else set()
    if not zeros and not valueless:
        return
    with _open(source, formulas=True) as book:
        formulas = [cell for row in _lines(book[title]) for cell in row if cell.data_type == "f"]
    first = (options.skip or 0) + 1
    last = rows[-1].line - options.skip_footer if rows and options.skip_footer else float("inf")
    formulas = [cell for cell in formulas if first <= cell.row <= last]
    lacking = [cell for cell in formulas if cell.coordinate in valueless]
    doubtful = [cell for cell in formulas if (cell.row, cell.column) in zeros]
    # A column whose formulas have other results too was computed, and its zeros may be true.
    computed = {cell.column for cell in formulas if (cell.row, cell.column) not in zeros}
    if lacking := lacking or [cell for cell in doubtful if cell.column not in computed]:
        raise ReadError(
            f"cell {lacking[0].coordinate} of the sheet {title!r} has a formula but no result, or "
            f"only the 0 that stands in for one. {_SAVE_AGAIN}"
        )
    if doubtful:
        reading.remarks.append(
            f"the 0 in cell {doubtful[0].coordinate} may only stand in for the result of its "
            f"formula. {_SAVE_AGAIN}"
        )


def _asks_to_be_computed(source: Source) -> bool:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("/workbook.xml")]
        return any(_NOT_COMPUTED.search(archive.read(name)) for name in parts)
