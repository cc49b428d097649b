"""The functions and constants that every formula knows, under R's names."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import nearest
from robustm._design.data.dtypes import as_instants, dates_if_spelt
from robustm._design.data.operands import as_vector, numbers_of, to_constant
from robustm._design.data.vectors import DATE, LOGICAL, NUMBER, Vector
from robustm._design.expressions import cohorts, factors, indicators, transforms
from robustm._design.expressions.arguments import call_as_r, constant, constants, flag, whole
from robustm._design.expressions.contrasts import CONTRASTS
from robustm._design.expressions.operators import (
    computed,
    days_of,
    inherit_undefined,
    paired,
    single_column,
    truth,
)
from robustm._design.limits import MAX_SEQUENCE
from robustm._design.messages import BadValue, first, quote

Function = Callable[..., Any]
_ACROSS_ROWS = ("cumsum", "cumprod", "cummax", "cummin")
_OTHER_SPELLINGS = {"shift": "lag", "L": "lag", "Lag": "lag", "F": "lead", "D": "diff"}


def _elementwise(function: Function, x: Any) -> Vector:
    vector = as_vector(x)
    return computed(function(numbers_of(vector)), vector)


def _log(x: Any, base: Any = None) -> Vector:
    if base is None:
        return _elementwise(np.log, x)
    if not isinstance(base, Vector) and (exact := _EXACT_LOGS.get(constant(base, "base"))):
        return _elementwise(exact, x)  # so that floor(log(1000, 10)) is 3
    a, b = paired(x, base)
    return computed(np.log(single_column(a)) / np.log(single_column(b)), a, b)


def _round(x: Any, digits: Any = 0) -> Vector:
    """Take the nearer neighbour, or the even one. np.round makes 0.15 a tie, and R does not."""
    values, unit = numbers_of(x), 10.0 ** whole(digits, "digits", -15, 15)
    steps = np.floor(values * unit)
    low, high = steps / unit, np.ceil(values * unit) / unit
    excess = (values - low) - (high - values)
    return Vector(NUMBER, np.where((excess > 0) | ((excess == 0) & (steps % 2 == 1)), high, low))


def _parallel(keep_na: Function, skip_na: Function, *columns: Any, na_rm: Any = False) -> Vector:
    choose = skip_na if flag(na_rm, "na.rm") else keep_na
    return Vector(NUMBER, reduce(choose, map(single_column, paired(*columns))))


def _ifelse(test: Any, yes: Any, no: Any) -> Vector:
    condition, a, b = paired(test, yes, no)
    pick = truth(condition)
    if a.has_levels or b.has_levels:
        result = factors.choose_text(pick, a, b)
    else:
        values = np.where(pick == 1, single_column(a), single_column(b))
        kinds = {side.kind for side, given in ((a, yes), (b, no)) if not _is_na(given)}
        kind = LOGICAL if kinds == {LOGICAL} else NUMBER
        result = Vector(kind, np.where(np.isnan(pick), np.nan, values))
    # Only the branch taken counts, so that ifelse(x > 0, log(x), NA) is no error.
    taken = ((condition, True), (a, pick == 1), (b, pick == 0))
    masks = [side.undefined & rows for side, rows in taken if side.undefined is not None]
    return replace(result, undefined=reduce(np.logical_or, masks)) if masks else result


def _is_na(value: Any) -> bool:
    return not isinstance(value, Vector) and bool(as_vector(value).absent().all())


def _as_integer(x: Any, *, state: dict[str, Any]) -> Vector:
    return Vector(NUMBER, np.trunc(factors.as_numeric(x, state=state).values))


def _as_date(x: Any) -> Vector:
    vector = as_instants(dates_if_spelt(as_vector(x)) if isinstance(x, Vector) else as_vector(x))
    if vector.has_levels:
        return Vector(DATE, np.append(days_of(vector.levels), np.nan)[vector.values])
    return Vector(DATE, np.floor(single_column(vector)))


def _cbind(*columns: Any) -> Vector:
    arrays = [numbers_of(vector) for vector in paired(*columns)]
    rows = max(map(len, arrays)) if all(map(len, arrays)) else 0
    values = np.column_stack([np.broadcast_to(a, (rows, *a.shape[1:])) for a in arrays])
    return Vector(NUMBER, values, labels=tuple(str(i + 1) for i in range(values.shape[1])))


def _combine(*items: Any) -> list[Any]:
    if any(isinstance(item, Vector) for item in items):
        raise ValueError("c() joins constants, not columns; for several columns, use cbind()")
    return [each for item in items for each in np.ravel(np.array(item, dtype=object))]


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> np.ndarray:
    start, stop = constant(from_, "from"), constant(to, "to")
    if length_out is not None:
        if by is not None:
            raise ValueError("give by or length.out, not both")
        return np.linspace(start, stop, whole(length_out, "length.out", 1, MAX_SEQUENCE))
    step = (1.0 if stop >= start else -1.0) if by is None else constant(by, "by")
    if step == 0 or not 0 <= (stop - start) / step < MAX_SEQUENCE:
        raise ValueError(f"by must lead from one end to the other within {MAX_SEQUENCE:,} steps")
    values = start + step * np.arange(int((stop - start) / step + 1e-10) + 1)
    return np.minimum(values, stop) if step > 0 else np.maximum(values, stop)


def _present(x: Any, na_rm: Any) -> np.ndarray:
    """Return the values to summarise. Unlike in R, missing ones are skipped unless told not to."""
    vector = as_vector(x)
    values = single_column(vector)
    if vector.undefined is not None and vector.undefined.any():
        problem = f"{vector.name} is not a number"
        raise BadValue(first(vector.undefined), problem, "Correct the value or change the term.")
    if not flag(na_rm, "na.rm") and np.isnan(values).any():
        raise BadValue(first(np.isnan(values)), f"{vector.name} is missing", "Pass na.rm=TRUE.")
    if np.isnan(values).all():
        raise ValueError("there are no values to summarise")
    return values[~np.isnan(values)]


def _summary(function: Function, x: Any, *, na_rm: Any = True) -> Any:
    return np.asarray(function(_present(x, na_rm))).tolist()


def _extreme(function: Function, *values: Any, na_rm: Any = True) -> float:
    if len(values) > 1 and any(isinstance(value, Vector) for value in values):
        raise ValueError("min() and max() give one number; use pmin() or pmax() row by row")
    return float(function([function(_present(value, na_rm)) for value in values]))


def _variance(values: np.ndarray) -> float:
    return float(np.sum((values - values.mean()) ** 2) / np.float64(len(values) - 1))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = True) -> Any:
    values = np.quantile(_present(x, na_rm), constants(probs, "probs"))
    return float(values[0]) if len(values) == 1 else values


_EXACT_LOGS = {2.0: np.log2, 10.0: np.log10}
_AS_IN_NUMPY = (
    "sqrt abs exp exp2 expm1 log1p log2 log10 sin cos tan sinh cosh tanh floor trunc sign"
)
_RENAMED = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}

SUMMARIES: dict[str, Function] = {
    "mean": partial(_summary, np.mean),
    "median": partial(_summary, np.median),
    "sum": partial(_summary, np.sum),
    "var": partial(_summary, _variance),
    "sd": partial(_summary, lambda values: np.sqrt(_variance(values))),
    "mad": partial(_summary, lambda x: 1.4826 * np.median(np.abs(x - np.median(x)))),
    "IQR": partial(_summary, lambda values: np.ptp(np.quantile(values, [0.25, 0.75]))),
    "range": partial(_summary, lambda values: [values.min(), values.max()]),
    "min": partial(_extreme, np.min),
    "max": partial(_extreme, np.max),
    "quantile": _quantile,
    "length": lambda x: len(as_vector(x)),
}
BUILTINS: dict[str, Function] = {
    **{name: partial(_elementwise, getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    **{name: partial(_elementwise, getattr(np, other)) for name, other in _RENAMED.items()},
    "ceiling": partial(_elementwise, np.ceil),
    "qlogis": partial(_elementwise, lambda p: np.log(p) - np.log1p(-p)),
    "plogis": partial(_elementwise, lambda x: 1 / (1 + np.exp(-x))),
    "log": _log,
    "round": _round,
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "pmax": partial(_parallel, np.maximum, np.fmax),
    "I": lambda x: x,
    "ifelse": _ifelse,
    "is.na": lambda x: Vector(LOGICAL, as_vector(x).absent().astype(np.float64)),
    "as.logical": lambda x: Vector(LOGICAL, truth(as_vector(x))),
    "as.numeric": factors.as_numeric,
    "as.double": factors.as_numeric,
    "as.integer": _as_integer,
    "as.character": factors.as_character,
    "as.Date": _as_date,
    "cbind": _cbind,
    "factor": factors.factor,
    "as.factor": factors.to_factor,
    "droplevels": factors.droplevels,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "C": factors.with_contrast,
    "i": indicators.indicators,
    "sunab": cohorts.sunab,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "scale": transforms.scale,
    "center": transforms.center,
    "standardize": transforms.standardize,
    "ave": transforms.ave,
    "poly": transforms.poly,
    "bs": transforms.bs,
    "ns": transforms.ns,
    "cr": partial(transforms.regression_splines, "cr"),
    "cc": partial(transforms.regression_splines, "cc"),
    "c": _combine,
    "seq": _seq,
    **SUMMARIES,
    **CONTRASTS,
}

# These read the whole column: the summaries give a number, and the others learn a state.
LEARNERS = (*SUMMARIES, "scale", "center", "standardize", "poly", "bs", "ns", "cr", "cc", "cut")
LEARNERS += ("ave",)

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    **dict.fromkeys(["NULL", "None"], None),
    **dict.fromkeys(["NA", "NaN"], np.nan),
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
    **{kind.__name__: kind for kind in (int, float, str, bool, len)},
}


def call_builtin(
    name: str, args: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> Any:
    """Return a vector if the result has a value for each row, and otherwise a constant."""
    result = call_as_r(BUILTINS[name], args, keywords, state)
    inputs = [*args, *keywords.values()]
    if not isinstance(result, Vector):
        return result
    if not any(isinstance(each, Vector) for each in inputs):
        return to_constant(result)
    return result if name == "ifelse" else inherit_undefined(result, inputs)


def unknown_function(name: str) -> str:
    """Say what to write in place of a function that is not offered."""
    if name == "offset":
        return "offset() must be a term of its own on the right side, as in y ~ x + offset(z)."
    if name in _OTHER_SPELLINGS:
        return (
            f"There is no function {quote(name)}. Write {_OTHER_SPELLINGS[name]}(x, 1), and pass "
            'panel=("unit", "time"), or time= for one series.'
        )
    if name in _ACROSS_ROWS:
        return (
            f"{name}() looks at other rows, so it is not offered in a formula. Sort the rows and "
            f'compute a column first, as in data["new"] = data["x"].{name}(), or in a panel '
            f'data.groupby("unit")["x"].{name}().'
        )
    # A slip of the fingers keeps the letters; a function that is not here only resembles one.
    shuffled = (known for known in BUILTINS if sorted(known) == sorted(name))
    match = next(shuffled, None) or nearest(name, BUILTINS, cutoff=0.82)
    hint = f"Did you mean {quote(match)}? Otherwise define" if match else "Define"
    return f"There is no function {quote(name)}. {hint} it in Python, or pass it in context=."
