"""Values that would give a wrong model if they were taken as they stand."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from robustm._design.data.dtypes import from_series
from robustm._design.data.operands import numbers_of
from robustm._design.data.vectors import Vector, any_in_row, level_numbers
from robustm._design.messages import blame, first, quote, row_name
from robustm._io.cells.dates import spell_dates
from robustm.exceptions import DataError, FormulaError

_FEW_LEVELS = 10
_AMOUNT = re.compile(r"[-+]?\d+(?P<fraction>[.,]\d+)? ?(?P<unit>[^\d\s.,]{1,8})")
_IDENTIFIER_SHARE = 0.9  # levels per row; a paired design, which is legitimate, has 0.5


def read_column(series: pd.Series, name: str, index: pd.Index) -> Vector:
    """Read values given outside a formula."""
    try:
        with blame(name, index):
            return from_series(series, quote(name))
    except FormulaError as error:
        raise DataError(f"Cannot use {quote(name)}: {error.__cause__}.") from None


def require_numbers(vector: Vector, name: str, index: pd.Index, role: str) -> np.ndarray:
    """Return the floats of what must be numeric; `role` begins the message."""
    if not vector.has_levels:
        return vector.values
    try:
        with blame(name, index):
            return numbers_of(vector)
    except DataError as error:
        raise DataError(f"{role} must be numeric. {error}") from None
    except FormulaError as error:
        raise DataError(f"{role} must be numeric, but {error.__cause__}.") from None


def check_finite(vector: Vector, name: str, index: pd.Index, used: np.ndarray) -> None:
    """Refuse infinity and undefined values in the rows that the mask `used` marks."""
    if vector.has_levels:
        bad = np.zeros(len(vector), bool) if vector.undefined is None else vector.undefined & used
    else:
        bad = any_in_row(~np.isfinite(vector.values)) & used
    if not bad.any():
        return
    at = first(bad)
    undefined = vector.has_levels or not np.isinf(vector.values[at]).any()
    problem = (
        "is not a number (as from the log or root of a negative number, or 0/0)"
        if undefined
        else "is infinite (in the data, or as from log(0) or a division by 0)"
    )
    others = f", the first of {bad.sum():,} rows" if bad.sum() > 1 else ""
    where = f"in {row_name(index, at)}{others}"
    if vector.origins is not None and (origin := int(vector.origins[at])) != at:
        where = f"because of the value in {row_name(index, origin)}, which it reads {where}"
    raise DataError(
        f"{quote(name)} {problem} {where}. "
        "Correct the value, change the term, or leave such rows out."
    )


def check_not_numbers(
    text: Vector, name: str, name_row: Callable[[int], str], counts: np.ndarray | None = None
) -> None:
    """Refuse text that is a column of numbers gone wrong, which would make a dummy of each.

    `text` has no unused level. With `counts`, each of its values stands for so many rows.
    """
    if spell_dates(text.levels[:400]):
        raise DataError(
            f"{quote(name)} holds dates as text, such as {quote(text.levels[0])}. Write "
            f"as.Date({name}) for a slope, or factor({name}) for categories."
        )
    is_number = ~np.isnan(level_numbers(text))
    if is_number.all():
        is_code = any(len(word) > 1 and word[0] == "0" and word.isdigit() for word in text.levels)
        if len(text.levels) > _FEW_LEVELS and not is_code:
            raise DataError(
                f"{quote(name)} holds numbers as text, such as {quote(text.levels[0])}. Write "
                f"as.numeric({name}) for a slope, or factor({name}) for categories."
            )
        return
    numeric_rows = is_number[text.values]
    many_numbers = is_number.sum() > _FEW_LEVELS
    if is_number.mean() > 0.5 and (many_numbers or np.average(numeric_rows, weights=counts) > 0.5):
        at = first(~numeric_rows)
        word = text.levels[text.values[at]]
        raise DataError(
            f"{quote(name)} is mostly numbers, but has the text {quote(word)}"
            f" in {name_row(at)}. Correct it or mark it as missing; "
            f"if the values are categories, write factor({name})."
        )
    _check_not_amounts(text.levels, name)


def _check_not_amounts(levels: Sequence[str], name: str) -> None:
    """Refuse many values such as "39.1 mm". Whole numbers with a suffix may well be codes."""
    if len(levels) <= _FEW_LEVELS:
        return
    amounts = [found for level in levels if (found := _AMOUNT.fullmatch(str(level)))]
    one_unit = len({found["unit"] for found in amounts}) == 1
    if one_unit and len(amounts) > 0.9 * len(levels) and any(x["fraction"] for x in amounts):
        raise DataError(
            f"{quote(name)} holds numbers with a unit, such as {quote(amounts[0][0])}. Remove the "
            f"unit for a slope, or write factor({name}) for categories."
        )


def check_levels(factor: Vector, name: str, n: int) -> None:
    """Refuse a factor with one level, or with nearly as many levels as the `n` rows used."""
    count = len(factor.levels)
    if count < 2:
        raise DataError(
            f"{quote(name)} has the single level {quote(factor.levels[0])} in the rows used, "
            "so it has no effect to estimate. Remove it from the formula."
        )
    if count > max(_FEW_LEVELS, _IDENTIFIER_SHARE * n):
        raise DataError(
            f"{quote(name)} has {count:,} levels in {n:,} rows, like an identifier, and "
            "each level needs a coefficient. Remove it from the formula (with '.', subtract it), "
            "or convert it if it holds numbers or dates."
        )
