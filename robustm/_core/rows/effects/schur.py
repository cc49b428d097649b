"""Semidefinite systems for the absorbed factors that are left once the largest is eliminated.

Both kinds scale by `diagonal`, that of the Gram matrix before the elimination, beside which a
pivot is either real or rounding error.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from robustm._core.algebra import Array, Mask, linalg

_NULL_PIVOT = 1e-11
_MOST_ITERATIONS = 5000
_FEW_LEVELS = 400  # which are factored sooner than iterated on
_FEW_LINKS, _WORTH_PEELING = 12, 0.08  # of a level; a share of the levels


class DenseSchur:
    """Cholesky's method with pivots. The levels that are never pivots get 0."""

    def __init__(self, matrix: Any, diagonal: Array) -> None:
        self._scales = 1 / np.sqrt(np.where(diagonal > 1e-14, diagonal, 1.0))
        scaled = (
            matrix.toarray(order="F") if sparse.issparse(matrix) else np.array(matrix, order="F")
        )
        scaled *= self._scales
        scaled *= self._scales[:, None]
        empty = scaled.diagonal().max() <= _NULL_PIVOT  # LAPACK takes a first pivot of any size
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=_NULL_PIVOT, overwrite_a=1)
        self.rank, self._order = 0 if empty else rank, order - 1
        self._triangle = factor[:, : self.rank]  # LAPACK reads only the upper part of the top rows
        self._beside = factor[: self.rank, self.rank :]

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
        root = np.zeros((len(self._order), self.rank))
        if self.rank:
            inverse = linalg.triangular_inverse(self._triangle[: self.rank])
            root[self._order[: self.rank]] = np.triu(inverse)
        root *= self._scales[:, None]
        return root

    def null_space(self) -> sparse.csc_array:
        free = -self._back(self._beside)
        free[self._order[self.rank :], np.arange(free.shape[1])] = 1.0
        return sparse.csc_array(np.where(np.abs(free) > 1e-9, free, 0.0) * self._scales[:, None])


class SparseSchur:
    """Eliminates the levels with few links, round by round, and iterates on those that are left.

    Iteration crawls along chains of loosely linked levels, which are the cheapest to eliminate.
    """

    def __init__(self, matrix: Any, diagonal: Array) -> None:
        matrix = sparse.csr_array(matrix)
        self._rounds: list[tuple[Array, sparse.csr_array, sparse.csc_array]] = []
        while len(diagonal) > _FEW_LEVELS:
            loose = _loose(matrix)
            if not loose.mean() > _WORTH_PEELING:
                break
            kept = np.flatnonzero(~loose)
            inverse = _reciprocal(matrix.diagonal(), diagonal) * loose
            # From the kept levels to all: each of the others follows those that it is linked to.
            lift = matrix[:, kept]
            lift.data *= np.repeat(-inverse, np.diff(lift.indptr))
            starts = np.r_[0, np.cumsum(~loose)]
            lift = lift + sparse.csr_array((np.ones(len(kept)), np.arange(len(kept)), starts))
            self._rounds.append((inverse, lift, lift.T))
            matrix, diagonal = matrix[kept] @ lift, diagonal[kept]
        few = self._rounds and len(diagonal) <= _FEW_LEVELS
        self._core = (DenseSchur if few else _Iterated)(matrix, diagonal)

    def solve(self, sums: Array, tolerance: float) -> Array:
        parts = []
        for inverse, _, lower in self._rounds:
            parts.append((sums.T * inverse).T)
            sums = lower @ sums
        found = self._core.solve(sums, tolerance)
        for _, lift, _ in reversed(self._rounds):
            found = lift @ found + parts.pop()
        return found


def _loose(matrix: sparse.csr_array) -> Mask:
    """Mark levels with few links, no two of which are linked. One level is always left."""
    links = np.diff(matrix.indptr)
    order = links + np.arange(len(links)) * 0.6180339887498949 % 1  # scattered, to break ties
    starts = np.repeat(np.arange(len(links)), links)
    loose = links <= _FEW_LINKS
    loose[starts[order[matrix.indices] < order[starts]]] = False
    loose[order.argmax()] = False
    return loose


def _reciprocal(pivots: Array, diagonal: Array) -> Array:
    return np.divide(1, pivots, out=np.zeros(len(pivots)), where=pivots > _NULL_PIVOT * diagonal)


class _Iterated:
    """Conjugate gradients, for all right-hand sides together, which SciPy's cannot do."""

    def __init__(self, matrix: sparse.csr_array, diagonal: Array) -> None:
        self._matrix, self._inverse = matrix, _reciprocal(matrix.diagonal(), diagonal)[:, None]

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
