"""Read a pandas column of any dtype as a vector. A new dtype is a case in `from_series`."""

import datetime
import decimal
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.vectors import (
    DATE,
    FACTOR,
    LOGICAL,
    NUMBER,
    TEXT,
    Vector,
    as_level,
    from_codes,
    is_yearly,
    label_of,
    sort_levels,
    to_series,
)
from robustm._design.data.zones import zone_key
from robustm._io.cells.dates import day_orders, parse_dates, spell_dates

_DAY = np.timedelta64(1, "D")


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
        counts = series.array.asi8 / dtype.freq.n + 1970 * is_yearly(dtype)
        return Vector(DATE, np.where(series.isna(), np.nan, counts), zone=str(dtype), name=name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return from_series(series.array.__arrow_array__().to_pandas(), name)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return _from_times(series, name)
    return _from_objects(series, name)


def as_instants(vector: Vector) -> Vector:
    """Replace periods by their beginnings."""
    if vector.period is None:
        return vector
    return from_series(to_series(vector).dt.to_timestamp(), vector.name)


def dates_if_spelt(vector: Vector) -> Vector:
    """Read text as dates, if all of it spells them and they can be read in only one way."""
    if not vector.has_levels or not spell_dates(words := [*map(str, vector.levels)]):
        return vector
    orders = day_orders(pd.Series(words))
    dates = parse_dates(pd.Series([*words, None]), bool(orders.any()))
    if dates.isna().sum() > 1 or (len(orders) and orders.nunique() != 1):
        return vector
    return _from_times(dates, vector.name).take(vector.values)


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
    return Vector(DATE, days, zone=None if zone is None else zone_key(zone), name=name)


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
