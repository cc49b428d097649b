"""The values of an expression: columns of every dtype, reduced to five kinds as in R."""

import datetime
import decimal
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.frames import as_series
from robustm._design.messages import BadValue, first, quote

NUMBER, LOGICAL, DATE, TEXT, FACTOR = "number", "logical", "date", "text", "factor"
# Stricter than float(), which also reads "1_2" and "nan".
_NUMERAL = re.compile(r" *[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf) *")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True, eq=False)
class Vector:
    """One value, or one row of a matrix, for each row of the data.

    Numbers, logical values (0 and 1) and dates (days since 1970) are float64, with NaN for
    missing. Text and factors are positions in `levels`, with -1 for missing.
    """

    kind: str
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    contrast: Any = None
    labels: tuple[str, ...] = ()  # of a matrix's columns
    undefined: np.ndarray | None = None  # NaN through arithmetic, such as log(-1): not missing
    zone: str | None = None  # of dates
    integers: pd.Series | None = None  # the exact values, since floats merge long identifiers
    name: str = "the value"  # for messages

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_levels(self) -> bool:
        return self.kind in (TEXT, FACTOR)

    def absent(self) -> np.ndarray:
        """Mark the rows that have no value, whether missing or undefined."""
        return self.values < 0 if self.has_levels else any_in_row(np.isnan(self.values))

    def missing(self) -> np.ndarray:
        """Mark the rows whose value is missing."""
        return self.absent() if self.undefined is None else self.absent() & ~self.undefined

    def take(self, positions: np.ndarray) -> "Vector":
        return replace(self, values=self.values[positions], undefined=None, integers=None)


def any_in_row(mask: np.ndarray) -> np.ndarray:
    return mask if mask.ndim == 1 else np.asarray(mask.any(axis=1))


def from_series(series: pd.Series, name: str = "the value") -> Vector:
    """Read a column of any dtype."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = [as_level(level) for level in dtype.categories.tolist()]
        factor = from_codes(series.cat.codes.to_numpy(), levels, FACTOR)
        return replace(factor, ordered=bool(dtype.ordered), name=name)
    if dtype.kind in "biuf":
        exact = series if dtype.kind in "iu" else None
        kind = LOGICAL if dtype.kind == "b" else NUMBER
        return Vector(kind, _floats(series), integers=exact, name=name)
    if isinstance(dtype, pd.PeriodDtype):
        return from_series(series.dt.to_timestamp(), name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return from_series(series.array.__arrow_array__().to_pandas(), name)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return _from_times(series, name)
    return _from_objects(series, name)


def _floats(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy().astype(np.float64, copy=False)
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def _from_times(series: pd.Series, name: str) -> Vector:
    if series.dtype.kind == "m":
        return Vector(NUMBER, series.to_numpy() / _DAY, name=name)
    zone = getattr(series.dtype, "tz", None)
    instants = (series if zone is None else series.dt.tz_convert(None)).to_numpy()
    days = (instants - np.datetime64("1970-01-01")) / _DAY
    return Vector(DATE, days, zone=None if zone is None else str(zone), name=name)


def _from_objects(series: pd.Series, name: str) -> Vector:
    """Go by the values themselves, since an object column can hold anything."""
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name} holds lists or other compound values") from None
    found = uniques.tolist()
    types = set(map(type, found))

    def all_are(*classes: Any) -> bool:
        return all(issubclass(each, classes) for each in types)

    if all_are(numbers.Real, decimal.Decimal, np.bool_) and np.timedelta64 not in types:
        values = np.array([*map(float, found), np.nan])[codes]
        kind = LOGICAL if types and all_are(bool, np.bool_) else NUMBER
        return Vector(kind, values, integers=series if types == {int} else None, name=name)
    if all_are(datetime.date, np.datetime64) or all_are(datetime.timedelta, np.timedelta64):
        return _times_from_objects(found, name).take(codes)
    if any(issubclass(each, complex | np.complexfloating) for each in types):
        raise ValueError(f"{name} holds complex numbers")
    if types != {str}:
        return replace(sort_levels(from_codes(codes, [*map(label_of, found)], TEXT)), name=name)
    return sort_levels(Vector(TEXT, codes, tuple(found), name=name))


def _times_from_objects(found: list[Any], name: str) -> Vector:
    """Convert the values, and add a missing one at the end for the code -1 to find."""
    if isinstance(found[0], datetime.timedelta | np.timedelta64):
        return _from_times(pd.Series(pd.to_timedelta([*found, None])), name)
    zone = getattr(found[0], "tzinfo", None)
    times = pd.Series(pd.to_datetime([*found, None], utc=zone is not None))
    return _from_times(times if zone is None else times.dt.tz_convert(zone), name)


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
        codes, levels = np.nan_to_num(vector.values, nan=-1).astype(np.int32), [False, True]
    else:
        source = to_series(vector) if vector.integers is None else vector.integers
        codes, uniques = pd.factorize(source, sort=True)
        levels = [as_level(value) for value in uniques.tolist()]
    factor = from_codes(codes, levels, FACTOR)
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
    elif vector.kind == DATE:
        values = pd.DatetimeIndex(np.round(values * 86_400_000).astype("datetime64[ms]"))
        values = values.tz_localize("UTC").tz_convert(vector.zone) if vector.zone else values
    return pd.Series(values, index=index)


def as_vector(value: Any) -> Vector:
    """Read a constant, or a sequence of them, as a vector."""
    if isinstance(value, Vector):
        return value
    if isinstance(value, int | float):
        return Vector(LOGICAL if isinstance(value, bool) else NUMBER, np.array([float(value)]))
    if isinstance(value, str):
        return Vector(TEXT, np.zeros(1, np.int32), (value,), name=quote(value))
    if value is None or pd.api.types.is_scalar(value):
        value = [value]
    if isinstance(value, list) and any(isinstance(item, Vector) for item in value):
        raise ValueError("a list of columns stands where one column or constants are needed")
    return from_series(as_series(value, "A value in the formula"))


def to_constant(vector: Vector) -> Any:
    """Undo `as_vector`."""
    if vector.values.ndim != 1:
        return vector.values
    if vector.has_levels:
        values = np.array([*vector.levels, None], dtype=object)[vector.values]
    elif vector.kind == LOGICAL and not vector.absent().any():
        values = vector.values == 1
    else:
        values = vector.values
    return values.tolist()[0] if len(values) == 1 else values


def level_numbers(vector: Vector) -> np.ndarray:
    """Read each level as a number; a word gives NaN."""
    words = map(str, vector.levels)
    return np.array([float(word) if _NUMERAL.fullmatch(word) else np.nan for word in words])


def numbers_of(value: Any) -> np.ndarray:
    """Return the values as floats, refusing text and factors."""
    vector = as_vector(value)
    if not vector.has_levels:
        return vector.values
    if vector.kind == FACTOR:
        raise ValueError(f"{vector.name} is a factor, but numbers are needed")
    parse_numbers(vector)
    raise ValueError(f"{vector.name} is text; as.numeric() or pandas.to_numeric converts it")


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
