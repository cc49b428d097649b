"""lag(), lead() and diff(), which read another period of the same unit.

Their values become a column of their own, named as the call was written. So all that works row
by row, as the averages do, needs to know nothing of time.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column
from robustm._design.data.frames import Table
from robustm._design.data.operands import numbers_of
from robustm._design.data.timeline import Step, Timeline
from robustm._design.data.vectors import LOGICAL, NUMBER, Vector, to_series
from robustm._design.expressions.arguments import match_arguments, whole
from robustm._design.language.shorthands import LAGS
from robustm._design.messages import quote
from robustm.exceptions import DataError

_MOST_PERIODS = 1_000_000


class Lags:
    """The lags taken in one table. `names` are the columns of the unit and of the time."""

    def __init__(
        self, unit: Vector | None, time: Vector, names: tuple[str | None, ...], index: pd.Index
    ) -> None:
        self.unit, self.time, self.names, self.index = unit, time, names, index
        self.taken: dict[str, Vector] = {}
        self._unreached: dict[str, np.ndarray] = {}
        self._origins: dict[str, np.ndarray] = {}

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.unit, self.time, self.index)

    def take(
        self, name: str, function: str, x: Vector, k: int, inner: list[str]
    ) -> tuple[Vector, dict[str, Any]]:
        """Return the values and how to repeat them. `inner` names the columns that x reads."""
        periods = -k if LAGS[function] == "lead" else k
        self.timeline.check_reach(periods, name, self.time, self.index)
        sources, subtract = self.timeline.sources(periods), LAGS[function] == "diff"
        lacking = self.unreached(inner)
        unreached = (sources < 0) | lacking[sources] | (lacking & subtract)
        self._unreached[name] = unreached & ~self.time.absent()
        if self.unit is not None:
            self._unreached[name] &= ~self.unit.absent()
        self.taken[name] = _moved(x, sources, subtract)
        bad = _is_bad(x)
        elsewhere = (sources >= 0) & (~bad & bad[sources] if subtract else True)
        self._origins[name] = np.where(elsewhere, sources, np.arange(len(x)))
        how = {"periods": periods, "subtract": subtract, "by": self.names}
        return self.taken[name], how | {"period": tuple(self.timeline.step)}

    def origins(self, names: list[str], alone: bool) -> np.ndarray:
        """Follow bad values back through these lags. `alone` says that nothing else is read."""
        rows = np.arange(len(self.index))
        for name in names:
            followed = alone | _is_bad(self.taken[name])[rows]
            rows = np.where(followed, self._origins[name][rows], rows)
        return rows

    def unreached(self, names: list[str] | None = None) -> np.ndarray:
        """Mark the rows for which one of these lags, or any, needs a period that is not there."""
        masks = [mask for name, mask in self._unreached.items() if names is None or name in names]
        return np.logical_or.reduce([np.zeros(len(self.index), bool), *masks])

    def as_columns(self) -> dict[str, Any]:
        return {name: _as_column(vector) for name, vector in self.taken.items()}


def _is_bad(x: Vector) -> np.ndarray:
    return np.asarray(np.isinf(x.values) | (x.absent() & ~x.missing()))


def _signature(x: Any, k: Any = 1) -> None: ...


def read_arguments(function: str, args: list[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return x, and k if it is given; fixest calls that `lag` or `lead`."""
    alias = "lead" if LAGS[function] == "lead" else "lag"
    if {alias, "k"} <= set(keywords):
        raise ValueError("an argument is given twice")
    named = {"k" if key == alias else key: value for key, value in keywords.items()}
    return match_arguments(_signature, args, named)


def check_arguments(function: str, x: Any, k: Any) -> int:
    if not isinstance(x, Vector) or x.values.ndim != 1:
        raise ValueError("it takes one column; put a basis outside, as in poly(lag(x), 2)")
    if isinstance(k, list | np.ndarray):
        raise ValueError(
            "it takes one k; several are offered in a term of its own, written out as in "
            f"{function}(x, 1:3)"
        )
    periods = whole(k, "k", -_MOST_PERIODS, _MOST_PERIODS)
    if LAGS[function] == "diff" and not periods:
        raise ValueError("a difference over 0 periods is always 0")
    return periods


def _moved(x: Vector, sources: np.ndarray, subtract: bool) -> Vector:
    found = sources >= 0
    undefined = np.zeros(len(x), bool) if x.undefined is None else x.undefined
    if not subtract:
        values = np.where(found, x.values[sources], -1 if x.has_levels else np.nan)
        exact = None
        if x.integers is not None:  # floats would merge long identifiers
            exact = pd.Series(x.integers.convert_dtypes().array.take(sources, allow_fill=True))
        return replace(x, values=values, integers=exact, undefined=found & undefined[sources])
    numbers = numbers_of(x)
    values = np.where(found, numbers - numbers[sources], np.nan)
    known = found & ~x.missing() & ~x.missing()[sources]
    return Vector(NUMBER, values, undefined=known & np.isnan(values))


def _as_column(vector: Vector) -> Any:
    if vector.kind == LOGICAL:
        return pd.arrays.BooleanArray(vector.values == 1, vector.absent())
    return (to_series(vector) if vector.integers is None else vector.integers).array


def replayed(name: str, how: Mapping[str, Any], table: Table, run: Callable[..., Any]) -> Vector:
    """Take a lag within new data, by the step of the fitted data."""
    instead = f"give the values themselves in a column named {quote(name)}"
    unit_name, time_name = how["by"]
    if time_name is None:
        raise DataError(f"The fit's times were not a column, so for new data {instead}.")
    if absent := [x for x in how["by"] if x is not None and x not in table]:
        raise DataError(
            f"The new data has no column {quote(absent[0])}, which {quote(name)} needs to find "
            f"each row's other period. Add it, or {instead}."
        )
    index = table.index
    unit = None if unit_name is None else read_column(table.column(unit_name), unit_name, index)
    time = read_column(table.column(time_name), time_name, index)
    sources = Timeline.of(unit, time, index, Step(*how["period"])).sources(how["periods"])
    if len(sources) and sources.max() < 0:
        raise DataError(
            f"No row of the new data has the other period that {quote(name)} needs. Lags are "
            f"taken within the new data, so include those periods' rows, or {instead}."
        )
    return _moved(run(how["of"]), sources, how["subtract"])
