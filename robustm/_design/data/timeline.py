"""Where each row stands in its unit's time, so that a lag goes by values and not by order."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._design.data.dtypes import as_instants, dates_if_spelt
from robustm._design.data.vectors import (
    DATE,
    FACTOR,
    NUMBER,
    Vector,
    as_factor,
    label_of,
    to_series,
)
from robustm._design.messages import first, quote, row_name
from robustm.exceptions import DataError

_MONTH = 365.25 / 12  # days
_MICROSECONDS = 86_400_000_000  # in a day
_SLACK = 0.02  # of a step; it lets months be written as 2000.083
_LARGER = {
    "month": ((12, "year"), (3, "quarter")),
    "day": ((7, "week"),),
    "millisecond": ((3_600_000, "hour"), (60_000, "minute"), (1000, "second")),
    "microsecond": ((1000, "millisecond"),),
}
_ON_THE_CLOCK = "local millisecond"
_LARGER[_ON_THE_CLOCK] = _LARGER["millisecond"]
# A year and a part of it in one number: how many parts its digits hold, and the first and last.
_CODES = (
    (100, 1, 12, "Write them as 2019-12."),
    (10_000, 101, 1231, "Write them as 2019-12-31."),
    (1000, 1, 366, "Write them as dates, such as 2019-12-31."),
    (100, 1, 53, "Give the date on which each week begins."),
    (10, 1, 4, "Count the quarters, as in 4 * year + quarter."),
)
_DECIMAL_CODES = (
    (10, 1, 9, "Count the periods, as in 4 * year + quarter."),
    (100, 1, 53, "Count the periods, as in 12 * year + month."),
)


class Step(NamedTuple):
    """One period is `size` ticks. Dates tick in months, days, or parts of a second."""

    tick: str | float
    size: int
    origin: float = 0.0  # of numbers

    def words(self, ticks: int | None = None) -> str:
        count = self.size if ticks is None else ticks
        if not isinstance(self.tick, str):
            return f"{count * self.tick:.6g}"
        length, name = next((x for x in _LARGER[self.tick] if count % x[0] == 0), (1, self.tick))
        return f"{count // length:,} {name}{'s' * (count != length)}"


@dataclass(frozen=True, eq=False)
class Timeline:
    """`rows` are the positions of the rows that have a unit and a time, among `n`."""

    n: int
    rows: np.ndarray
    units: np.ndarray
    ticks: np.ndarray
    step: Step

    @classmethod
    def of(
        cls, unit: Vector | None, time: Vector, index: pd.Index, step: Step | None = None
    ) -> Self:
        """Learn the step from these times, unless it is given."""
        time = as_times(time)
        units = np.zeros(len(time), np.intp) if unit is None else as_factor(unit).values
        rows = np.flatnonzero((units >= 0) & ~time.absent())
        if np.isinf(time.values).any():
            at = first(np.isinf(time.values))
            raise DataError(f"The time {time.name} is infinite in {row_name(index, at)}.")
        check_distinct(unit, time, rows, index)
        units, time = units[rows], time.take(rows)
        if step is None:
            step = _of_dates(units, time) if time.kind == DATE else _of_numbers(time)
        ticks = _ticks(time, step)
        _check_pairs(unit, units, ticks, rows, index)
        return cls(len(index), rows, units, ticks, step)

    @cached_property
    def _known(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.units, self.ticks])

    def sources(self, periods: int) -> np.ndarray:
        """Return the position of each row's unit so many periods earlier, or -1."""
        wanted = pd.MultiIndex.from_arrays([self.units, self.ticks - periods * self.step.size])
        found = np.full(self.n, -1)
        found[self.rows] = np.append(self.rows, -1)[self._known.get_indexer(wanted)]
        return found

    @cached_property
    def usual_gap(self) -> int:
        """The ticks that most often lie between a unit's neighbouring rows."""
        earlier, later = _neighbours(self.units, self.ticks)
        gaps, counts = np.unique(self.ticks[later] - self.ticks[earlier], return_counts=True)
        return int(gaps[counts.argmax()]) if len(gaps) else self.step.size

    def check_reach(self, periods: int, name: str, time: Vector, index: pd.Index) -> None:
        """Refuse a lag that only the times out of step would have."""
        usual = self.usual_gap
        if periods * self.step.size % usual == 0:
            return
        earlier, later = _neighbours(self.units, self.ticks)
        uneven = (self.ticks[later] - self.ticks[earlier]) % usual != 0
        ends = np.r_[later[uneven], earlier[uneven]]
        _, phases, counts = np.unique(self.ticks % usual, return_inverse=True, return_counts=True)
        odd = self.rows[ends[[counts[phases[ends]].argmin()]]]
        raise DataError(
            f"Few rows would have {quote(name)}. Neighbouring times are most often "
            f"{self.step.words(usual)} apart, but {time.name} is "
            f"{label_of(to_series(time.take(odd)).iloc[0])} in {row_name(index, int(odd[0]))}, "
            f"which is out of step, so one period is {self.step.words()}. Correct such times, "
            "remove their rows from the table, or number the periods yourself."
        )


def as_times(time: Vector) -> Vector:
    """Look through a category of numbers, and refuse what has no distances."""
    if time.kind == FACTOR and not any(isinstance(x, str | bool) for x in time.levels):
        return Vector(NUMBER, np.array([*time.levels, np.nan], float)[time.values], name=time.name)
    if (time := dates_if_spelt(time)).kind not in (NUMBER, DATE):
        raise DataError(
            f"For lags, the time {time.name} must hold numbers or dates, so that it has an order "
            "and gaps. Write dates as 2024-01-31, or number the periods."
        )
    return as_instants(time)


def without_rounding(times: np.ndarray) -> np.ndarray:
    """Give one value to times that differ only as 3 / 10 does from 3 * 0.1."""
    seen = np.unique(times)
    least = min(1e-12 * np.abs(seen).max(initial=0.0), 1e-6 * np.ptp(seen) / len(seen))
    is_new = np.r_[True, np.diff(seen) > least]
    return times if is_new.all() else seen[is_new][is_new.cumsum() - 1][seen.searchsorted(times)]


def check_distinct(unit: Vector | None, time: Vector, rows: np.ndarray, index: pd.Index) -> None:
    """Refuse two of these rows with the same unit and time."""
    units = np.zeros(len(rows), np.intp) if unit is None else as_factor(unit).values[rows]
    _check_pairs(unit, units, time.values[rows], rows, index)


def _check_pairs(
    unit: Vector | None, units: np.ndarray, times: np.ndarray, rows: np.ndarray, index: pd.Index
) -> None:
    repeated = pd.MultiIndex.from_arrays([units, times]).duplicated()
    if not repeated.any():
        return
    at = first(repeated)
    twin = first((units == units[at]) & (times == times[at]))
    pair = f"{row_name(index, int(rows[twin]))} and {row_name(index, int(rows[at]))}"
    if unit is None:
        raise DataError(
            f"The time is the same in {pair}, so a lag has no one row to come from. For several "
            'units over time, pass panel=("unit", "time").'
        )
    raise DataError(
        f"A panel has one row for each unit and time, but {unit.name} is "
        f"{quote(as_factor(unit).levels[units[at]])} at the same time in {pair}; repeats in all: "
        f"{repeated.sum():,}. Remove or combine them, or name a finer unit or time."
    )


def _neighbours(units: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later row of each pair that follow each other in a unit."""
    order = np.lexsort((times, units))
    together = units[order[1:]] == units[order[:-1]]
    return order[:-1][together], order[1:][together]


def _common(gaps: np.ndarray) -> int:
    return int(np.gcd.reduce(gaps.astype(np.int64))) or 1


def _of_numbers(time: Vector) -> Step:
    seen = np.unique(time.values)
    if (seen == np.round(seen)).all():
        _check_not_dates(seen, time.name, decimal=False)
        return Step(1.0, _common(np.diff(seen)))
    _check_not_dates(seen, time.name, decimal=True)
    gaps = np.diff(seen)
    gaps = gaps[gaps > 1e-12 * np.abs(seen).max()]  # 0.1 + 0.2 is 0.3
    if not len(gaps):
        return Step(1.0, 1, float(seen[0]))
    usual = gaps[gaps < 1.5 * gaps.min()].mean()
    return Step(float(gaps.sum() / np.round(gaps / usual).sum()), 1, float(seen[0]))


def _check_not_dates(seen: np.ndarray, name: str, decimal: bool) -> None:
    """As numbers, 201912 and 202001 are 89 periods apart, and every January would lose its lag."""
    for split, low, high, how in _DECIMAL_CODES if decimal else _CODES:
        scaled = seen * split if decimal else seen
        codes = np.round(scaled)
        years, rest = np.divmod(codes, split)
        fits = (years >= 1800) & (years < 2200) & (rest >= low) & (rest <= high)
        fits &= np.abs(scaled - codes) < _SLACK
        if not fits.all() or len(set(years)) < 2 or len(set(rest)) < 2:
            continue
        gaps, new_year = np.diff(codes), np.diff(years) > 0
        if new_year.all() or gaps[new_year].min() > gaps[~new_year].min():
            raise DataError(
                f"The time {name} seems to hold dates written as numbers, such as "
                f"{codes[0] / (split if decimal else 1):.10g}, which jump at the end of each "
                f"year. {how}"
            )


def _of_dates(units: np.ndarray, time: Vector) -> Step:
    """Go by the gaps within units, as one firm's year may end in June and another's in December."""
    earlier, later = _neighbours(units, time.values)
    clock = _local(time)

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.asarray(values[later] - values[earlier])

    def gaps_in(tick: str) -> np.ndarray:
        return gaps(_ticks(time, Step(tick, 1)))

    months, days = gaps_in("month"), gaps_in("day")
    if not len(days):
        return Step("day", 1)
    if days.min() < 1:
        fine, elapsed, shown = map(gaps_in, ("microsecond", "millisecond", _ON_THE_CLOCK))
        if elapsed.min() < 1 or (_common(fine) == fine.min() and fine.min() % 1000):
            return Step("microsecond", _common(fine))
        # 08:00 and 20:00 are 12 hours apart on the clock, also in the night when it changes.
        if shown.min() > 0 and _common(shown) > _common(elapsed):
            return Step(_ON_THE_CLOCK, _common(shown))
        return Step("millisecond", _common(elapsed))
    ends = np.asarray(clock.is_month_end)
    same_day = (gaps(clock.day.to_numpy()) == 0) | (ends[earlier] & ends[later])
    # Such as the last working day of each month; but every fourth Monday counts in days.
    roughly = _common(days) < days.min() and (np.abs(days - _MONTH * months) <= 7).all()
    if months.min() >= 1 and (same_day.all() or roughly):
        return Step("month", _common(months))
    return Step("day", _common(days))


def _local(time: Vector) -> pd.DatetimeIndex:
    """A day is a day on the clock, also when summer time begins."""
    return pd.DatetimeIndex(to_series(time)).tz_localize(None)


def _ticks(time: Vector, step: Step) -> np.ndarray:
    if isinstance(step.tick, str) != (time.kind == DATE) and len(time):
        raise DataError(
            f"The time {time.name} holds dates in only one of the fitted data and the new data. "
            "Convert it."
        )
    if step.tick == "millisecond" or not len(time):
        return np.round(time.values * 86_400_000).astype(np.int64)
    if step.tick == "microsecond":  # the days apart, since their product would lose digits
        days, part = np.divmod(time.values, 1)
        return days.astype(np.int64) * _MICROSECONDS + np.round(part * _MICROSECONDS).astype(int)
    if isinstance(step.tick, str):
        unit = {"month": "M", "day": "D", _ON_THE_CLOCK: "ms"}[step.tick]
        return _local(time).to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)
    places = (time.values - step.origin) / step.tick
    if (off := np.abs(places - np.round(places)) > _SLACK).any():
        raise DataError(
            f"The time {time.name} has no regular step: {time.values[first(off)]:.10g} is not a "
            f"whole number of steps of {step.tick:.6g} from the others. Number the periods."
        )
    return np.round(places).astype(np.int64)
