"""Other fits of the model that a fit holds."""

import math
from functools import singledispatch

from robustm._core.algebra import Array, Mask
from robustm._core.estimate import Estimate
from robustm._core.newton.solver import Coordinates, Solution
from robustm._core.problems import fits
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import Problem
from robustm._core.shortcuts.lockstep import unique_point
from robustm._core.thresholds import Anchor, Point, mad_scale
from robustm._core.thresholds.classical import classical_threshold
from robustm._core.thresholds.scale import Implied
from robustm._core.thresholds.tuning import RULES
from robustm.losses import Loss, huber
from robustm.losses._resolve import CLASSICAL_MULTIPLE


def problem_of(fit: Estimate) -> MemoryProblem:
    """Return the same rows, ready for any convex loss; in their coordinates, if `fit` is convex."""
    rows = fit.objective.rows
    return MemoryProblem(*((rows, fit.basis) if fit.convex else rows.rebased()))


def refit(fit: Estimate, kept: Mask, loss: Loss) -> tuple[Estimate, Coordinates]:
    """Fit some of the rows by a convex loss, with the same score otherwise."""
    objective, coordinates = fit.objective.among(kept)
    return like(fit, MemoryProblem(objective.rows, coordinates.basis), loss), coordinates


@singledispatch
def like(fit: Estimate, problem: Problem, loss: Loss) -> Estimate:
    """Fit other rows at the same threshold. An estimator with another score registers its way."""
    return fits.fixed(problem, loss, fit.threshold)


def classical_risk(problem: MemoryProblem, near: Estimate) -> float:
    """Return R_hat of the classical Huber fit, or 0 if it is exact. `near` is any other fit."""

    def implied(resid: Array, _: float) -> float:
        return CLASSICAL_MULTIPLE * mad_scale(resid)

    # Only tuning looks for ties, which can give the classical threshold several solutions.
    if near.rule in RULES and not (near.ties or near.exact):
        resid = near.held.resid
        found = problem.head_start(near.point.theta, resid, implied(resid, 0.0), implied)
        if found and near.factors:  # where the head start is only near its own threshold
            return _polished(problem, found, implied).risk
        if found and (point := unique_point(problem.rows, found)):
            return point.risk
        if near.loss == "huber" and near.threshold < math.inf:
            pilot = problem.solver(near.score).solve(near.threshold, near.point.theta)
            anchor = Anchor(near.scale, pilot, None, tied=False)
            problem = MemoryProblem(problem.rows, problem.basis, anchor=anchor)
    fit = fits.classical(problem, huber, CLASSICAL_MULTIPLE)
    return 0.0 if fit.exact else fit.risk


def _polished(problem: MemoryProblem, fit: Solution, implied: Implied) -> Point:
    solver = problem.huber

    def own(threshold: float) -> float:
        nonlocal fit
        if threshold != fit.threshold:
            fit = solver.solve(threshold, fit.theta, fit.resid)
        return implied(fit.resid, threshold)

    own(classical_threshold(own, fit.threshold, fit.threshold / 1000))
    return Point.of(solver, fit)
