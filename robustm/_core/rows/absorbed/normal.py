"""The normal equations under some weights, with the effects eliminated first."""

from functools import cached_property

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, Mask, linalg
from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.effects import Effects
from robustm._core.rows.effects.gram import TIGHT, Gram
from robustm._core.rows.interface import Rows

_LEAST_LEFT = 0.1


class AbsorbedNormal:
    def __init__(
        self, rows: DenseRows, effects: Effects, weights: Array, tolerance: float = 0.0
    ) -> None:
        """With a `tolerance` it may solve by iteration, and then gives no exact leverages."""
        if not effects.is_exact and weights.min() < 0:
            # Iteration and probes need a semidefinite matrix, so all rows share what is negative.
            kept = np.maximum(weights, 0.0)
            weights = kept * max(rows.total(weights) / (rows.total(kept) or 1.0), _LEAST_LEFT)
        self.rows, self.effects, self.weights = rows, effects, weights
        self.gram = Gram(effects, weights, may_iterate=tolerance > 0)
        cross = effects.project_weighted(rows.columns(), weights)
        self._means = self.gram.solve(cross, tolerance or TIGHT)
        self.hessian = linalg.symmetric(rows.gram(weights)) - linalg.inner(cross, self._means)

    def solve(self, gradient: Array, tolerance: float = TIGHT) -> Array:
        k = self.rows.p
        left = gradient[:k] - linalg.transposed_times(self._means, gradient[k:])
        dense = linalg.cholesky_solve(linalg.damped_cholesky(self.hessian, 0.0), left)
        levels = self.gram.solve(gradient[k:], tolerance) - linalg.times(self._means, dense)
        return np.concatenate([dense, levels])

    @property
    def rank(self) -> int:
        return self.gram.rank + self.rows.p - linalg.null_space(self.hessian).shape[1]

    def free_moves(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Return the directions of theta that move only rows without weight, and those moves."""
        rows, free = self.rows, linalg.null_space(self.hessian)
        blocks = [[None, free], [self.gram.null_space(self.effects.plain), -self._means @ free]]
        blocks = [[x if x is None else sparse.csc_array(x) for x in row] for row in blocks]
        directions = sparse.block_array(blocks, format="csc")
        moves = sparse.csr_array(self.effects.matrix @ directions[len(free) :])
        if free.size:
            moves += sparse.csr_array(rows.columns()) @ directions[: len(free)]
        weighted = np.repeat(self.weights > 0, np.diff(moves.indptr))
        moves.data[(np.abs(moves.data) < 1e-8) | weighted] = 0
        moves.eliminate_zeros()
        used = np.unique(moves.indices)
        return directions[:, used], sparse.csr_array(moves[:, used])

    def undetermined(self, rows: Rows, hat: Array) -> Mask:
        return np.diff(self.free_moves()[1].indptr) > 0

    def shortest(self, columns: Array) -> Array:
        """Take out of these columns what the rows with weight leave undetermined."""
        from scipy.sparse.linalg import lsqr

        moves = self.free_moves()[1]
        if not moves.nnz:
            return columns
        rooted = sparse.diags_array(self.rows.rooted(np.ones(self.rows.n))) @ moves
        fits = [lsqr(rooted, x, atol=1e-13, btol=1e-13)[0] for x in self.rows.rooted(columns).T]
        return columns - moves @ np.transpose(fits)

    @property
    def within(self) -> Array:
        """The dense columns, less what the effects explain of them under these weights."""
        explained = self.effects.matrix @ self._means
        return np.subtract(self.rows.columns(), explained, out=explained)

    def leverage(self, rows: Rows) -> Array:
        return self._leverage

    @cached_property
    def _leverage(self) -> Array:
        dense = self.rows.with_columns(self.within).squares(linalg.inverse_root(self.hessian))
        return dense + self.gram.leverage() * self.rows.together

    def reach(self, rows: Rows) -> Array:
        return linalg.row_squares(self.pulls(rows.columns())) * rows.together

    def pulls(self, columns: Array, floor: float = linalg.NULL_EIGENVALUE) -> Array:
        """Return how much each row's score moves the coordinates along these columns."""
        within, effects = self.within, self.effects
        inverse = linalg.inverse_power(self.hessian, 1.0, floor)
        found = linalg.product(within, inverse @ effects.inner(within, columns))
        found += effects.matrix @ self.gram.solve(effects.project(effects.weighted(columns)))
        return found
