"""Formats that carry their own types, and so leave nothing to guess: Parquet and Stata."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.options import Options, Reading
from robustm._io.source import Source
from robustm._runtime import require
from robustm.exceptions import ReadError


def read_parquet(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read a Parquet file, with the index that pandas may have stored in it."""
    options.refuse_all_but((), "a Parquet file")
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading Parquet")
    arrow = require("pyarrow", extra="parquet", purpose="Reading Parquet")
    try:
        table = parquet.ParquetFile(arrow.BufferReader(source.data[:])).read()
        frame = table.to_pandas(date_as_object=False)
    except Exception as error:  # damage shows as errors of Arrow, of the system or of JSON
        raise ReadError(f"this is not a readable Parquet file ({error}).") from error
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ReadError(f"more than one column is named {repeated!r}; rename one of them.")
    _restore_factors(frame, (table.schema.pandas_metadata or {}).get("columns", []), reading)
    return frame


def _restore_factors(frame: pd.DataFrame, described: list[Any], reading: Reading) -> None:
    """Arrow gives back only categories of text; those of numbers would become slopes."""
    labels = {str(label): label for label in frame.columns}
    for column in described:
        name = labels.get(str(column.get("name")))
        if name is None or column.get("pandas_type") != "categorical":
            continue
        if frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
            if (column.get("metadata") or {}).get("ordered"):
                reading.remarks.append(
                    f"{name!r} is read as an unordered factor: Parquet keeps the order of "
                    "categories only if they are text."
                )


def read_stata(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read a Stata file; a variable whose values all have labels becomes a factor."""
    options.refuse_all_but((), "a Stata file")
    try:
        frame = pd.read_stata(io.BytesIO(source.data), convert_categoricals=False)
        labelled = _labelled_variables(source, list(frame.columns), reading)
    except Exception as error:  # pandas trusts the header, so damage shows as any error
        raise ReadError(f"this is not a readable Stata file ({error}).") from error
    for name in frame.columns:
        frame[name] = labelled[name] if name in labelled else _widen(frame[name])
    return frame


def _labelled_variables(source: Source, names: list[str], reading: Reading) -> dict[str, pd.Series]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # the first reading gave it
            # Stata's labels imply no order, and an ordered factor would get other contrasts.
            frame = pd.read_stata(io.BytesIO(source.data), columns=names, order_categoricals=False)
    except ValueError:  # some variable has one label for two values; halve until it is alone
        if len(names) > 1:
            halves = names[: len(names) // 2], names[len(names) // 2 :]
            first, second = (_labelled_variables(source, half, reading) for half in halves)
            return first | second
        reading.remarks.append(f"{names[0]!r} keeps its numbers: its value labels repeat.")
        return {}
    factors = {name: frame[name] for name in names if frame[name].dtype == "category"}
    return {name: values for name, values in factors.items() if _is_factor(values, reading)}


def _is_factor(values: pd.Series, reading: Reading) -> bool:
    labels = [label for label in values.cat.categories if isinstance(label, str)]
    if 0 < len(labels) < len(values.cat.categories):
        reading.remarks.append(
            f"{values.name!r} keeps its numbers, since only some have a label ({labels[0]!r}). If "
            "those stand for missing values, recode them."
        )
    return 0 < len(labels) == len(values.cat.categories)


def _widen(values: pd.Series) -> pd.Series:
    """Undo Stata's economies: narrow numbers, and the empty string for missing text."""
    if values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
    return values.mask(values == "") if values.dtype.kind == "O" else values
