"""``--dask``: Parquet files as a Dask frame, here or on a cluster."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from robustm._dask import meta_of
from robustm._io.arrow import pandas_categoricals, polars_categoricals, with_sorted_levels
from robustm._runtime import require
from robustm.exceptions import InputError, ReadError


@contextmanager
def open_parquet(pattern: str, address: str, verbose: bool) -> Iterator[Any]:
    frames = require("dask.dataframe", extra="dask", purpose="--dask")
    arrow = require("pyarrow", extra="dask", purpose="--dask")
    advice = "--dask reads a Parquet file, a folder of them, or a pattern in quotes"
    with _client(address):
        try:
            # Otherwise the parts that have a null would hold long identifiers as floats.
            frame = frames.read_parquet(pattern, dtype_backend="numpy_nullable", categories=[])
            columns = list(frame.columns)
            schema = _first_schema(pattern) if columns else None
        except (OSError, ValueError, arrow.ArrowException) as error:
            raise ReadError(f"Cannot read {pattern}: {advice} ({error}).") from error
        if not columns:
            raise ReadError(f"Cannot read {pattern}: no table is there; {advice}.")
        if verbose:
            print(f"robustm: {len(columns)} columns in {frame.npartitions} parts", file=sys.stderr)
        try:
            yield _with_sorted_levels(_with_numeric_folder_keys(frame), schema)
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


def _first_schema(pattern: str) -> Any:
    """Read the schema again, since Dask keeps only its types."""
    from fsspec.core import get_fs_token_paths
    from pyarrow.dataset import dataset

    system, _, paths = get_fs_token_paths(pattern)
    return dataset(paths[0], filesystem=system, format="parquet").schema


def _with_sorted_levels(frame: Any, schema: Any) -> Any:
    """Give the categories that have no order in the file the one that `read_table` gives them."""
    for name in polars_categoricals(schema):
        frame[name] = frame[name].map_partitions(with_sorted_levels, meta=meta_of(frame[name]))
    lost = [name for name in pandas_categoricals(schema) if name in frame.columns]
    return frame.astype({name: "category" for name in lost if frame[name].dtype != "category"})


def _client(address: str) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    distributed = require("distributed", extra="dask", purpose="--dask ADDRESS")
    try:
        return distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
