"""Fits of losses that are not convex. Each finds the local minimum nearest its start.

They reweight, which lowers the loss at every step and so stays in the start's basin, where
Newton's method could leap out of it. The gradient certifies the end, as for convex losses.

These fits can reject a row altogether, and its predictors must then count for nothing, however
wild. So the estimate is returned in coordinates that are orthonormal under the fit's weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from robustm._core.algebra import counted, linalg
from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Estimate, Residuals
from robustm._core.newton.solver import TOLERANCE, default_maxiter, least_squares
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.s_estimate import s_estimate
from robustm._core.thresholds import tuning
from robustm._core.thresholds.classical import mad_scale
from robustm._core.thresholds.path import Point
from robustm._core.thresholds.risk import sampled_trace
from robustm.losses import Loss, bisquare
from robustm.losses._scaled import psi_at, weight_of

_MM_MULTIPLE = 4.685061  # the bisquare is 95% efficient there under normal noise
_WILD = 30.0  # typical deviations from a column's median


class RedescendingProblem:
    """Takes the arguments of `MemoryProblem.of`.

    One code such as 999999 would squeeze all other rows into the last digits of an orthonormal
    column. So the basis comes from a `damped` design, in which wild rows are shrunk.
    """

    def __init__(
        self,
        X: Array,
        y: Array,
        weights: Array | None,
        intercept: int | None,
        names: Sequence[str],
        maxiter: int | None = None,
        counts: Array | None = None,
        sampled: bool = False,
    ) -> None:
        shrink = _shrinkage(X, counts)
        damping = shrink**2 if weights is None else shrink**2 * weights
        self.damped = MemoryProblem.of(X, y, damping, intercept, names, maxiter, counts, sampled)
        rows = self.damped.rows
        self.rows = replace(rows, q=rows.q / shrink[:, None], y=rows.y / shrink)
        self.on_point: Callable[[], None] = lambda: None

    @property
    def _origin(self) -> Array:
        return (self.damped.anchor.exact or self.damped.anchor.pilot).theta

    def classical(self, loss: Loss, multiple: float) -> Estimate:
        """Start from least squares and follow the MAD, as R's rlm and statsmodels do."""

        def threshold_of(resid: Array) -> float:
            return multiple * max(mad_scale(resid, self.rows.counts), self.damped.least)

        q, triangle = np.linalg.qr(self.rows.rooted(self.rows.q))
        start = np.linalg.solve(
            triangle, least_squares(Rows(q, self.rows.rooted(self.rows.y))).theta
        )
        return self._fit(loss, "classical", start, threshold_of, lambda t: t / multiple)

    def fixed(self, loss: Loss, threshold: float) -> Estimate:
        """Start from Huber's fit, so that outliers in the response cannot choose the basin."""
        self.damped.check_above_rounding(threshold)
        scale = self.damped.anchor.scale
        return self._fit(loss, "fixed", self._origin, lambda _: threshold, lambda _: scale)

    def mm(self) -> Estimate:
        """Yohai's MM-estimate (Ann. Statist. 15, 1987): an S-estimate gives start and scale."""
        resid = self.rows.resid(self._origin)
        order = resid.argsort()  # so that the random search does not depend on the rows' order
        hat = self.damped.rows.leverage()[order]
        start = s_estimate(replace(self.rows, y=resid)[order], hat, self.damped.least)
        theta = self._origin + start.theta
        scale = max(start.scale, self.damped.rounding(theta))
        fit = self._fit(bisquare, "MM", theta, lambda _: _MM_MULTIPLE * scale, lambda _: scale)
        return replace(fit, converged=fit.converged and (start.converged or fit.exact))

    def _fit(
        self,
        loss: Loss,
        rule: str,
        theta: Array,
        threshold_of: Callable[[Array], float],
        scale_of: Callable[[float], float],
    ) -> Estimate:
        theta, resid, converged = self._reweight(loss, theta, threshold_of)
        threshold, damped = threshold_of(resid), self.damped
        scale = scale_of(threshold)
        is_exact = scale <= 1.001 * max(damped.least, damped.rounding(theta))
        fit = Residuals.of(self.rows, loss, threshold, resid)
        fit, basis, theta = _under_own_weights(fit, damped.basis, theta)
        choice = tuning.fixed(_point(fit, threshold, theta, converged))
        return damped.estimate(loss, rule, choice, 0.0 if is_exact else scale, fit, basis)

    def _reweight(
        self, loss: Loss, theta: Array, threshold_of: Callable[[Array], float]
    ) -> tuple[Array, Array, bool]:
        rows, resid = self.rows, self.rows.resid(theta)
        for steps in range(self.damped.maxiter or default_maxiter(rows.p)):
            psi = psi_at(loss, resid, threshold_of(resid))
            gradient = rows.project(psi)
            hessian = linalg.damped_cholesky(rows.gram(weight_of(psi, resid)), 1e-13)
            step = linalg.cholesky_solve(hessian, gradient)
            size = math.sqrt(max(linalg.dot(gradient, step), 0.0))
            noise = max(self.damped.least, self.damped.rounding(theta)) * math.sqrt(rows.size) / 20
            length = math.sqrt(rows.dot(psi, psi))
            if size <= max(TOLERANCE * length, noise):
                return theta, resid, True
            theta = theta + step
            # Only short steps update the residuals: a long one would leave its rounding in them.
            is_short = steps >= 20 and size < length / 10
            resid = resid - rows.fitted(step) if is_short else rows.resid(theta)
            self.on_point()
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


def _under_own_weights(
    fit: Residuals, basis: Basis, theta: Array
) -> tuple[Residuals, Basis, Array]:
    """Change coordinates so that Q'WQ = I. A level with no weight left gets a vast variance."""
    change = linalg.damped_cholesky(fit.rows.gram(fit.weights), 1e-13)
    q = linalg.product(fit.rows.q, linalg.triangular_inverse(change))
    moved = replace(basis, factor=change @ basis.factor, aliases=change @ basis.aliases)
    return replace(fit, rows=replace(fit.rows, q=q), rejects=True), moved, change @ theta


def _point(fit: Residuals, threshold: float, theta: Array, converged: bool) -> Point:
    """The formula for tr(V) holds at a local minimum too; rejected rows give no freedom."""
    rows, d = fit.rows, fit.slopes
    leverage = rows.leverage(linalg.inverse_root(rows.gram(d)))
    trace = rows.total(d * (1 - d * leverage))
    trace = trace if trace > 1e-9 * rows.p else 0.0
    mean = rows.total(d) / rows.total(fit.weights > 0) if trace else 0.0
    df = min(trace / max(mean, 0.5), rows.size - rows.p)
    if rows.sampled:
        trace, df = sampled_trace(rows, fit.psi, d)
    beyond = rows.total(np.abs(fit.resid) > threshold)
    return Point(threshold, theta, rows.dot(fit.psi, fit.psi), trace, df, beyond, converged)
