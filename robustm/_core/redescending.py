"""Fits of losses that are not convex. Each finds the local minimum nearest its start.

They reweight, which lowers the loss at every step and so stays in the start's basin, where
Newton's method could leap out of it. The gradient certifies the end, as for convex losses.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustm._core import linalg, tuning
from robustm._core.classical import mad_scale
from robustm._core.estimate import Estimate, Residuals
from robustm._core.in_memory import MemoryProblem
from robustm._core.linalg import Array
from robustm._core.path import Point
from robustm._core.rows import Rows
from robustm._core.s_estimate import s_estimate
from robustm._core.solver import TOLERANCE, least_squares
from robustm.losses import Loss, bisquare
from robustm.losses._scaled import psi_at, weight_of

_MM_MULTIPLE = 4.685061  # the bisquare is 95% efficient there under normal noise


def classical(problem: MemoryProblem, loss: Loss, multiple: float) -> Estimate:
    """Start from least squares and follow the MAD, as R's rlm and statsmodels do."""

    def threshold_of(resid: Array) -> float:
        return multiple * max(mad_scale(resid), problem.least)

    start = least_squares(problem.rows).theta
    return _fit(problem, loss, "classical", start, threshold_of, lambda t: t / multiple)


def fixed(problem: MemoryProblem, loss: Loss, threshold: float) -> Estimate:
    """Start from Huber's fit, so that outliers in the response cannot choose the basin."""
    problem.check_above_rounding(threshold)
    anchor = problem.anchor
    start = (anchor.exact or anchor.pilot).theta
    return _fit(problem, loss, "fixed", start, lambda _: threshold, lambda _: anchor.scale)


def mm(problem: MemoryProblem) -> Estimate:
    """Yohai's MM-estimate (Ann. Statist. 15, 1987): an S-estimate gives start and scale."""
    rows, origin = problem.rows, (problem.anchor.exact or problem.anchor.pilot).theta
    start = s_estimate(Rows(rows.q, rows.resid(origin)), problem.least)
    theta = origin + start.theta
    scale = max(start.scale, problem.rounding(theta))
    fit = _fit(problem, bisquare, "MM", theta, lambda _: _MM_MULTIPLE * scale, lambda _: scale)
    return replace(fit, converged=fit.converged and (start.converged or fit.exact))


def _fit(
    problem: MemoryProblem,
    loss: Loss,
    rule: str,
    theta: Array,
    threshold_of: Callable[[Array], float],
    scale_of: Callable[[float], float],
) -> Estimate:
    rows = problem.rows
    resid = rows.resid(theta)
    limit = 500 + 5 * rows.p if problem.maxiter is None else problem.maxiter
    for steps in range(limit + 1):
        threshold = threshold_of(resid)
        psi = psi_at(loss, resid, threshold)
        gradient = rows.project(psi)
        converged = linalg.norm(gradient) <= TOLERANCE * linalg.norm(psi)
        if converged or steps == limit:
            break
        hessian = linalg.damped_cholesky(rows.gram(weight_of(psi, resid)), 1e-13)
        step = linalg.cholesky_solve(hessian, gradient)
        theta = theta + step
        # Only short steps update the residuals: a long one would leave its rounding in them.
        is_short = steps >= 20 and linalg.norm(step) < linalg.norm(psi)
        resid = resid - rows.fitted(step) if is_short else rows.resid(theta)
        problem.on_point()

    residuals = Residuals.of(rows, loss, threshold, resid)
    scale = scale_of(threshold)
    scale = 0.0 if scale <= max(problem.least, problem.rounding(theta)) * 1.001 else scale
    choice = tuning.fixed(_point(residuals, threshold, theta, converged))
    return replace(problem.estimate(loss, rule, choice, scale, residuals), convex=False)


def _point(fit: Residuals, threshold: float, theta: Array, converged: bool) -> Point:
    """The formula for tr(V) holds at a local minimum too; rejected rows give no freedom."""
    rows, d = fit.rows, fit.slopes
    trace = max(float(np.sum(d * (1 - d * rows.leverage(linalg.inverse_root(rows.gram(d)))))), 0.0)
    df = (
        min(trace / max(float(np.mean(d[fit.weights > 0])), 0.5), rows.n - rows.p) if trace else 0.0
    )
    beyond = int(np.count_nonzero(np.abs(fit.resid) > threshold))
    squares = linalg.dot(fit.psi, fit.psi)
    return Point(threshold, theta, squares, trace, df, beyond, converged)
