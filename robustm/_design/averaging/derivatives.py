"""The derivative of a formula's variable by a column, by differences.

A variable may be any function, so each row's step shrinks until its two one-sided differences
agree. At a kink the derivative is their mean, and beside a jump that of the unbroken side.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustm._design.averaging.predictors import Columns, compute, moved, taken

_FIRST_STEP = 1e-5  # of the column's spread: near the cube root of the rounding error
_LEAST_SPREAD = 1e-6  # of the value, so that the first steps are not lost beside it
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
        size = step * np.maximum(spread, _LEAST_SPREAD * np.abs(here))
        ends = (here - size, here + size)
        return np.array([(at(rows, end) - middle[rows]) / (end - here)[:, None] for end in ends])

    middle = at(np.arange(len(x)), x)
    result = np.zeros(middle.shape)
    rows, step = np.flatnonzero(~np.isnan(x)), _FIRST_STEP
    if not len(rows):
        return result
    with np.errstate(all="ignore"):
        coarse = sides(rows, step)
        # Where the derivative passes through 0, a difference counts beside its usual size.
        usual = np.median(np.nan_to_num(np.abs(coarse).min(axis=0), posinf=0.0), axis=0)

        def is_smooth(both: np.ndarray) -> np.ndarray:
            gap = np.abs(both[1] - both[0])
            return np.isfinite(gap) & (gap <= _AGREE * (np.abs(both.mean(axis=0)) + usual))

        for _ in range(_ROUNDS):
            result[rows], rough = coarse.mean(axis=0), ~is_smooth(coarse).all(axis=1)
            rows, coarse, step = rows[rough], coarse[:, rough], step / _SHRINK
            if not len(rows):
                break
            fine = sides(rows, step)
            steady = np.abs(fine - coarse) <= _AGREE * (np.abs(coarse) + usual)
            steady &= np.isfinite(coarse)
            # A side that leaves the function's domain, or crosses a jump, does not settle.
            result[rows] = np.where(steady, coarse, 0.0).sum(axis=0) / steady.sum(axis=0)
            unsettled = ~steady.any(axis=0).all(axis=1) | is_smooth(fine).all(axis=1)
            rows, coarse = rows[unsettled], fine[:, unsettled]
        result[rows] = np.nan
    return result
