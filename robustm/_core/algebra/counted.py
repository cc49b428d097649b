"""Statistics of values that each count several times. No counts means once each."""

import numpy as np

from robustm._core.algebra.linalg import Array, Indices


def median(values: Array, counts: Array | None) -> float:
    if counts is not None:
        return float(quantile(values, 0.5, counts))
    if not len(values):
        return np.nan
    # NumPy's median selects three places, which is several times slower than one.
    middle = len(values) // 2
    split = np.partition(values, middle)
    return float(split[middle] if len(values) % 2 else (split[:middle].max() + split[middle]) / 2)


def quantile(
    values: Array, shares: Array | float, counts: Array | None, weibull: bool = False
) -> Array:
    """Return NumPy's quantiles of the repeated values, by its default or by Weibull's positions."""
    if counts is None and isinstance(shares, float) and not weibull:  # as in `median`
        below, beyond = divmod(shares * (len(values) - 1), 1)
        split = np.partition(values, int(below))[int(below) :]
        return split[0] + (beyond and beyond * (split[1:].min() - split[0]))
    if counts is None:  # a sort is quicker than NumPy's selection of several places
        ordered, ends = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        order = values.argsort()
        ordered, ends = values[order], counts[order].cumsum()
    place = shares * (ends[-1] + 1) - 1 if weibull else shares * (ends[-1] - 1)
    place = np.maximum(place, 0.0)
    below = np.floor(place)
    low, high = (ordered[positions(ends, at)] for at in (below, np.ceil(place)))
    return low + (place - below) * (high - low)


def positions(ends: Array, places: Array) -> Indices:
    """Return the value at each place among the repeated ones, given the cumulative counts."""
    return np.minimum(ends.searchsorted(places + 0.5), len(ends) - 1)


def thinned(ends: Array, stride: int) -> Array:
    """Count each value's copies among every `stride`-th of the repeated ones, as in `positions`."""
    taken = np.floor((ends - 0.5 - stride // 2) / stride) + 1
    taken[-1] = len(range(stride // 2, round(ends[-1]), stride))
    return np.diff(np.clip(taken, 0, taken[-1]), prepend=0.0)


def among(values: np.ndarray | None, which: np.ndarray | slice) -> np.ndarray | None:
    return None if values is None else values[which]


def recoded(codes: Indices) -> Indices:
    """Number from 0 the levels that have rows, in their order."""
    return (np.bincount(codes) > 0).cumsum()[codes] - 1
