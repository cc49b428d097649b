"""What the order of the rows says: that they were sorted, or that they are series with a trend."""

import numpy as np

from robustm._core.algebra import Array, Indices, linalg

# Set by tests/studies/default_intervals.py.
_IN_ORDER = 0.72  # of the steps: independent rows rise in a half, and sorted fours in 0.75
_IRREGULAR = 0.35  # the gaps of a sorted sample give 0.5, and those of a clock 0
_RESTART = 10  # a fall of so many rises; even gaps then come from taking every k-th row
_TRENDS = 0.4  # a rank correlation with time
_SEASONS = (1, 4, 7, 12)
_SLIGHT = 0.2  # a correlation of neighbours
_CRITICAL = 3.0  # standard errors


def _steps(values: Array) -> Array:
    """Return the differences, free of rounding error and turned so that most are rises."""
    steps = np.diff(values)
    steps[np.abs(steps) <= 1e-9 * np.maximum(np.abs(values[1:]), np.ptp(values) / 1e3)] = 0.0
    return steps * (np.sign(np.sign(steps).sum()) or 1.0)


def is_sorted(values: Array) -> bool:
    """Tell a sample that was put in order, perhaps group by group, from a series that rises.

    A series dips by little where a table starts again from the bottom, and its gaps are regular.
    """
    steps = _steps(values)
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if not len(rises) or len(rises) < _IN_ORDER * (len(rises) + len(falls)):
        return False
    if len(falls) and np.median(falls) < 1.5 * np.median(rises):
        return False
    if len(falls) and np.median(falls) > _RESTART * np.median(rises):
        return True
    pairs = np.array([steps[:-1], steps[1:]])
    before, after = pairs[:, (pairs.min(axis=0) >= 0) & pairs.any(axis=0)]
    return not len(before) or np.mean(np.abs(after - before) / (after + before)) > _IRREGULAR


def is_sorted_by_response(response: Array, fitted: Array) -> bool:
    """A trend puts the response in order too, but it does so through the fitted values."""
    if not is_sorted(response):
        return False
    steps = _steps(response)
    changes, way = steps != 0, np.sign(np.diff(response)[steps.argmax()])
    moves = np.diff(fitted)[changes] * way > 1e-12 * np.abs(fitted[1:][changes])
    return bool(changes.mean() < 0.5 or moves.mean() < np.mean(steps[changes] > 0) - 0.1)


def is_due_to_copies(response: Array, fitted: Array, psi: Array) -> bool:
    """A table of counts that was written out has copies side by side, and no other likeness.

    Nor has one whose zeros were all put at one end.
    """
    changes = np.r_[True, _steps(response) != 0]
    runs = changes.cumsum()
    at_an_end = (runs == 1) | (runs == runs[-1])
    is_heaped = at_an_end & (np.bincount(runs)[runs] > max(len(runs) / 10, 10))
    is_new = (changes | np.r_[True, _steps(fitted) != 0]) & ~is_heaped
    if not 0 < is_new.mean() <= 0.95:
        return False
    u = psi[is_new] - psi[is_new].mean()
    products = u[1:] * u[:-1]
    return bool(products.sum() <= max(_CRITICAL * linalg.norm(products), _SLIGHT * (u @ u)))


def less_a_curve(values: Array, key: Array) -> Array:
    """Take out what a broken line in the ranks of `key` explains."""
    places, knots = _ranks(key), np.linspace(0, 1, int(np.clip(len(key) // 20, 3, 12)))
    places = (places - places.min()) / np.ptp(places)
    hats = np.maximum(1 - np.abs(places[:, None] - knots) / knots[1], 0.0)
    return values - hats @ np.linalg.lstsq(hats.T @ hats, hats.T @ values, None)[0]


def _ranks(values: Array) -> Array:
    """Return centred ranks of length 1, with ties at their mean."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (2 * counts.cumsum() - counts - len(values))[codes].astype(float)
    return ranks / (linalg.norm(ranks) or 1.0)


def trends(values: Array, time: Array) -> bool:
    """Do they mostly rise or fall with time?"""
    least = max(_TRENDS, _CRITICAL / np.sqrt(len(time)))
    return likeness(values, time) > least


def likeness(one: Array, other: Array) -> float:
    """Return the size of their rank correlation."""
    return abs(linalg.dot(_ranks(one), _ranks(other)))


def persistence(values: Array) -> Array:
    """Return the correlation with the row before, or with that of a season before if it is more.

    There is one for each row of `values`.
    """
    n = values.shape[1]
    values = values - values.sum(axis=1, keepdims=True) / n
    lags = [0, *(lag for lag in _SEASONS if lag <= max(n / 4, 1))]
    means = [np.einsum("ij,ij->i", values[:, k:], values[:, : n - k]) / (n - k) for k in lags]
    return np.maximum.reduce(means[1:]) / np.maximum(means[0], 1e-300)


def stretches(n: int) -> Indices:
    """Return 25 runs of 60 rows from all over a long table."""
    return (np.arange(25)[:, None] * (n - 60) // 24 + np.arange(60)).ravel()


def is_monotone(values: Array) -> bool:
    return bool((_steps(values) >= 0).all())


def is_design(values: Array) -> bool:
    """Are they settings in order, such as doses: repeated, or rising by multiples?"""
    if len(distinct := np.unique(values)) < 3 or not is_monotone(values):
        return False
    is_skewed = np.median(distinct) - distinct[0] < np.ptp(distinct) / 10
    return bool(is_skewed or len(distinct) < 0.75 * len(values))


def is_clock(column: Array, time: Array) -> bool:
    """Is it the time itself, in some unit?"""
    column, time = column - column.mean(), time - time.mean()
    return abs(linalg.dot(column, time)) > (1 - 1e-5) * linalg.norm(column) * linalg.norm(time)
