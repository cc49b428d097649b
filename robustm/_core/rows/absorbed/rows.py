"""Rows whose design has absorbed effects beside its dense columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.algebra.basis import Basis, check_magnitude
from robustm._core.rows.absorbed.normal import AbsorbedNormal
from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.effects import Effects
from robustm._core.rows.effects.indicators import in_company
from robustm._core.rows.interface import Rows
from robustm._core.score import Score
from robustm.exceptions import DataError
from robustm.losses._scaled import slope_at

_EXPLAINED = 1e-7  # as for any aliased column
_NOISE = 1e-13  # what rounding may leave of a column that the effects explain
_MOST_ROUNDS = 200


@dataclass(frozen=True, kw_only=True)
class AbsorbedRows(Rows):
    """theta holds the coefficients of Q, which is orthogonal to the effects, and then theirs.

    Covariances are of the coordinates along `reported`: orthonormal columns within the design's
    span, by default Q. Any linear function of the fit is such a coordinate.
    """

    effects: Effects
    loadings: Array  # (levels, columns): the effects' part of each column of the original design
    reported: Array | None = None

    @classmethod
    def of(
        cls, rows: DenseRows, factors: Any, roots: Array | None, names: Sequence[str]
    ) -> tuple[Self, Basis]:
        """Take the effects out of a weighted design, in place, and make the rest orthonormal."""
        X = rows._q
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
        own = cls(within._q, rows.y, rows.counts, rows.sampled, effects=effects, loadings=loadings)
        return own, replace(basis, sizes=sizes)

    @cached_property
    def informative(self) -> tuple[Self, Mask | None]:
        if (kept := in_company(self.factors, self.draws)) is None:
            return self, None
        some = self[kept]  # the others are 0 in Q, so theta keeps its dense part
        effects = Effects.of(some.factors, some.effects.roots, some.counts)
        effects = replace(effects, weights=some.effects.weights)
        loadings = effects.plain.regress(self.effects.matrix[kept] @ self.loadings)
        return replace(some, effects=effects, loadings=loadings), kept

    def rebased(self) -> tuple[Self, Basis]:
        kept = in_company(self.factors, self.draws)
        rows = self if kept is None else self[kept]
        dense = rows.dense.with_columns(rows._q.copy())
        return self.of(dense, rows.factors, rows.effects.roots, ["a column"] * dense.p)

    def divided(self, divisors: Array) -> Self:
        effects = replace(self.effects, roots=self.effects.constant / divisors)
        loadings = self.loadings * (self.effects.scales / effects.scales)[:, None]
        return replace(super().divided(divisors), effects=effects, loadings=loadings)

    def under(self, weights: Array, basis: Basis) -> tuple[Self, Basis, Array]:
        effects = self.effects.under(weights)
        means = effects.plain.regress(self._q)
        within = self.dense.with_columns(self._q - effects.matrix @ means)
        dense, moved, change = within.under(weights, basis)
        loadings = self.loadings + basis.design(means)
        return replace(self, _q=dense._q, effects=effects, loadings=loadings), moved, change

    @cached_property
    def dense(self) -> DenseRows:
        return DenseRows(self._q, self.y, self.counts, self.sampled)

    @property
    def p(self) -> int:
        return self.dense.p + self.effects.plain.rank

    @property
    def reported_part(self) -> DenseRows:
        return self.dense if self.reported is None else self.dense.with_columns(self.reported)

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

    def explained(self, columns: Indices) -> Array:
        return self.effects.matrix @ self.loadings[:, columns]

    def leverage(self) -> Array:
        return self._hat * self.together

    @cached_property
    def _hat(self) -> Array:
        return self.effects.plain.leverage() + self.row_squares()

    def relax(
        self, score: Score, theta: Array, resid: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Solve for each level of the largest factor, to a `tolerance` relative to |psi|."""
        effects, size = self.effects, max(self.effects.sizes)
        codes, entries = effects.codes[effects.main], effects.entries[effects.main]
        pulls, psi, shifts = effects.counted(entries), score.psi(resid), np.zeros(size)
        gradient = np.bincount(codes, pulls * psi, size)
        tolerance *= (linalg.dot(effects.counted(psi), psi) / size) ** 0.5
        if not (moving := np.abs(gradient) > tolerance).any():
            return theta, resid
        levels, rows, one_row = np.arange(size), None, 1 / np.maximum(effects.main_sizes, 2)
        own = resid = resid.copy()
        below, above = np.full((2, size), np.inf)  # how far the minimum can be
        for round_ in range(_MOST_ROUNDS):
            if 2 * np.count_nonzero(moving) < len(moving):  # go on with those levels' rows alone
                kept = np.flatnonzero(moving[codes])
                rows = kept if rows is None else rows[kept]
                codes = (moving.cumsum() - 1)[codes[kept]]
                own, entries, pulls = own[kept], entries[kept], pulls[kept]
                levels, gradient, below, above, moving = (
                    x[moving] for x in (levels, gradient, below, above, moving)
                )
            below, above = np.where(gradient > 0, 0.0, below), np.where(gradient > 0, above, 0.0)
            bends = slope_at(score.loss, own, score.threshold) * pulls
            bends *= entries
            least = one_row[levels] * 0.5**round_
            step = gradient / np.maximum(np.bincount(codes, bends, len(levels)), least)
            with np.errstate(invalid="ignore"):
                step = np.where((-below < step) & (step < above), step, (above - below) / 2)
            step[~moving] = 0.0
            own -= entries * step[codes]
            if rows is not None:
                resid[rows] = own
            shifts[levels] += step
            gradient = np.bincount(codes, pulls * score.psi(own), len(levels))
            if not (moving := np.abs(gradient) > tolerance).any():
                break
            below, above = below + step, above - step
        theta = theta.copy()
        theta[self.dense.p :][effects.parts[effects.main]] += shifts
        return theta, resid

    def profiled(self, weights: Array, shortest: bool = False) -> DenseRows:
        normal = self.normal(weights)
        if self.reported is None:
            q = normal.within
        else:
            pulls = self.dense.with_columns(normal.pulls(self.reported))
            q = pulls.times(linalg.inverse_power(pulls.gram(weights), 1.0))
        return self.dense.with_columns(normal.shortest(q) if shortest else q)

    def normal(self, weights: Array) -> AbsorbedNormal:
        return AbsorbedNormal(self.dense, self.effects, weights)
