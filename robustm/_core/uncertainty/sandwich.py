"""The bread and the meat of sandwich covariances, corrected for leverage."""

from functools import partial
from typing import Any

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array
from robustm._core.estimate import Estimate, Residuals, pooled_variance
from robustm._core.uncertainty.influence import ALONE, hessian_roots

_LEAST_CURVATURE = 0.1  # of X'WX: negative psi' in a few rows can cancel all the rest


def around(fit: Estimate, meat: Array, hessian: Array | None = None) -> tuple[float, Array | None]:
    """Return the multiple and the root of the sandwich with this meat."""
    if fit.trace <= 0:
        return np.inf, None
    if hessian is None:
        hessian = fit.residuals.total(partial(_steady_hessian, hessian_roots(fit)))
    if not fit.convex:  # a level whose rows are all rejected has no scores, yet is not certain
        meat = meat + stand_in_variance(fit) * (
            np.eye(fit.p) - fit.held.rows.gram(fit.held.weights)
        )
    return 1.0, root(hessian, meat, linalg.NULL_EIGENVALUE if fit.convex else _LEAST_CURVATURE)


def root(hessian: Array, meat: Array, floor: float = linalg.NULL_EIGENVALUE) -> Array:
    bread, half = linalg.cholesky(hessian), linalg.cholesky(meat)
    if bread is None or half is None or linalg.smallest_eigenvalue(bread) < max(floor, 1e-6):
        return linalg.product(linalg.inverse_power(hessian, 1.0, floor), linalg.square_root(meat))
    return np.ascontiguousarray(linalg.cholesky_solve(bread, half.T))


def _steady_hessian(roots: list[Array], block: Residuals) -> Array:
    return block.rows.gram(curvatures(roots, block))


def curvatures(roots: list[Any], block: Residuals) -> Array:
    return blended(block, block.hat, *map(block.rows.leverage, roots))


def blended(block: Residuals, hat: Array, under_slopes: Array, h: Array) -> Array:
    """Return each row's curvature, which is 1 for least squares, from its three leverages.

    psi' overstates it, as the fit pulls p rows inside the threshold whatever the noise.
    ``V_ii / (1 - hat)`` discounts those, but is 0 throughout a level with one inlier. So a
    row is drawn towards the same quantity under the weights psi / r, which do not vanish, by
    half its leverage: little in a large level, much in a small one.
    """
    room, weights = 1 - hat, block.weights
    by_slope = block.slopes * np.maximum(1 - block.slopes * under_slopes, 0.0)
    by_weight = weights * np.maximum(1 - weights * h, 0.0)
    blend = by_slope + np.minimum(h / 2, 1.0) * (by_weight - by_slope)
    steady = np.where(room < ALONE, 1.0, blend / np.maximum(room, ALONE))
    return np.maximum(steady, np.minimum(block.slopes, 0.0))


def stand_in_variance(fit: Estimate) -> float:
    """Return the variance for what one row or cluster determines alone, and so cannot show."""
    return pooled_variance(fit) if fit.trace > 0 else 0.0


def by_rows(fit: Estimate) -> tuple[float, Array | None]:
    """Return the multiple and the root of HC3."""
    work = partial(_row_sums, hessian_roots(fit), stand_in_variance(fit))
    return around(fit, *fit.residuals.total(work))


def _row_sums(roots: list[Any], stand_in: float, block: Residuals) -> Array:
    room, bends = 1 - block.hat, curvatures(roots, block)
    squares = np.where(room < ALONE, stand_in, (block.psi / np.maximum(room, ALONE)) ** 2)
    rows = block.rows.profiled(bends)
    return np.array([rows.gram(squares), rows.gram(bends)])
