"""Parquet and Feather files, which carry their own types."""

from typing import Any

import pandas as pd

from robustm._io.arrow import frame_from_arrow, pandas_categoricals
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._runtime import require
from robustm.exceptions import ReadError


def read_parquet(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading Parquet")
    arrow = require("pyarrow", extra="parquet", purpose="Reading Parquet")
    with blaming_damage("Parquet file"):
        return _frame(parquet.ParquetFile(arrow.BufferReader(source.data)).read(), reading)


def read_feather(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    arrow = require("pyarrow", extra="parquet", purpose="Reading Feather")
    with blaming_damage("Feather file"):
        table = arrow.ipc.open_file(arrow.BufferReader(source.data)).read_all()
        table.validate(full=True)  # the file's buffers are used as they are
        return _frame(table, reading)


def _frame(table: Any, reading: Reading) -> pd.DataFrame:
    """Convert the table, with the index that pandas may have stored in it."""
    frame = frame_from_arrow(table, date_as_object=False)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ReadError(f"more than one column is named {repeated!r}; rename one of them.")
    # Arrow gives back only categories of text; those of numbers would become slopes.
    is_ordered = pandas_categoricals(table.schema)
    for name in frame.columns:
        if str(name) in is_ordered and frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
            if is_ordered[str(name)]:
                reading.remarks.append(
                    f"{name!r} is read as an unordered factor: Parquet keeps the order of "
                    "categories only if they are text."
                )
    return frame
