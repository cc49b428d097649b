"""Parquet files, which carry their own types."""

from typing import Any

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
