"""The centred columns on which a test of constant variance regresses the residuals' sizes."""

import math
from typing import Any

import numpy as np
from scipy.linalg import blas, qr

from robustm._core.algebra import Array, Basis, Mask, Probes, linalg
from robustm._core.rows.interface import Rows

# Below this inflation of its variance, a coefficient's weights say no more than its column does.
_MANY, _ALL_BUT_ORTHOGONAL = 100, 1.25


class DenseVarianceRegressors:
    """The design's columns, and then the indicators of its factors' levels."""

    used: Mask  # the columns that mean the same under any order of levels
    as_terms: Mask  # those that the design would have if it were all dense
    coefficients: Mask  # like `used`, for the first few columns' coefficients
    signal: float  # the sum of squares of the centred fitted values
    squares: Array  # of each column

    def __init__(self, basis: Basis, probes: Probes, theta: Array) -> None:
        self._basis, self._levels, kept = basis, probes.levels_in(basis), basis.kept.tolist()
        self.used = np.r_[probes.columns[kept], np.ones(self._levels.shape[1], dtype=bool)]
        self.as_terms = np.arange(len(self.used)) < len(kept)
        self.coefficients = probes.coefficients[kept]
        if basis.intercept in kept:  # a fit of format 1 could have it aliased
            constant = basis.factor[:, kept.index(basis.intercept)]
            theta = theta - constant * (constant @ theta) / (constant @ constant)
        self._theta, self.signal = theta, linalg.dot(theta, theta)
        own, errors = linalg.row_squares(basis.factor.T), np.sqrt(linalg.row_squares(basis.inverse))
        self.squares = np.append(own, np.ones(self._levels.shape[1]))
        if len(kept) >= _MANY and (errors**2 * own).max() < _ALL_BUT_ORTHOGONAL:
            self.coefficients = self.coefficients[:0]
        # Columns of length 1, in single precision: ample for a test, at half the work.
        some = slice(len(self.coefficients))
        self._upper = (basis.inverse[some] / errors[some, None]).astype(np.float32, order="F")

    def fitted(self, rows: Rows) -> Array:
        size = math.sqrt(self.signal) or 1.0  # or single precision could overflow
        return size * linalg.add_times(1.0, rows.rough_columns(), self._theta / size).astype(float)

    def images(self, rows: Any, presence: Array | None) -> tuple[Array, Array]:
        """Return the dense columns, and the coefficients' least-squares weights."""
        columns = rows.design_at(slice(None), self._basis.factor)
        if self._levels.size:
            columns = np.hstack([columns, rows.times(self._levels)])
        weights = np.empty((rows.n, 0))
        if self._upper.size and rows.p < linalg.NARROW:
            weights = blas.strmm(1.0, self._upper, rows.single, side=1, trans_a=1)
        elif self._upper.size:
            weights = blas.strmm(1.0, self._upper, rows.single.T).T
        if presence is None:
            return columns, weights
        return columns * presence[:, None], weights * presence[:, None]

    def of_levels(self, sizes: Array) -> Array:
        """Return for the other columns, d, the sums of |d|, d^2, |d| u and d^4."""
        return np.empty((4, 0))

    def along(self, rows: Rows, sizes: Array, presence: Array | None) -> Array:
        """Return sums of 1 and of u, such that `explained` can take a mixture of them."""
        q, sizes = (
            rows.rough_columns(),
            rows.counted(sizes if presence is None else sizes * presence),
        )
        return np.array([linalg.add_times(1.0, q.T, x) for x in sizes], float)

    def explained(self, along: Array, which: Mask) -> tuple[float, int]:
        """Return the sum of squares that some columns explain, and their df."""
        if (which != self.used).any():
            along = _span(np.hstack([self._basis.factor, self._levels])[:, which]).T @ along
        return linalg.dot(along, along), len(along) - (self._basis.intercept is not None)


def _span(columns: Array) -> Array:
    if not columns.size:
        return columns
    q, r, _ = qr(columns / np.sqrt(linalg.row_squares(columns.T)), mode="economic", pivoting=True)
    return q[:, np.abs(r.diagonal()) > 1e-9]
