"""Frames and the caller's objects as builtins and arrays, which any later version can read."""

import contextlib
import datetime
import decimal
import importlib
import pickle
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.zones import zone_key

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_MARK = "__stored__"


def frame_state(frame: pd.DataFrame) -> dict[str, Any]:
    return {
        "index": _index_state(frame.index),
        "columns": _index_state(frame.columns),
        "values": [_column_state(column) for _, column in frame.items()],
    }


def frame_from_state(state: dict[str, Any]) -> pd.DataFrame:
    index = _index_from_state(state["index"])
    columns = dict(enumerate(map(_column_from_state, state["values"])))
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(_index_from_state(state["columns"]), axis=1)


def _index_state(index: pd.Index) -> dict[str, Any]:
    names = [_plain_cell(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": (index.start, index.stop, index.step)}
    levels = (pd.Series(index.get_level_values(level)) for level in range(index.nlevels))
    return {"names": names, "levels": [_column_state(level) for level in levels]}


def _index_from_state(state: dict[str, Any]) -> pd.Index:
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=state["names"][0])
    levels = [_column_from_state(level) for level in state["levels"]]
    if len(levels) == 1:
        return pd.Index(levels[0], dtype=levels[0].dtype, name=state["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=state["names"])


def _column_state(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()  # they may name rows that were left out
        levels = _column_state(pd.Series(column.cat.categories))
        return {"codes": column.cat.codes.to_numpy(), "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": zone_key(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": column.to_numpy()}
    cells = column.to_numpy(dtype=object, na_value=None)
    if pd.api.types.infer_dtype(cells) == "date":
        return {"values": cells.astype("datetime64[D]"), "dates": True}
    plain = np.fromiter(map(_plain_cell, cells), dtype=object, count=len(cells))
    return {"values": plain, "dtype": str(dtype)}


def _column_from_state(state: dict[str, Any]) -> pd.Series:
    if "codes" in state:
        levels = pd.Index(_column_from_state(state["levels"]))
        return pd.Series(pd.Categorical.from_codes(state["codes"], levels, state["ordered"]))
    values = state["values"].astype(object) if "dates" in state else state["values"]
    column = pd.Series(values, dtype=values.dtype)
    if "zone" in state:
        column = column.dt.tz_localize("UTC")
    # Where this pandas lacks the zone or the dtype, the same values stay in a plainer one.
    with contextlib.suppress(TypeError, ValueError, KeyError, ImportError, NotImplementedError):
        if "zone" in state:
            column = column.dt.tz_convert(state["zone"])
        elif state.get("dtype", "object") != "object":
            column = column.astype(state["dtype"]).where(column.notna())
    return column


def _plain_cell(value: Any) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_plain_cell, value))
    return value.isoformat(" ") if isinstance(value, datetime.datetime) else str(value)


@dataclass(frozen=True)
class Stored:
    """One of the caller's objects, not loaded until a prediction needs it.

    So a stored fit opens even where the object's module is absent.
    """

    state: dict[str, Any]

    def load(self) -> Any:
        state = self.state
        advice = "fit again, or compute the term as a column of the data"
        try:
            if state[_MARK] == "import":
                return getattr(importlib.import_module(state["module"]), state["name"])
            if state[_MARK] == "lost":
                raise ValueError(state["reason"])
            if tuple(state["python"]) != sys.version_info[:2]:  # foreign bytecode can crash
                raise ValueError("it was stored by Python {}.{}".format(*state["python"]))
            return pickle.loads(state["bytes"])
        except Exception as error:
            raise ValueError(
                f"{state['name']} cannot be restored from the stored fit ({error}); {advice}"
            ) from error


def to_plain(value: Any) -> Any:
    """Copy nested builtins and arrays, and describe anything else for `from_plain`."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.floating | np.integer | np.bool_ | np.str_):
        return _plain_cell(value)
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    if type(value) is dict and all(type(key) in _SCALARS for key in value):
        return {key: to_plain(item) for key, item in value.items()}
    if type(value) is np.ndarray and (
        value.dtype != object or all(type(item) in _SCALARS for item in value.flat)
    ):
        return value
    return value.state if isinstance(value, Stored) else _describe(value)


def from_plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(from_plain, value))
    if isinstance(value, dict):
        return Stored(value) if _MARK in value else {k: from_plain(v) for k, v in value.items()}
    return value


def loaded(value: Any) -> Any:
    """Replace each `Stored` in nested builtins by its object."""
    if type(value) in (list, tuple):
        return type(value)(map(loaded, value))
    if type(value) is dict:
        return {key: loaded(item) for key, item in value.items()}
    return value.load() if isinstance(value, Stored) else value


def _describe(value: Any) -> dict[str, Any]:
    """Store by name what can be imported, and by value the rest: lambdas, a script's functions."""
    name = str(getattr(value, "__qualname__", getattr(value, "__name__", type(value).__name__)))
    for module in ("numpy", "pandas", "scipy.special", getattr(value, "__module__", None)):
        importable = module in sys.modules and module != "__main__"
        if importable and vars(sys.modules[str(module)]).get(name) is value:
            return {_MARK: "import", "module": module, "name": name}
    try:
        data = importlib.import_module("cloudpickle").dumps(value)
    except Exception as error:
        return {_MARK: "lost", "name": name, "reason": f"it could not be pickled: {error}"}
    return {_MARK: "pickle", "name": name, "python": tuple(sys.version_info[:2]), "bytes": data}
