"""The derivative of a formula's variable by a column, by differences.

A variable may be any function, so each row's step shrinks until its two one-sided differences
agree. At a kink the derivative is their mean, and beside a jump that of the unbroken side.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustm._design.averaging.predictors import Columns, compute, moved, taken

_FIRST_STEP = 1e-5  # of the column's spread: near the cube root of the rounding error
_AGREE = 1e-4  # then the central difference has about eight digits
_SHRINK, _ROUNDS = 100.0, 7


def derivative(
    variable: Mapping[str, Any], columns: Columns, name: str, spread: float
) -> np.ndarray:
    """Return an (n, k) array, which is NaN where the derivative is infinite."""
    x = columns[name].values

    def at(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        some = {key: taken(column, rows) for key, column in columns.items()}
        found = compute(variable, some | {name: moved(some[name], values)}).values
        return found.reshape(len(rows), -1)

    def sides(rows: np.ndarray, step: float) -> np.ndarray:
        here = x[rows]
        size = np.maximum(step, 1e-13 * np.abs(here))
        ends = (here - size, here + size)
        return np.array([(at(rows, end) - middle[rows]) / (end - here)[:, None] for end in ends])

    middle = at(np.arange(len(x)), x)
    result = np.zeros(middle.shape)
    rows, step = np.flatnonzero(~np.isnan(x)), _FIRST_STEP * spread
    if not len(rows):
        return result
    with np.errstate(all="ignore"):
        coarse = sides(rows, step)
        # Where the derivative passes through 0, a difference counts beside its usual size.
        usual = np.median(np.nan_to_num(np.abs(coarse).min(axis=0), posinf=0.0), axis=0)
        for _ in range(_ROUNDS):
            result[rows], gap = coarse.mean(axis=0), np.abs(coarse[1] - coarse[0])
            smooth = np.isfinite(gap) & (gap <= _AGREE * (np.abs(result[rows]) + usual))
            rough = ~smooth.all(axis=1)
            rows, coarse, step = rows[rough], coarse[:, rough], step / _SHRINK
            if not len(rows):
                break
            fine = sides(rows, step)
            steady = np.abs(fine - coarse) <= _AGREE * (np.abs(coarse) + usual)
            steady &= np.isfinite(coarse)
            # A side that leaves the function's domain, or crosses a jump, does not settle.
            result[rows] = np.where(steady, coarse, 0.0).sum(axis=0) / steady.sum(axis=0)
            unsettled = ~steady.any(axis=0).all(axis=1)
            rows, coarse = rows[unsettled], fine[:, unsettled]
            if not len(rows):
                break
        result[rows] = np.nan
    return result
