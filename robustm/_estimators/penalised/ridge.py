"""The ridge: the loss plus ``strength / 2`` times the squares of the standardised coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.linearisation import Residuals
from robustm._core.newton import Objective, Solver
from robustm._core.rows import DenseRows, Quadratic
from robustm._core.score import Score
from robustm._estimators.penalised import replicates
from robustm._estimators.penalised.problem import PenalisedEstimate, PenalisedFit, PenalisedProblem
from robustm._estimators.penalised.standardised import PenalisedBasis, Standardised
from robustm.losses import Loss

_PER_DECADE = 3  # strengths
_PATIENCE = 2  # strengths that may be worse in a row before the search turns back
_LEAST_ROOM = 1e-9


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition of a design, after its free columns.

    In its coordinates, a ridge penalty and the design's Gram matrix add up to the identity.
    """

    rows: DenseRows  # the left vectors
    squares: Array  # of the singular values; 1 for the free columns
    penalised: Array  # 0 for those, and else 1
    to_coefficients: Array  # the right vectors, in the columns' own units
    intercept: int | None

    @classmethod
    def of(cls, rows: DenseRows, design: Standardised, intercept: int | None) -> Self:
        left, values, right = svd(
            design.columns, full_matrices=False, overwrite_a=True, check_finite=False
        )
        kept, free = values > 1e-11 * values[0], np.ones(design.free.shape[1])
        left = np.c_[design.free, left[:, kept]] / rows.rooted(np.ones(rows.n))[:, None]
        return cls(
            rows.with_columns(np.ascontiguousarray(left)),
            np.r_[free, values[kept] ** 2],
            np.r_[0 * free, np.ones(kept.sum())],
            design.to_coefficients(right[kept].T),
            intercept,
        )

    def lengths(self, strength: float) -> Array:
        """Return what takes the coefficients of the right vectors to theta."""
        return np.sqrt(self.squares + strength * self.penalised)

    def at(self, strength: float, score: Score) -> Objective:
        lengths = self.lengths(strength)
        rows = self.rows.with_columns(self.rows.columns() * (np.sqrt(self.squares) / lengths))
        return Objective(rows, score, Quadratic.of_ridge(strength * self.penalised / lengths**2))

    def basis(self, strength: float) -> PenalisedBasis:
        return PenalisedBasis.of(self.to_coefficients / self.lengths(strength), self.intercept)


def ridge_fit(
    spectrum: Spectrum,
    loss: Loss,
    threshold: float,
    strength: float,
    start: PenalisedFit | None = None,
    maxiter: int | None = None,
    sets: Indices | None = None,
) -> PenalisedFit:
    objective = spectrum.at(strength, Score(loss, threshold))
    rows = objective.rows
    if math.isinf(threshold):
        theta, converged = rows.project(rows.y), True
        resid = rows.resid(theta)
    else:
        theta = np.zeros(rows.p)
        if start is not None:
            theta = start.point.theta * spectrum.lengths(strength)
            theta /= spectrum.lengths(start.strength)
        solution = Solver(objective, maxiter).solve(threshold, theta)
        theta, resid, converged = solution.theta, solution.resid, solution.converged
    fit = Residuals.of(objective, resid)
    h = rows.leverage() if math.isinf(threshold) else objective.normal(fit.slopes).leverage(rows)
    room = 1 - fit.slopes * h
    loo = resid + fit.psi * h / np.where(room > _LEAST_ROOM, room, np.nan)
    if sets is not None:
        assert objective.quadratic is not None
        root = linalg.inverse_root(rows.dense.gram(fit.slopes) + objective.quadratic.gram)
        loo, room = replicates.left_out(fit, rows.times(root), sets, 0.0)
        loo[room < 1] = np.nan
    return PenalisedFit.of(strength, theta, fit, h, loo, converged, sets)


class RidgeProblem(PenalisedProblem):
    kind = "ridge"

    def _prepare(self, rows: DenseRows, design: Standardised) -> bool:
        self._spectrum = Spectrum.of(rows, design, self._intercept)
        return bool(self._spectrum.penalised.any())

    @cached_property
    def _strengths(self) -> Array:
        """Span those that leave the fit all but unpenalised, and those that leave only its mean."""
        squares = self._spectrum.squares[self._spectrum.penalised > 0]
        low, high = np.log10([max(squares[-1] / 100, squares[0] * 1e-13), squares[0] * 100])
        steps = np.arange(math.floor(low * _PER_DECADE), high * _PER_DECADE + 1)
        return 10 ** (steps / _PER_DECADE)

    def _best(
        self, score: Score, strength: float | None, last: PenalisedFit | None, scale: float
    ) -> PenalisedFit:
        """Follow the strengths both ways from the last threshold's best."""

        def fit(strength: float, start: PenalisedFit | None) -> PenalisedFit:
            given = float(strength), start, self._maxiter, self._sets
            return self._noted(ridge_fit(self._spectrum, score.loss, score.threshold, *given))

        error = partial(PenalisedFit.own_error, scale=scale)
        strengths = self._strengths if strength is None else np.array([strength])
        if last is None:
            return min((fit(x, None) for x in strengths), key=error)
        origin = int(strengths.searchsorted(last.strength))
        best = first = fit(strengths[origin], last)
        for others in (strengths[:origin][::-1], strengths[origin + 1 :]):
            last, worse = first, 0
            for other in others:
                before, last = last, fit(other, last)
                best = min(best, last, key=error)
                worse = worse + 1 if error(last) > error(before) * (1 + 1e-6) else 0
                if worse == _PATIENCE:
                    break
        return best

    def _estimate(self, best: PenalisedFit, scale: float, tuned: bool) -> PenalisedEstimate:
        at_edge = tuned and best.strength == float(self._strengths[-1])
        return self._recorded(best, self._spectrum.basis(best.strength), scale, at_edge)
