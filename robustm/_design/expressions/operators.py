"""Arithmetic, comparison and logic with R's meaning: a missing operand gives a missing result."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.operands import as_vector, numbers_of, to_constant
from robustm._design.data.vectors import (
    DATE,
    FACTOR,
    LOGICAL,
    NUMBER,
    Vector,
    any_in_row,
    label_of,
    level_numbers,
    period_in,
    positions_in,
)
from robustm._design.language.syntax import COMPARISONS
from robustm._design.limits import MAX_SEQUENCE
from robustm._design.messages import listing, quote

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
}
_COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def operate(operators: Sequence[str], operands: Sequence[Any]) -> Any:
    """Apply one prefix operator, or a chain of binary ones, to vectors and constants."""
    if len(operands) == 1:
        return _settle(_prefix(operators[0], as_vector(operands[0])), operands)
    if operators[0] in COMPARISONS:  # 1 < x < 3 means both comparisons, as in Python
        tests = map(_binary, operators, operands, operands[1:])
        return reduce(lambda left, right: _binary("&", left, right), tests)
    result = operands[0]
    for symbol, operand in zip(operators, operands[1:], strict=True):
        result = _binary(symbol, result, operand)
    return result


def _settle(result: Vector, operands: Sequence[Any]) -> Any:
    if any(isinstance(operand, Vector) for operand in operands):
        return inherit_undefined(result, operands)
    value = to_constant(result)
    whole = all(isinstance(each, int) for each in operands) and isinstance(value, float)
    return int(value) if whole and value.is_integer() and abs(value) < 2**53 else value


def _binary(symbol: str, left: Any, right: Any) -> Any:
    if symbol == ":":
        return _sequence(left, right)
    if symbol in ("%in%", "in", "not in"):
        found = _member(as_vector(left), right)
        return _settle(_prefix("!", found) if symbol == "not in" else found, [left])
    a, b = paired(left, right)
    if symbol in _COMPARE:
        result = _compare(symbol, a, b)
    elif symbol in ("&", "|"):
        result = _logic(symbol, a, b)
    else:
        result = _arithmetic(symbol, a, b)
    return _settle(result, [left, right])


def paired(*values: Any) -> list[Vector]:
    """Read operands as vectors, refusing to recycle a list of constants down the rows."""
    vectors = [as_vector(value) for value in values]
    _check_one_calendar(vectors)
    if any(isinstance(value, Vector) for value in values):
        for value, vector in zip(values, vectors, strict=True):
            if not isinstance(value, Vector) and len(vector) != 1:
                raise ValueError(
                    f"{len(vector):,} values cannot be paired with the rows of the data "
                    "(to test for any of several values, use %in%)"
                )
    return vectors


def _check_one_calendar(vectors: Sequence[Vector]) -> None:
    kinds = {str(x.period or "dates") for x in vectors if x.kind == DATE}
    if len(kinds) > 1:
        raise ValueError(
            f"{' and '.join(sorted(kinds))} count in different units; as.Date() gives the first "
            "day of a period"
        )


def computed(values: np.ndarray, *inputs: Vector) -> Vector:
    """Wrap the result of arithmetic, marking the rows where it made NaN out of numbers."""
    undefined = any_in_row(np.isnan(values))
    if undefined.any():
        for vector in inputs:
            undefined = undefined & ~vector.absent()
    return Vector(NUMBER, values, undefined=undefined if undefined.any() else None)


def inherit_undefined(result: Vector, inputs: Sequence[Any]) -> Vector:
    """Keep a row undefined, and so an error, rather than let it pass for missing."""
    masks = [each.undefined for each in (result, *inputs) if isinstance(each, Vector)]
    marked = [mask for mask in masks if mask is not None]
    if not marked:
        return result
    return replace(result, undefined=reduce(np.logical_or, marked) & result.absent())


def _prefix(symbol: str, vector: Vector) -> Vector:
    if symbol == "!":
        return Vector(LOGICAL, 1 - truth(vector))
    values = numbers_of(vector)
    return Vector(NUMBER, -values if symbol == "-" else values, labels=vector.labels)


def _arithmetic(symbol: str, a: Vector, b: Vector) -> Vector:
    x, y = numbers_of(a), numbers_of(b)
    if x.ndim != y.ndim:  # a column applies to every column of a matrix
        x, y = (x[:, None], y) if x.ndim == 1 else (x, y[:, None])
    result = computed(_ARITHMETIC[symbol](x, y), a, b)
    if symbol in ("+", "-") and a.kind == DATE and b.kind != DATE:
        return replace(result, kind=DATE, zone=a.zone)
    return replace(result, labels=a.labels or b.labels) if result.values.ndim == 2 else result


def single_column(value: Any) -> np.ndarray:
    values = numbers_of(value)
    if values.ndim != 1:
        raise ValueError(f"one column is needed, not a matrix of {values.shape[1]}")
    return values


def truth(vector: Vector) -> np.ndarray:
    """Return 1, 0 or NaN for each value."""
    return np.abs(np.sign(single_column(vector)))


def _logic(symbol: str, a: Vector, b: Vector) -> Vector:
    """Three-valued logic: FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    x, y, decisive = truth(a), truth(b), float(symbol == "|")
    return Vector(LOGICAL, np.where((x == decisive) | (y == decisive), decisive, np.maximum(x, y)))


def _compare(symbol: str, a: Vector, b: Vector) -> Vector:
    if a.has_levels and b.has_levels:
        x, y = _ranks(symbol, a, b)
    elif symbol in ("==", "!=") or FACTOR not in (a.kind, b.kind):
        x, y = _numbers_beside(a, b), _numbers_beside(b, a)
    else:
        raise ValueError(f"a factor cannot be compared with a number by {symbol}")
    if symbol not in ("==", "!="):
        for side, other in ((a, b), (b, a)):
            if side.has_levels and other.kind in (NUMBER, LOGICAL):
                numbers_of(side)  # raises: R would compare them as text, so that "10" < 9
    return Vector(LOGICAL, np.where(a.absent() | b.absent(), np.nan, _COMPARE[symbol](x, y)))


def _numbers_beside(vector: Vector, other: Vector) -> np.ndarray:
    """Return values comparable with `other`, reading text as the dates or numbers it spells."""
    if not vector.has_levels:
        return single_column(vector)
    if other.kind == DATE:
        return np.append(days_of(vector.levels, other.zone), np.nan)[vector.values]
    if all(isinstance(level, bool) for level in vector.levels):
        return np.array([*vector.levels, np.nan], dtype=np.float64)[vector.values]
    numbers = level_numbers(vector)
    if len(numbers) and np.isnan(numbers).all():
        raise ValueError(f"{vector.name} is text, and cannot be compared with numbers")
    return np.append(numbers, np.nan)[vector.values]


def days_of(words: Sequence[Any], zone: str | None = None) -> np.ndarray:
    """Read dates written year first, the only order that cannot be misread."""
    if (period := period_in(zone)) is not None:
        return as_vector(pd.PeriodIndex([str(word) for word in words], dtype=period)).values
    try:
        dates = pd.to_datetime([str(word) for word in words], format="ISO8601")
    except ValueError:
        raise ValueError(f"dates must be written as 2020-12-31, not {listing(words, 3)}") from None
    return as_vector(dates.tz_localize(zone) if zone and dates.tz is None else dates).values


def _ranks(symbol: str, a: Vector, b: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Place the values of both sides in one order."""
    labels = [[label_of(level) for level in side.levels] for side in (a, b)]
    order = sorted({*labels[0], *labels[1]})
    if symbol not in ("==", "!=") and FACTOR in (a.kind, b.kind):
        factor, levels = (a, labels[0]) if a.kind == FACTOR else (b, labels[1])
        if not factor.ordered:
            raise ValueError(f"the levels of {factor.name} have no order for {symbol} to use")
        if strangers := set(order).difference(levels):
            raise ValueError(f"{quote(min(strangers))} is not a level of {factor.name}")
        order = levels
    return positions_in(labels[0], order)[a.values], positions_in(labels[1], order)[b.values]


def _member(vector: Vector, choices: Any) -> Vector:
    """As in R, a missing value is simply not among the choices."""
    if isinstance(choices, Vector):
        raise ValueError("%in% needs a fixed set of values on its right, such as c(1, 2)")
    among = as_vector(choices)
    _check_one_calendar([vector, among])
    if vector.has_levels and among.has_levels:
        x, y = _ranks("==", vector, among)
    else:
        x, y = _numbers_beside(vector, among), _numbers_beside(among, vector)
    found = np.where(vector.absent(), among.absent().any(), np.isin(x, y))
    return Vector(LOGICAL, found.astype(np.float64))


def _sequence(start: Any, stop: Any) -> list[float]:
    if not all(isinstance(end, int | float) for end in (start, stop)):
        raise ValueError("inside a call, a:b counts from one number to another; multiply with *")
    if not abs(stop - start) < MAX_SEQUENCE:
        raise ValueError(f"a sequence may have at most {MAX_SEQUENCE:,} values")
    step = 1 if stop >= start else -1
    return [start + step * i for i in range(int(abs(stop - start) + 1e-10) + 1)]
