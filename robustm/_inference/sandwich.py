"""The bread and the meat of sandwich covariances, corrected for leverage."""

from functools import partial

import numpy as np

from robustm._core.algebra import ALONE, Array, linalg
from robustm._core.linearisation import Linearisation, Residuals, pooled_variance
from robustm._core.thresholds.traces import v_diagonal
from robustm._inference.influence import Normals

_LEAST_CURVATURE = 0.1  # of X'WX: negative psi' in a few rows can cancel all the rest


def around(
    fit: Linearisation, meat: Array, hessian: Array | None = None
) -> tuple[float, Array | None]:
    """Return the multiple and the root of the sandwich with this meat."""
    if fit.trace <= 0:
        return np.inf, None
    if hessian is None:
        hessian = fit.residuals.total(partial(_steady_hessian, Normals.of(fit)))
    return 1.0, linalg.sandwich_root(hessian, with_rejected(fit, meat), floor(fit))


def floor(fit: Linearisation) -> float:
    return linalg.NULL_EIGENVALUE if fit.convex else _LEAST_CURVATURE


def with_rejected(fit: Linearisation, meat: Array) -> Array:
    """A dense level whose rows are all rejected has no scores, yet is not certain."""
    if fit.convex or len(meat) != fit.p:
        return meat
    return meat + stand_in_variance(fit) * (
        np.eye(fit.p) - fit.held.rows.dense.gram(fit.held.weights)
    )


def _steady_hessian(normals: Normals, block: Residuals) -> Array:
    return block.rows.dense.gram(curvatures(normals, block))


def curvatures(normals: Normals, block: Residuals) -> Array:
    return blended(block, block.hat, *normals.leverages(block))


def blended(block: Residuals, hat: Array, under_slopes: Array, h: Array) -> Array:
    """Return each row's curvature, which is 1 for least squares, from its three leverages.

    psi' overstates it, as the fit pulls p rows inside the threshold whatever the noise.
    ``V_ii / (1 - hat)`` discounts those, but is 0 throughout a level with one inlier. So a
    row is drawn towards the same quantity under the weights psi / r, which do not vanish, by
    half its leverage: little in a large level, much in a small one.
    """
    room, by_slope = 1 - hat, v_diagonal(block.slopes, under_slopes)
    by_weight = v_diagonal(block.weights, h)
    blend = by_slope + np.minimum(h / 2, 1.0) * (by_weight - by_slope)
    steady = np.where(room < ALONE, 1.0, blend / np.maximum(room, ALONE))
    steady, effects = np.maximum(steady, np.minimum(block.slopes, 0.0)), block.rows.effects
    return effects.floored(steady, _LEAST_CURVATURE) if effects else steady


def stand_in_variance(fit: Linearisation) -> float:
    """Return the variance for what one row or cluster determines alone, and so cannot show."""
    return pooled_variance(fit) if fit.trace > 0 else 0.0


def by_rows(fit: Linearisation) -> tuple[float, Array | None]:
    """Return the multiple and the root of HC3.

    The few scores of a small level may all vanish by chance. Where psi has one size whatever the
    spread, as for a quantile, its usual square bounds them from below.
    """
    usual = 0.0 if fit.shows_spread or fit.factors else fit.point.psi_squares / fit.n
    work = partial(_row_sums, Normals.of(fit), stand_in_variance(fit), usual)
    return around(fit, *fit.residuals.total(work))


def _row_sums(normals: Normals, stand_in: float, usual: float, block: Residuals) -> Array:
    room, bends = 1 - block.hat, curvatures(normals, block)
    # In full for two rows, and next to nothing from six, whose range is a 95% interval.
    least = usual * np.clip(3 * block.hat - 0.5, 1e-10, 1.0) * room
    squares = np.maximum(block.psi**2, least) / np.maximum(room, ALONE) ** 2
    squares = np.where(room < ALONE, stand_in, squares)
    rows = block.rows.profiled(bends)
    return np.array([rows.gram(squares), rows.gram(bends)])
