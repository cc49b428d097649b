"""From a column of cells to numbers, dates, durations, truth values or text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from robustm._io.arrow import EXACT_IN_FLOATS
from robustm._io.cells.numerals import MISSING_WORDS, OTHER_MARK, is_number, respell
from robustm._io.options import Reading, shorten

_PROBE_SIZE = 400
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_DAY = r"[0-9]{4}(?:-[0-9]{2}-|/[0-9]{2}/)[0-9]{2}"
_TIME = r"[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?"
_LOCAL_DATE = f"{_DAY}(?:{_TIME})?"
_ZONED_DATE = f"{_DAY}{_TIME}(?:Z|[-+][0-9]{{2}}(?::?[0-9]{{2}})?)"
_DURATION = r"-?[0-9]+ days \+?[0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?"  # as pandas spells it
_AMOUNT = r"[-+\u2212]?\d[\d.,\s]*"
_CURRENCY = "[$\xa3\xa5\u20ac\u20b9]"
_ADORNED = re.compile(rf"[-(]?{_CURRENCY}\s?{_AMOUNT}\)?|{_AMOUNT}(%|-|{_CURRENCY})|\({_AMOUNT}\)")
_ADORNMENTS = "a currency sign, a percent sign or an accountant's minus"
# Left as text these would enter a model as factors, which is seldom what was meant.
_LOOKALIKES = {
    "dates, but not all are valid and written as 2024-01-31": re.compile(
        r"(\d{1,2}[-/. ](\d{1,2}|[A-Z][a-z]{2,8})[-/. ](\d{2}|\d{4})|\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
        r"|[A-Z][a-z]{2,8} \d{1,2}, \d{4})([T ]\d{1,2}:.*)?"
    ),
    f"numbers, but with {_ADORNMENTS}": _ADORNED,
    "numbers, but in single quotes": re.compile(f"'{_AMOUNT}'"),
    "times or durations": re.compile(r"-?(\d+ days \+?)?\d+:\d{2}:\d{2}(\.\d+)?"),
}


@dataclass(frozen=True)
class Column:
    """The cells of a column as `texts[codes]`, so that each text is examined only once."""

    texts: pd.Series
    codes: np.ndarray | None  # None if `texts` has one entry for each row
    na_values: tuple[str, ...]
    n_bare_na: int = 0  # R's missing values, which were emptied

    @classmethod
    def of(cls, cells: Sequence[str], na_values: tuple[str, ...], n_bare_na: int = 0) -> "Column":
        """Make a column from its cells."""
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.intp)
        return cls(pd.Series(list(seen), dtype=object), codes, na_values, n_bare_na)

    @cached_property
    def is_absent(self) -> np.ndarray:
        """Which texts are missing if the column is not one of text."""
        return self.texts.isin(["", *MISSING_WORDS, *self.na_values]).to_numpy()

    @cached_property
    def probe(self) -> list[str]:
        """Some texts from all over the column, to choose the types that are worth trying."""
        present = np.flatnonzero(~self.is_absent)
        return self.texts.iloc[present[:: len(present) // _PROBE_SIZE + 1]].tolist()

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the texts are numbers."""
        return 2 * sum(map(is_number, self.probe)) >= len(self.probe) > 0

    def present(self) -> list[str]:
        """Return the texts that are not missing."""
        return self.texts[~self.is_absent].tolist()

    def spread(self, values: pd.Series) -> pd.Series:
        """Turn one value for each text into one for each row."""
        return values if self.codes is None else pd.Series(values.array.take(self.codes))


def convert(column: Column, name: str, decimal: str, reading: Reading) -> pd.Series:
    """Give a column the type that all its cells have, or else leave it as text."""
    if name in (reading.text_columns or ()):
        return _text(column, name, reading)
    if not column.probe:
        if words := _unlisted_missing_words(column):
            reading.remarks.append(
                f"column {name!r} holds nothing but {words}, and was read as all missing."
            )
        return column.spread(pd.Series(np.nan, index=column.texts.index))
    if column.is_numeric:
        return _numbers(column, name, decimal, reading)
    for parse in (_truth_values, _dates, _durations):
        if (values := parse(column)) is not None:
            return column.spread(values)
    _remark_on_lookalikes(column, name, reading)
    _remark_on_twin_levels(column, name, reading)
    return _text(column, name, reading)


def without_codes(numbers: pd.Series, na_values: tuple[str, ...], decimal: str) -> pd.Series:
    """Blank the numbers that stand for missing, however they are written: -99, -99.0."""
    spellings = [respell(word, decimal) or respell(word, ".") for word in na_values]
    codes = [float(spelling) for spelling in spellings if spelling]
    return numbers.mask(numbers.isin(codes)) if codes else numbers


def _numbers(column: Column, name: str, decimal: str, reading: Reading) -> pd.Series:
    texts = column.present()
    spellings = [respell(text, decimal) for text in texts]
    if None not in spellings:
        numbers = _exact_numbers([s for s in spellings if s], column.is_absent)
        if numbers is not None:
            return column.spread(without_codes(numbers, column.na_values, decimal))
        reading.remarks.append(
            f"column {name!r} was left as text: its whole numbers are too long to be told apart "
            "as floating-point numbers."
        )
    strays = [text for text, spelling in zip(texts, spellings, strict=True) if spelling is None]
    if other := next((text for text in strays if is_number(text)), None):
        reading.remarks.append(
            f"column {name!r} was left as text: {shorten(other)} is a number only if the option "
            f"decimal is {OTHER_MARK[decimal]!r}."
        )
    # Not read as negative, since brackets also mark estimates and standard errors.
    if adorned := next((x for x in strays if len(x) < 50 and _ADORNED.fullmatch(x)), None):
        reading.remarks.append(
            f"column {name!r} was left as text: {shorten(adorned)} looks like a number with "
            f"{_ADORNMENTS}. Write it as a plain number, such as -12.5."
        )
    if words := _unlisted_missing_words(column):
        reading.remarks.append(f"{words} in column {name!r} was read as missing.")
    # With its numbers respelt, whoever refuses the column can point at the words among them.
    mixed = np.full(len(column.texts), None, dtype=object)
    mixed[~column.is_absent] = [str(s or text) for s, text in zip(spellings, texts, strict=True)]
    return column.spread(_as_text(pd.Series(mixed), column.is_absent))


def _exact_numbers(spellings: list[str], is_absent: np.ndarray) -> pd.Series | None:
    """Return integers or correctly rounded floats; None if that would merge long identifiers."""
    numbers = np.full(len(is_absent), np.nan)
    numbers[~is_absent] = list(map(float, spellings))
    if not all(len(text) < 300 and text.lstrip("+-").isdigit() for text in spellings):
        return pd.Series(numbers)
    integers = list(map(int, spellings))
    largest = max(map(abs, integers))
    if largest < 2**63 and not is_absent.any():
        return pd.Series(integers, dtype=np.int64)
    if EXACT_IN_FLOATS <= largest < 2**63:
        exact = np.zeros(len(is_absent), np.int64)
        exact[~is_absent] = integers
        return pd.Series(pd.arrays.IntegerArray(exact, is_absent.copy()))
    are_distinct = len(set(integers)) == len(np.unique(numbers[~is_absent]))
    return pd.Series(numbers) if are_distinct else None


def _truth_values(column: Column) -> pd.Series | None:
    if column.probe[0] not in _TRUTH or not set(column.present()) <= set(_TRUTH):
        return None
    values = pd.Series([_TRUTH.get(text) for text in column.texts], dtype="boolean")
    return values.mask(column.is_absent) if column.is_absent.any() else values.astype(bool)


def _dates(column: Column) -> pd.Series | None:
    for pattern in (_LOCAL_DATE, _ZONED_DATE):
        if not re.fullmatch(pattern, column.probe[0]):
            continue
        texts = column.texts.mask(column.is_absent) if column.is_absent.any() else column.texts
        if texts.str.fullmatch(pattern, na=True).all():
            is_zoned = pattern == _ZONED_DATE
            dates = pd.to_datetime(
                texts, format="ISO8601", utc=is_zoned, errors="coerce", cache=False
            )
            return dates if dates.isna().sum() == column.is_absent.sum() else None
    return None


def _durations(column: Column) -> pd.Series | None:
    if not all(re.fullmatch(_DURATION, text) for text in column.probe):
        return None
    spans = pd.to_timedelta(column.texts.mask(column.is_absent), errors="coerce")
    return spans if spans.isna().sum() == column.is_absent.sum() else None


def _text(column: Column, name: str, reading: Reading) -> pd.Series:
    if column.n_bare_na and "NA" not in column.na_values:
        reading.remarks.append(
            f"the unquoted NA in {column.n_bare_na} row(s) of the text column {name!r} was read "
            "as missing, as R means it. Giving NA in the option na_values confirms it."
        )
    if words := _unlisted_missing_words(column):
        reading.remarks.append(
            f"{words} in the text column {name!r} was kept as a level. If it means missing, give "
            "it in the option na_values."
        )
    is_missing = column.is_absent.copy()
    is_missing[is_missing] = column.texts[is_missing].isin(["", *column.na_values])
    return column.spread(_as_text(column.texts, is_missing))


def _as_text(texts: pd.Series, is_missing: np.ndarray) -> pd.Series:
    """Return plain strings, in the dtype that this version of pandas gives to text."""
    if texts.dtype == object:
        texts = pd.Series([str(text) for text in texts])
    return texts.mask(is_missing) if is_missing.any() else texts


def _unlisted_missing_words(column: Column) -> str:
    words = set(column.texts[column.is_absent]) - {"", *column.na_values}
    return " or ".join(map(repr, sorted(words)))


def _remark_on_lookalikes(column: Column, name: str, reading: Reading) -> None:
    for kind, pattern in _LOOKALIKES.items():
        alike = [text for text in column.probe if len(text) < 50 and pattern.fullmatch(text)]
        if 2 * len(alike) > len(column.probe):
            reading.remarks.append(
                f"column {name!r} was left as text, so a model would take it for a factor. Cells "
                f"such as {min(alike)!r} look like {kind}."
            )


def _remark_on_twin_levels(column: Column, name: str, reading: Reading) -> None:
    """Notice one level typed in two ways. Short codes are exempt: genotypes are Aa and aa."""
    if len(column.texts) >= _PROBE_SIZE:
        return
    spellings: dict[str, str] = {}
    for text in sorted(column.probe):
        key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        if (len(key) > 3 or key in ("yes", "no")) and spellings.setdefault(key, text) != text:
            reading.remarks.append(
                f"column {name!r} has both {shorten(spellings[key])} and {shorten(text)}, which "
                "were kept as two levels."
            )
            return
