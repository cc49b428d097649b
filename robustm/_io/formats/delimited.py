"""Delimited text: find its dialect, then read it in bulk or cell by cell."""

import codecs
import re
from dataclasses import replace

import pandas as pd

from robustm._io.cells.layout import (
    LONG_SAMPLE_ROWS,
    SAMPLE_ROWS,
    Layout,
    find_layout,
    find_table,
    lines_between,
    remark_on_empty_rows,
)
from robustm._io.cells.separator import guess_separator
from robustm._io.cells.shape import shape_of
from robustm._io.cells.split import LINE_END, Row, split_rows
from robustm._io.cells.stacked import find_another
from robustm._io.cells.table import frame_from_rows
from robustm._io.options import Options, Reading
from robustm._io.source import Bytes, Source
from robustm._io.text.bulk import Body, read_in_bulk
from robustm._io.text.encoding import to_utf8

_HEAD_LINES = 2 * SAMPLE_ROWS
_LINE_END = re.compile(LINE_END.encode())
_BLANK = b" \t\r\n\x1a"
# Excel's way to declare the separator.
_DECLARATION = re.compile(rb'"?sep=([\t ,;:|^~])"?[,;\t]*(?:\r?\n|\r)', re.IGNORECASE)
# pandas would respell a column of such cells, which must not happen to the levels of a fit.
_PARSED = re.compile(r"|true|false|n/?a|[-+.,\d][-+.,\de]*", re.IGNORECASE)


def read_delimited(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read CSV, TSV or other delimited text."""
    data = to_utf8(source.data, options.encoding, reading)
    if options.skip_footer:
        data = _without_last_lines(data[:], options.skip_footer)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    declared = _DECLARATION.match(data, start)
    n_skipped = max(options.skip or 0, bool(declared))
    start = _after_lines(data, start, n_skipped)
    known = options.sep or (declared[1].decode() if declared else None)
    for n_lines in (_HEAD_LINES, LONG_SAMPLE_ROWS):
        head = _head(data, start, n_lines)
        sep = known or guess_separator(head)
        sample = list(split_rows(head, sep, n_skipped + 1))
        if head.count("\n") + head.count("\r") < n_lines or _reaches_body(sample):
            break
    reading.facts["sep"] = sep

    if len(sample) > SAMPLE_ROWS and not find_another(sample, sample, options):
        text = source if data is source.data else Source(data)
        if (frame := _try_in_bulk(text, sample, sep, options, reading)) is not None:
            return frame
    n_sampled = max(len(sample), SAMPLE_ROWS)
    return _read_by_cell(data[start:].decode(), n_skipped + 1, n_sampled, sep, options, reading)


def _head(data: Bytes, start: int, n_lines: int) -> str:
    """Return so many lines, and a few more if they end within quotes."""
    end = _after_lines(data, start, n_lines)
    n_quotes, later = data[start:end].count(b'"'), end
    for _ in range(SAMPLE_ROWS):
        if n_quotes % 2 == 0:
            return data[start:later].decode()
        line_start, later = later, _after_lines(data, later, 1)
        n_quotes += data[line_start:later].count(b'"')
    return data[start:end].decode()


def _reaches_body(sample: list[Row]) -> bool:
    """Tell whether the sample ends among rows of values, and not within a long preamble."""
    if not sample or sample[-1].cells[0].startswith("#"):
        return False
    shape = shape_of(sample)
    return 2 * sum(map(shape.fits, sample[-10:])) > 10 and 4 * len(shape.run) > len(sample)


def _try_in_bulk(
    text: Source, sample: list[Row], sep: str | None, options: Options, reading: Reading
) -> pd.DataFrame | None:
    attempt = Reading(text_columns=reading.text_columns)
    layout = find_layout(sample, sep, options, attempt)
    attempt.facts["skip_footer"] = options.skip_footer or 0
    rows = sample[layout.first_row : layout.first_row + _HEAD_LINES]
    if len(rows) < 2 or any(row.fault for row in rows):
        return None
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
    text: str, first_line: int, n_sampled: int, sep: str | None, options: Options, reading: Reading
) -> pd.DataFrame:
    rows = list(split_rows(text, sep, first_line))
    last_line = first_line + len(re.findall(LINE_END, text.rstrip(_BLANK.decode())))
    rows, layout = find_table(rows, n_sampled, last_line, sep, options, reading)
    if sep and sep != " " and reading.text_columns is not None:
        n_notes = 0 if options.skip_footer else reading.facts["skip_footer"]
        table = _without_last_lines(text.encode(), n_notes).decode() if n_notes else text
        rows = _with_empty_rows(rows, layout, table, first_line, sep)
    elif sep and sep != " " and (gaps := lines_between(rows, layout)):
        lines = re.split(LINE_END, text)
        remark_on_empty_rows([n for n in gaps if sep in lines[n - first_line]], reading)
    return frame_from_rows(rows, layout, sep, options, reading)


def _with_empty_rows(
    rows: list[Row], layout: Layout, text: str, first_line: int, sep: str
) -> list[Row]:
    """Put back the lines of separators alone, so that each new row gets its prediction."""
    taken = {n for row in rows for n in range(row.line, row.next_line)}
    start = rows[layout.first_row - 1].line if layout.first_row else 0
    lines = enumerate(re.split(LINE_END, text), first_line)
    empty = [n for n, line in lines if n > start and n not in taken and sep in line]
    return sorted(rows + [Row(n, [""] * len(layout.names)) for n in empty], key=lambda r: r.line)


def _without_last_lines(data: bytes, n_lines: int) -> bytes:
    """Cut so many lines off the end, not counting the blank ones that may follow them."""
    end = len(data.rstrip(_BLANK))
    for _ in range(n_lines):
        newline = data.rfind(b"\n", 0, end)
        end = max(newline, data.rfind(b"\r", newline + 1, end))
        if end < 0:
            return b""
        if end == newline:
            end -= len(re.findall(rb"\r*$", data[max(end - 2, 0) : end].replace(b"\n", b" "))[0])
    return data[:end]


def _after_lines(data: Bytes, start: int, n_lines: int) -> int:
    """Return the position that is so many lines after `start`."""
    for _ in range(n_lines):
        line_end = _LINE_END.search(data, start)
        if line_end is None:
            return len(data)
        start = line_end.end()
    return start
