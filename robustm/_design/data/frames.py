"""Tables of any library as pandas frames, and columns found by name or paired with the rows."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from robustm._design.messages import quote, suggestion
from robustm._io.arrow import frame_from_arrow
from robustm.exceptions import DataError, InputError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_CHEAP_TO_COPY = 2**22  # cells


class Table:
    """A frame whose columns are found by their printed names, whatever their labels' type."""

    def __init__(self, frame: pd.DataFrame, title: str = "the data") -> None:
        self.frame, self.index, self.title = frame, frame.index, title
        self.names = [str(label) for label in frame.columns.tolist()]
        self._columns: dict[int, pd.Series] = {}  # pandas is slow to hand one out
        self._places: dict[str, int | None] = {}
        for place, name in enumerate(self.names):
            self._places[name] = None if name in self._places else place

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def column(self, name: str) -> pd.Series:
        """Return the one column of this name."""
        if name not in self._places:
            hint = suggestion(name, self.names)
            if any(sign in name for sign in "/*^("):  # the nearest name would drop the arithmetic
                hint = "A name is needed here, so compute an expression as a column first."
            raise DataError(f"There is no column {quote(name)} in {self.title}. {hint}")
        place = self._places[name]
        if place is None:
            raise DataError(
                f"More than one column of {self.title} is named {quote(name)}. Rename them."
            )
        if place not in self._columns:
            self._columns[place] = self.frame.iloc[:, place]
        return self._columns[place]


def is_table(data: Any) -> bool:
    """Tell whether `data` has named columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, Mapping) or hasattr(type(data), "columns")


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return `data` as a pandas frame, which may be the caller's own and must not be changed."""
    return _in_native_order(_as_frame(data, argument))


def _as_frame(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        # pandas copies `attrs` for each column taken, and a survey's holds thousands of labels.
        return pd.DataFrame(data) if "variable_labels" in data.attrs else data
    if isinstance(data, Mapping):
        return _from_mapping(data, argument)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names}, argument)
    if hasattr(type(data), "get_columns"):
        return _from_mapping({column.name: column for column in data.get_columns()}, argument)
    if is_table(data) and hasattr(type(data), "to_pandas"):
        return frame_from_arrow(data) if _is_arrow(data) else data.to_pandas()
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"{argument} must be a table; read the file with robustm.read_table first."
        )
    found = type(data).__name__
    if hasattr(type(data), "collect") or hasattr(type(data), "compute"):
        found = f"a lazy {found}. Load it into memory first"
    raise InputError(
        f"{argument} must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
        f"not {found}."
    )


def _in_native_order(data: Any) -> Any:
    """Convert big-endian numbers, as FITS files hold them: pandas cannot take or group those."""
    if _is_swapped(data.index.dtype):
        index = data.index
        data = data.set_axis(pd.Index(_native(index.to_numpy()), name=index.name))
    if isinstance(data, pd.Series):
        if not _is_swapped(data.dtype):
            return data
        return pd.Series(_native(data.to_numpy()), data.index, name=data.name)
    swapped = [place for place, dtype in enumerate(data.dtypes.tolist()) if _is_swapped(dtype)]
    if swapped:
        data = data.copy(deep=False)
    for place in swapped:
        data.isetitem(place, _native(data.iloc[:, place].to_numpy()))
    return data


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("=")) if _is_swapped(array.dtype) else array


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow")


def _from_mapping(data: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    """Pair the columns by position; a single value is repeated down its column."""
    columns = {name: values for name, values in data.items() if not is_scalar(values)}
    if not columns:
        return pd.DataFrame({name: [value] for name, value in data.items()})
    index = shared_index(*columns.values())
    if index is None:
        index = as_series(next(iter(columns.values())), f"A column of {argument}").index
    for name, values in columns.items():
        series = along(values, index, f"The column {quote(name)} of {argument}")
        columns[name] = series.reset_index(drop=True)
    frame = pd.DataFrame({name: columns.get(name, value) for name, value in data.items()})
    return frame.set_axis(index)


def shared_index(*inputs: Any) -> pd.Index | None:
    """Return the index of the first pandas input, against which `along` checks the others."""
    return next((x.index for x in inputs if isinstance(x, pd.Series | pd.DataFrame)), None)


def as_series(values: Any, what: str) -> pd.Series:
    """Return one column of values, of any library, as a Series."""
    if isinstance(values, pd.Series):
        return _in_native_order(values)
    if type(values).__name__ in ("Expr", "Expression", "LazyFrame"):
        raise InputError(
            f"{what} is a lazy {type(values).__name__}, which has no values yet. Give the values, "
            'a column\'s name, or for subset a condition as text, such as "x > 0".'
        )
    if type(values).__module__.startswith("polars") and not is_table(values):
        return _from_polars(values)
    if is_table(values):
        values = as_frame(values, what)
        if values.shape[1] != 1:
            raise DataError(f"{what} must be one column, but it has {values.shape[1]}.")
        return values.iloc[:, 0]
    if _is_arrow(values) and hasattr(values, "to_pandas"):
        return frame_from_arrow(sys.modules["pyarrow"].table([values], [""]))[""].rename(None)
    if hasattr(values, "to_pandas"):
        return pd.Series(values.to_pandas())
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        flat = values.to_flat_index() if isinstance(values, pd.Index) else values
        return _in_native_order(pd.Series(flat))
    return _from_array(values, what)


def _from_array(values: Any, what: str) -> pd.Series:
    # As objects, so that NumPy does not turn the NaN in ["a", nan] into the word "nan".
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1) if not isinstance(array, np.matrix) else np.asarray(array)[:, 0]
    if array.ndim != 1:
        found = f"has the shape {array.shape}" if array.ndim else f"is {quote(values)}"
        raise DataError(f"{what} must hold one value for each row, but it {found}.")
    series = pd.Series(_native(array), copy=False)
    return series.infer_objects() if array.dtype == object else series


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own `to_pandas` needs."""
    kind = str(column.dtype.base_type())
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    if kind in ("Int64", "UInt64") and column.null_count():
        return pd.Series(column.to_list(), dtype=kind)  # as floats, long identifiers would merge
    if kind in ("List", "Array", "Struct", "Int128", "UInt128"):  # NumPy has no such dtype
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def along(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Return `values` as a Series with one value for each row of `index`."""
    series = as_series(values, what)
    if len(series) != len(index):
        raise DataError(f"{what} has {len(series):,} values, but there are {len(index):,} rows.")
    if isinstance(values, pd.Series | pd.DataFrame):
        check_same_index(series.index, index, what)
    return series


def check_same_index(found: pd.Index, expected: pd.Index, what: str) -> None:
    """Refuse labelled values that pairing by position and pairing by label would treat apart."""
    if not found.equals(expected):
        raise DataError(
            f"{what} has an index that differs from that of the other data, so its rows cannot be "
            "paired safely. Use .reindex(...) to pair by label, or .to_numpy() to pair by position."
        )


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame; a large one lazily, where pandas copies on write."""
    return frame.copy(deep=not _COPY_ON_WRITE or frame.size <= _CHEAP_TO_COPY)
