"""A model's numbers before any change of coordinates. Here alone a kind of `Rows` is chosen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.algebra.basis import Basis, check_magnitude, factorise
from robustm._core.algebra.counted import among
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.dense import factored
from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.effects import Effects
from robustm._core.rows.effects.indicators import in_company
from robustm._core.rows.interface import Rows


class Arrays(NamedTuple):
    X: Array
    y: Array
    names: Sequence[str]  # of the columns, and then of the response
    intercept: int | None = None
    weights: Array | None = None  # precisions
    counts: Array | None = None
    sampled: bool = False
    factors: tuple[Indices, ...] = ()  # the codes of those to absorb
    derived: tuple[int, ...] = ()  # the columns that are products, or higher terms of a curve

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
        given = self._weighted(design=bool(self.factors))
        check_magnitude(given.y, self.names[-1])
        if self.factors:
            return AbsorbedRows.of(given, self.factors, self.roots, self.names)
        if self.counts is not None:
            return given.orthonormal(self.roots, self.intercept, self.names)
        design = factorise(self.X, self.roots, self.intercept, self.names)
        if factored.suits(design):
            return factored.FactoredRows(design.columns, given.y, basis=design.basis), design.basis
        return given.with_columns(design.orthonormal()[0]), design.basis

    def beside(self, rows: Rows, kept: Mask) -> Rows:
        """Return all these rows in the coordinates of `rows`, which are the informative ones."""
        assert isinstance(rows, AbsorbedRows)
        every = self._weighted(design=True)
        X, y, counts = every._q, every.y, self.counts
        if self.sampled and counts is not None:
            counts = counts / counts[kept].mean()
        q, effects = np.zeros((len(y), rows.dense.p)), Effects.of(self.factors, self.roots, counts)
        q[kept], X[kept] = rows._q, rows.effects.matrix @ rows.loadings  # the effects' part of X
        if rows.effects.weights is not None:
            effects = replace(effects, weights=linalg.spread(rows.effects.weights, kept, 1.0))
        loadings = effects.plain.regress(X)
        return replace(rows, _q=q, y=y, counts=counts, effects=effects, loadings=loadings)

    def _weighted(self, design: bool) -> DenseRows:
        """Return a weighted copy of the response, and of the design if that is asked for."""
        roots = np.ones(len(self.y)) if self.roots is None else self.roots
        X = np.multiply(self.X, roots[:, None], order="C") if design else self.X
        return DenseRows(X, self.y * roots, self.counts, self.sampled)
