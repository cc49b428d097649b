"""Newton's system when effects are absorbed.

One step length cannot suit thousands of levels whose rows keep crossing the threshold. So before
each step, every level of the largest factor moves to its own minimum. The step is then Newton's
for what is left, which is nearly smooth.
"""

from functools import cached_property
from typing import Any

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.rows.absorbed.normal import AbsorbedNormal
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.effects.gram import TIGHT
from robustm.losses import Loss, huber
from robustm.losses._scaled import psi_at, slope_at, weight_of

_LEAST_DAMPING = 1e-7
_NEGLIGIBLE = 1e-3
_LOOSE = 1e-4  # a step only steers
_FEW_LEVELS = 500


class AbsorbedHessian:
    singular = True  # as some level may well have no curvature; so the solver always damps

    def __init__(self, rows: AbsorbedRows, loss: Loss) -> None:
        self._rows, self._loss = rows, loss
        self._normal: AbsorbedNormal | None = None
        self._inside, self._damping = np.zeros(rows.n, dtype=bool), 1.0

    def follow(self, resid: Array, threshold: float, stalled: bool = False) -> None:
        """Keep the last system while it is all but exact, as it is for the final steps."""
        self._at, inside = (resid, threshold), np.abs(resid) <= threshold
        moved = np.count_nonzero(inside != self._inside) > _NEGLIGIBLE * len(resid)
        if stalled or moved or self._damping > _NEGLIGIBLE or self._loss is not huber:
            self._normal, self._inside = None, inside

    def solve(self, gradient: Array, damping: float) -> Array:
        """Damp towards the weights psi / r, whose step lowers the loss whatever the rows do."""
        if self._normal is None:
            rows, (resid, threshold) = self._rows, self._at
            slopes = slope_at(self._loss, resid, threshold)
            weights = weight_of(psi_at(self._loss, resid, threshold), resid)
            slopes += max(damping, _LEAST_DAMPING) * np.maximum(weights - slopes, 0.0)
            self._normal = AbsorbedNormal(rows.dense, rows.effects, slopes, _LOOSE)
            self._damping = damping
        return self._normal.solve(gradient, _LOOSE)

    def rank(self, inside: Mask) -> int:
        """A few rows often show that all but the largest factor's empty levels are determined."""
        rows, weights = self._rows, inside.astype(float)
        codes, size = rows.factors[rows.effects.main], max(rows.effects.sizes)
        if size > 10 * _FEW_LEVELS and rows.effects.is_exact and not rows.effects.is_sparse:
            few, which = self._of_few_levels
            own = np.count_nonzero(np.bincount(codes[which], weights[which]))
            if few.normal(weights[which]).rank - own == rows.p - size:
                return rows.p - size + int(np.count_nonzero(np.bincount(codes, weights)))
        if len(rows.factors) == 2:  # their links show the rank, with nothing to factor
            return AbsorbedNormal(rows.dense, rows.effects, weights, TIGHT).rank
        return rows.normal(weights).rank

    @cached_property
    def _of_few_levels(self) -> tuple[AbsorbedRows, Indices]:
        which = np.flatnonzero(self._rows.factors[self._rows.effects.main] < _FEW_LEVELS)
        return self._rows[which], which

    def free_moves(self, inside: Mask) -> tuple[Any, Any] | None:
        directions, moves = self._rows.normal(inside.astype(float)).free_moves()
        return (directions, moves) if moves.nnz else None

    def leverage(self, slopes: Array) -> Array:
        return self._rows.normal(slopes).leverage(self._rows)
