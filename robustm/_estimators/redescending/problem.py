"""Fits of losses that are not convex. Each finds the local minimum nearest its start.

They reweight, which lowers the loss at every step and so stays in the start's basin, where
Newton's method could leap out of it. The gradient certifies the end, as for convex losses.

These fits can reject a row altogether, and its predictors must then count for nothing, however
wild. So the estimate is returned in coordinates that are orthonormal under the fit's weights.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustm._core.algebra import Array, counted, linalg
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._core.newton.solver import TOLERANCE, Objective, default_maxiter, least_squares
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import recorded
from robustm._core.rows import DenseRows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.thresholds import Point, mad_scale, traces, tuning
from robustm._estimators.redescending.s_estimate import s_estimate
from robustm._runtime import fit_done
from robustm.losses import Loss, bisquare
from robustm.losses._scaled import psi_at, weight_of

_MM_MULTIPLE = 4.685061  # the bisquare is 95% efficient there under normal noise
_WILD = 30.0  # typical deviations from a column's median

_Sizes = Callable[[Array], tuple[float, float]]  # from residuals to the threshold and the scale


class RedescendingProblem:
    """One code such as 999999 would squeeze all other rows into the last digits of an orthonormal
    column. So the basis comes from a `damped` design, in which wild rows are shrunk.
    """

    def __init__(self, arrays: Arrays, maxiter: int | None) -> None:
        self._shrink = shrink = _shrinkage(arrays.X, arrays.counts)
        damping = shrink**2 if arrays.weights is None else shrink**2 * arrays.weights
        self.damped = MemoryProblem.of(arrays._replace(weights=damping), maxiter)
        self.rows = self.damped.rows.divided(shrink)

    @property
    def _origin(self) -> Array:
        pilot = self.damped.anchor.exact or self.damped.anchor.pilot
        return self.rows.completed(pilot.theta[: self.rows.dense.p], pilot.resid / self._shrink)

    def classical(self, loss: Loss, multiple: float) -> Estimate:
        """Start from least squares and follow the MAD, as R's rlm and statsmodels do."""

        def sizes(resid: Array) -> tuple[float, float]:
            scale = max(mad_scale(resid, self.rows.counts), self.damped.least)
            return multiple * scale, scale

        rows, ones = self.rows, np.ones(self.rows.n)
        y = rows.effects.residuals(rows.y, ones) if rows.effects else rows.y
        within = replace(rows.profiled(ones), y=y)
        q, triangle = np.linalg.qr(rows.rooted(within.columns()))
        slopes = np.linalg.solve(triangle, least_squares(DenseRows(q, rows.rooted(within.y))).theta)
        start = rows.completed(slopes, within.resid(slopes))
        # A value such as 1e20 puts least squares so far off that the way back is lost in rounding.
        ruined = self.damped.rounding(start) > 1e-6 * self.damped.anchor.scale > self.damped.least
        return self._fit(loss, "classical", self._origin if ruined else start, sizes)

    def fixed(self, loss: Loss, threshold: float) -> Estimate:
        """Start from Huber's fit, so that outliers in the response cannot choose the basin."""
        self.damped.check_above_rounding(threshold)
        return self._fit(
            loss, "fixed", self._origin, lambda _: (threshold, self.damped.anchor.scale)
        )

    def mm(self) -> Estimate:
        """Yohai's MM-estimate (Ann. Statist. 15, 1987): an S-estimate gives start and scale."""
        resid = self.rows.resid(self._origin)
        order = resid.argsort()  # so that the random search does not depend on the rows' order
        hat = self.damped.rows.leverage()[order]
        rows = replace(self.rows.dense, y=resid)[order]
        shift, scale, converged = s_estimate(rows, hat, self.damped.least)
        theta = self._origin + shift
        scale = max(scale, self.damped.rounding(theta))
        fit = self._fit(bisquare, "MM", theta, lambda _: (_MM_MULTIPLE * scale, scale))
        return replace(fit, converged=fit.converged and (converged or fit.exact))

    def _fit(self, loss: Loss, rule: str, theta: Array, sizes: _Sizes) -> Estimate:
        theta, resid, converged = self._reweight(loss, theta, sizes)
        threshold, scale = sizes(resid)
        score, damped = Score(loss, threshold, convex=False), self.damped
        scale *= scale > 1.001 * max(damped.least, damped.rounding(theta))
        fit = Residuals.of(Objective(self.rows, score), resid)
        rows, basis, change = self.rows.under(fit.weights, damped.basis)
        theta, fit = rows.completed(change @ theta[: len(change)], resid), fit.on(rows)
        point = _point(fit, theta, converged and damped.anchor.pilot.converged, damped.p)
        return recorded(damped.n, basis, fit, rule, tuning.fixed(point), scale)

    def _reweight(self, loss: Loss, theta: Array, sizes: _Sizes) -> tuple[Array, Array, bool]:
        rows, resid = self.rows, self.rows.resid(theta)
        for steps in range(self.damped.maxiter or default_maxiter(min(rows.p, 1000))):
            psi = psi_at(loss, resid, sizes(resid)[0])
            gradient = rows.project(psi)
            step = rows.normal(weight_of(psi, resid)).solve(gradient)
            size = math.sqrt(max(linalg.dot(gradient, step), 0.0))
            noise = max(self.damped.least, self.damped.rounding(theta)) * math.sqrt(rows.size) / 20
            length = math.sqrt(rows.dot(psi, psi))
            if size <= max(TOLERANCE * length, noise):
                return theta, resid, True
            theta = theta + step
            # Only short steps update the residuals: a long one would leave its rounding in them.
            is_short = steps >= 20 and size < length / 10
            resid = resid - rows.fitted(step) if is_short else rows.resid(theta)
            fit_done()
        return theta, resid, False


def _shrinkage(X: Array, counts: Array | None) -> Array:
    """Return for each row the factor that brings all its predictors within reach."""
    reach = np.full(len(X), _WILD)
    for column in X.T:
        distance = np.abs(column - counted.median(column, counts))
        if distance.any():  # zeros are left out, so that a rare level's 1 is typical
            apart = distance > 0
            usual = counted.median(distance[apart], counted.among(counts, apart))
            reach = np.maximum(reach, distance / usual)
    return _WILD / reach


def _point(fit: Residuals, theta: Array, converged: bool, p: int) -> Point:
    """The formula for tr(V) holds at a local minimum too; rejected rows give no freedom."""
    rows, d, threshold = fit.rows, fit.slopes, fit.score.threshold
    trace = rows.total(traces.v_diagonal(d, rows.normal(d).leverage(rows), -np.inf))
    trace = trace if trace > 1e-9 * p else 0.0
    mean = rows.total(d) / rows.total(fit.weights > 0) if trace else 0.0
    df = min(trace / max(mean, 0.5), rows.size - p)
    if rows.sampled:
        trace, df = traces.sampled(rows, fit.psi, d)
    beyond = rows.total(np.abs(fit.resid) > threshold)
    return Point(threshold, theta, rows.dot(fit.psi, fit.psi), trace, df, beyond, converged, p)
