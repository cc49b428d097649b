"""The fast way through regular text: pandas' parser, and checks that it read what is there.

Whatever these checks cannot vouch for is left to the reading cell by cell, which gives the same
frame more slowly, or an error with its line.
"""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.columns import Column, without_codes
from robustm._io.layout import Layout
from robustm._io.numerals import MISSING_WORDS, PLAIN, choose_decimal, gather_evidence
from robustm._io.options import Options, Reading
from robustm._io.rows import PADDING, Row, tidy
from robustm._io.separator import sample_rows
from robustm._io.source import Bytes, Source
from robustm._io.table import assemble, remark_on_summary_row, row_names_position
from robustm.exceptions import ReadError

_BLOCK_BYTES = 1 << 18  # small enough to stay in the processor's cache
# Before 3.1, pandas' default parser drops digits: it reads 0.000000000000000012 as 0.
_IS_EXACT_BY_DEFAULT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT_BY_DEFAULT else {"float_precision": "round_trip"}


class _IrregularError(Exception):
    """The file needs the reading cell by cell."""


def read_in_bulk(
    source: Source,
    start: int,
    sample: list[Row],
    layout: Layout,
    sep: str | None,
    options: Options,
    reading: Reading,
) -> pd.DataFrame | None:
    """Read the rows from byte `start` on, of which `sample` are the first; None if irregular."""
    try:
        return _read(source, start, sample, layout, sep, options, reading)
    except _IrregularError:
        return None


def _require(condition: Any) -> None:
    if not condition:
        raise _IrregularError


def _read(
    source: Source,
    start: int,
    sample: list[Row],
    layout: Layout,
    sep: str | None,
    options: Options,
    reading: Reading,
) -> pd.DataFrame:
    data, width, na_values = source.data, len(layout.names), options.na_values or ()
    _require(sep != " " and (sep or "").isascii() and (sep is None) == (width == 1))
    _require(all(len(row.cells) == width for row in sample) and not _has_lone_return(data, start))
    seen = [Column.of([row.cells[n] for row in sample], na_values) for n in range(width)]
    labels = row_names_position(list(range(width)), layout, options)
    evidence = {n: c.present() for n, c in enumerate(seen) if n != labels and c.is_numeric}
    decimal = options.decimal or _decimal(evidence, sep, reading=Reading())
    _require(decimal != sep)
    numeric = [n for n in range(width) if _is_plain(seen[n], decimal, are_labels=n == labels)]

    parsed = _parse(source, start, seen, numeric, sep, decimal)
    has_quotes = data.find(b'"', start) >= 0
    columns: dict[int, Column | pd.Series] = {}
    n_quoted_seps = 0
    for n in range(width):
        if n in numeric:
            _check_numbers(parsed[n], seen[n], are_labels=n == labels)
            columns[n] = parsed[n] if n == labels else without_codes(parsed[n], na_values, decimal)
            continue
        n_quoted_seps += _separators_within(parsed[n], sep) if has_quotes else 0
        column = _text_column(parsed[n], na_values, data if n in layout.quotes_text else None)
        if layout.names[n] or (column.texts != "").any() or column.n_bare_na:
            columns[n] = column
        if n != labels and column.is_numeric:
            evidence[n] = column.present()
    _check_shape(data, start, parsed, sep, n_quoted_seps)
    _require(labels == row_names_position(list(columns), layout, options))

    if options.decimal is None:
        _confirm_decimal(decimal, evidence, parsed, data, sep)
    _remark_on_last_row(data, sep, reading)
    return assemble(columns, layout, decimal, options, reading)


def _has_lone_return(data: Bytes, start: int) -> bool:
    """Look for old Mac line ends, after which pandas loses empty cells and can loop for ever."""
    if data.find(b"\r", start) < 0:
        return False
    content = np.frombuffer(data, np.uint8, offset=start)
    blocks = (content[n : n + _BLOCK_BYTES + 1] for n in range(0, len(content), _BLOCK_BYTES))
    return any(((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any() for block in blocks)


def _decimal(evidence: dict[int, list[str]], sep: str | None, reading: Reading) -> str:
    try:
        return choose_decimal(gather_evidence(evidence), sep, str, reading)
    except ReadError as error:
        raise _IrregularError from error


def _confirm_decimal(
    decimal: str, evidence: dict[int, list[str]], parsed: pd.DataFrame, data: Bytes, sep: str | None
) -> None:
    """Check the mark of the first rows against the rest, as far as pandas left it as text."""
    trial = Reading()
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
    source: Source,
    start: int,
    seen: list[Column],
    numeric: list[int],
    sep: str | None,
    decimal: str,
) -> pd.DataFrame:
    words = [word for word in seen[0].na_values if not PLAIN["."].fullmatch(word)]
    # As categories, repeated texts are examined once; for identifiers that would only cost time.
    text_types = {
        n: "category" if _has_repeats(column) else str
        for n, column in enumerate(seen)
        if n not in numeric
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            parsed = pd.read_csv(
                source.path or io.BytesIO(source.data[start:]),
                skiprows=1 if source.path else 0,
                sep=sep or "\x1f",
                decimal=decimal,
                header=None,
                dtype=text_types,
                keep_default_na=False,
                na_values={n: ["", *MISSING_WORDS, *words] for n in numeric},
                skip_blank_lines=sep is not None,
                compression=None,
                **_EXACT,
            )
        except (ValueError, OverflowError, TypeError) as error:
            raise _IrregularError from error
    _require(parsed.shape[1] == len(seen))
    return parsed


def _has_repeats(column: Column) -> bool:
    return column.codes is not None and len(column.texts) < 0.98 * len(column.codes)


def _check_numbers(numbers: pd.Series, seen: Column, *, are_labels: bool) -> None:
    _require(numbers.dtype == np.int64 or (numbers.dtype == np.float64 and not are_labels))
    if numbers.dtype == np.float64 and all(text.lstrip("+-").isdigit() for text in seen.probe):
        _require(not (numbers.abs() >= 2**53).any())  # long identifiers may have merged


def _distinct(cells: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes = cells.array.codes
        _require(codes.min() >= 0)
        return pd.Series(cells.array.categories), codes
    _require(not cells.hasnans)
    return cells, None


def _separators_within(cells: pd.Series, sep: str | None) -> int:
    texts, codes = _distinct(cells)
    # Line breaks may come from stray quotes; pandas misreads \" and a quote after a space.
    _require(not texts.str.contains(r'\n|\\.*"|^\s+"').any())
    if sep is None or not texts.str.contains(sep, regex=False).any():
        return 0
    counts = texts.str.count(re.escape(sep)).to_numpy()
    return int((counts if codes is None else counts[codes]).sum())


def _text_column(cells: pd.Series, na_values: tuple[str, ...], r_data: Bytes | None) -> Column:
    """Tidy the texts; `r_data` is the file if it quotes this column's text as R does."""
    texts, codes = _distinct(cells)
    if not _is_tidy(texts):
        texts = pd.Series([tidy(text) for text in texts])
    n_bare_na = 0
    if r_data is not None and (is_na := (texts == "NA").to_numpy()).any():
        _require(re.search(rb'"\s*NA\s*"', r_data) is None)
        n_bare_na = int((is_na if codes is None else is_na[codes]).sum())
        texts = texts.mask(is_na, "")
    return Column(texts, codes, na_values, n_bare_na)


def _is_tidy(texts: pd.Series) -> bool:
    if texts.dtype == object:
        return all(text == tidy(text) for text in texts.tolist())
    is_ascii = texts.str.isascii() if hasattr(texts.str, "isascii") else pd.Series([False])
    return bool(is_ascii.all() and texts.str.strip(PADDING).equals(texts))


def _check_shape(
    data: Bytes, start: int, parsed: pd.DataFrame, sep: str | None, n_quoted_seps: int
) -> None:
    """Check for ragged rows by counting separators, since pandas pads the short ones."""
    _require(data[-1:] != b"\x1a")
    if sep is not None:
        content = np.frombuffer(data, np.uint8, offset=start)
        blocks = (content[n : n + _BLOCK_BYTES] for n in range(0, len(content), _BLOCK_BYTES))
        n_seps = sum(np.count_nonzero(block == ord(sep)) for block in blocks)
        _require(n_seps - n_quoted_seps == len(parsed) * (parsed.shape[1] - 1))
    # A row with nothing in it is blank or all NA, and pandas no longer knows which.
    suspects = parsed if sep else parsed.iloc[[-1]]
    for position in sorted(parsed.columns, key=lambda n: parsed[n].dtype.kind not in "if"):
        cells = suspects[position]
        is_empty = cells.isna() if cells.dtype.kind in "if" else cells.str.strip(PADDING) == ""
        if not is_empty.any():
            return
        suspects = suspects[is_empty]
    raise _IrregularError


def _remark_on_last_row(data: Bytes, sep: str | None, reading: Reading) -> None:
    lines = data[-_BLOCK_BYTES:].rstrip().splitlines()[-2:]
    rows, _ = sample_rows(b"\n".join(lines).decode(errors="replace"), sep)
    if rows:
        remark_on_summary_row(rows[-1], rows[:-1], reading)
