"""A design as a penalty sees it: standardised columns, beside some that are left free."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import Array, Basis, Indices, linalg
from robustm._core.rows import DenseRows
from robustm.exceptions import DataError


@dataclass(frozen=True)
class PenalisedBasis(Basis):
    """Here `factor` takes theta to the coefficients. No column is aliased, however many."""

    @classmethod
    def of(cls, factor: Array, intercept: int | None) -> Self:
        k = len(factor)
        return cls(np.arange(k), np.zeros(k), intercept, factor, np.empty((0, 0)), np.ones(k))

    def coefficients(self, theta: Array) -> Array:
        return self.factor @ theta

    def transform(self) -> Array:
        return self.factor

    def coordinates(self, X: Array) -> Array:
        return linalg.product(X, self.factor)

    def rounding(self, theta: Array, n: int) -> float:
        return 100 * float(np.finfo(float).eps) * linalg.norm(theta) / n**0.5


@dataclass(frozen=True)
class Standardised:
    """Taking the free columns out of the others changes no penalised coefficient.

    The columns are weighted by the roots of the precisions and of the counts.
    """

    free: Array  # (n, f) orthonormal
    columns: Array  # (n, k), F order; 0 for those that are free or do not vary
    total: float  # the sum of the weights
    scales: Array  # (k,) what each column was multiplied by
    loadings: Array  # (f, k) the parts of the design's columns along the free ones
    of_free: Array  # (k, f) takes the free coordinates to coefficients
    references: Array  # the last columns, as mixtures of the others

    @classmethod
    def of(
        cls,
        rows: DenseRows,
        roots: Array,
        intercept: int | None,
        unpenalised: tuple[int, ...] = (),
        references: Array | None = None,
        standardise: bool = True,
    ) -> Self:
        """`rows` holds the design before weighting by `roots`."""
        X, both = rows.columns(), rows.rooted(roots)
        if references is None or not references.size:
            references = np.empty((X.shape[1], 0))
        else:
            X = np.c_[X, X @ references]
        total, k = linalg.dot(both, both), X.shape[1]
        means = np.zeros(k) if intercept is None else both**2 @ X / total
        work = np.subtract(X, means, order="F")
        work *= both[:, None]
        sizes = np.sqrt(linalg.row_squares(work.T) / total)
        varies = sizes > 1e-12 * np.abs(means)
        scales = varies / np.where(varies & standardise, sizes, 1.0)
        work *= scales
        free, loadings, of_free = np.empty((len(X), 0)), np.empty((0, k)), np.empty((k, 0))
        if named := [j for j in unpenalised if varies[j]]:
            free, to_named = _orthonormal(work[:, named])
            of_free = np.zeros((k, len(named)))
            of_free[named] = to_named * scales[named, None]
            loadings = free.T @ work
            work -= free @ loadings
            work *= linalg.row_squares(work.T) > 1e-16 * total  # nothing but rounding is left
            loadings = loadings / np.where(varies, scales, 1.0)
        if intercept is not None:
            of_free[intercept] = -(means @ of_free) / X[0, intercept]
            constant = (np.arange(k) == intercept) / (X[0, intercept] * total**0.5)
            free, of_free = np.c_[both / total**0.5, free], np.c_[constant, of_free]
            loadings = np.r_[[means * total**0.5], loadings]
        return cls(free, work, total, scales, loadings, of_free, references)

    def to_coefficients(self, along: Array, which: Indices | slice = slice(None)) -> Array:
        """Return the coefficients for each free coordinate, and then for each of some mixtures.

        Those are the columns of `along`, and mix the standardised columns `which`.
        """
        own = along * self.scales[which, None]
        found = -self.of_free @ (self.loadings[:, which] @ own)
        found[which] += own
        own, added = np.split(np.c_[self.of_free, found], [len(self.references)])
        return own + self.references @ added


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    left, values, right = svd(columns, full_matrices=False, check_finite=False)
    if columns.shape[1] > len(columns) - 3 or values[-1] < 1e-7 * values[0]:
        raise DataError(
            "The unpenalized terms are collinear, or have nearly as many columns as there are "
            "rows, so the data do not determine their coefficients. Name fewer."
        )
    return left, right.T / values
