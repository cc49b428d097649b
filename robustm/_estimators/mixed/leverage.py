"""Bad leverage points, where a group's own effect may account for all its rows lying far out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from robustm._core.algebra import Indices
from robustm._core.rows.arrays import Arrays
from robustm._leverage.screen import Found, among_informative, bad_points


def bad_points_in(arrays: Arrays, factors: Sequence[Indices]) -> Found | None:
    """Judge a row by its own group, and a value that a whole group shares by the other groups."""
    factors = sorted(factors, key=np.max)
    within = among_informative(arrays._replace(factors=(factors[-1],), intercept=None))
    if (pooled := bad_points(arrays)) is None:
        return within
    x, rows = pd.Series(arrays.X[:, pooled.column]), (np.bincount(factors[-1]) == 1)[factors[-1]]
    for groups in factors:
        if np.allclose(x, x.groupby(groups).transform("first")):
            rows = _of_whole_groups(arrays, groups)
            break
    rows &= pooled.rows
    if within is None:
        return pooled._replace(rows=rows) if rows.any() else None
    return within._replace(rows=rows | within.rows)


def _of_whole_groups(arrays: Arrays, groups: Indices) -> np.ndarray:
    codes = np.unique(groups, return_inverse=True)[1]
    table = pd.DataFrame(np.c_[arrays.X, arrays.y]).groupby(codes).median().to_numpy(copy=True)
    X, y = np.ascontiguousarray(table[:, :-1]), table[:, -1]
    found = bad_points(Arrays(X, y, arrays.names, arrays.intercept, derived=arrays.derived))
    return np.zeros(len(codes), bool) if found is None else found.rows[codes]
