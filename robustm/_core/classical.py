"""The classical threshold: a multiple of the MAD of the fit's own residuals."""

import math

import numpy as np

from robustm._core.path import Path
from robustm._core.scale import NORMAL_MAD
from robustm._core.solver import Solution, least_squares

_TOLERANCE = 1e-11


def mad_scale(resid: np.ndarray) -> float:
    """Return the median absolute residual, scaled to estimate a normal sigma."""
    return float(np.median(np.abs(resid))) / NORMAL_MAD


def classical_fit(path: Path, multiple: float, scale: float, least: float) -> Solution:
    """Solve ``threshold = multiple * MAD(residuals at threshold)``; `least` if the MAD collapses.

    Like R's ``rlm`` this starts from least squares, unless outliers put that far above `scale`.
    Plain iteration crawls when p/n is large, so the root is bracketed and then cut down by
    the Illinois variant of regula falsi.
    """

    def attempt(threshold: float) -> tuple[Solution, float]:
        fit = path.solution(threshold)
        return fit, multiple * mad_scale(fit.resid) - threshold

    start = multiple * min(mad_scale(least_squares(path.solver.rows).resid), 8 * scale)
    fit, gap = attempt(max(start, least))
    other, other_gap = fit.threshold, gap
    stride = 1.0
    while gap * other_gap > 0:
        if abs(gap) <= _TOLERANCE * fit.threshold or (gap < 0 and fit.threshold <= least):
            return fit
        other, other_gap, stride = fit.threshold, gap, 2 * stride
        fit, gap = attempt(max(other + stride * gap, other / 2, least))
    for _ in range(100):
        newest = fit.threshold
        if min(abs(gap), abs(newest - other)) <= _TOLERANCE * newest:
            break
        before = gap
        fit, gap = attempt(newest - gap * (newest - other) / (gap - other_gap))
        if math.copysign(1, gap) != math.copysign(1, before):
            other, other_gap = newest, before
        else:
            other_gap /= 2
    return fit
