"""Rows whose design has absorbed effects beside its dense columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, Probes, linalg
from robustm._core.algebra.basis import Basis, check_magnitude
from robustm._core.rows import DenseRows, Rows, Settled
from robustm._core.rows.absorbed.effects import Effects, in_company
from robustm._core.rows.absorbed.gram import Gram
from robustm._core.rows.absorbed.hessian import AbsorbedHessian, relaxed
from robustm._core.rows.absorbed.looks import AbsorbedLooks
from robustm._core.rows.absorbed.normal import AbsorbedNormal
from robustm._core.rows.absorbed.split import AbsorbedSplit, Part
from robustm._core.score import Score
from robustm.exceptions import DataError, InputError

_EXPLAINED = 1e-7  # as for any aliased column
_NOISE = 1e-13  # what rounding may leave of a column that the effects explain


@dataclass(frozen=True, kw_only=True)
class AbsorbedRows(Rows):
    """theta holds the coefficients of `q`, which is orthogonal to the effects, and then theirs.

    Covariances are of the coordinates along `reported`: orthonormal columns within the design's
    span, by default `q`. Any linear function of the fit is such a coordinate.
    """

    effects: Effects
    loadings: Array  # (levels, columns): the effects' part of each column of the original design
    reported: Array | None = None

    centres_cheaply = False

    @classmethod
    def of(
        cls, rows: DenseRows, factors: Any, roots: Array | None, names: Sequence[str]
    ) -> tuple[Self, Basis]:
        """Take the effects out of a weighted design, in place, and make the rest orthonormal."""
        X = rows.q
        for column, name in zip(X.T, names, strict=False):
            check_magnitude(column, name)
        rows = rows.with_unit_mean()
        effects = Effects.of(factors, roots, rows.counts)

        def lengths(columns: Array) -> Array:
            return np.sqrt(linalg.row_squares(rows.rooted(columns).T))

        sizes = lengths(X)
        loadings = np.zeros((sum(effects.sizes), rows.p))
        for _ in range(2):  # the second pass removes what rounding left of the first
            found = effects.plain.regress(X)
            X -= effects.matrix @ found
            loadings += found
            if ((left := lengths(X)) > sizes / 10).all() and effects.is_exact:
                break
        for j in np.flatnonzero(left <= _EXPLAINED * sizes):
            centred = lengths(effects.centred(X[:, [j]] + effects.matrix @ loadings[:, [j]]))[0]
            X[:, j] *= left[j] > max(_EXPLAINED * centred, _NOISE * sizes[j])
        spare = rows.size - effects.plain.rank
        if spare <= int(X.any(axis=0).sum()):
            raise DataError(
                f"Too few rows: the absorbed effects take {effects.plain.rank:,} of the n = "
                f"{rows.size:,}, which leaves too few for the slopes. Absorb a coarser factor."
            )
        if not X.any():
            raise DataError(
                "The absorbed effects explain every predictor, so no slope can be estimated. A "
                "predictor must vary within the levels."
            )
        within, basis = rows.orthonormal(None, None, names, spare)
        own = cls(within.q, rows.y, rows.counts, rows.sampled, effects=effects, loadings=loadings)
        return own, replace(basis, sizes=sizes)

    @cached_property
    def informative(self) -> tuple[Self, Mask | None]:
        if (kept := in_company(self.factors, self.draws)) is None:
            return self, None
        some = self[kept]  # the others are 0 in q, so theta keeps its dense part
        effects = Effects.of(some.factors, some.effects.roots, some.counts)
        effects = replace(effects, weights=some.effects.weights)
        loadings = effects.plain.regress(self.effects.matrix[kept] @ self.loadings)
        return replace(some, effects=effects, loadings=loadings), kept

    def rebased(self) -> tuple[Self, Basis]:
        kept = in_company(self.factors, self.draws)
        rows = self if kept is None else self[kept]
        dense = replace(rows.dense, q=rows.q.copy())
        return self.of(dense, rows.factors, rows.effects.roots, ["a column"] * dense.p)

    def divided(self, divisors: Array) -> Self:
        effects = replace(self.effects, roots=self.effects.constant / divisors)
        loadings = self.loadings * (self.effects.scales / effects.scales)[:, None]
        return replace(super().divided(divisors), effects=effects, loadings=loadings)

    def under(self, weights: Array, basis: Basis) -> tuple[Self, Basis, Array]:
        effects = self.effects.under(weights)
        means = effects.plain.regress(self.q)
        within = replace(self.dense, q=self.q - effects.matrix @ means)
        dense, moved, change = within.under(weights, basis)
        loadings = self.loadings + basis.design(means)
        return replace(self, q=dense.q, effects=effects, loadings=loadings), moved, change

    @cached_property
    def dense(self) -> DenseRows:
        return DenseRows(self.q, self.y, self.counts, self.sampled)

    @property
    def p(self) -> int:
        return self.dense.p + self.effects.plain.rank

    @property
    def shown(self) -> Array:
        return self.q if self.reported is None else self.reported

    def fitted(self, theta: Array) -> Array:
        fitted = self.effects.matrix @ theta[self.dense.p :]
        fitted += self.dense.fitted(theta[: self.dense.p])
        return fitted

    def project(self, vector: Array) -> Array:
        return np.concatenate([self.dense.project(vector), self.effects.project(vector)])

    def regress(self, vector: Array) -> Array:
        effects = self.effects.plain.solve(self.effects.project(vector))
        return np.concatenate([self.dense.project(vector), effects])

    def completed(self, theta: Array, resid: Array) -> Array:
        return np.concatenate([theta, self.effects.plain.regress(self.dense.resid(theta) - resid)])

    def less_effects(self, values: Array, weights: Array) -> Array:
        return Gram(self.effects, weights).residuals(values)

    def explained(self, columns: Indices) -> Array:
        return self.effects.matrix @ self.loadings[:, columns]

    def leverage(self) -> Array:
        return self._hat * self.together

    @cached_property
    def _hat(self) -> Array:
        return self.effects.plain.leverage() + linalg.row_squares(self.q)

    def overlap(self) -> Array:
        """This leaves out what crossed factors share, which is small beside each one's own."""
        pairs = zip(self.factors, self.effects.entries, strict=True)
        return self.dense.overlap() + sum((c[1:] == c[:-1]) * x[1:] * x[:-1] for c, x in pairs)

    def few(self, positions: Indices) -> Indices:
        return positions[self.factors[self.effects.main][positions] < 1000]

    def relax(
        self, score: Score, theta: Array, resid: Array, tolerance: float
    ) -> tuple[Array, Array]:
        shifts, resid = relaxed(self.effects, score, resid, tolerance)
        theta = theta.copy()
        theta[self.dense.p :][self.effects.parts[self.effects.main]] += shifts
        return theta, resid

    def steadied(self, curvatures: Array, least: float) -> Array:
        if (weights := self.effects.weights) is None:
            return curvatures
        main = self.effects.main
        own, full = (self.effects.diagonal(main, self.counted(x)) for x in (curvatures, weights))
        return curvatures + np.maximum(least - own / full, 0.0)[self.factors[main]] * weights

    def profiled(self, weights: Array, shortest: bool = False) -> DenseRows:
        normal = self.normal(weights)
        if self.reported is None:
            q = normal.within
        else:
            pulls = replace(self.dense, q=normal.pulls(self.reported))
            q = linalg.product(pulls.q, linalg.inverse_power(pulls.gram(weights), 1.0))
        return replace(self.dense, q=normal.shortest(q) if shortest else q)

    def as_dense(self) -> tuple[DenseRows, Array]:
        whole = Part(self, np.zeros(sum(self.effects.sizes), dtype=bool))
        if not whole.exact:
            raise InputError(
                'cov_type="HAC" is not offered with so many absorbed levels. For units that are '
                "followed over time, pass groups=."
            )
        columns = whole.columns(None)
        return replace(self.dense, q=columns), self.effects.inner(self.shown, columns)

    def normal(self, weights: Array, settled: Settled | None = None) -> AbsorbedNormal:
        return AbsorbedNormal(self, weights)

    def hessian(self, score: Score, settled: Settled | None) -> AbsorbedHessian:
        return AbsorbedHessian(self, score.loss)

    def split(self, ways: list[Any], bread: Any) -> AbsorbedSplit:
        return AbsorbedSplit(self, ways, bread)

    def looks(self, basis: Basis, probes: Probes, theta: Array) -> AbsorbedLooks:
        return AbsorbedLooks(self, basis, probes, theta)
