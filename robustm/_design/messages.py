"""The phrases that error messages share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import nearest
from robustm.exceptions import DataError, FormulaError, RobustmError


class BadValue(Exception):
    """A value at fault, found where the rows' labels are not known; `blame` adds them."""

    def __init__(self, position: int, problem: str, advice: str) -> None:
        super().__init__(problem)
        self.position, self.problem, self.advice = position, problem, advice


@contextmanager
def blame(text: str, index: pd.Index) -> Iterator[None]:
    """Turn whatever goes wrong in computing the expression `text` into an error naming it."""
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are reported later, with their row
            yield
    except RobustmError:
        raise
    except BadValue as bad:
        where = f" in {row_name(index, bad.position)}" if bad.position < len(index) else ""
        raise DataError(f"In {quote(text)}: {bad.problem}{where}. {bad.advice}") from None
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        raise FormulaError(f"Cannot compute {quote(text)}: {reason}.") from error


def quote(text: Any) -> str:
    """Quote a name or a value, cut short if it is very long."""
    text = str(text)
    return f"'{text}'" if len(text) <= 120 else f"'{text[:117]}...'"


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """Quote the first few items."""
    shown = ", ".join(quote(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def row_name(index: pd.Index, position: int) -> str:
    """Name a row by its label, and by its position too where that differs."""
    label = index[position : position + 1].tolist()[0]
    if isinstance(label, int):
        return f"row {label}" if label == position else f"row {label} (position {position})"
    return f"row {quote(label)} (position {position})"


def first(mask: np.ndarray) -> int:
    """Return the position of the first true value."""
    return int(np.argmax(mask))


def suggestion(name: str, names: Sequence[str], plural: str = "columns") -> str:
    """Suggest the nearest name, or else list some."""
    match = nearest(name, names)
    if match is not None:
        return f"Did you mean {quote(match)}?"
    return f"The {plural} are {listing(names)}." if names else f"There are no {plural}."
