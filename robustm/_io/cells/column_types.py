"""From a column of cells to numbers, dates, durations, truth values or text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from robustm._io.arrow import EXACT_IN_FLOATS
from robustm._io.cells.dates import day_orders, parse_dates, spell_dates
from robustm._io.cells.numerals import MISSING_WORDS, OTHER_MARK, is_number, respell, unit_of
from robustm._io.options import Options, Reading, shorten
from robustm.exceptions import ReadError

_PROBE_SIZE = 400
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_DURATION = r"-?[0-9]+ days \+?[0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?"  # as pandas spells it
_CLOCK = re.compile(r"-?(\d+ days \+?)?\d+:\d{2}:\d{2}(\.\d+)?")
# Case tells apart short codes, and genotypes such as AaBb.
_CODE = re.compile(r"(?!no$|.*[^\W\d_]{3}).*|(?:(.)\1+\W*)+")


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

    @cached_property
    def day_orders(self) -> pd.Series:
        return day_orders(self.texts if spell_dates(self.probe) else self.texts[:0])

    def present(self) -> list[str]:
        """Return the texts that are not missing."""
        return self.texts[~self.is_absent].tolist()

    def spread(self, values: pd.Series) -> pd.Series:
        """Turn one value for each text into one for each row."""
        return values if self.codes is None else pd.Series(values.array.take(self.codes))


def convert(column: Column, name: str, options: Options, reading: Reading) -> pd.Series:
    """Give a column the type that all its cells have, or else leave it as text."""
    if name in (reading.text_columns or ()):
        return _text(column, name, options, reading)
    if not column.probe:
        if words := _unlisted_missing_words(column):
            reading.remarks.append(
                f"column {name!r} holds nothing but {words}, and was read as all missing."
            )
        return column.spread(pd.Series(np.nan, index=column.texts.index))
    if column.is_numeric:
        return _numbers(column, name, options.decimal or ".", reading)
    for parse in (_truth_values, partial(_dates, name, options.dayfirst, reading), _durations):
        if (values := parse(column)) is not None:
            return column.spread(values)
    if all(map(_CLOCK.fullmatch, column.probe)):
        reading.remarks.append(f"column {name!r} was left as text, though it looks like times.")
    return _text(column, name, options, reading)


def without_codes(numbers: pd.Series, na_values: tuple[str, ...], decimal: str) -> pd.Series:
    """Blank the numbers that stand for missing, however they are written: -99, -99.0."""
    spellings = [respell(word, decimal) or respell(word, ".") for word in na_values]
    codes = [float(spelling) for spelling in spellings if spelling]
    return numbers.mask(numbers.isin(codes)) if codes else numbers


def _numbers(column: Column, name: str, decimal: str, reading: Reading) -> pd.Series:
    texts = column.present()
    spellings = [respell(text, decimal) for text in texts]
    units = {unit_of(x): x for x, s in zip(texts, spellings, strict=True) if s and float(s)}
    if len(units) > 1 and (len(units) > 2 or "" not in units or "%" in units):
        one, other = sorted(units.values(), key=unit_of)[-2:]
        raise ReadError(
            f"column {name!r} mixes units, as in {one!r} and {other!r}. Convert all to one."
        )
    if None not in spellings:
        numbers = _exact_numbers([s for s in spellings if s], column.is_absent)
        if numbers is not None:
            return column.spread(without_codes(numbers, column.na_values, decimal))
        reading.remarks.append(
            f"column {name!r} was left as text: its whole numbers are too long to be told apart "
            "as floating-point numbers."
        )
    strays = [text for text, spelling in zip(texts, spellings, strict=True) if spelling is None]
    if stray := next((text for text in strays if is_number(text)), None):
        reading.remarks.append(
            f"column {name!r} was left as text: {shorten(stray)} is a number only if the option "
            f"decimal is {OTHER_MARK[decimal]!r}."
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


def _dates(name: str, dayfirst: bool | None, reading: Reading, column: Column) -> pd.Series | None:
    if not spell_dates(column.probe):
        return None
    orders = column.day_orders
    shown = {order: text for text, order in orders.dropna().items()}
    if len(shown.keys() | {dayfirst} - {None}) > 1 or (
        len(orders) and dayfirst is None and not shown
    ):
        examples = " and ".join(map(repr, shown.values())) or repr(orders.index[0])
        raise ReadError(
            f"it is not clear whether the day or the month comes first in column {name!r}, which "
            f"has {examples}. Set the option dayfirst to true or false, and write all its dates "
            "that way."
        )
    dates = parse_dates(column.texts, bool(next(iter(shown), dayfirst)))
    if (stray := column.texts[dates.isna() & ~column.is_absent]).size:
        reading.remarks.append(
            f"column {name!r} was left as text: {shorten(min(stray))} is no date."
        )
    elif not re.search(r"\d{4}", column.probe[0]):
        reading.remarks.append(
            f"the years in column {name!r} were read as {dates.min():%Y} to {dates.max():%Y}."
        )
    return None if stray.size else dates.mask(column.is_absent)


def _durations(column: Column) -> pd.Series | None:
    if not all(re.fullmatch(_DURATION, text) for text in column.probe):
        return None
    spans = pd.to_timedelta(column.texts.mask(column.is_absent), errors="coerce")
    return spans if spans.isna().sum() == column.is_absent.sum() else None


def _text(column: Column, name: str, options: Options, reading: Reading) -> pd.Series:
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
    texts = column.spread(_as_text(column.texts, is_missing))
    return texts if options.keep_case else _in_one_case(texts, name, reading)


def _as_text(texts: pd.Series, is_missing: np.ndarray) -> pd.Series:
    """Return plain strings, in the dtype that this version of pandas gives to text."""
    if texts.dtype == object:
        texts = pd.Series([str(text) for text in texts])
    return texts.mask(is_missing) if is_missing.any() else texts


def _unlisted_missing_words(column: Column) -> str:
    words = set(column.texts[column.is_absent]) - {"", *column.na_values}
    return " or ".join(map(repr, sorted(words)))


def _in_one_case(texts: pd.Series, name: str, reading: Reading) -> pd.Series:
    """Give each word its commonest spelling; in rows to predict, that of the fitted table."""
    fitted, counts = set((reading.text_columns or {}).get(name, ())), texts.value_counts()
    words = counts.index.astype(str).union([*map(str, fitted)], sort=False)
    meant: dict[str, str] = {}
    twins = words[words.str.lower().duplicated(keep=False)].to_series()
    for key, own in twins.groupby(str.lower):
        n_odd = sum(bool(re.search(r"[a-z][A-Z]|[A-Z]{2}[a-z]", x)) for x in own)  # as in aB3x
        if not _CODE.fullmatch(str(key)) and n_odd <= str(key).isalpha():
            usual = max(own, key=lambda x: (x in fitted, counts.get(x, 0), x.istitle(), x))
            meant |= {x: usual for x in own if x != usual and x not in fitted}
    for typed in sorted(meant)[:1]:
        reading.remarks.append(
            f"{len(meant)} spelling(s) in column {name!r} were joined to another, as "
            f"{shorten(typed)} to {shorten(meant[typed])}. The option keep_case keeps them apart."
        )
    return texts.mask(texts.isin(meant), texts.map(meant)) if meant else texts
