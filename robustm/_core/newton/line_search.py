"""How far to go along a descent direction of a convex loss.

Only psi is used. Differences of the loss itself are lost to rounding beside an outlier at
1e12, but its slope along the line, which falls monotonically, is not.
"""

import math
from collections.abc import Callable

import numpy as np

from robustm._core.algebra.linalg import Array, dot
from robustm.losses import huber
from robustm.losses._scaled import psi_at

_FLAT_ENOUGH = 0.1  # of the slope at the start
_MOST_TRIALS = 200


def huber_step(
    resid: Array,
    move: Array,
    threshold: float,
    descent: float,
    curvature: float = 0.0,
    counts: Array | None = None,
) -> float:
    """Return a t at which Huber's loss at ``resid - t * move`` is least, or nearly so.

    `descent` is how fast the loss falls at 0. A row lowers that rate by ``count * move**2``
    per unit of t while it is inside the threshold; rows that are not passed do so by `curvature`.
    """
    pull = move if counts is None else move * counts
    before, after = psi_at(huber, resid, threshold), psi_at(huber, resid - move, threshold)
    inside = (np.abs(before) < threshold) & (np.abs(after) < threshold)
    crossing = ((before != after) & ~inside).nonzero()[0]
    within_one = curvature + dot(move * inside, pull)
    rate = descent - within_one - dot(pull[crossing], before[crossing] - after[crossing])
    if -1e-9 * descent <= rate <= _FLAT_ENOUGH * descent:
        return 1.0
    # If the minimum lies before 1, only the few crossing rows need sorting.
    some, others = (crossing, within_one) if rate < 0 else (move.nonzero()[0], curvature)
    return _root(resid[some], move[some], move[some] * pull[some], threshold, descent, others)


def _root(
    resid: Array, move: Array, bends: Array, threshold: float, descent: float, curvature: float
) -> float:
    """Find exactly where the piecewise linear rate of descent reaches 0."""
    edge = np.copysign(threshold, move)
    times = np.maximum(np.concatenate([[0.0], (resid - edge) / move, (resid + edge) / move]), 0.0)
    order = times.argsort(kind="stable")
    times = times[order]
    bend = np.maximum(np.concatenate([[curvature], bends, -bends])[order].cumsum(), 0.0)
    bend[-1] = curvature
    spent = np.concatenate([[0.0], (bend[:-1] * (times[1:] - times[:-1])).cumsum()])
    # Stop a hair early: past the minimum the loss may be flat, and rounding would run along it.
    piece = max(int(spent.searchsorted(descent * (1 - 1e-12))) - 1, 0)
    end = times[piece + 1] if piece + 1 < len(times) else math.inf
    length = (descent - spent[piece]) / bend[piece] if bend[piece] > 0 else 0.0
    return float(min(times[piece] + length, end))


def smooth_step(rate_at: Callable[[float], float], descent: float) -> float:
    """Return a t at which the loss is lower and nearly flat, given its rate of descent."""
    low, at_low, high, at_high = 0.0, descent, math.inf, 0.0
    t = 1.0
    for trial in range(_MOST_TRIALS):
        rate = rate_at(t)
        if 0 <= rate <= _FLAT_ENOUGH * descent:
            return t
        # Just past the minimum, the loss is lower if the first half gains what the second loses.
        just_past = -_FLAT_ENOUGH * descent <= rate < 0
        if just_past and rate_at(t / 2) + rate > 0:
            return t
        if rate > 0:
            low, at_low = t, rate
        else:
            high, at_high = t, rate
        if math.isinf(high):
            t *= 2.0 ** min(trial + 1, 8)
        elif trial % 2 == 0:
            t = low + (high - low) * at_low / (at_low - at_high)
        else:
            t = math.sqrt(low * high) if low else high / 16
    return low
