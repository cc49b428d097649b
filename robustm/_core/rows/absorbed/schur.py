"""Semidefinite systems for the absorbed factors that are left once the largest is eliminated.

Both kinds scale by `diagonal`, that of the Gram matrix before the elimination, beside which a
pivot is either real or rounding error.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from robustm._core.algebra import Array

_NULL_PIVOT = 1e-11
_MOST_ITERATIONS = 5000


class DenseSchur:
    """Cholesky's method with pivots. The levels that are never pivots get 0."""

    def __init__(self, matrix: Any, diagonal: Array) -> None:
        self._scales = 1 / np.sqrt(np.where(diagonal > 1e-14, diagonal, 1.0))
        scaled = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
        scaled = scaled * self._scales * self._scales[:, None]
        factor, order, self.rank, _ = lapack.dpstrf(scaled, tol=_NULL_PIVOT)
        if scaled.diagonal().max() <= _NULL_PIVOT:  # LAPACK takes a first pivot of any size
            self.rank = 0
        self._factor, self._order = np.triu(factor)[: self.rank], order - 1
        self._triangle = np.asfortranarray(self._factor[:, : self.rank])

    def _back(self, values: Array) -> Array:
        full = np.zeros((len(self._order), *values.shape[1:]))
        if values.size:
            full[self._order[: self.rank]] = lapack.dtrtrs(self._triangle, values)[0]
        return full

    def solve(self, sums: Array, tolerance: float) -> Array:
        half = (sums.T * self._scales).T[self._order[: self.rank]]
        if half.size:
            half = lapack.dtrtrs(self._triangle, half, trans=1)[0]
        return (self._back(half).T * self._scales).T

    def inverse_root(self) -> Array:
        return self._back(np.eye(self.rank)) * self._scales[:, None]

    def null_space(self) -> sparse.csc_array:
        free = -self._back(self._factor[:, self.rank :])
        free[self._order[self.rank :], np.arange(free.shape[1])] = 1.0
        return sparse.csc_array(np.where(np.abs(free) > 1e-9, free, 0.0) * self._scales[:, None])


class SparseSchur:
    """Conjugate gradients, for all right-hand sides together, which SciPy's cannot do."""

    def __init__(self, matrix: Any, diagonal: Array) -> None:
        self._matrix = sparse.csr_array(matrix)
        own = self._matrix.diagonal()
        real = own > _NULL_PIVOT * diagonal
        self._inverse = np.divide(1, own, out=np.zeros(len(own)), where=real)[:, None]

    def solve(self, sums: Array, tolerance: float) -> Array:
        left = sums.reshape(len(sums), -1).copy()
        found, direction = np.zeros_like(left), left * self._inverse
        size = np.einsum("ij,ij->j", left, direction)
        goal, least, best = tolerance**2 * size, size.copy(), found.copy()
        for _ in range(_MOST_ITERATIONS):
            # Once only rounding error is left, which no solution can remove, the size grows again.
            moving = (size > goal) & (size < 1e8 * least)
            if not moving.any():
                break
            image = self._matrix @ direction
            bend = np.einsum("ij,ij->j", direction, image)
            length = np.divide(size, bend, out=np.zeros_like(size), where=moving & (bend > 0))
            found += direction * length
            left -= image * length
            scaled, before = left * self._inverse, size
            size = np.where(length > 0, np.einsum("ij,ij->j", left, scaled), 0.0)
            better = (length > 0) & (size < least)
            least[better], best[:, better] = size[better], found[:, better]
            direction = scaled + direction * (size / np.maximum(before, 1e-300))
        return best.reshape(sums.shape)
