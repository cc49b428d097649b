"""The columns of a table that say when each row was observed."""

import re
from collections.abc import Collection
from datetime import date
from itertools import product

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column
from robustm._design.data.dtypes import dates_if_spelt
from robustm._design.data.timeline import without_rounding
from robustm._design.model.selection import RowsUsed
from robustm._design.spare_columns import crosses, labels_of
from robustm._io.cells.dates import spell_dates

_MOST_COLUMNS = 500
_MOST_SERIES = 4  # more are enough to cluster by
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")
_OF_A_YEAR = {"quarter", "qtr", "month", "week", "day"}
_OF_TIME = {"t", "time", "timestamp", "date", "year", "yr", "period", "hour", "trend", *_OF_A_YEAR}


def times_in(
    rows: RowsUsed, response: Collection[str], predictors: Collection[str]
) -> list[tuple[tuple[str, ...], np.ndarray]]:
    """Return the names and times of each column, or of a year with its month; the finest first.

    A number is a time only in regular steps, which tells it from a duration. It must be named as
    one, or hold years, or be a predictor that numbers the rows.
    """
    found: dict[tuple[str, ...], np.ndarray] = {}
    parts = {}
    for name in rows.names[:_MOST_COLUMNS]:
        words = {word.lower().removesuffix("s") for word in _WORDS.findall(name)}
        named, is_predictor = bool(words & _OF_TIME), name in predictors
        if name in response or not _may_be_times(rows.head(name, 64), named, is_predictor):
            continue
        time = _times(rows.column(name), name, named, is_predictor)
        if time is not None:
            found[name,] = time
            if words & _OF_A_YEAR and time.min() >= 0 and time.max() <= 366:
                parts[name] = time
    years = {names[0]: time for names, time in found.items() if _are_years(time)}
    for (year, whole), (name, part) in product(years.items(), parts.items()):
        found[year, name] = np.floor(whole) * (np.ptp(part) + 1) + part
    for names, time in list(found.items()):
        if 1 < len(time) / len(np.unique(time)) <= _MOST_SERIES and (unit := _unit(rows, time)):
            codes = labels_of(rows.column(unit)).codes
            found[unit, *names] = time + codes * (
                np.ptp(time) + np.diff(np.unique(time)).max() * 10
            )
    return sorted(found.items(), key=lambda each: -len(np.unique(each[1])))


def _unit(rows: RowsUsed, time: np.ndarray) -> str:
    """Name what tells apart a few series over the same times, which then go end to end."""
    periods = np.unique(time, return_inverse=True)[1]
    for name in rows.names[:_MOST_COLUMNS]:
        column = rows.column(name)
        if crosses(column, periods) and column.nunique(dropna=False) <= _MOST_SERIES:
            return name
    return ""


def _may_be_times(head: np.ndarray, named: bool, is_predictor: bool) -> bool:
    """A glance at the first rows spares a long table's other columns a copy and a sort."""
    if isinstance(first := head[0], str):
        return any(map(str.isdigit, first)) and spell_dates([x for x in head if isinstance(x, str)])
    if head.dtype.kind not in "iuf":
        return head.dtype.kind != "b"
    return named or 1500 < first < 2200 or (is_predictor and len(set(head.round())) == len(head))


def _times(column: pd.Series, name: str, named: bool, is_predictor: bool) -> np.ndarray | None:
    first = column.iloc[0]
    if isinstance(first, str):
        dates = dates_if_spelt(read_column(column, name, column.index))
        return None if dates.has_levels or not np.ptp(dates.values) > 0 else dates.values
    if column.dtype.kind in "iuf":
        time = column.to_numpy(float, na_value=np.nan)
        if not np.isfinite(time).all() or not is_regular(time := without_rounding(time)):
            return None
        numbers_rows = is_predictor and column.is_unique and (time == time.round()).all()
        return time if named or _are_years(time) or numbers_rows else None
    elif isinstance(first, date) and column.dtype.kind == "O":
        column = pd.to_datetime(column, errors="coerce", utc=True)
    elif column.dtype.kind != "M" and not isinstance(column.dtype, pd.PeriodDtype):
        return None
    if column.isna().any():
        return None
    time = read_column(column, name, column.index).values
    return time if np.ptp(time) else None


def is_regular(time: np.ndarray) -> bool:
    """Do most neighbouring times lie one step apart? Months differ by a tenth."""
    gaps = np.diff(np.unique(time))
    return len(gaps) > 1 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.12) > 0.7)


def _are_years(time: np.ndarray) -> bool:
    return bool(time.min() > 1500 and time.max() < 2200)
