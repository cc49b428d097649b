"""Dense rows that keep the design X and its factor R, and form Q = X / R only when asked.

Forming Q costs as much as the Gram matrix, and products with Q can do without it. They lose
digits with the condition number, so this is only for designs where that is small.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from robustm._core.algebra import Array, Basis, Indices, Mask, Single, linalg, row_blocks
from robustm._core.algebra.basis import Factored
from robustm._core.rows.dense.rows import DenseRows

_LEAST_CELLS = 100_000  # with fewer, or in a narrow design, forming Q costs no more than it saves
_BY_FAR = 2e-5  # of the largest diagonal entry: more than single precision could make of 0
_MOST_INFLATION = 1e3  # of a variance; a Gram matrix then shows its null space to 1e-13
_SINGLE_RANGE = 1e15  # of the columns' lengths, within which they need no scaling
_ROUGH_BELOW = 0.5  # a hat value, above which 1 - hat needs all digits


def suits(design: Factored) -> bool:
    n, p = design.columns.shape
    small = p < linalg.NARROW or n * p < _LEAST_CELLS
    if design.formed or small or n < p + 2500:  # Newton's method wants Q
        return False
    inverse, lengths = design.basis.inverse, _lengths(design.basis)
    vector = np.cos(np.arange(p))
    for _ in range(6):  # the power method, on the inverse of the columns' correlations
        half = blas.dtrmv(inverse, lengths * vector / linalg.norm(vector), trans=1)
        vector = lengths * blas.dtrmv(inverse, half)
    return linalg.norm(vector) < _MOST_INFLATION


def _lengths(basis: Basis) -> Array:
    return np.sqrt(linalg.row_squares(basis.factor.T))


@dataclass(frozen=True)
class FactoredRows(DenseRows):
    """`_q` holds X, centred and weighted."""

    basis: Basis = field(kw_only=True)
    _BY_ROW = (*DenseRows._BY_ROW, "_rough_leverage", "_formed")

    def to_stored(self, thetas: Array) -> Array:
        return self._times_inverse(thetas, transposed=True)

    def from_stored(self, sums: Array) -> Array:
        return self._times_inverse(sums)

    def _times_inverse(self, rows: Array, transposed: bool = False) -> Array:
        if rows.ndim == 1 or len(rows) == 1:
            found = blas.dtrmv(self.basis.inverse, rows.ravel(), trans=not transposed)
            return found.reshape(rows.shape)
        return (
            blas.dtrmm(1.0, self.basis.inverse, rows.T, trans_a=not transposed).T
            if len(rows)
            else rows
        )

    def fitted(self, theta: Array) -> Array:
        return super().fitted(self.to_stored(theta))

    def project(self, vector: Array) -> Array:
        return self.from_stored(super().project(vector))

    def times(self, matrix: Array) -> Array:
        return super().times(self.to_stored(matrix.T).T)

    def inner(self, matrix: Array) -> Array:
        return self.from_stored(super().inner(matrix).T).T

    def gram(self, weights: Array) -> Array:
        half = self.from_stored(linalg.symmetric(super().gram(weights)))
        return np.tril(self.from_stored(half.T)).T

    def squares(self, root: Array) -> Array:
        return super().squares(self.to_stored(root.T).T)

    def rough_leverage(self) -> Array:
        return self._rough_leverage

    @cached_property
    def _rough_leverage(self) -> Array:
        hat = linalg.row_squares(self.single).astype(float)
        high = np.flatnonzero(hat > _ROUGH_BELOW)
        hat[high] = linalg.row_squares(self.columns_at(high))
        return hat

    def rough_normal(self, inside: Mask) -> "RoughNormal | None":
        factor = self._single_factor(inside.nonzero()[0])
        return None if factor is None else RoughNormal(factor)

    def rough_columns(self) -> np.ndarray:
        return self.single

    def _single_factor(self, some: Indices) -> Any:
        gram = np.zeros((self.p, self.p), np.float32, "F")
        for block in row_blocks(len(some), self.p // 4):
            gram = blas.ssyrk(1.0, self.single.take(some[block], 0).T, 1.0, gram, overwrite_c=1)
        return linalg.regular_factor(gram, max(_BY_FAR * gram.diagonal().max(), 1e-9))

    def _factor_of(self, some: Indices) -> Array | None:
        return super()._factor_of(some) if (found := self._single_factor(some)) is None else found

    @cached_property
    def single(self) -> Single:
        units = _lengths(self.basis)
        moderate = units.min() > 1 / _SINGLE_RANGE and units.max() < _SINGLE_RANGE
        inverse = self.basis.inverse if moderate else self.basis.inverse * units[:, None]
        inverse, q = inverse.astype(np.float32, order="F"), np.empty(self._q.shape, np.float32)
        for block in row_blocks(self.n, self.p // 8, 4096):
            q[block] = self._q[block] if moderate else self._q[block] / units
            blas.strmm(1.0, inverse, q[block].T, trans_a=1, overwrite_b=1)
        return q

    def columns_at(self, which: slice | Indices | Mask) -> Array:
        return self._formed[which] if "_formed" in vars(self) else self.from_stored(self._q[which])

    def columns(self) -> Array:
        return self._formed

    @cached_property
    def _formed(self) -> Array:
        return self.from_stored(self._q)

    def design_at(self, which: slice | Indices, factor: Array) -> Array:
        if factor is not self.basis.factor:
            return super().design_at(which, factor)
        return self._q[which]

    def with_columns(self, columns: Array) -> Any:
        return DenseRows(columns, self.y, self.counts, self.sampled)

    def rebased(self) -> tuple[DenseRows, Basis]:
        return self.with_columns(self.columns()).rebased()


class RoughNormal(NamedTuple):
    factor: Single

    @property
    def rank(self) -> int:
        return len(self.factor)

    def solve(self, gradient: Array) -> Array:
        size = linalg.norm(gradient) or 1.0
        return lapack.spotrs(self.factor, gradient / size)[0].astype(float) * size

    def leverage(self, rows: DenseRows) -> Array:
        root, blocks = lapack.strtri(self.factor)[0], row_blocks(rows.n, rows.p // 4)
        images = (blas.strmm(1.0, root, rows.single[b].T, trans_a=1).T for b in blocks)
        return np.concatenate([*map(linalg.row_squares, images)], dtype=float)
