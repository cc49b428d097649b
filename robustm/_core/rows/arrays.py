"""A model's numbers before any change of coordinates. Here alone a kind of `Rows` is chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.algebra.basis import Basis, check_magnitude
from robustm._core.algebra.counted import among
from robustm._core.rows import DenseRows, Rows
from robustm._core.rows.absorbed.effects import Effects, in_company
from robustm._core.rows.absorbed.rows import AbsorbedRows


class Arrays(NamedTuple):
    X: Array
    y: Array
    names: Sequence[str]  # of the columns, and then of the response
    intercept: int | None = None
    weights: Array | None = None  # precisions
    counts: Array | None = None
    sampled: bool = False
    factors: tuple[Indices, ...] = ()  # the codes of those to absorb

    @property
    def roots(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    def among(self, kept: Mask) -> "Arrays":
        weights, counts = among(self.weights, kept), among(self.counts, kept)
        factors = tuple(codes[kept] for codes in self.factors)
        return self._replace(
            X=self.X[kept], y=self.y[kept], weights=weights, counts=counts, factors=factors
        )

    def informative(self) -> Mask | None:
        """Mark the rows that no effect of their own would fit exactly, unless all are such."""
        return in_company(self.factors, None if self.sampled else self.counts)

    def rows(self) -> tuple[Rows, Basis]:
        """Weight the rows, and make the columns orthonormal."""
        roots = self.roots
        response = np.array(self.y) if roots is None else self.y * roots
        check_magnitude(response, self.names[-1])
        given = DenseRows(self.X, response, self.counts, self.sampled)
        if not self.factors:
            return given.orthonormal(roots, self.intercept, self.names)
        return AbsorbedRows.of(given, self.factors, roots, self.names, weighted=False)

    def beside(self, rows: Rows, kept: Mask) -> Rows:
        """Return all these rows in the coordinates of `rows`, which are the informative ones."""
        assert isinstance(rows, AbsorbedRows)
        counts, roots = self.counts, self.roots
        if self.sampled and counts is not None:
            counts = counts / counts[kept].mean()
        X, y = (
            (self.X, self.y.copy()) if roots is None else (self.X * roots[:, None], self.y * roots)
        )
        every = DenseRows(X, y, counts, self.sampled)
        return rows.among_all(every, Effects.of(self.factors, roots, counts), kept)
