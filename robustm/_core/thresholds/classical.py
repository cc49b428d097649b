"""The classical threshold: a multiple of the MAD of the fit's own residuals."""

import math
from collections.abc import Callable

import numpy as np

from robustm._core.algebra import counted
from robustm._core.thresholds.scale import NORMAL_MAD

_TOLERANCE = 1e-11


def mad_scale(resid: np.ndarray, counts: np.ndarray | None = None) -> float:
    """Return the median absolute residual, scaled to estimate a normal sigma."""
    return counted.median(np.abs(resid), counts) / NORMAL_MAD


def classical_threshold(implied: Callable[[float], float], start: float, least: float) -> float:
    """Solve ``threshold = implied(threshold)``; return `least` if the MAD collapses.

    Plain iteration crawls when p/n is large, so the root is bracketed by growing strides and
    then cut down by regula falsi.
    """
    threshold = max(start, least)
    gap = implied(threshold) - threshold
    other, other_gap, strides = threshold, gap, 0
    while gap * other_gap > 0:
        if abs(gap) <= _TOLERANCE * threshold or (gap < 0 and threshold <= least):
            return threshold
        other, other_gap, strides = threshold, gap, strides + 1
        # With tied data there can be several roots, and a long stride could pass over two.
        longest = threshold * (0.02 if strides < 30 else 0.5)
        stride = max(abs(gap), min(0.55 * 2.0 ** min(strides, 60) * abs(gap), longest))
        threshold = max(other + math.copysign(stride, gap), other / 2, least)
        gap = implied(threshold) - threshold
    for _ in range(100):
        if min(abs(gap), abs(threshold - other)) <= _TOLERANCE * threshold:
            break
        newest, newest_gap = threshold, gap
        threshold -= gap * (threshold - other) / (gap - other_gap)
        gap = implied(threshold) - threshold
        if (gap > 0) != (newest_gap > 0):
            other, other_gap = newest, newest_gap
        else:  # Anderson and Bjorck's factor, which keeps the secant's speed
            shrink = 1 - gap / newest_gap
            other_gap *= shrink if shrink > 0 else 0.5
    return threshold
