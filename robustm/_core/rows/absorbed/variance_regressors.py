"""The regressors of a test of constant variance, with the effects as an intercept and dummies."""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Basis, Indices, Mask, Probes, linalg
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.effects import Effects
from robustm._core.rows.interface import Rows

_MOST_CELLS = 20_000_000


class Dummies(NamedTuple):
    """Under treatment contrasts after an intercept, less the aliased ones."""

    effects: Effects
    kept: Indices  # of the levels
    dropped: Indices
    relations: Array | None  # (dropped, levels + 1): each dropped dummy by the rest and a constant

    @classmethod
    def of(cls, effects: Effects) -> "Dummies":
        levels = np.arange(sum(effects.sizes))
        firsts = np.array([part.start for part in effects.parts])
        count = len(levels) - effects.plain.rank + 1
        if count * count * len(levels) > 10 * _MOST_CELLS:
            return cls(effects, np.delete(levels, firsts), firsts, None)
        null = effects.plain.null_space().toarray().T * effects.scales
        relations = np.zeros((len(null) + 1, len(levels) + 1))
        relations[:-1, :-1], relations[-1, effects.parts[0]], relations[-1, -1] = null, 1.0, -1.0
        order, dropped = np.r_[firsts, levels[::-1]], []
        for k in range(len(relations)):  # Gauss and Jordan's elimination, from the last level back
            relations[k:] /= np.abs(relations[k:]).max(axis=1, keepdims=True)
            dropped.append(order[(np.abs(relations[k:]).max(axis=0) > 1e-7)[order].argmax()])
            pivot = k + int(np.abs(relations[k:, dropped[-1]]).argmax())
            relations[[k, pivot]] = relations[[pivot, k]]
            row = relations[k] / relations[k, dropped[-1]]
            relations -= np.outer(relations[:, dropped[-1]], row)
            relations[k] = row
        return cls(effects, np.delete(levels, dropped), np.array(dropped), relations)


class AbsorbedVarianceRegressors:
    """The constant, the dense columns, the levels of their factors, and the absorbed levels."""

    def __init__(self, rows: AbsorbedRows, basis: Basis, probes: Probes, theta: Array) -> None:
        self._rows, self._basis, effects = rows, basis, rows.effects
        self._fitted = effects.centred(rows.fitted(theta))
        self.signal = rows.dot(effects.weighted(self._fitted), self._fitted)
        X = basis.design(rows.columns()) + effects.matrix @ rows.loadings
        levels = linalg.product(X, probes.levels) if probes.levels.size else X[:, :0]
        lengths = np.sqrt(linalg.row_squares(rows.rooted(levels).T))
        levels = levels[:, lengths > 1e-7 * (basis.sizes @ np.abs(probes.levels))]
        self._X = np.c_[effects.constant, effects.centred(np.c_[X[:, basis.kept], levels])]
        own = linalg.row_squares(rows.rooted(self._X).T)
        self.squares = np.r_[own, self._sums(np.ones(rows.n), 2)]
        self.coefficients = np.r_[True, probes.coefficients[basis.kept]]
        k, p, count = len(own), len(self.coefficients), len(own) + sum(effects.sizes)
        self.used = np.r_[True, probes.columns[basis.kept], np.ones(count - p, dtype=bool)]
        self.used[[k + part.start for part in effects.parts if part.stop - part.start < 3]] = False
        self.as_terms = np.arange(count) < p
        self.as_terms[k + Dummies.of(effects).kept] = True

    def fitted(self, rows: Rows) -> Array:
        return self._fitted

    def images(self, rows: Rows, presence: Array | None) -> tuple[Array, Array]:
        slopes = rows.times(self._basis.inverse.T)
        return self._X, np.column_stack([self._X[:, 0], slopes])

    def of_levels(self, sizes: Array) -> Array:
        terms = (sizes[0], 1), (sizes[0], 2), (sizes[1], 1), (np.ones(self._rows.n), 4)
        return np.array([self._sums(*term) for term in terms])

    def _sums(self, values: Array, power: int) -> Array:
        """Sum `values` times a power of the size of each level's centred dummy."""
        effects, roots = self._rows.effects, self._rows.effects.constant
        share = effects.by_level(roots**2) / effects.counted(roots**2).sum()
        inside = effects.by_level(values * roots**power)
        outside = inside[effects.parts[0]].sum() - inside
        return (1 - share) ** power * inside + share**power * outside

    def along(self, rows: Rows, sizes: Array, presence: Array | None) -> Array:
        return sizes

    def explained(self, along: Array, which: Mask) -> tuple[float, int]:
        rows, effects, k = self._rows, self._rows.effects, self._X.shape[1]
        codes, sizes = (*effects.codes, np.zeros(rows.n, np.intp)), (*effects.sizes, 1)
        some = Effects(codes, sizes, effects.roots, effects.counts, np.r_[which[k:], True])
        sums, columns = some.project(along), self._X[:, 1:][:, which[1:k]]
        total, df = linalg.dot(sums, some.plain.solve(sums)), some.plain.rank - 1
        if columns.size:
            lengths = np.sqrt(linalg.row_squares(rows.rooted(columns).T))
            left = rows.dense.with_columns(some.plain.residuals(columns / lengths))
            normal, sums = left.normal(np.ones(rows.n)), left.project(along)
            total, df = total + linalg.dot(sums, normal.solve(sums)), df + normal.rank
        return total, df
