"""A problem in memory whose design has absorbed effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.basis import Basis, check_magnitude, orthonormalise
from robustm._core.algebra.counted import among
from robustm._core.algebra.effects import Effects, in_company
from robustm._core.algebra.linalg import Array, Indices
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Estimate, Residuals
from robustm._core.newton.flat_minimum import centred_with_effects
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.thresholds import tuning
from robustm._core.thresholds.path import Path, PointSource
from robustm._core.thresholds.responses import Responses
from robustm.exceptions import DataError

_EXPLAINED = 1e-7  # as for any aliased column
_NOISE = 1e-13  # what rounding may leave of a column that the effects explain


class AbsorbedProblem(MemoryProblem):
    """It leaves out the rows that are alone in a level, which would pass for rows without noise."""

    rows: AbsorbedRows
    all_rows: AbsorbedRows

    @classmethod
    def with_effects(
        cls,
        X: Array,
        y: Array,
        weights: Array | None,
        codes: Sequence[Indices],
        names: Sequence[str],
        maxiter: int | None = None,
        counts: Array | None = None,
        sampled: bool = False,
    ) -> Self:
        """As `MemoryProblem.of`, with the codes of each absorbed factor and no intercept."""
        roots = None if weights is None else np.sqrt(weights)
        response = np.array(y) if roots is None else y * roots
        check_magnitude(response, names[-1])
        weighted = (
            np.array(X, order="C") if roots is None else np.multiply(X, roots[:, None], order="C")
        )
        every, basis = _prepared(Rows(weighted, response, counts, sampled), codes, roots, names)
        rows, kept = every.informative, every.in_company
        problem = cls(rows, basis, maxiter, Responses(rows, y[kept], among(weights, kept)))
        problem.all_rows = every
        return problem

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        assert isinstance(rows, AbsorbedRows)
        dense, effects = replace(rows.dense, q=rows.q.copy()), rows.effects
        every, basis = _prepared(dense, effects.codes, effects.roots, ["a column"] * dense.p)
        return cls(every.informative, basis)

    def on_all_rows(self, fit: Estimate) -> Estimate:
        rows, held = self.all_rows, fit.held
        if rows is self.rows:
            return fit
        parts = np.zeros(rows.n), np.zeros(rows.n), np.ones(rows.n)
        for whole, part in zip(parts, (held.resid, held.psi, held.slopes), strict=True):
            whole[rows.in_company] = part
        return fit.on(Residuals(rows, *parts))

    def _record(
        self, path: PointSource, rule: str, choice: tuning.Tuning, scale: float
    ) -> Estimate:
        """Centre the chosen fit alone, as the others' R_hat is the same at any of their minima."""
        assert isinstance(path, Path)
        point, k = choice.points[choice.best], self.rows.dense.p
        solution = centred_with_effects(path.solver, path.solution(point.threshold))
        point = replace(point, theta=solution.theta, beyond=path.solver.count_beyond(solution))
        points = [point if at == choice.best else x for at, x in enumerate(choice.points)]
        residuals = Residuals.of(self.rows, path.loss, point.threshold, solution.resid)
        fit = self.estimate(path.loss, rule, replace(choice, points=points), scale, residuals)
        curve = replace(fit.curve, theta=fit.curve.theta[:, :k].copy())
        return replace(fit, curve=curve, effects=point.theta[k:], absorbed_rank=self.p - k)


def problem_of(rows: Rows, basis: Basis | None = None) -> MemoryProblem:
    """Return the problem of any rows in memory. Without their `basis`, it finds one."""
    kind = AbsorbedProblem if isinstance(rows, AbsorbedRows) else MemoryProblem
    return kind.of_rows(rows) if basis is None else kind(rows, basis)


def _prepared(
    rows: Rows, codes: Sequence[Indices], roots: Array | None, names: Sequence[str]
) -> tuple[AbsorbedRows, Basis]:
    """Find the basis on the rows in company, so that the others cannot change a digit of it."""
    kept = in_company(codes, rows.draws)
    kept |= not kept.any()  # to be refused for too few rows
    if rows.sampled and rows.counts is not None:
        rows = replace(rows, counts=rows.counts / rows.counts[kept].mean())
    effects = Effects.of(codes, roots, rows.counts)
    if kept.all():
        return _orthonormal(rows, effects, names)
    some, basis = _orthonormal(rows[kept], effects.subset(kept), names)
    q, explained = np.zeros((rows.n, some.dense.p)), rows.q
    q[kept], explained[kept] = some.q, some.effects.matrix @ some.loadings
    loadings = effects.plain.regress(explained)
    return replace(
        some, q=q, y=rows.y, counts=rows.counts, effects=effects, loadings=loadings
    ), basis


def _orthonormal(rows: Rows, effects: Effects, names: Sequence[str]) -> tuple[AbsorbedRows, Basis]:
    """Take the effects out of the columns, which are overwritten, and orthonormalise the rest."""
    X = rows.q
    for column, name in zip(X.T, names, strict=False):
        check_magnitude(column, name)

    def lengths(columns: Array) -> Array:
        return np.sqrt(linalg.row_squares(rows.rooted(columns).T))

    constant = np.ones(rows.n) if effects.roots is None else effects.roots
    sizes, means = lengths(X), rows.project(constant) / rows.dot(constant, constant)
    centred, loadings = (
        lengths(X - np.outer(constant, means)),
        np.zeros((sum(effects.sizes), rows.p)),
    )
    for _ in range(2):  # the second pass removes what rounding left of the first
        found = effects.plain.regress(X)
        X -= effects.matrix @ found
        loadings += found
    X[:, lengths(X) <= np.maximum(_EXPLAINED * centred, _NOISE * sizes)] = 0.0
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
    roots = None if rows.counts is None else np.sqrt(rows.counts)
    q, basis = orthonormalise(X, roots, None, names, spare)
    q = q if roots is None else q / roots[:, None]
    absorbed = AbsorbedRows(
        q, rows.y, rows.counts, rows.sampled, effects=effects, loadings=loadings
    )
    return absorbed, replace(basis, sizes=sizes)
