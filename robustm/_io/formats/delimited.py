"""Delimited text: find its dialect, then read it in bulk or cell by cell."""

import re
from dataclasses import replace
from itertools import islice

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
from robustm._io.source import Source
from robustm._io.text.bulk import Body, read_in_bulk
from robustm._io.text.encoding import to_utf8
from robustm.exceptions import ReadError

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
        data = _without_last_lines(data, options.skip_footer)
    declared = _DECLARATION.match(data)
    n_skipped = max(options.skip or 0, bool(declared))
    start = _after_lines(data, 0, n_skipped)
    known = options.sep or (declared[1].decode() if declared else None)
    for n_lines in (_HEAD_LINES, LONG_SAMPLE_ROWS):
        head = _head(data, start, n_lines)
        sep = known or guess_separator(head)
        sample = list(split_rows(head, sep, n_skipped + 1))
        if head.count("\n") + head.count("\r") < n_lines or _reaches_body(sample):
            break
    reading.facts["sep"] = sep

    if len(sample) > SAMPLE_ROWS and not find_another(sample, sample, options):
        text = source if data == source.data else Source(data)
        if (frame := _try_in_bulk(text, sample, sep, options, reading)) is not None:
            return frame
    n_sampled = max(len(sample), SAMPLE_ROWS)
    return _read_by_cell(data[start:].decode(), n_skipped + 1, n_sampled, sep, options, reading)


def _head(data: bytes, start: int, n_lines: int) -> str:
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
    is_short = len(rows[-1].cells) < Row(0, layout.names).reach and len(rows) > layout.first_row
    if (
        is_short
        and rows[-1].next_line > last_line
        and not (options.skip_footer or re.search(r"[\r\n]\s*$", text[-99:]))
    ):
        raise ReadError(
            f"the file seems to be cut off, as line {rows[-1].line} has too few cells and no "
            f"end: {rows[-1].show()}. Complete and end it, or set the option skip_footer to 1."
        )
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
    ends = [0, *(x.start() for x in _LINE_END.finditer(data.rstrip(_BLANK)))]
    return data[: ends[max(len(ends) - n_lines, 0)]]


def _after_lines(data: bytes, start: int, n_lines: int) -> int:
    """Return the position that is so many lines after `start`."""
    ends = [
        start,
        *(x.end() for x in islice(_LINE_END.finditer(data, start), min(n_lines, len(data)))),
    ]
    return ends[-1] if len(ends) > n_lines else len(data)
