"""Degrees of freedom for each contrast, from how evenly the clusters share what is known of it.

This is Satterthwaite's approximation, as Bell and McCaffrey (Survey Methodology 28, 2002) apply
it. Under independent noise, the jackknife's variance of a contrast is a quadratic form whose
matrix has a row for each cluster, and the degrees of freedom are its trace squared over the trace
of its square.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import Array, Indices, linalg

_MOST_WORK = 3e9  # multiplications for all coefficients; beyond, a smaller term is approximated
_CELLS = 2**22


@dataclass(frozen=True)
class Shares:
    """A cluster that holds the share s of a direction has that direction times sqrt(s / (1 - s)).

    Only the clusters that hold much of some direction are listed; the others count as equals.
    """

    directions: Array  # (m, p), cluster by cluster
    ends: Indices  # of each listed cluster's directions
    scales: Array  # each listed cluster's mean sampling weight
    others: Array  # (p, p), the upper Gram matrix of the other clusters' directions
    other_count: int
    to_own: Array | None = None  # takes a contrast to these coordinates, if they are not theta's
    kept: float = 1.0  # the share of the degrees of freedom that a survey's strata leave

    def degrees(self, rows: Array) -> Array:
        if self.to_own is not None:
            rows = linalg.product(rows, self.to_own)
        step = max(_CELLS // (max(len(self.ends), 1) * rows.shape[1]), 1)
        parts = [self._of(rows[i : i + step]) for i in range(0, len(rows), step)]
        return self.kept * np.concatenate(parts)

    def _of(self, rows: Array) -> Array:
        rows = rows / np.maximum(np.sqrt(linalg.row_squares(rows)), 1e-300)[:, None]
        trace = np.einsum("ij,ij->i", blas.dsymm(1.0, self.others, rows.T).T, rows)
        squares = trace**2 / max(self.other_count, 1)
        if len(self.ends):
            loadings = linalg.product_with_transposed(rows, self.directions)
            diagonal = self._by_cluster(loadings**2)
            trace = trace + diagonal.sum(axis=1)
            squares = squares + linalg.row_squares(diagonal) + self._off_diagonal(loadings)
        return np.divide(trace**2, squares, out=np.full(len(rows), np.inf), where=squares > 0)

    def _by_cluster(self, values: Array) -> Array:
        return np.add.reduceat(values, np.r_[0, self.ends[:-1]], axis=1) * self.scales

    def _off_diagonal(self, loadings: Array) -> Array:
        """Sum the squared covariances between the clusters' scores, which the fit induces."""
        count, (m, p) = len(self.ends), self.directions.shape
        lengths = self._by_cluster(loadings**2 * linalg.row_squares(self.directions))
        if p * p * (m + count * min(count, p)) > _MOST_WORK:  # as if they pointed anywhere
            return (lengths.sum(axis=1) ** 2 - linalg.row_squares(lengths)) / p
        pulls = np.empty((len(loadings), count, p))
        for g, (start, end) in enumerate(pairwise([0, *self.ends])):
            pull = loadings[:, start:end] @ self.directions[start:end]
            pulls[:, g] = pull * self.scales[g] ** 0.5
        grams = (blas.dsyrk(1.0, x.T, trans=int(count < p)) for x in pulls)  # upper triangles
        squares = [2 * linalg.row_squares(x).sum() - (x.diagonal() ** 2).sum() for x in grams]
        return np.maximum(np.array(squares) - linalg.row_squares(lengths), 0.0)


@dataclass(frozen=True)
class Satterthwaite:
    """The same approximation for a covariance that follows from a few estimated variances."""

    covariance: Array
    changes: Array  # (variances, p, p): along uncorrelated errors of theirs, each of variance 2

    def degrees(self, rows: Array) -> Array:
        each = [((rows @ matrix) * rows).sum(axis=1) for matrix in (self.covariance, *self.changes)]
        squares = np.square(each[1:]).sum(axis=0)
        return np.divide(each[0] ** 2, squares, out=np.full(len(rows), np.inf), where=squares > 0)
