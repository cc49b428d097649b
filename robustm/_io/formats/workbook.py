"""Excel workbooks: one sheet, as rows of cells."""

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import pandas as pd

from robustm._io.cells.layout import find_layout, lines_between, remark_on_empty_rows
from robustm._io.cells.numerals import is_number
from robustm._io.cells.split import Row, Stored, tidy
from robustm._io.cells.table import frame_from_rows
from robustm._io.options import Options, Reading
from robustm._io.source import Source
from robustm._runtime import require
from robustm.exceptions import ReadError, RobustmError

_OPTIONS = ("sheet", "decimal", "skip", "header", "row_names", "na_values")


def read_workbook(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read one sheet of an xlsx workbook."""
    options.refuse_all_but(_OPTIONS, "a workbook")
    try:
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            rows = _read_sheet(source, options, reading)
    except RobustmError:
        raise
    except Exception as error:  # damage shows as any error of zipfile, of XML or of openpyxl
        raise ReadError(f"this is not a readable xlsx workbook ({error}).") from error
    width = max((row.reach for row in rows), default=0)
    rows = [Row(line, (cells + [""] * width)[:width]) for line, cells, _ in rows]
    layout = find_layout(rows, None, options, reading)
    remark_on_empty_rows(lines_between(rows, layout), reading)
    return frame_from_rows(rows, layout, None, options, reading)


def _open(source: Source, *, formulas: bool) -> Any:
    openpyxl = require("openpyxl", extra="excel", purpose="Reading a workbook")
    stream = io.BytesIO(source.data)
    return closing(openpyxl.load_workbook(stream, read_only=True, data_only=not formulas))


def _read_sheet(source: Source, options: Options, reading: Reading) -> list[Row]:
    rows: list[Row] = []
    valueless: set[str] = set()
    with _open(source, formulas=False) as book:
        sheet = _choose_sheet(book.worksheets, options.sheet, reading)
        reading.facts["sheet"] = sheet.title
        for line, cells in _lines(sheet, options.skip or 0):
            valueless.update(cell.coordinate for cell in cells if _may_be_uncomputed(cell))
            if any(texts := [_text(cell.value) for cell in cells]):
                rows.append(Row(line, texts))
    if valueless:
        _refuse_uncomputed(source, sheet.title, valueless)
    return rows


def _lines(sheet: Any, skip: int = 0) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
    return ((line, cells) for line, cells in enumerate(sheet.iter_rows(), 1) if line > skip)


def _choose_sheet(sheets: list[Any], wanted: str | int | None, reading: Reading) -> Any:
    titles = [sheet.title for sheet in sheets]
    if isinstance(wanted, str) and wanted in titles:
        return sheets[titles.index(wanted)]
    if isinstance(wanted, int) and wanted < len(sheets):
        return sheets[wanted]
    if wanted is not None:
        raise ReadError(f"there is no sheet {wanted!r}. Set the option sheet to one of {titles}.")
    filled = [sheet for sheet in sheets if _has_content(sheet)]
    filled = [sheet for sheet in filled if sheet.sheet_state == "visible"] or filled or sheets[:1]
    if len(filled) == 1:
        return filled[0]
    chosen = next(filter(_has_numbers, filled), filled[0])  # a cover sheet has none
    reading.remarks.append(
        f"the sheet {chosen.title!r} was read, of {[sheet.title for sheet in filled]}. The option "
        "sheet confirms or changes it."
    )
    return chosen


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(_text(cell.value)) for _, cells in _lines(sheet) for cell in cells)


def _has_content(sheet: Any) -> bool:
    return any(cell.value is not None for _, cells in _lines(sheet) for cell in cells)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return tidy(str(value))


def _may_be_uncomputed(cell: Any) -> bool:
    """Tell a cell that is in the file without a value; a formula that gave "" has type "str"."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _refuse_uncomputed(source: Source, title: str, valueless: set[str]) -> None:
    """Refuse formulas saved without their results, which would pass for missing values."""
    with _open(source, formulas=True) as book:
        for _, cells in _lines(book[title]):
            for cell in cells:
                if cell.data_type == "f" and cell.coordinate in valueless:
                    raise ReadError(
                        f"cell {cell.coordinate} of the sheet {title!r} has a formula but no "
                        "result. Open the workbook in a spreadsheet program and save it again."
                    )
