"""The Hessian Q'DQ, kept ready to solve with as the residuals move."""

import numpy as np
from scipy.linalg import blas, lapack

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.interface import Quadratic
from robustm.losses import Loss
from robustm.losses._scaled import slope_at

_SMALL = 96  # below this many columns, factoring anew is cheaper than being clever
_SINGULAR = 1e-10
_SAFE_TO_UPDATE = 1e7  # a larger entry in the inverse would let rounding build up


class InlierHessian:
    """Huber's Hessian: the Gram matrix of the rows inside the threshold.

    Only rows that change side are touched. With many columns the inverse is updated by
    Woodbury's identity, at p^2 a row; otherwise the Gram matrix is, and is factored anew.
    """

    def __init__(self, rows: DenseRows, quadratic: Quadratic | None) -> None:
        self._rows, self._quadratic = rows, quadratic
        self._inside = np.ones(rows.n, dtype=bool)
        self._gram = np.eye(rows.p, order="F")
        self._gram_inside = self._inside  # the Gram matrix lags while the inverse is updated
        self.inverse: Array | None = np.eye(rows.p, order="F") if rows.p >= _SMALL else None
        self._factor: Array | None = np.eye(rows.p, order="F") if rows.p < _SMALL else None
        self._summed = False  # the identity is Q'Q only as far as Q is orthonormal
        if quadratic is not None:
            self._inside = ~self._inside
            self._sum_anew()
            self._refactor()

    @property
    def singular(self) -> bool:
        return self._factor is None and self.inverse is None

    def follow(self, resid: Array, threshold: float, stalled: bool = False) -> None:
        """Move to these residuals. A stall with no row changing side means drift."""
        if not self.move_to(np.abs(resid) <= threshold) and stalled and not self.singular:
            self._sum_anew()
            self._refactor()

    def move_to(self, inside: Mask) -> bool:
        """Make `inside` the inliers; tell whether any row changed side."""
        changed = (inside != self._inside).nonzero()[0]
        if not len(changed):
            return False
        self._inside, self._factor = inside, None
        if self.inverse is not None and 2 * len(changed) <= self._rows.p:
            entering = inside[changed]
            # Rows enter before others leave, so that the matrix stays definite in between.
            if self._woodbury(changed[entering], 1.0) and self._woodbury(changed[~entering], -1.0):
                return True
        self._refactor()
        return True

    def solve(self, gradient: Array, damping: float) -> Array:
        if self.inverse is not None:
            return linalg.symmetric_times(self.inverse, gradient)
        if self._factor is not None:
            return linalg.cholesky_solve(self._factor, gradient)
        return linalg.cholesky_solve(linalg.damped_cholesky(self._gram, damping), gradient)

    def rank(self, inside: Mask) -> int:
        return self._rows.p - self._null_space(inside).shape[1]

    def free_moves(self, inside: Mask) -> tuple[Array, Array] | None:
        free = self._null_space(inside)
        if not free.shape[1]:
            return None
        moves = self._rows.times(free) * ~inside[:, None]
        if linalg.row_squares(self._rows.rooted(moves)).sum() < free.shape[1] - 1e-6:
            return None  # some of the rows that move are among those that the quadratic sums up
        return free, moves

    def _null_space(self, inside: Mask) -> Array:
        self.move_to(inside)
        return linalg.null_space(self._gram) if self.singular else np.empty((self._rows.p, 0))

    def _woodbury(self, positions: Indices, sign: float) -> bool:
        if not len(positions):
            return True
        moved = self._rows.take(positions).T
        image = blas.dsymm(1.0, self.inverse, moved)
        factor = linalg.cholesky(blas.dgemm(sign, moved, image, trans_a=1), ridge=1.0)
        if factor is None:
            return False
        half = blas.dtrsm(1.0, factor, image, side=1, overwrite_b=1)
        self.inverse = blas.dsyrk(-sign, half, beta=1.0, c=self.inverse, overwrite_c=1)
        return bool(self.inverse.diagonal().max() < _SAFE_TO_UPDATE)

    def _refactor(self) -> None:
        changed = (self._inside != self._gram_inside).nonzero()[0]
        entering = self._inside[changed]
        self._gram = self._rows.add_gram(self._gram, changed[entering])
        self._gram = self._rows.add_gram(self._gram, changed[~entering], -1.0)
        self._gram_inside = self._inside
        self.inverse, self._factor = None, linalg.cholesky(self._gram)
        smallest = 0.0 if self._factor is None else linalg.smallest_eigenvalue(self._factor)
        if smallest < 100 * _SINGULAR and not self._summed:
            self._sum_anew()
            self._refactor()
        elif smallest < _SINGULAR:
            self._factor = None
        elif self._rows.p >= _SMALL and smallest * _SAFE_TO_UPDATE > 1:
            self.inverse, self._factor = lapack.dpotri(self._factor, overwrite_c=1)[0], None

    def _sum_anew(self) -> None:
        start = linalg.zeros_square(self._rows.p)
        if self._quadratic is not None:
            start += self._quadratic.gram
        self._gram = self._rows.add_gram(start, self._inside.nonzero()[0])
        self._gram_inside, self._summed = self._inside, True


class SmoothHessian:
    """The Hessian of a smooth loss. With many columns, an old one serves until steps stall."""

    def __init__(self, rows: DenseRows, loss: Loss, quadratic: Quadratic | None) -> None:
        # Without Q, each Gram matrix costs 3 p^3 more, which counts unless the rows are many.
        self._rows = rows.with_columns(rows.columns()) if rows.n < 20 * rows.p else rows
        self._loss, self._quadratic = loss, quadratic
        self._gram = np.empty((0, 0))  # until `follow`
        self._factor: Array | None = None

    @property
    def singular(self) -> bool:
        return self._factor is None

    def follow(self, resid: Array, threshold: float, stalled: bool = False) -> None:
        if stalled or self.singular or self._rows.p < _SMALL:
            self._rebuild(slope_at(self._loss, resid, threshold))

    def _rebuild(self, slopes: Array) -> None:
        self._gram = self._rows.gram(slopes)
        if self._quadratic is not None:
            self._gram += self._quadratic.gram
        self._factor = linalg.cholesky(self._gram)
        if self._factor is not None and linalg.smallest_eigenvalue(self._factor) < 1e-13:
            self._factor = None

    def leverage(self, slopes: Array) -> Array:
        self._rebuild(slopes)
        return self._rows.squares(linalg.inverse_root(self._gram, self._factor))

    def solve(self, gradient: Array, damping: float) -> Array:
        if self._factor is not None:
            return linalg.cholesky_solve(self._factor, gradient)
        return linalg.cholesky_solve(linalg.damped_cholesky(self._gram, damping), gradient)
