"""What each row does to the fit: leverage, leave-one-out residuals and influence."""

from collections.abc import Sequence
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


def influence(fit: Residuals, roots: Sequence[Any] = ()) -> Influence:
    """Take one Newton step away from each row. `roots` are needed if these are not all rows."""
    step = _Step(fit, roots)
    return Influence(fit.hat, step.v_diagonal, fit.resid + step.pull * step.h)


def cooks_distance(fit: Residuals, roots: Sequence[Any], variance: float) -> Array:
    """This leaves out absorbed effects, so that it is the distance of the slopes."""
    step = _Step(fit, roots)
    reach = _reach(fit, roots[0])
    reach = np.where(step.flat, _reach(fit, roots[1]), reach) if step.flat.any() else reach
    scale = fit.rows.q.shape[1] * variance if variance > 0 else np.nan
    return step.pull**2 * reach * fit.rows.together / scale


class _Step:
    def __init__(self, fit: Residuals, roots: Sequence[Any]) -> None:
        root = roots[0] if roots else fit.rows.inverse(fit.slopes)
        self.h = fit.rows.leverage(root)
        room, alone = 1 - fit.slopes * self.h, 1 - fit.hat < ALONE
        self.v_diagonal = fit.slopes * np.maximum(room, 0.0)
        # Without the only inlier of a level the Hessian is singular, though other rows remain.
        # In a level with no inlier it is singular already. The weights psi / r serve for both.
        self.flat = ((room < ALONE) | _unfelt(fit, root)) & ~alone
        if self.flat.any():
            other = fit.rows.leverage(roots[1] if roots else fit.rows.inverse(fit.weights))
            self.h = np.where(self.flat, other, self.h)
            room = np.where(self.flat, 1 - fit.weights * other, room)
        self.pull = fit.psi / np.where(alone | (room <= 0), np.nan, room)


def _unfelt(fit: Residuals, root: Any) -> Mask:
    """Mark the rows that can move in a direction along which the Hessian has no curvature."""
    if isinstance(root, Normal):
        return np.diff(root.free_moves()[1].indptr) > 0
    lengths = np.sqrt(linalg.row_squares(root.T))
    if lengths.all():
        return np.zeros(fit.rows.n, dtype=bool)
    return fit.hat - fit.rows.leverage(root[:, lengths > 0] / lengths[lengths > 0]) > ALONE


def _reach(fit: Residuals, root: Any) -> Array:
    """Return ``|A q_i|^2``, where A is ``root @ root.T``."""
    if isinstance(root, Normal):
        return linalg.row_squares(root.pulls(fit.rows.q)) * fit.rows.together
    return fit.rows.leverage(linalg.product(root, root.T))
