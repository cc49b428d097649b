"""Delimited text: find its dialect, then read it in bulk or cell by cell."""

import codecs
import re
from dataclasses import replace

import pandas as pd

from robustm._io.cells.layout import (
    SAMPLE_ROWS,
    Layout,
    find_layout,
    lines_between,
    remark_on_empty_rows,
)
from robustm._io.cells.separator import guess_separator, sample_rows
from robustm._io.cells.split import LINE_END, Row, split_rows
from robustm._io.cells.table import frame_from_rows
from robustm._io.options import Options, Reading
from robustm._io.source import Bytes, Source
from robustm._io.text.bulk import Body, read_in_bulk
from robustm._io.text.encoding import to_utf8

_OPTIONS = ("sep", "decimal", "encoding", "skip", "header", "row_names", "na_values")
_HEAD_LINES = 2 * SAMPLE_ROWS
_LINE_END = re.compile(LINE_END.encode())
# Excel's way to declare the separator.
_DECLARATION = re.compile(rb'"?sep=([\t ,;:|^~])"?[,;\t]*(?:\r?\n|\r)', re.IGNORECASE)
# pandas would respell a column of such cells, which must not happen to the levels of a fit.
_PARSED = re.compile(r"|true|false|n/?a|[-+.,\d][-+.,\de]*", re.IGNORECASE)


def read_delimited(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read CSV, TSV or other delimited text."""
    options.refuse_all_but(_OPTIONS, "a text file")
    data = to_utf8(source.data, options.encoding, reading)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    declared = _DECLARATION.match(data, start)
    n_skipped = max(options.skip or 0, bool(declared))
    start = _after_lines(data, start, n_skipped)
    head = data[start : _after_lines(data, start, _HEAD_LINES)].decode()
    sep = options.sep or (declared[1].decode() if declared else guess_separator(head))
    reading.facts["sep"] = sep

    sample, _ = sample_rows(head, sep, n_skipped + 1)
    if len(sample) > SAMPLE_ROWS:
        text = source if data is source.data else Source(data)
        if (frame := _try_in_bulk(text, sample, sep, options, reading)) is not None:
            return frame
    return _read_by_cell(data[start:].decode(), n_skipped + 1, sep, options, reading)


def _try_in_bulk(
    text: Source, sample: list[Row], sep: str | None, options: Options, reading: Reading
) -> pd.DataFrame | None:
    attempt = Reading(text_columns=reading.text_columns)
    layout = find_layout(sample, sep, options, attempt)
    rows = sample[layout.first_row :]
    for name, cell in zip(layout.names, rows[0].cells, strict=False):
        if name in (reading.text_columns or ()) and _PARSED.fullmatch(cell):
            return None
    start = _after_lines(text.data, 0, rows[0].line - 1)
    if start == 0 and text.data[:3] == codecs.BOM_UTF8:
        start = len(codecs.BOM_UTF8)
    # pandas reads a path on several cores, but cannot be told at which byte to start.
    if not (rows[0].line == 2 and layout.first_row == 1):
        text = replace(text, path=None)
    frame = read_in_bulk(Body(text, start, sep, layout, rows), options, attempt)
    if frame is not None:
        reading.facts.update(attempt.facts)
        reading.remarks.extend(attempt.remarks)
    return frame


def _read_by_cell(
    text: str, first_line: int, sep: str | None, options: Options, reading: Reading
) -> pd.DataFrame:
    rows = list(split_rows(text, sep, first_line))
    layout = find_layout(rows, sep, options, reading)
    if sep and sep != " " and reading.text_columns is not None:
        rows = _with_empty_rows(rows, layout, text, first_line, sep)
    elif sep and sep != " " and (gaps := lines_between(rows, layout)):
        lines = re.split(LINE_END, text)
        remark_on_empty_rows([n for n in gaps if sep in lines[n - first_line]], reading)
    return frame_from_rows(rows, layout, sep, options, reading)


def _with_empty_rows(
    rows: list[Row], layout: Layout, text: str, first_line: int, sep: str
) -> list[Row]:
    """Put back the lines of separators alone, so that each new row gets its prediction."""
    taken = {n for row in rows for n in range(row.line, row.line + row.n_lines)}
    start = rows[layout.first_row - 1].line if layout.first_row else 0
    lines = enumerate(re.split(LINE_END, text), first_line)
    empty = [n for n, line in lines if n > start and n not in taken and sep in line]
    return sorted(rows + [Row(n, [""] * len(layout.names)) for n in empty], key=lambda r: r.line)


def _after_lines(data: Bytes, start: int, n_lines: int) -> int:
    """Return the position that is so many lines after `start`."""
    for _ in range(n_lines):
        line_end = _LINE_END.search(data, start)
        if line_end is None:
            return len(data)
        start = line_end.end()
    return start
