"""One Huber fit to all its digits, with no Hessian and few passes in double precision.

Single precision gives six digits of any change in the gradient. So one exact pass, made once the
fit has six digits, lets rough passes find the other six. The steps are those of `lockstep`.
"""

import math

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.newton.solver import TOLERANCE, Solution
from robustm._core.rows import DenseRows
from robustm._core.rows.dense.sweeps import Origin
from robustm._core.shortcuts.anderson import Anderson
from robustm._core.thresholds.scale import Implied

SLOWEST = 0.75  # the mean factor by which a step must shrink the gradient
GOAL = TOLERANCE / 20  # Newton ends exactly, and this must match it even where curvature is low
ROUGH = 1e-6  # the share of a change in psi by which single precision may miss the gradient


def refined(
    rows: DenseRows,
    theta: Array,
    resid: Array,
    threshold: float,
    offset: Array,
    share: float,
    size: float,
    left: float = math.inf,
    implied: Implied = lambda _, threshold: threshold,
    reported: bool = True,
) -> Solution | None:
    """Return the fit at the threshold that implies itself, or None if that is slow.

    `resid` are those of `theta`, and the fit is near ``theta + offset``, where about `left` of the
    gradient is expected. It has about this `share` of inliers and this `size` of psi.
    If it is to be `reported`, its last pass is exact.
    """
    root, goal = math.sqrt(rows.n), GOAL if reported else TOLERANCE / 2
    unit = 2.0 ** math.frexp(size / root)[1]  # so that nothing overflows in single precision
    origin, steps = Origin(rows, resid / unit), Anderson(1, rows.p + 1)
    threshold, offset, size, expected = threshold / unit, offset / unit, size / unit, left / unit
    since, change, collapsed = offset, size, threshold / 1000
    allowed = length = 0.0
    while threshold > collapsed:
        exact = expected <= max(ROUGH * change, goal * size * reported / 2)
        gradient, resid = origin.gradient(since, threshold, exact)
        if exact:
            since, change = np.zeros(rows.p), 0.0
        gap, left = implied(resid, threshold) - threshold, linalg.norm(gradient)
        close = left <= goal * size and abs(gap) <= 3e-12 * threshold
        if close and (exact or (not reported and ROUGH * change <= GOAL * size)):
            return _solution(threshold * unit, theta + offset * unit, resid * unit, left * unit)
        before, length = length, math.hypot(left, gap * root * share)
        if not length <= (allowed := SLOWEST * allowed or 30 * length):
            break
        rate = min(length / before, SLOWEST) if before else math.sqrt(rows.p / rows.n / share)
        # The threshold is one more unknown, in the units of theta.
        step = steps.next(np.append(gradient / share, gap * root)[None])[0]
        offset, since, threshold = (
            offset + step[:-1],
            since + step[:-1],
            threshold + step[-1] / root,
        )
        change, expected = max(change, linalg.norm(since) * share), 0.0 if close else length * rate
    return None


def _solution(threshold: float, theta: Array, resid: Array, left: float) -> Solution | None:
    psi = resid.clip(-threshold, threshold)
    fit = Solution(float(threshold), theta, resid, psi, linalg.dot(psi, psi), True)
    return fit if left <= TOLERANCE * math.sqrt(fit.psi_squares) else None
