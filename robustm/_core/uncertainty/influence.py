"""What each row does to the fit: leverage, leave-one-out residuals and influence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustm._core.algebra import counted, linalg
from robustm._core.algebra.absorbed_rows import Normal
from robustm._core.algebra.linalg import Array, Mask
from robustm._core.estimate import Estimate, Residuals
from robustm._core.thresholds.classical import mad_scale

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

    def outlying_size(self, least: float, counts: Array | None) -> float:
        """Return the studentised size that marks an outlier; up to `least` is rounding error."""
        known = ~np.isnan(self.loo_resid)
        return max(
            OUTLYING * mad_scale(self.studentised[known], counted.among(counts, known)), least
        )


def hessian_roots(fit: Estimate) -> list[Any]:
    """Return what `Rows.leverage` needs of the Gram matrices under psi' and under psi / r."""
    if fit.effects is not None or fit.penalty:
        return [fit.held.rows.inverse(x) for x in (fit.held.slopes, fit.held.weights)]
    grams = fit.residuals.total(lambda b: np.array([b.rows.gram(b.slopes), b.rows.gram(b.weights)]))
    return [linalg.inverse_root(gram) for gram in grams]


def influence(fit: Residuals, roots: list[Any], variance: float) -> Influence:
    """Take one Newton step away from each row; `variance` scales Cook's distance."""
    hat = fit.hat
    h, reach = _leverages(fit, roots[0])
    room = 1 - fit.slopes * h
    v_diagonal = fit.slopes * np.maximum(room, 0.0)
    # Without the only inlier of a level the Hessian is singular, though other rows remain.
    # In a level with no inlier it is singular already. The weights psi / r serve for both.
    flat = ((room < ALONE) | _unfelt(fit, roots[0])) & (1 - hat >= ALONE)
    if flat.any():
        weights = fit.weights
        other_h, other_reach = _leverages(fit, roots[1])
        h, reach = np.where(flat, other_h, h), np.where(flat, other_reach, reach)
        room = np.where(flat, 1 - weights * other_h, room)
    pull = fit.psi / np.where((1 - hat < ALONE) | (room <= 0), np.nan, room)
    cooks = (
        pull**2 * reach * fit.rows.together / (fit.rows.q.shape[1] * variance)
        if variance > 0
        else pull * np.nan
    )
    return Influence(hat, v_diagonal, fit.resid + pull * h, cooks)


def _unfelt(fit: Residuals, root: Any) -> Mask:
    """Mark the rows that can move in a direction along which the Hessian has no curvature."""
    if isinstance(root, Normal):
        return np.diff(root.free_moves()[1].indptr) > 0
    lengths = np.sqrt(linalg.row_squares(root.T))
    if lengths.all():
        return np.zeros(fit.rows.n, dtype=bool)
    return fit.hat - fit.rows.leverage(root[:, lengths > 0] / lengths[lengths > 0]) > ALONE


def _leverages(fit: Residuals, root: Any) -> tuple[Array, Array]:
    """Return ``q_i' A q_i`` and ``|A q_i|^2``, where A is ``root @ root.T``.

    The second leaves out absorbed effects, so that Cook's distance is that of the slopes.
    """
    if isinstance(root, Normal):
        return fit.rows.leverage(root), linalg.row_squares(
            root.pulls(fit.rows.q)
        ) * fit.rows.together
    return fit.rows.leverage(root), fit.rows.leverage(linalg.product(root, root.T))
