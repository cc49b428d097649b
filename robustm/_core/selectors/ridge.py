"""Fits with a ridge penalty. R_hat leaves out bias, so leave-one-out error tunes them.

The fit minimises the loss plus ``strength / 2`` times the sum of the squared coefficients of the
standardised columns. One Newton step gives each row's leave-one-out residual, as in Bellec and
Shen (COLT 2022).
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, counted
from robustm._core.algebra.basis import check_magnitude
from robustm._core.estimate import Estimate, Penalty, Residuals
from robustm._core.newton import Solver
from robustm._core.problems.problem import recorded
from robustm._core.rows import DenseRows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.selectors.spectrum import Spectrum
from robustm._core.thresholds import Point, mad_scale, traces, tuning
from robustm._runtime import fit_done
from robustm.exceptions import DataError
from robustm.losses import Loss, squared

_PER_DECADE = 3  # strengths
_PATIENCE = 2  # strengths that may be worse in a row before the search turns back
_OCTAVES = np.arange(2.0, -3.0, -1.0)  # the thresholds, about the scale
_LEAST_ROOM = 1e-9


class RidgeFit(NamedTuple):
    strength: float
    point: Point
    residuals: Residuals
    loo_resid: Array
    error: float  # the mean absolute leave-one-out residual

    def own_error(self, scale: float) -> float:
        """Judge those residuals by Huber's loss at this fit's threshold, or at the scale.

        Too weak a ridge errs rarely but hugely, which their mean size is slow to show.
        """
        if math.isinf(self.error):
            return math.inf
        sizes = np.abs(self.loo_resid)
        inner = np.minimum(sizes, max(self.point.threshold, scale))
        return self.residuals.mean(inner * (2 * sizes - inner))


def ridge_fit(
    spectrum: Spectrum,
    loss: Loss,
    threshold: float,
    strength: float,
    start: RidgeFit | None = None,
    maxiter: int | None = None,
) -> RidgeFit:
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
    trace, squares = rows.total(traces.v_diagonal(fit.slopes, h)), rows.dot(fit.psi, fit.psi)
    beyond, error = rows.total(np.abs(resid) > threshold), fit.mean(np.abs(loo))
    point = Point(threshold, theta, squares, trace, trace, beyond, converged, rows.p)
    error = error if converged and error < math.inf else math.inf
    return RidgeFit(strength, point, fit, loo, error)


class RidgeProblem:
    def __init__(self, arrays: Arrays, maxiter: int | None) -> None:
        X, y, names, intercept, weights, counts, sampled, _ = arrays
        roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
        for column, name in zip((*X.T, y), names, strict=True):
            check_magnitude(column, name)
        rows = DenseRows(X, y * roots, counts, sampled).with_unit_mean()
        if rows.n < 3:
            raise DataError(f"Too few rows: a ridge needs at least 3, but there are {rows.n}.")
        self._spectrum, self._maxiter = Spectrum.of(rows, roots, intercept), maxiter
        if not self._spectrum.penalised.any():
            raise DataError("No predictor varies, so there is nothing for a ridge to shrink.")
        self._tried: list[tuple[float, float, float]] = []

    def tuned(self, loss: Loss, grid: Array | None, strength: float | None) -> Estimate:
        """Go down the thresholds, and at each follow the strengths from the last one's best."""
        strengths = self._strengths() if strength is None else np.array([strength])
        self._tried = []
        fits = (self._fit(loss, math.inf, x, None) for x in strengths)
        squares = min(fits, key=lambda fit: fit.own_error(0.0))
        rows = self._spectrum.rows
        centred = rows.y - counted.median(rows.y, rows.counts)
        # Outliers spoil least squares' residuals, but not the spread of the response.
        scales = [mad_scale(x, rows.counts) for x in (np.nan_to_num(squares.loo_resid), centred)]
        scale = min((x for x in scales if x > 0), default=0.0)
        finite = [] if loss is squared or not scale else (scale * 2**_OCTAVES).tolist()
        if grid is not None:
            finite = grid[np.isfinite(grid)][::-1].tolist()
        bests = [squares] if grid is None or math.isinf(grid[-1]) else []
        self._tried = self._tried if bests else []
        last = squares
        for threshold in finite:
            bests.append(last := self._along(loss, threshold, strengths, last, scale))
            # The scale was too large, as when outliers forced a strong penalty on least squares.
            gaining = len(bests) > 2 and last.error < 0.97 * bests[-2].error
            if grid is None and threshold == finite[-1] and gaining and len(finite) < 30:
                finite.append(threshold / 2)
        # Errors at small thresholds are erratic, so the least of them is often luck.
        least = min(bests, key=lambda fit: fit.error)
        best = next(fit for fit in bests if fit is least or _ties(fit, least))
        at_edge = len(strengths) > 1 and best.strength == float(strengths[-1])
        return self._estimate(best, scale, at_edge)

    def _strengths(self) -> Array:
        """Span those that leave the fit all but unpenalised, and those that leave only its mean."""
        squares = self._spectrum.squares[self._spectrum.penalised > 0]
        low, high = np.log10([max(squares[-1] / 100, squares[0] * 1e-13), squares[0] * 100])
        steps = np.arange(math.floor(low * _PER_DECADE), high * _PER_DECADE + 1)
        return 10 ** (steps / _PER_DECADE)

    def _along(
        self, loss: Loss, threshold: float, strengths: Array, start: RidgeFit, scale: float
    ) -> RidgeFit:
        error = partial(RidgeFit.own_error, scale=scale)
        origin = int(strengths.searchsorted(start.strength))
        best = first = self._fit(loss, threshold, strengths[origin], start)
        for others in (strengths[:origin][::-1], strengths[origin + 1 :]):
            last, worse = first, 0
            for strength in others:
                before, last = last, self._fit(loss, threshold, strength, last)
                best = min(best, last, key=error)
                worse = worse + 1 if error(last) > error(before) * (1 + 1e-6) else 0
                if worse == _PATIENCE:
                    break
        return best

    def _fit(
        self, loss: Loss, threshold: float, strength: float, start: RidgeFit | None
    ) -> RidgeFit:
        found = ridge_fit(self._spectrum, loss, threshold, float(strength), start, self._maxiter)
        self._tried.append((threshold, found.strength, found.error))
        fit_done()
        return found

    def _estimate(self, best: RidgeFit, scale: float, at_edge: bool) -> Estimate:
        nan, basis, held = math.nan, self._spectrum.basis(best.strength), best.residuals
        choice = tuning.Tuning([best.point], np.full(1, nan), np.ones(1, bool), 0, nan, nan)
        fit = recorded(held.rows.size, basis, held, "leave-one-out", choice, scale)
        penalty = Penalty(best.strength, np.array(sorted(self._tried)))
        return replace(fit, at_edge=at_edge, exact=False, penalty=penalty)


def _ties(fit: RidgeFit, least: RidgeFit) -> bool:
    """Is the error within a paired standard error of the least, or a little more on few rows?"""
    gap, held = fit.error - least.error, fit.residuals
    if not gap < math.inf:
        return False
    variance = held.mean((np.abs(fit.loo_resid) - np.abs(least.loo_resid) - gap) ** 2)
    return gap**2 * held.rows.size <= variance * (1 + 15 / held.rows.size) ** 2
