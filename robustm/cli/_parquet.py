"""``--dask``: Parquet files as a Dask frame, here or on a cluster."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import pandas as pd

from robustm._runtime import require
from robustm.exceptions import InputError, ReadError


@contextmanager
def open_parquet(pattern: str, address: str, verbose: bool) -> Iterator[Any]:
    frames = require("dask.dataframe", extra="dask", purpose="--dask")
    arrow = require("pyarrow", extra="dask", purpose="--dask")
    advice = "--dask reads a Parquet file, a folder of them, or a pattern in quotes"
    with _client(address):
        try:
            frame = frames.read_parquet(pattern)
            columns = list(frame.columns)
        except (OSError, ValueError, arrow.ArrowException) as error:
            raise ReadError(f"Cannot read {pattern}: {advice} ({error}).") from error
        if not columns:
            raise ReadError(f"Cannot read {pattern}: no table is there; {advice}.")
        if verbose:
            print(f"robustm: {len(columns)} columns in {frame.npartitions} parts", file=sys.stderr)
        try:
            yield _with_sorted_levels(_with_numeric_folder_keys(frame))
        except KeyError as error:
            raise ReadError(f"The files of {pattern} differ in their columns: {error}") from error
        except (OSError, arrow.ArrowException) as error:  # a later file is read only now
            raise ReadError(f"Cannot read all of {pattern}: {error}") from error


def _with_numeric_folder_keys(frame: Any) -> Any:
    """Dask reads folders such as year=2020 as categories, which would make the year a factor."""
    keys = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.name == "category"
        and frame[name].cat.known
        and dtype.categories.dtype.kind in "iuf"
    ]
    return frame.astype(dict.fromkeys(keys, "float64")) if keys else frame


def _with_sorted_levels(frame: Any) -> Any:
    """Parquet loses the order of categories that are not text; Dask takes that of the rows."""
    for name, dtype in frame.dtypes.items():
        if dtype.name == "category" and not frame[name].cat.known:
            frame[name] = frame[name].map_partitions(_sorted_unless_text, meta=frame[name]._meta)
    return frame


def _sorted_unless_text(column: pd.Series) -> pd.Series:
    if column.dtype != "category" or column.cat.categories.inferred_type == "string":
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _client(address: str) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    distributed = require("distributed", extra="dask", purpose="--dask ADDRESS")
    try:
        return distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
