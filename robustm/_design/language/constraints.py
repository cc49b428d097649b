"""Linear hypotheses in any of the forms that statsmodels takes: text, or matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.language.coefficients import LINEAR, Reader
from robustm._design.limits import check_size
from robustm._design.messages import quote
from robustm.exceptions import FormulaError, InputError

_MOST_NAMED = 4  # coefficients in a row's label


def parse_constraints(
    text: str, columns: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return L (q, p), values (q,) and labels for the hypothesis L @ params = values.

    Commas separate constraints, "a = b = 0" is two, and a bare "a - b" is tested against 0.

    Examples
    --------
    >>> parse_constraints("a = 2*b + 1", ["a", "b"])
    (array([[ 1., -2.]]), array([1.]), ('a = 2*b + 1',))
    """
    reader, found = Reader(text, columns), []
    with np.errstate(all="ignore"):
        for _ in reader.items():
            left, label = _side(reader)
            if reader.token.kind != "=":
                found.append((left, f"{label} = 0"))
            while reader.accept("="):
                right, right_label = _side(reader)
                found.append((left - right, f"{label} = {right_label}"))
                left, label = right, right_label
                check_size(len(found), len(columns), "Test fewer constraints.")
    for row, label in found:
        if not np.isfinite(row).all():
            raise FormulaError(f"{quote(label)} divides by 0, or has a number that is too large.")
        if not row[:-1].any():
            raise FormulaError(f"{quote(label)} says nothing about a coefficient. {LINEAR.example}")
    rows = np.array([row for row, _ in found])
    return rows[:, :-1] + 0.0, 0.0 - rows[:, -1], tuple(label for _, label in found)


def _side(reader: Reader) -> tuple[np.ndarray, str]:
    """Return the multiples of the coefficients and then the constant, with the text."""
    start, side = reader.token.start, reader.sum(0)
    return np.append(side.gradient, side.value), reader.text[start : reader.token.start].strip()


def read_constraints(
    given: Any, columns: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Do as `parse_constraints`, also for a list of texts, a matrix R or a tuple (R, values)."""
    if isinstance(given, Sequence) and all(isinstance(each, str) for each in given):
        return parse_constraints(given if isinstance(given, str) else ", ".join(given), columns)
    is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    rows, sides = given if is_pair else (given, 0.0)
    matrix, values = np.atleast_2d(_numbers(_in_order(rows, columns))), _numbers(sides).ravel()
    if matrix.ndim != 2 or matrix.shape[1] != len(columns) or not len(matrix):
        raise InputError(
            f"A matrix of constraints needs one column for each of the {len(columns):,} "
            f"coefficients, but has the shape {matrix.shape}."
        )
    if len(values) not in (1, len(matrix)):
        raise InputError(f"There are {len(matrix):,} constraints, but {len(values):,} values.")
    if not matrix.any(axis=1).all():
        raise InputError("A row of the constraints is all 0, and so tests nothing.")
    values = np.broadcast_to(values, len(matrix)).copy()
    sums = (_label(row, columns) or f"row {k}" for k, row in enumerate(matrix))
    return matrix, values, tuple(f"{x} = {value:g}" for x, value in zip(sums, values, strict=True))


def _in_order(rows: Any, columns: Sequence[str]) -> Any:
    """Pair a frame's columns with the coefficients by name; those left out are 0."""
    frame = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.columns, pd.RangeIndex):
        return frame
    if unknown := [name for name in frame.columns if name not in columns]:
        raise InputError(f"The constraints name {quote(unknown[0])}, which is no coefficient.")
    if frame.columns.has_duplicates:
        raise InputError("The constraints name a coefficient twice.")
    return frame.reindex(columns=list(columns), fill_value=0.0)


def _numbers(given: Any) -> np.ndarray:
    try:
        found = np.array(given, dtype=float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not np.isfinite(found).all():
        raise InputError(
            'Write constraints as text, such as "a = 2*b", or as a matrix of finite numbers.'
        )
    return found


def _label(row: np.ndarray, columns: Sequence[str]) -> str:
    used = np.flatnonzero(row).tolist()
    if len(used) > _MOST_NAMED:
        return ""
    sizes = ("" if abs(row[j]) == 1 else f"{abs(row[j]):g}*" for j in used)
    parts = (f"{'+-'[int(row[j] < 0)]} {x}{columns[j]}" for j, x in zip(used, sizes, strict=True))
    return " ".join(parts).removeprefix("+ ")
