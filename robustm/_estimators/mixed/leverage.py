"""Bad leverage points, where a group's own effect may account for all its rows lying far out."""

import numpy as np

from robustm._core.algebra import Indices
from robustm._core.rows.arrays import Arrays
from robustm._leverage.screen import Found, among_informative, bad_points


def bad_points_in(arrays: Arrays, groups: Indices) -> Found | None:
    """Judge a row by its own group; by all rows only if that can say nothing of its value."""
    within = among_informative(arrays._replace(factors=(groups,), intercept=None))
    if (pooled := bad_points(arrays)) is None:
        return within
    x, some = arrays.X[:, pooled.column], np.empty(groups.max() + 1)
    some[groups] = x
    rows = pooled.rows & ((np.bincount(groups) == 1)[groups] | np.allclose(x, some[groups]))
    if within is None:
        return pooled._replace(rows=rows) if rows.any() else None
    return within._replace(rows=rows | within.rows)
