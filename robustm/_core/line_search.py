"""How far to go along a descent direction of a convex loss.

Only psi is used. Differences of the loss itself are lost to rounding beside an outlier at
1e12, but its slope along the line, which falls monotonically, is not.
"""

import math
from collections.abc import Callable

import numpy as np

from robustm._core.linalg import Array, dot

_FLAT_ENOUGH = 0.1  # of the slope at the start
_MOST_TRIALS = 200


def huber_step(resid: Array, move: Array, threshold: float, descent: float) -> float:
    """Return the exact minimiser t of Huber's loss at ``resid - t * move``.

    `descent` is how fast the loss falls at 0. Each row is inside the threshold for one
    interval of t, and lowers that rate by ``move**2`` per unit of t while it is.
    """
    moving = move != 0
    resid, move = resid[moving], move[moving]
    edge = np.copysign(threshold, move)
    times = np.maximum(np.concatenate([(resid - edge) / move, (resid + edge) / move]), 0.0)
    order = times.argsort()
    times = times[order]
    curvature = np.concatenate([move**2, -(move**2)])[order].cumsum()[:-1]
    spent = (np.maximum(curvature, 0.0) * np.diff(times)).cumsum()
    # Stop a hair early: past the minimum the loss may be flat, and rounding would run along it.
    piece = min(int(spent.searchsorted(descent * (1 - 1e-12))), len(spent) - 1)
    left = descent - (spent[piece - 1] if piece else 0.0)
    if curvature[piece] <= 0:
        return float(times[piece])
    return float(min(times[piece] + left / curvature[piece], times[piece + 1]))


def smooth_step(psi: Callable[[Array], Array], resid: Array, move: Array, descent: float) -> float:
    """Return a t at which the loss at ``resid - t * move`` is lower and nearly flat."""
    low, at_low, high, at_high = 0.0, descent, math.inf, 0.0
    t = 1.0
    for trial in range(_MOST_TRIALS):
        rate = dot(move, psi(resid - t * move))
        if 0 <= rate <= _FLAT_ENOUGH * descent:
            return t
        # Just past the minimum, the loss is lower if the first half gains what the second loses.
        just_past = -_FLAT_ENOUGH * descent <= rate < 0
        if just_past and dot(move, psi(resid - t / 2 * move)) + rate > 0:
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
