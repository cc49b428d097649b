"""Excel's old xls workbooks, through xlrd: calamine would make an error cell an empty one."""

import datetime
import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from robustm._io.formats import workbook
from robustm._io.formats.workbook import Sheet
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._runtime import require


def read_xls(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    xlrd = require("xlrd", extra="excel", purpose="Reading an xls workbook")
    with blaming_damage("xls workbook, or it has a password"):
        book = xlrd.open_workbook(
            file_contents=source.data, formatting_info=True, logfile=io.StringIO()
        )
        sheets = [Sheet(x.name, not x.visibility, partial(_values, x, xlrd)) for x in book.sheets()]
        rows = workbook.sheet_rows(sheets, options, reading)
    return workbook.frame_from_sheet(rows, options, reading)


def _values(sheet: Any, xlrd: Any) -> Iterator[list[Any]]:
    book = sheet.book

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype != xlrd.XL_CELL_DATE:
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        key = book.xf_list[cell.xf_index].format_key
        shown_as = book.format_map[key].format_str
        if shown_as is None:  # a local format, of which some are dates here and times there
            shown_as = "[h]" if key in workbook.LOCAL_TIME_FORMATS or cell.value < 1 else "d"
        # A date may be shown by its time alone, but no duration lasts for years.
        may_be_duration = cell.value < 366 or shown_as.lower().startswith("[h")
        if may_be_duration and workbook.is_time_format(shown_as):
            return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
        return xlrd.xldate_as_datetime(cell.value, book.datemode)

    return (list(map(value, cells)) for cells in sheet.get_rows())
