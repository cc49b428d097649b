"""Newton's system when effects are absorbed.

One step length cannot suit thousands of levels whose rows keep crossing the threshold. So before
each step, every level of the largest factor moves to its own minimum. The step is then Newton's
for what is left, which is nearly smooth.
"""

import numpy as np

from robustm._core.algebra.absorbed_rows import AbsorbedRows, Normal
from robustm._core.algebra.linalg import Array
from robustm.losses import Loss, huber
from robustm.losses._scaled import psi_at, slope_at, weight_of

_LEAST_DAMPING = 1e-7
_NEGLIGIBLE = 1e-3
_MOST_ROUNDS = 200


class AbsorbedHessian:
    singular = True  # as some level may well have no curvature; so the solver always damps

    def __init__(self, rows: AbsorbedRows, loss: Loss) -> None:
        self._rows, self._loss = rows, loss
        self._normal: Normal | None = None
        self._inside, self._damping = np.zeros(rows.n, dtype=bool), 1.0
        effects = rows.effects
        self._codes, self._entries = effects.codes[effects.main], effects.entries[effects.main]
        self._pulls = rows.counted(self._entries)
        part = effects.parts[effects.main]
        self._levels = slice(rows.dense.p + part.start, rows.dense.p + part.stop)
        self._one_row = 1 / np.maximum(
            np.bincount(self._codes, minlength=part.stop - part.start), 2
        )

    def follow(self, resid: Array, threshold: float, stalled: bool = False) -> None:
        """Keep the last system while it is all but exact, as it is for the final steps."""
        self._at, inside = (resid, threshold), np.abs(resid) <= threshold
        moved = np.count_nonzero(inside != self._inside) > _NEGLIGIBLE * len(resid)
        if stalled or moved or self._damping > _NEGLIGIBLE or self._loss is not huber:
            self._normal, self._inside = None, inside

    def solve(self, gradient: Array, damping: float) -> Array:
        """Damp towards the weights psi / r, whose step lowers the loss whatever the rows do."""
        if self._normal is None:
            resid, threshold = self._at
            slopes = slope_at(self._loss, resid, threshold)
            weights = weight_of(psi_at(self._loss, resid, threshold), resid)
            slopes += max(damping, _LEAST_DAMPING) * np.maximum(weights - slopes, 0.0)
            self._normal, self._damping = Normal(self._rows, slopes), damping
        return self._normal.solve(gradient, 1e-4)

    def settle(
        self, threshold: float, theta: Array, resid: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Solve each level's own problem, to a `tolerance` relative to the length of psi."""
        psi, size = psi_at(self._loss, resid, threshold), len(self._one_row)
        gradient = np.bincount(self._codes, self._pulls * psi, size)
        tolerance *= (self._rows.dot(psi, psi) / size) ** 0.5
        if not (moving := np.abs(gradient) > tolerance).any():
            return theta, resid
        levels, rows, shifts = np.arange(size), None, np.zeros(size)
        own = resid = resid.copy()
        codes, entries, pulls = self._codes, self._entries, self._pulls
        below, above = np.full((2, size), np.inf)  # how far the minimum can be
        for round_ in range(_MOST_ROUNDS):
            if 2 * np.count_nonzero(moving) < len(moving):  # go on with those levels' rows alone
                kept = np.flatnonzero(moving[codes])
                rows = kept if rows is None else rows[kept]
                codes = (moving.cumsum() - 1)[codes[kept]]
                own, entries, pulls = own[kept], entries[kept], pulls[kept]
                levels, gradient, below, above, moving = (
                    x[moving] for x in (levels, gradient, below, above, moving)
                )
            below, above = np.where(gradient > 0, 0.0, below), np.where(gradient > 0, above, 0.0)
            bends = slope_at(self._loss, own, threshold) * pulls
            bends *= entries
            least = self._one_row[levels] * 0.5**round_
            step = gradient / np.maximum(np.bincount(codes, bends, len(levels)), least)
            with np.errstate(invalid="ignore"):
                step = np.where((-below < step) & (step < above), step, (above - below) / 2)
            step[~moving] = 0.0
            own -= entries * step[codes]
            if rows is not None:
                resid[rows] = own
            shifts[levels] += step
            gradient = np.bincount(codes, pulls * psi_at(self._loss, own, threshold), len(levels))
            if not (moving := np.abs(gradient) > tolerance).any():
                break
            below, above = below + step, above - step
        theta = theta.copy()
        theta[self._levels] += shifts
        return theta, resid
