"""The values of a column or an expression, in R's five kinds, and the levels of factors."""

import datetime
import decimal
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.messages import BadValue, first, quote

NUMBER, LOGICAL, DATE, TEXT, FACTOR = "number", "logical", "date", "text", "factor"
# Stricter than float(), which also reads "1_2" and "nan".
_NUMERAL = re.compile(r" *[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf) *")


@dataclass(frozen=True, eq=False)
class Vector:
    """One value, or one row of a matrix, for each row of the data.

    Numbers, logical values (0 and 1) and dates (days since 1970) are float64, with NaN for
    missing. Text and factors are positions in `levels`, with -1 for missing. pandas' periods are
    dates that count in periods; a year counts as the number that names it.
    """

    kind: str
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    contrast: Any = None
    labels: tuple[str, ...] = ()  # of a matrix's columns
    undefined: np.ndarray | None = None  # NaN through arithmetic, such as log(-1): not missing
    zone: str | None = None  # of dates: their time zone, or the dtype of periods, as "period[M]"
    integers: pd.Series | None = None  # the exact values, since floats merge long identifiers
    name: str = "the value"  # for messages
    origins: np.ndarray | None = None  # for messages: the row that a lag took a bad value from

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_levels(self) -> bool:
        return self.kind in (TEXT, FACTOR)

    @property
    def period(self) -> Any:
        return period_in(self.zone)

    def absent(self) -> np.ndarray:
        """Mark the rows that have no value, whether missing or undefined."""
        return self.values < 0 if self.has_levels else any_in_row(np.isnan(self.values))

    def missing(self) -> np.ndarray:
        """Mark the rows whose value is missing."""
        return self.absent() if self.undefined is None else self.absent() & ~self.undefined

    def take(self, positions: np.ndarray) -> "Vector":
        values = self.values[positions]
        return replace(self, values=values, undefined=None, integers=None, origins=None)


def period_in(zone: str | None) -> Any:
    """Return the dtype of periods, or None for instants."""
    return pd.api.types.pandas_dtype(zone) if zone and zone.startswith("period[") else None


def is_yearly(period: Any) -> bool:
    return isinstance(period.freq, pd.offsets.YearEnd) and period.freq.n == 1


def any_in_row(mask: np.ndarray) -> np.ndarray:
    return mask if mask.ndim == 1 else np.asarray(mask.any(axis=1))


def as_level(value: Any) -> Any:
    """Return the builtin that stands for a level. As in R, numbers agree if 15 digits do."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        number = float(value) if float(value).is_integer() else float(f"{float(value):.15g}")
        return int(number) if number.is_integer() and abs(number) < 2**63 else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else str(value)


def label_of(value: Any) -> str:
    return str(as_level(value))


def from_codes(codes: np.ndarray, levels: Sequence[Any], kind: str) -> Vector:
    """Make text or a factor, merging levels that are equal."""
    distinct = tuple(dict.fromkeys(levels))
    return Vector(kind, positions_in(levels, distinct)[codes], distinct)


def positions_in(levels: Iterable[Any], target: Sequence[Any]) -> np.ndarray:
    """Return a table from codes of `levels` to codes of `target`; -1 maps to itself."""
    places = {level: place for place, level in enumerate(target)}
    return np.array([*(places.get(level, -1) for level in levels), -1], dtype=np.int32)


def recode(vector: Vector, levels: Sequence[Any]) -> Vector:
    """Give a factor other levels; values outside them become missing."""
    codes = positions_in(vector.levels, levels)[vector.values]
    return replace(vector, values=codes, levels=tuple(levels))


def as_typed(level: Any) -> Any:
    """Return 0.1 for 0.100000001490116, which is what single precision makes of it."""
    if isinstance(level, float) and abs(level) < 1e38 and as_level(np.float32(level)) == level:
        return float(str(np.float32(level)))
    return level


def places_among(given: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """As `positions_in`, but a number also finds itself in the other precision."""
    found = positions_in(given, levels)
    lost = [at for at, x in enumerate(given) if isinstance(x, float) and found[at] < 0]
    if lost:
        typed = (as_typed(given[at]) for at in lost)
        found[lost] = positions_in(typed, list(map(as_typed, levels)))[:-1]
    return found


def sort_levels(vector: Vector) -> Vector:
    order = sorted(range(len(vector.levels)), key=vector.levels.__getitem__)
    ranks = np.full(len(order) + 1, -1, dtype=np.int32)
    ranks[order] = np.arange(len(order))
    levels = tuple(map(vector.levels.__getitem__, order))
    return replace(vector, values=ranks[vector.values], levels=levels)


def drop_unused(vector: Vector) -> Vector:
    used = np.bincount(vector.values + 1, minlength=len(vector.levels) + 1)[1:] > 0
    return vector if used.all() else recode(vector, [vector.levels[i] for i in used.nonzero()[0]])


def as_factor(vector: Vector) -> Vector:
    """Treat each distinct value as a level."""
    if vector.has_levels:
        return replace(vector, kind=FACTOR)
    if vector.values.ndim != 1:
        raise ValueError(f"{vector.name} has several columns, and cannot be a factor")
    if vector.kind == LOGICAL:
        codes = np.nan_to_num(vector.values, nan=-1).astype(np.int32)
        factor = from_codes(codes, [False, True], FACTOR)
    else:
        source = to_series(vector) if vector.integers is None else vector.integers
        codes, uniques = pd.factorize(source, sort=True)
        if uniques.dtype.kind in "iu":  # already distinct levels, of which there may be millions
            factor = Vector(FACTOR, codes.astype(np.int32), tuple(uniques.tolist()))
        else:
            factor = from_codes(codes, [as_level(value) for value in uniques.tolist()], FACTOR)
    return replace(factor, undefined=vector.undefined, name=vector.name)


def to_series(vector: Vector, index: pd.Index | None = None) -> Any:
    """Return a copy in the form that Python code expects: a Series, or a matrix as an array."""
    values: Any = vector.values.copy()
    if values.ndim == 2:
        return values
    if vector.kind == FACTOR:
        values = pd.Categorical.from_codes(values, list(vector.levels), ordered=vector.ordered)
    elif vector.kind == TEXT:
        values = np.array([*vector.levels, None], dtype=object)[values]
    elif vector.kind == LOGICAL:
        values = values == 1
    elif (period := vector.period) is not None:
        counts = np.round(values * period.freq.n) - 1970 * is_yearly(period)
        ordinals = np.where(np.isnan(counts), pd.NaT.value, counts).astype(np.int64)
        values = pd.arrays.PeriodArray(ordinals, dtype=period)
    elif vector.kind == DATE:
        values = pd.DatetimeIndex(np.round(values * 86_400_000).astype("datetime64[ms]"))
        values = values.tz_localize("UTC").tz_convert(vector.zone) if vector.zone else values
    return pd.Series(values, index=index)


def level_numbers(vector: Vector) -> np.ndarray:
    """Read each level as a number; a word gives NaN."""
    words = map(str, vector.levels)
    return np.array([float(word) if _NUMERAL.fullmatch(word) else np.nan for word in words])


def parse_numbers(vector: Vector) -> np.ndarray:
    """Read text as numbers, refusing the first word."""
    values = np.append(level_numbers(vector), np.nan)[vector.values]
    words = np.isnan(values) & (vector.values >= 0)
    if words.any():
        word = vector.levels[vector.values[first(words)]]
        raise BadValue(
            first(words),
            f"numbers are needed, but {vector.name} has the text {quote(word)}",
            "Correct it, or mark it as missing.",
        )
    return values
