"""The fits of a block of responses at given thresholds, with their variances."""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._estimators.many.batched.frame import Frame, dots
from robustm._estimators.many.batched.newton import UNIT, centred, minimised


class BlockFit(NamedTuple):
    theta: Array
    resid: Array
    variance: Array
    df: Array
    converged: Mask
    clipped: Array  # the share of the rows


def fit_block(
    frame: Frame, y: Array, seen: Mask, start: Array, thresholds: Array, rank: Array
) -> BlockFit:
    """The variance is R_hat (n - p) / p, as for a single fit, and its df are tr(V)."""
    theta, resid = start.copy(), np.empty_like(y)
    counts, plain = seen.sum(axis=1), np.isinf(thresholds)
    trace, squares = counts - rank, np.zeros(len(y))
    converged, clipped = np.ones(len(y), dtype=bool), np.zeros(len(y))
    if plain.any():
        theta[plain] = frame.least_squares(y[plain], seen[plain])
        resid[plain] = own = frame.resid(y[plain], theta[plain], seen[plain])
        squares[plain] = dots(own, own)
    if not plain.all():
        at = np.flatnonzero(~plain) if plain.any() else slice(None)
        seen, t = seen[at], thresholds[at, None]
        u, change, converged[at] = minimised(frame, frame.resid(y[at], theta[at], seen) / t, seen)
        u, to_centre = centred(frame, u, seen)
        theta[at] += t * (change + to_centre)
        psi, inside = UNIT.psi(u), UNIT.inside(u) & seen
        resid[at], squares[at], inliers = u * t, dots(psi, psi) * t[:, 0] ** 2, inside.sum(axis=1)
        trace[at], clipped[at] = inliers - frame.ranks(inside), 1 - inliers / counts[at]
    variance = squares * (counts - rank) / np.maximum(trace, 0.5) ** 2
    return BlockFit(theta, resid, variance, trace, converged, clipped)
