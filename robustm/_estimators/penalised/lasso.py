"""The lasso: the loss plus `strength` times the sizes of the standardised coefficients.

For small changes of the response, the fit moves as an unpenalised one on the selected columns
would. So those columns alone give its leave-one-out residuals and tr(V) (Bellec, Information and
Inference 12, 2023).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from robustm._core.algebra import Array, Indices, counted, linalg
from robustm._core.linearisation import Residuals
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows
from robustm._core.score import Score
from robustm._estimators.penalised import replicates
from robustm._estimators.penalised.active_set import ActiveSet
from robustm._estimators.penalised.problem import (
    LassoPath,
    PenalisedEstimate,
    PenalisedFit,
    PenalisedProblem,
)
from robustm._estimators.penalised.standardised import PenalisedBasis, Standardised

# Set by the first tables of tests/studies/lasso.py.
_PER_DECADE, _DECADES = 10, 6  # of strengths
_LEAST_TRACE = 0.15  # of n: below it, one Newton step says little of a row's error
_MOST_SELECTED = 0.4  # of n
_CAP = 8.0  # times the median error
_CLEARLY = 1.5  # standard errors, by which a selection must beat none
_HANDICAP = 0.2  # times the columns over tr(V)
_CRAMPED, _MOST_CRAMPED = 0.25, 0.05  # of the mean of 1 less the leverage; of the rows
_PATIENCE, _WORSE = 7, 0.1  # the path ends so many strengths past its best, if so much worse


class LassoProblem(PenalisedProblem):
    kind = "lasso"

    def _prepare(self, rows: DenseRows, design: Standardised) -> bool:
        self._design = design
        roots, self._unit = rows.rooted(np.ones(rows.n)), design.total**0.5
        self._free = rows.with_columns(design.free / roots[:, None])
        self._columns = design.columns.T
        self._columns /= roots * self._unit
        self._columns[_repeats(self._columns)] = 0.0
        self._paths: dict[float, list[tuple[float, Any, Any]]] = {}
        self._converged = True
        # The fits that select nothing: least squares', and that of the leading finite threshold.
        self._empty: list[PenalisedFit] = []
        self._lead = np.inf, np.inf
        return bool(self._columns.any())

    def _best(
        self, score: Score, strength: float | None, last: PenalisedFit | None, scale: float
    ) -> PenalisedFit:
        path: list[tuple[float, Any, Any]] = []
        most, least, place = _MOST_SELECTED * min(self._free.n, self._distinct), np.inf, 0
        for fit in self._path(score, strength):
            path.append((fit.strength, fit.columns, fit.point.theta))
            error = _judged(fit, self._distinct)
            if len(path) == 1:
                empty = fit
            if len(path) == 1 or error < least:
                best, least, place = fit, error, len(path)
            if strength is not None:
                continue
            self._noted(fit if error < np.inf else fit._replace(error=np.inf))
            worse = len(path) - place >= _PATIENCE and error > least + _WORSE * _typical(best)
            # At a small threshold, the first fits are unsteady only for having few inliers.
            if worse or (error == np.inf and fit.point.rank > most):
                break
        self._paths[score.threshold] = path
        if strength is not None:
            return self._noted(fit)
        if np.isinf(score.threshold):
            self._empty, self._lead = [empty], (np.inf, np.inf)
        elif len(self._empty) == 1 or (least, best.error) < self._lead:
            self._empty[1:], self._lead = [empty], (least, best.error)
        return best

    def _path(self, score: Score, end: float | None) -> Iterator[PenalisedFit]:
        """Start where no column is selected, and go down to the strength `end` if there is one."""
        free, y = self._free, self._free.y
        middle = counted.median(y / self._roots, free.counts) * self._roots
        start = free.project(middle) if free.p else np.zeros(0)
        solver = ActiveSet(free, self._columns, score, start, self._maxiter)
        top = solver.strongest_pull * self._unit * (1 + 1e-9)
        strengths = top * 10 ** -np.linspace(0, _DECADES, _DECADES * _PER_DECADE + 1)
        if top <= 1e-12 * self._unit * free.dot(y, y) ** 0.5 and np.isinf(score.threshold):
            strengths = np.array([max(2 * top, 1.0)])  # the free columns leave nothing to fit
        for strength in strengths if end is None else [*strengths[strengths > end], end]:
            solver.solve(strength / self._unit)
            self._converged &= solver.converged
            columns, theta, rows, gram = solver.selected()
            if not rows.p:  # with no intercept, the first fit has no columns at all
                theta, gram = np.zeros(1), np.zeros((1, 1))
                rows = rows.with_columns(np.zeros((rows.n, 1)))
            fit = Residuals.of(Objective(rows, score), solver.resid)
            h, loo = _left_out(fit, gram, theta, free.p, self._sets)
            found = PenalisedFit.of(
                float(strength), theta, fit, h, loo, solver.converged, self._sets
            )
            # Many fits are kept, so their columns are let go.
            yield found._replace(columns=columns, residuals=fit.on(free))
            del rows, fit, found

    def _gains(self, fit: PenalisedFit, before: PenalisedFit) -> bool:
        return fit.error < before.error - 0.03 * _typical(before)

    def _among(self, bests: list[PenalisedFit]) -> PenalisedFit:
        """Select nothing unless that is clearly worse."""
        best = min(bests, key=lambda fit: (_judged(fit, self._distinct), fit.error))
        empty = [x for x in self._empty if x.point.threshold == best.point.threshold]
        return empty[0] if empty and empty[0].ties(best, _CLEARLY) else best

    def _estimate(self, best: PenalisedFit, scale: float, tuned: bool) -> PenalisedEstimate:
        """Go over to orthonormal coordinates, which the checks of each row expect."""
        assert best.columns is not None
        rows, free = self._free, self._free.p
        mixing = np.zeros((len(best.columns), 0))
        q, theta = self._free.columns(), best.point.theta[:free]
        if len(best.columns):
            own, coefficients = self._columns[best.columns].T, best.point.theta[free:]
            left, values = linalg.singular(rows.rooted(own))
            kept = values > 1e-7 * values[0]
            mixing = (rows.rooted(own).T @ left)[:, kept] / values[kept] ** 2
            along = (left.T @ rows.rooted(own @ coefficients))[kept]
            del left
            # Collinear columns may share a coefficient in any way; keep the one that was found.
            mixing += np.outer(coefficients - mixing @ along, along / (along @ along))
            q, theta = np.c_[q, own @ mixing], np.r_[theta, along]
        factor = self._design.to_coefficients(mixing / self._unit, best.columns)
        if not q.shape[1]:
            q, theta, factor = np.zeros((rows.n, 1)), np.zeros(1), np.zeros((len(factor), 1))
        held = best.residuals.on(rows.with_columns(np.ascontiguousarray(q)))
        best = best._replace(residuals=held, point=replace(best.point, theta=theta))
        basis = PenalisedBasis.of(factor, self._intercept)
        fit = self._recorded(best, basis, scale, tuned and not len(mixing))
        return replace(fit, path=self._selection(best), converged=self._converged)

    def _selection(self, best: PenalisedFit) -> LassoPath:
        path, design, free = self._paths[best.point.threshold], self._design, self._free.p
        coefficients = np.array(
            [
                design.to_coefficients(theta[free:][: len(columns), None] / self._unit, columns)
                @ np.r_[theta[:free], 1.0]
                for _, columns, theta in path
            ]
        )
        ever = np.flatnonzero(coefficients.any(axis=0))
        scales = design.scales[ever]
        spreads = np.divide(1, scales, out=np.zeros(len(ever)), where=scales > 0)
        return LassoPath(np.array([x[0] for x in path]), ever, coefficients[:, ever], spreads)


def _judged(fit: PenalisedFit, distinct: int) -> float:
    """The errors of fits with many columns are erratic, and so more often low by luck."""
    rank, share = fit.point.rank, distinct / fit.residuals.rows.size
    trace = share * fit.point.trace - (1 - share) * rank  # as if copies were one row
    if trace < _LEAST_TRACE * distinct:
        return np.inf
    return fit.error + _HANDICAP * rank / trace * _typical(fit)


def _typical(fit: PenalisedFit) -> float:
    """Return the mean error with outliers capped, so that their size can decide nothing."""
    sizes, held = np.nan_to_num(np.abs(fit.loo_resid)), fit.residuals
    return held.mean(np.minimum(sizes, _CAP * counted.median(sizes, held.rows.counts)))


def _left_out(
    fit: Residuals, gram: Array, theta: Array, free: int, sets: Indices | None
) -> tuple[Array, Array]:
    """Return the leverages and the leave-one-out residuals.

    Without a row that alone supports some column, Newton's step is vast. In truth it ends where
    that column's coefficient reaches 0.
    """
    rows, root = fit.rows, linalg.inverse_root(gram)
    squares = np.concatenate([linalg.row_squares(x.rows.times(root)) for x in fit.blocks()])
    h = squares * rows.together
    if sets is not None:
        loo, room = replicates.left_out(fit, rows.times(root), sets, _CRAMPED)
        crowded = len(np.unique(sets[room < 1])) > _MOST_CRAMPED * sets.max() + 2
        return h, np.where(crowded & (room < 1), np.nan, loo)
    room = 1 - fit.slopes * h
    least = max(_CRAMPED * float(room.mean()), 1e-9)
    moves = fit.psi * h / np.maximum(room, least)
    if len(cramped := (room < least).nonzero()[0]) and len(theta) > free:
        signs = np.sign(fit.psi[cramped])
        steps = rows[cramped].times(root) @ root[free:].T
        column = (steps * rows.columns_at(cramped)[:, free:]).argmax(axis=1)
        rates = steps[np.arange(len(cramped)), column] * signs / theta[free:][column]
        whole = np.abs(fit.psi * h / np.maximum(room, 1e-12))[cramped]
        stopped = np.minimum(squares[cramped] / np.maximum(rates, 1e-300), whole)
        moves[cramped] = signs * np.maximum(stopped, np.abs(moves[cramped]))
        if rows.total(room < least) > _MOST_CRAMPED * rows.size + 2:  # as when rows repeat
            moves[cramped] = np.nan
    return h, fit.resid + moves


def _repeats(columns: Array) -> Indices:
    """Find those that equal an earlier one but for sign, and could share its coefficient."""
    probes = np.abs(columns @ np.random.default_rng(0).normal(size=(columns.shape[1], 2)))
    _, first = np.unique(probes.round(9), axis=0, return_index=True)
    return np.setdiff1d(np.arange(len(columns)), first)
