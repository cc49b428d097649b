"""The fast way through regular text: pandas' parser, and checks that it read what is there.

Whatever these checks cannot vouch for is left to the reading cell by cell, which gives the same
frame more slowly, or an error with its line.
"""

import io
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.cells.column_types import Column, without_codes
from robustm._io.cells.flags import may_have_flags
from robustm._io.cells.layout import Layout
from robustm._io.cells.notes import count_footer, is_setting, may_hold_data
from robustm._io.cells.numerals import (
    MISSING_WORDS,
    PLAIN,
    choose_decimal,
    gather_evidence,
    is_number,
)
from robustm._io.cells.shape import WORD, kind_of
from robustm._io.cells.split import PADDING, Row, split_rows, tidy
from robustm._io.cells.table import assemble, row_names_position
from robustm._io.cells.totals import summary_rows
from robustm._io.options import Options, Reading
from robustm._io.source import Source
from robustm.exceptions import ReadError

_TAIL_BYTES, _TAIL_LINES = 1 << 16, 10
# Before 3.1, pandas' default parser drops digits: it reads 0.000000000000000012 as 0.
_IS_EXACT_BY_DEFAULT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT_BY_DEFAULT else {"float_precision": "round_trip"}


class _IrregularError(Exception):
    """The file needs the reading cell by cell."""


@dataclass(frozen=True)
class Body:
    """The rows below the header: where they are, and what their first ones showed."""

    source: Source
    start: int  # in bytes
    sep: str | None
    layout: Layout
    sample: list[Row]


def read_in_bulk(body: Body, options: Options, reading: Reading) -> pd.DataFrame | None:
    """Return the frame, or None if the rows are irregular."""
    try:
        return _read(body, options, reading)
    except _IrregularError:
        return None


def _require(condition: Any) -> None:
    if not condition:
        raise _IrregularError


def _read(body: Body, options: Options, reading: Reading) -> pd.DataFrame:
    _check_dialect(body)
    last = _last_rows(body)
    if options.skip_footer is None:  # then there must be no sign of a footer
        _require(any(may_hold_data(row, body.layout.shape) for row in last[1:]))
        _require(
            not (count_footer(last, body.layout.shape) or is_setting(last[-1], body.layout.shape))
        )
    positions, na_values = range(len(body.layout.names)), options.na_values or ()
    seen = [Column.of([row.cells[n] for row in body.sample], na_values) for n in positions]
    labels = row_names_position(list(positions), body.layout, options)
    evidence = {n: c.present() for n, c in enumerate(seen) if n != labels and c.is_numeric}
    decimal = options.decimal or _decimal(evidence, body.sep, Reading())
    _require(decimal != body.sep)
    text_types = {
        n: str if n == labels else _text_type(seen[n])
        for n in positions
        if not _is_plain(seen[n], decimal, are_labels=n == labels)
    }

    parsed = _parse(body, text_types, decimal, na_values)
    texts = _text_columns(body, {n: _as_cells(parsed[n], seen[n]) for n in text_types}, parsed)
    columns: dict[int, Column | pd.Series] = {}
    for n in positions:
        if n not in texts:
            _check_numbers(parsed[n], seen[n], are_labels=n == labels)
            columns[n] = parsed[n] if n == labels else without_codes(parsed[n], na_values, decimal)
        elif body.layout.names[n] or (texts[n].texts != "").any() or texts[n].n_bare_na:
            columns[n] = texts[n]
    _require(labels == row_names_position(list(columns), body.layout, options))
    _check_no_empty_row(parsed, body.sep)
    _require(not any(map(may_have_flags, texts.values())))
    if options.skip_footer is None:
        _check_no_other_header(texts, body.layout)
        _require(summary_rows([*columns.values()], decimal) == ([], None))

    if options.decimal is None:
        evidence |= {n: c.present() for n, c in texts.items() if n != labels and c.is_numeric}
        _confirm_decimal(decimal, evidence, parsed, body)
    return assemble(columns, body.layout, decimal, options, reading)


def _check_dialect(body: Body) -> None:
    data, sep, width = body.source.data, body.sep, len(body.layout.names)
    _require(sep != " " and (sep or "").isascii() and (sep is None) == (width == 1))
    _require(all(len(row.cells) == width for row in body.sample) and data[-1:] != b"\x1a")
    _require(data.find(b"\0", body.start) < 0)
    # pandas reads "1"5 as 15, and does not always treat old Mac line ends as it does the others.
    edge = re.escape(f'"\r\n{sep or ""}')
    for mark, odd in (("\r", r"(?!\n|\Z)"), ('"', rf'(?<![{edge}]")[^{edge}]')):
        is_absent = data.find(mark.encode(), body.start) < 0
        _require(is_absent or not re.compile(f"{mark}{odd}".encode()).search(data, body.start))


def _text_columns(body: Body, cells: dict[int, Column], parsed: pd.DataFrame) -> dict[int, Column]:
    """Tidy the text, after counting separators to find the short rows that pandas has padded."""
    data, sep = body.source.data, body.sep
    has_quotes = data.find(b'"', body.start) >= 0
    n_quoted = sum(_separators_within(c, sep) for c in cells.values()) if has_quotes else 0
    if sep is not None:
        _require(data.count(sep.encode(), body.start) - n_quoted == parsed.size - len(parsed))
    return {n: _tidied(c, data if n in body.layout.quotes_text else None) for n, c in cells.items()}


def _decimal(evidence: dict[int, list[str]], sep: str | None, reading: Reading) -> str:
    try:
        return choose_decimal(gather_evidence(evidence), sep, str, reading)
    except ReadError as error:
        raise _IrregularError from error


def _confirm_decimal(
    decimal: str, evidence: dict[int, list[str]], parsed: pd.DataFrame, body: Body
) -> None:
    """Check the mark of the first rows against the rest, as far as pandas left it as text."""
    data, sep, trial = body.source.data, body.sep, Reading()
    _require(_decimal(evidence, sep, trial) == decimal and not trial.remarks)
    if sep == ";" or (sep != "," and gather_evidence(evidence).uneven):
        has_points = any(dtype.kind == "f" for dtype in parsed.dtypes) and data.find(b".") >= 0
        _require(gather_evidence(evidence).proof or not has_points)


def _is_plain(column: Column, decimal: str, *, are_labels: bool) -> bool:
    """Tell whether the first cells of a column are all numbers that pandas can parse."""
    if are_labels:
        return all(re.fullmatch("0|[1-9][0-9]*", text) for text in column.texts)
    return bool(column.probe) and all(map(PLAIN[decimal].fullmatch, column.present()))


def _parse(
    body: Body, text_types: dict[int, Any], decimal: str, na_values: tuple[str, ...]
) -> pd.DataFrame:
    source, sep, width = body.source, body.sep, len(body.layout.names)
    # Codes such as -99 are blanked afterwards, by value.
    missing = ["", *MISSING_WORDS, *(word for word in na_values if not is_number(word))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            parsed = pd.read_csv(
                source.path or io.BytesIO(source.data[body.start :]),
                skiprows=1 if source.path else 0,
                sep=sep or "\x1f",
                decimal=decimal,
                header=None,
                dtype={n: dtype for n, dtype in text_types.items() if dtype} or None,
                keep_default_na=False,
                na_values={n: missing for n in range(width) if n not in text_types},
                skip_blank_lines=sep is not None,
                compression=None,
                **_EXACT,
            )
        except (ValueError, OverflowError, TypeError) as error:
            raise _IrregularError from error
    _require(parsed.shape[1] == width)
    return parsed


def _text_type(seen: Column) -> str | type | None:
    """Ask for categories if texts repeat, so that each is examined once; else for the fastest."""
    if seen.is_numeric:  # pandas would parse the numbers, even as categories
        return str
    has_repeats = seen.codes is not None and len(seen.texts) < 0.98 * len(seen.codes)
    return "category" if has_repeats else None


def _check_numbers(numbers: pd.Series, seen: Column, *, are_labels: bool) -> None:
    _require(numbers.dtype == np.int64 or (numbers.dtype == np.float64 and not are_labels))
    if numbers.dtype == np.float64 and all(text.lstrip("+-").isdigit() for text in seen.probe):
        _require(not (numbers.abs() >= 2**53).any())  # long identifiers may have merged


def _as_cells(cells: pd.Series, seen: Column) -> Column:
    """Take what pandas read as text, untidied."""
    if seen.is_numeric:
        cells = cells.astype("category")
    texts, codes = cells, None
    if isinstance(cells.dtype, pd.CategoricalDtype):
        texts, codes = pd.Series(cells.array.categories), cells.array.codes
    if texts.dtype == bool:
        texts = texts.astype(str)
    _require(pd.api.types.infer_dtype(texts) == "string" and not cells.hasnans)
    return Column(texts, codes, seen.na_values)


def _total(counts: pd.Series, column: Column) -> int:
    return int(column.spread(counts).sum())


def _separators_within(column: Column, sep: str | None) -> int:
    # Line breaks may come from stray quotes, and pandas misreads \".
    _require(not column.texts.str.contains(r'\n|\\.*"').any())
    if sep is None or not column.texts.str.contains(sep, regex=False).any():
        return 0
    return _total(column.texts.str.count(re.escape(sep)), column)


def _tidied(column: Column, r_data: bytes | None) -> Column:
    """Tidy the texts; `r_data` is the file if it quotes this column's text as R does."""
    if not _is_tidy(column.texts):
        column = replace(column, texts=pd.Series([tidy(text) for text in column.texts]))
    if r_data is None or not (is_na := column.texts == "NA").any():
        return column
    _require(re.search(rb'"\s*NA\s*"', r_data) is None)
    return replace(column, texts=column.texts.mask(is_na, ""), n_bare_na=_total(is_na, column))


def _is_tidy(texts: pd.Series) -> bool:
    if texts.dtype == object:
        return all(text == tidy(text) for text in texts.tolist())
    is_ascii = hasattr(texts.str, "isascii") and texts.str.isascii().all()
    return bool(is_ascii and texts.str.strip().equals(texts))


def _check_no_other_header(texts: dict[int, Column], layout: Layout) -> None:
    """Look for the names of a second table, where they would not have stopped pandas' numbers."""
    if 0 in texts and (layout.names[0] or texts[0].probe):  # as the corner beside years
        _require(not (texts[0].texts == layout.names[0]).any())
    if layout.shape.kinds.keys() <= texts.keys():
        for n in list(layout.shape.kinds)[:1]:
            lettered = texts[n].texts[texts[n].texts.str.match("[^0-9]")]
            _require(WORD not in map(kind_of, lettered))


def _check_no_empty_row(parsed: pd.DataFrame, sep: str | None) -> None:
    """Look for a row without values, since pandas no longer knows if it was blank or all NA."""
    suspects = parsed if sep else parsed.iloc[[-1]]
    for position in sorted(parsed.columns, key=lambda n: parsed[n].dtype.kind not in "if"):
        cells = suspects[position]
        is_parsed = cells.dtype.kind in "if"
        is_empty = cells.isna() if is_parsed else cells.astype(str).str.strip(PADDING) == ""
        if not is_empty.any():
            return
        suspects = suspects[is_empty]
    raise _IrregularError


def _last_rows(body: Body) -> list[Row]:
    lines = body.source.data[-_TAIL_BYTES:].rstrip(b" \r\n").splitlines()[-_TAIL_LINES:]
    return list(split_rows(b"\n".join(lines).decode(errors="replace"), body.sep))
