"""What each row does to the fit: leverage, leave-one-out residuals and influence."""

from dataclasses import dataclass

import numpy as np

from robustm._core import linalg
from robustm._core.classical import mad_scale
from robustm._core.estimate import Estimate
from robustm._core.linalg import Array, Mask
from robustm.losses._scaled import weight_of

ALONE = 1e-8  # with 1 - leverage below this, a row determines some coefficient by itself
OUTLYING = 3.0  # robust standard deviations


@dataclass(frozen=True)
class Influence:
    leverage: Array  # the hat values of the design
    v_diagonal: Array  # each row's part of tr(V)
    loo_resid: Array  # NaN where the other rows cannot predict this one
    cooks_distance: Array

    @property
    def studentised(self) -> Array:
        """Residuals with about equal spread; for least squares, ``r / sqrt(1 - h)``."""
        return self.loo_resid * np.sqrt(np.maximum(1 - self.leverage, 0.0))

    def outliers(self, least: float) -> Mask:
        """Mark the rows far from the fit; residuals up to `least` are rounding error."""
        sizes = np.abs(self.studentised)
        return sizes > max(OUTLYING * mad_scale(sizes[~np.isnan(sizes)]), least)


def hat_values(fit: Estimate) -> Array:
    return np.minimum(fit.rows.leverage(), 1.0)


def robustness_weights(fit: Estimate) -> Array:
    return weight_of(fit.psi, fit.resid)


def influence(fit: Estimate, variance: float) -> Influence:
    """Take one Newton step away from each row; `variance` scales Cook's distance."""
    hat = hat_values(fit)
    h, reach = _leverages(fit, fit.slopes)
    room = 1 - fit.slopes * h
    v_diagonal = fit.slopes * np.maximum(room, 0.0)
    # Without the only inlier of a level the Hessian is singular, though other rows remain.
    last_inlier = (room < ALONE) & (1 - hat >= ALONE)
    if last_inlier.any():
        weights = robustness_weights(fit)
        other_h, other_reach = _leverages(fit, weights)
        h, reach = np.where(last_inlier, other_h, h), np.where(last_inlier, other_reach, reach)
        room = np.where(last_inlier, 1 - weights * other_h, room)
    pull = fit.psi / np.where((1 - hat < ALONE) | (room <= 0), np.nan, room)
    cooks = pull**2 * reach / (fit.rows.p * variance) if variance > 0 else pull * np.nan
    return Influence(hat, v_diagonal, fit.resid + pull * h, cooks)


def steady_slopes(fit: Estimate) -> Array:
    """Return each row's curvature for the sandwich's bread: all 1 for least squares.

    psi' overstates it, as the fit pulls p rows inside the threshold whatever the noise.
    ``V_ii / (1 - hat)`` discounts those, but is 0 throughout a level with one inlier. So a
    row is drawn towards the same quantity under the weights psi / r, which never vanish, by
    half its leverage: little in a large level, much in a small one.
    """
    room = 1 - hat_values(fit)
    weights = robustness_weights(fit)
    by_slope = fit.slopes * (1 - fit.slopes * weighted_leverage(fit, fit.slopes))
    h = weighted_leverage(fit, weights)
    by_weight = weights * (1 - weights * h)
    blend = by_slope + np.minimum(h / 2, 1.0) * (by_weight - by_slope)
    return np.where(room < ALONE, 1.0, np.maximum(blend, 0.0) / np.maximum(room, ALONE))


def weighted_leverage(fit: Estimate, weights: Array) -> Array:
    """Return ``q_i' (Q' diag(weights) Q)^-1 q_i``."""
    return fit.rows.leverage(linalg.inverse_root(fit.rows.gram(weights)))


def _leverages(fit: Estimate, weights: Array) -> tuple[Array, Array]:
    """Return ``q_i' A q_i`` and ``|A q_i|^2``, where A inverts the weighted Gram matrix."""
    root = linalg.inverse_root(fit.rows.gram(weights))
    return fit.rows.leverage(root), fit.rows.leverage(linalg.product(root, root.T))
