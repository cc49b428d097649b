"""Which text spells dates, and whether its days or its months come first. pandas parses it."""

import re
import warnings
from collections.abc import Collection

import pandas as pd
from pandas.tseries.api import guess_datetime_format

_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
_YEAR, _DAY = r"(?:1[5-9]|2[01])\d\d", r"[0-3]?\d(?:st|nd|rd|th)?"
_EITHER_WAY = rf"(?:\d\d?[-/.]\d\d?[-/.]{_YEAR}|\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d)"
_WORDED = rf"(?:\w{{3,9}},? )?(?:{_DAY}[-/ .]*{_NAME}|{_NAME}[-/ ]{_DAY}\b)[-/, ]*(?:\d\d){{1,2}}"
_DAYS = rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_EITHER_WAY}|{_WORDED})(?:,?[T ] *\d\d?:\d\d.{{0,24}})?"
_MONTHS = rf"{_YEAR}(?:[-/M](?:0[1-9]|1[0-2])|M[1-9]|[- ]{_NAME})|(?:{_NAME}[- ]|[01]?\d/){_YEAR}"
_DATE = rf"{_DAYS}|{_MONTHS}|{_YEAR}[- ]?[Qq][1-4]|Q[1-4][- ]{_YEAR}"
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)$"
_FOR_PANDAS = {r"^Q(\d)\W(\d+)$": r"\2Q\1", r"^(\d+)\W([Qq])": r"\1\2", r"^(\d{4})M": r"\1-"}


def spell_dates(texts: Collection[str]) -> bool:
    """Tell whether most do. Seasons, such as 2001-02 and 2002-03, are no months."""
    dates = [text for text in texts if re.fullmatch(_DATE, text, re.ASCII)]
    seasons = (re.fullmatch(r"\d{4}.\d\d", x) and int(x[2:4]) + 1 == int(x[5:]) for x in dates)
    return 2 * len(dates) > len(texts) and not all(seasons)


def day_orders(texts: pd.Series) -> pd.Series:
    """For each date that starts with day or month, is it the day? None where it may be either."""
    texts = texts[texts.str.match(_EITHER_WAY, na=False)]
    first, second = (texts.str.extract(r"(\d+)\D(\d+)")[k].astype(int) for k in (0, 1))
    orders = (first > 12).astype(object).where((first > 12) != (second > 12), None)
    return orders[first != second].set_axis(texts[first != second])


def parse_dates(texts: pd.Series, dayfirst: bool) -> pd.Series:
    """What is no date is NaT. A month or a quarter is its first day, and offsets lead to UTC."""
    texts = (
        texts.where(texts.str.fullmatch(f"(?:{_DATE})", na=False)).map(str, "ignore").astype(object)
    )
    if zoned := bool((has_offset := texts.str.contains(_OFFSET, na=False)).any()):
        texts = texts.where(has_offset)  # the zone of the others is unknown
    dates = pd.to_datetime(texts, format="ISO8601", utc=zoned, errors="coerce", cache=False)
    rest = texts[dates.isna()].dropna().replace(_FOR_PANDAS, regex=True).astype(str)
    for numeric, some in rest.groupby(rest.str.match(_EITHER_WAY)):
        how = {"dayfirst": dayfirst and bool(numeric), "utc": zoned, "errors": "coerce"}
        with warnings.catch_warnings(action="ignore"):  # of the formats that it cannot guess
            for form in (guess_datetime_format(some.iloc[0], how["dayfirst"]) or "mixed", "mixed"):
                dates = dates.fillna(pd.to_datetime(some := some[dates.isna()], format=form, **how))
    return dates
