"""Coordinates in which a ridge penalty and the design's Gram matrix add up to the identity."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import Array, Basis, linalg
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows, Settled
from robustm._core.score import Score


@dataclass(frozen=True)
class RidgeBasis(Basis):
    """Here `factor` takes theta to the coefficients. No column is aliased, however many."""

    def coefficients(self, theta: Array) -> Array:
        return self.factor @ theta

    def transform(self) -> Array:
        return self.factor

    def coordinates(self, X: Array) -> Array:
        return linalg.product(X, self.factor)

    def rounding(self, theta: Array, n: int) -> float:
        return 100 * float(np.finfo(float).eps) * linalg.norm(theta) / n**0.5


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition of a design, after a free constant if it has one."""

    rows: DenseRows  # the left vectors
    squares: Array  # of the singular values; 1 for the constant
    penalised: Array  # 0 for the constant, and else 1
    to_coefficients: Array  # the right vectors, in the columns' own units
    intercept: int | None

    @classmethod
    def of(
        cls, rows: DenseRows, roots: Array, intercept: int | None, standardise: bool = True
    ) -> Self:
        """`rows` holds the design before, and the response after, weighting by `roots`."""
        X, both = rows.q, rows.rooted(roots)
        total = linalg.dot(both, both)
        means = np.zeros(X.shape[1]) if intercept is None else both**2 @ X / total
        work = (X - means) * both[:, None]
        sizes = np.sqrt(linalg.row_squares(work.T) / total)
        varies = sizes > 1e-12 * np.abs(means)
        scales = varies / np.where(varies & standardise, sizes, 1.0)
        work *= scales
        left, values, right = svd(work, full_matrices=False, overwrite_a=True, check_finite=False)
        kept = values > 1e-11 * values[0]
        left, squares, right = left[:, kept], values[kept] ** 2, right[kept].T * scales[:, None]
        penalised = np.ones(len(squares))
        if intercept is not None:
            right[intercept] = -(means @ right) / X[0, intercept]
            constant = (np.arange(len(right)) == intercept) / (X[0, intercept] * total**0.5)
            left, right = np.column_stack([both / total**0.5, left]), np.c_[constant, right]
            squares, penalised = np.r_[1.0, squares], np.r_[0.0, penalised]
        left = np.ascontiguousarray(left / rows.rooted(np.ones(rows.n))[:, None])
        return cls(replace(rows, q=left), squares, penalised, right, intercept)

    def lengths(self, strength: float) -> Array:
        """Return what takes the coefficients of the right vectors to theta."""
        return np.sqrt(self.squares + strength * self.penalised)

    def at(self, strength: float, score: Score) -> Objective:
        lengths = self.lengths(strength)
        rows = replace(self.rows, q=self.rows.q * (np.sqrt(self.squares) / lengths))
        return Objective(rows, score, Settled.of_ridge(strength * self.penalised / lengths**2))

    def basis(self, strength: float) -> RidgeBasis:
        k, factor = len(self.to_coefficients), self.to_coefficients / self.lengths(strength)
        no_aliases = np.empty((0, 0))
        return RidgeBasis(np.arange(k), np.zeros(k), self.intercept, factor, no_aliases, np.ones(k))
