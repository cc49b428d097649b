"""OpenDocument workbooks, through calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from robustm._io.formats import workbook
from robustm._io.formats.workbook import Sheet
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._runtime import require
from robustm.exceptions import ReadError

_ERROR_VALUE = re.compile(rb' (office:string-value="" )?calcext:value-type="error"')
_BARE_FORMULA = re.compile(rb"<table:table-cell(?![^<>]*office:value-type)[^<>]*:formula=[^<>]*/>")
_DURATION = re.compile(r"(-?)PT(\d+)H(\d+)M([\d.]+)S")


def read_ods(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    calamine = require("python_calamine", extra="excel", purpose="Reading an ods workbook")
    with blaming_damage("ods workbook"):
        book = calamine.CalamineWorkbook.from_filelike(_with_errors_as_text(source))
        visible = calamine.SheetVisibleEnum.Visible
        sheets = [
            Sheet(sheet.name, sheet.visible == visible, partial(_values, book, sheet.name))
            for sheet in book.sheets_metadata
        ]
        rows = workbook.sheet_rows(sheets, options, reading)
    return workbook.frame_from_sheet(rows, options, reading)


def _with_errors_as_text(source: Source) -> io.BytesIO:
    """Make calamine read #DIV/0! as it is shown, and not as the empty value stored beside it."""
    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(source.data)) as old, zipfile.ZipFile(mended, "w") as new:
        content = old.read("content.xml")
        if _BARE_FORMULA.search(content):
            raise ReadError(
                "a cell has a formula but no result. Open the workbook in a spreadsheet program "
                "and save it again."
            )
        new.writestr("content.xml", _ERROR_VALUE.sub(b"", content))
        for name in ("mimetype", "META-INF/manifest.xml"):
            new.writestr(name, old.read(name))
    mended.seek(0)
    return mended


def _values(book: Any, title: str) -> Iterator[Iterator[Any]]:
    rows = book.get_sheet_by_name(title, load_merged_cells=False).to_python(skip_empty_area=False)
    return (map(_value, row) for row in rows)


def _value(value: Any) -> Any:
    """Convert the durations that calamine leaves as text: negative ones, and a day or more."""
    if not (isinstance(value, str) and (parts := _DURATION.fullmatch(value))):
        return value
    span = pd.Timedelta(hours=int(parts[2]), minutes=int(parts[3]), seconds=float(parts[4]))
    return -span if parts[1] else span
