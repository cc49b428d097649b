"""Delimited text: find its dialect, then read it in bulk or cell by cell."""

import codecs
import re
from dataclasses import replace

import pandas as pd

from robustm._io.bulk import read_in_bulk
from robustm._io.encoding import to_utf8
from robustm._io.layout import SAMPLE_ROWS, find_layout, remark_on_swallowed_rows
from robustm._io.options import Options, Reading
from robustm._io.rows import LINE_END, Row, split_rows
from robustm._io.separator import guess_separator, sample_rows
from robustm._io.source import Bytes, Source
from robustm._io.table import frame_from_rows

_OPTIONS = ("sep", "decimal", "encoding", "skip", "header", "row_names", "na_values")
_HEAD_LINES = 2 * SAMPLE_ROWS
_LINE_END = re.compile(LINE_END.encode())
# Excel's way to declare the separator.
_DECLARATION = re.compile(rb'"?sep=([\t ,;:|^~])"?[,;\t]*(?:\r?\n|\r)', re.IGNORECASE)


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
        attempt = Reading()
        layout = find_layout(sample, sep, options, attempt)
        body = sample[layout.first_row :]
        body_start = _after_lines(data, start, body[0].line - 1 - n_skipped)
        # pandas reads a path on several cores, but cannot be told at which byte to start.
        is_on_disk = data is source.data and body[0].line == 2 and layout.first_row == 1
        text = replace(source, data=data, path=source.path if is_on_disk else None)
        frame = read_in_bulk(text, body_start, body, layout, sep, options, attempt)
        if frame is not None:
            reading.facts.update(attempt.facts)
            reading.remarks.extend(attempt.remarks)
            return frame
    rows = list(split_rows(data[start:].decode(), sep, n_skipped + 1))
    return _read_by_cell(rows, sep, data.find(b'"') >= 0, options, reading)


def _read_by_cell(
    rows: list[Row], sep: str | None, has_quotes: bool, options: Options, reading: Reading
) -> pd.DataFrame:
    layout = find_layout(rows, sep, options, reading)
    if has_quotes:
        remark_on_swallowed_rows(rows, sep, reading)
    return frame_from_rows(rows, layout, sep, options, reading)


def _after_lines(data: Bytes, start: int, n_lines: int) -> int:
    """Return the position that is so many lines after `start`."""
    for _ in range(n_lines):
        line_end = _LINE_END.search(data, start)
        if line_end is None:
            return len(data)
        start = line_end.end()
    return start
