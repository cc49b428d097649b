"""Call Python code (the caller's functions, NumPy's, a column's methods) on vectors.

Such code is a black box. If it looks at the whole column, as a z-score or a lag does, new data
would be coded differently from the fitted data. So a few fitted rows are kept with their
results, and a prediction goes ahead only if the code still treats every row on its own.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from robustm._design import engine
from robustm._design.data.dtypes import from_series
from robustm._design.data.frames import as_frame, as_series, is_table
from robustm._design.data.operands import numbers_of
from robustm._design.data.vectors import LOGICAL, NUMBER, Vector, as_factor, recode, to_series
from robustm._design.expressions.operators import computed, inherit_undefined

_SAMPLE_SIZE = 32
_GAPS = 4  # rows with a missing value to try, for each input
# These are about missing values, so what they return for one is meant.
_MISSING_AWARE = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna"}


@dataclass(frozen=True)
class Call:
    """A function and its arguments; with `path`, an attribute or method of the first argument."""

    function: Any
    path: tuple[str, ...]
    args: list[Any] | None  # None reads the attribute without calling it
    keywords: dict[str, Any]
    state: dict[str, Any]

    def vectors(self) -> list[Vector]:
        return list(vectors_in([self.function, self.args, list(self.keywords.values())]))

    def mapped(self, change: Callable[[Vector], Any]) -> "Call":
        """Replace each vector, in the order of `vectors`."""
        function, args = _map(self.function, change), _map(self.args, change)
        keywords = {name: _map(value, change) for name, value in self.keywords.items()}
        return replace(self, function=function, args=args, keywords=keywords)


def vectors_in(value: Any) -> Iterator[Vector]:
    if isinstance(value, Vector):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from vectors_in(item)


def _map(value: Any, change: Callable[[Vector], Any]) -> Any:
    if isinstance(value, list):
        return [_map(item, change) for item in value]
    return change(value) if isinstance(value, Vector) else value


def run(call: Call, index: pd.Index) -> Any:
    """Return a vector if the result has a value for each row, and otherwise the result itself."""
    plain = call.mapped(lambda vector: to_series(vector, index))
    result = reduce(getattr, call.path, plain.function)
    if plain.args is not None:
        if isinstance(result, np.ufunc) and len(plain.args) > result.nin:
            raise ValueError(f"np.{result.__name__} takes {result.nin} argument(s)")
        result = result(*plain.args, **plain.keywords, **engine.with_state(result, call.state))
    result, inputs = engine.unwrap(result), call.vectors()
    if not inputs:
        return result
    if isinstance(result, Mapping) and result and all(has_rows(v, index) for v in result.values()):
        result = pd.DataFrame({key: np.asarray(value) for key, value in result.items()})
    if not has_rows(result, index):
        return result
    return _carry_missing(read_rows(_in_order(result, index), "the result"), inputs, call)


def has_rows(value: Any, index: pd.Index) -> bool:
    """Tell whether a value has one entry for each row."""
    if isinstance(value, list | tuple | range):
        return len(value) == len(index)
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) in (1, 2) and shape[0] == len(index)


def _in_order(result: Any, index: pd.Index) -> Any:
    """Undo a reordering, such as a groupby's, by the labels that came back with the values."""
    if not isinstance(result, pd.Series | pd.DataFrame) or result.index.equals(index):
        return result
    afresh = result.index.equals(pd.RangeIndex(len(index)))  # as from pd.Series(array)
    relabelled = result.index.is_unique and result.index.isin(index).all()
    if afresh == relabelled:
        raise ValueError(
            "the function returned an index that differs from the data's, so its rows cannot be "
            "paired safely; return an array, or keep the index"
        )
    return result if afresh else result.reindex(index)


def read_rows(value: Any, name: str) -> Vector:
    """Read a column, or a matrix of numbers."""
    if is_table(value):
        frame = as_frame(value)
    else:
        value = value.toarray() if hasattr(value, "toarray") else value
        if len(getattr(value, "shape", ())) != 2:
            return from_series(as_series(value, name), name)
        frame = pd.DataFrame(value)
    columns = [from_series(column, name) for _, column in frame.items()]
    if len(columns) == 1:
        return columns[0]
    values = np.column_stack([numbers_of(column) for column in columns])
    return Vector(NUMBER, values, labels=tuple(map(str, frame.columns)), name=name)


def _carry_missing(result: Vector, inputs: list[Vector], call: Call) -> Vector:
    """Keep missing what Python would turn into False, a code or the word "nan".

    Only floats can carry a missing value through Python code; a float that comes back in its
    place is taken to be a deliberate filling in.
    """
    name = call.path[-1] if call.path else getattr(call.function, "__name__", "")
    floats = result.kind == NUMBER and result.integers is None
    if floats and not call.path:  # a method's NaN, as from shift or map, is a missing value
        result = replace(result, undefined=computed(result.values, *inputs).undefined)
    lost = [each.absent() for each in inputs if not floats or each.kind == LOGICAL]
    if name not in _MISSING_AWARE and lost and (rows := reduce(np.logical_or, lost)).any():
        values = result.values.copy()
        values[rows] = -1 if result.has_levels else np.nan
        result = replace(result, values=values, integers=None)
    return inherit_undefined(result, inputs)


def is_elementwise(call: Call) -> bool:
    return isinstance(call.function, np.ufunc) and call.function.signature is None


def take_sample(call: Call, result: Vector) -> dict[str, Any]:
    """Keep some rows' arguments and results, spread from the least result to the greatest."""
    key = result.values if result.values.ndim == 1 else result.values[:, 0]
    order = np.argsort(key, kind="stable")
    present = ~result.absent()[order]
    order = order[present] if present.any() else order
    rows = order[np.linspace(0, len(order) - 1, min(_SAMPLE_SIZE, len(order))).astype(int)]
    inputs = [_vector_state(vector.take(rows)) for vector in call.vectors()]
    return {"inputs": inputs, "result": _vector_state(result.take(rows))}


def _vector_state(vector: Vector) -> dict[str, Any]:
    return {name: getattr(vector, name) for name in ("kind", "values", "levels", "ordered", "zone")}


def run_checked(call: Call, index: pd.Index, sample: dict[str, Any]) -> Vector:
    """Run a call on new rows, if it gives the sample's rows the results they had in the fit."""
    inputs, known = [Vector(**state) for state in sample["inputs"]], Vector(**sample["result"])
    rows, half = np.arange(len(known)), max(len(known) // 2, 1)
    trials = (rows[:half], rows[::-1][:half], rows[:1], rows[-1:])
    if all(_gives(call, [v.take(part) for v in inputs], known.take(part)) for part in trials):
        if not len(index):
            return known.take(rows[:0])
        result = run(call, index)
        together = [_join(old, new) for old, new in zip(inputs, call.vectors(), strict=True)]
        comparable = isinstance(result, Vector) and result.has_levels == known.has_levels
        if comparable and _gives(call, together, _join(known, result)):
            return result
    raise ValueError(
        "its value in a row depends on the other rows, or its function has changed since the "
        "fit, so new data cannot be coded as the fitted data was. Compute it as a column of the "
        "data, or write it with scale(), mean(), quantile() or cut(), which remember the fit"
    )


def treats_rows_alone(call: Call, result: Vector, sample: dict[str, Any] | None) -> bool:
    """Tell whether rows keep their results in other company, a sample's included.

    Rows with a missing input are tried singly, since filling them in is what looks at others.
    """
    inputs, rows = call.vectors(), np.arange(len(result))
    key = np.nan_to_num(result.values if result.values.ndim == 1 else result.values[:, 0])
    gaps = (np.flatnonzero(vector.absent()) for vector in inputs)
    singles = {0, rows[-1], key.argmin(), key.argmax(), *(at for g in gaps for at in g[:_GAPS])}
    parts = [rows[::-2], *(rows[at : at + 1] for at in singles)]
    if not all(_gives(call, [v.take(part) for v in inputs], result.take(part)) for part in parts):
        return False
    if sample is None:
        return True
    known = Vector(**sample["result"])
    if known.has_levels or result.has_levels:
        known, result = as_factor(known), as_factor(result)
    if known.values.shape[1:] != result.values.shape[1:]:
        return False
    pairs = zip(sample["inputs"], inputs, strict=True)
    return _gives(call, [_join(Vector(**old), new) for old, new in pairs], _join(known, result))


def _gives(call: Call, inputs: list[Vector], expected: Vector) -> bool:
    supply = iter(inputs)
    trial = replace(call.mapped(lambda _: next(supply)), state=copy.deepcopy(call.state))
    try:
        found = run(trial, pd.RangeIndex(len(expected)))
    except (ValueError, ArithmeticError, IndexError, Warning):  # it needs more rows than these
        return False
    if len(expected) == 1 and isinstance(found, float):  # some functions unwrap a single value
        found = Vector(NUMBER, np.array([found]))
    if not isinstance(found, Vector) or found.values.shape != expected.values.shape:
        return False
    if expected.has_levels or found.has_levels:
        expected = as_factor(expected)
        return np.array_equal(recode(as_factor(found), expected.levels).values, expected.values)
    size = np.abs(expected.values[np.isfinite(expected.values)]).max(initial=0)
    return np.allclose(found.values, expected.values, 1e-10, 1e-13 * size, equal_nan=True)


def _join(old: Vector, new: Vector) -> Vector:
    if old.has_levels:
        levels = list(dict.fromkeys([*old.levels, *new.levels]))
        old, new = recode(old, levels), recode(new, levels)
    return replace(old, values=np.concatenate([old.values, new.values]))
