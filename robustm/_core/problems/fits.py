"""The ways to set the threshold of a convex loss: by R_hat, as given, or by the MAD."""

import math
from dataclasses import replace

import numpy as np

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._core.problems.problem import Problem
from robustm._core.score import Score
from robustm._core.thresholds import tuning
from robustm._core.thresholds.classical import classical_threshold
from robustm.losses import Loss, huber, squared


def tuned(problem: Problem, loss: Loss, grid: Array | None, rule: tuning.Rule) -> Estimate:
    if loss is squared:
        return least_squares(problem)
    scale, ties = problem.scale_and_ties
    if grid is None and (plane := problem.anchor.exact) and ties is None:
        return problem.single(
            problem.path(Score(loss)), rule, plane.threshold, 0.0
        )  # R_hat falls to 0 there
    if grid is not None:
        if len(grid) == 1:
            return fixed(problem, loss, float(grid[0]))
        problem.check_above_rounding(float(grid[0]))
    path = problem.path(Score(loss))
    choice = tuning.tune(path, scale, problem.least, ties, grid, rule)
    if ties and grid is None and _on_a_heap(choice, scale):
        ties = replace(ties, least=max(ties.least, scale / 2))
        choice = tuning.tune(path, scale, problem.least, ties, grid, rule)
    fit = problem.record(path, rule, choice, scale)
    return fit if ties is None else replace(fit, ties=ties.record(choice.handicap))


def _on_a_heap(choice: tuning.Tuning, scale: float) -> bool:
    """With an effect for each unit, a heap can lie all but on a plane, and outrun any handicap."""
    return choice.handicap > 3 and choice.points[choice.best].threshold < scale / 8


def fixed(problem: Problem, loss: Loss, threshold: float) -> Estimate:
    problem.check_above_rounding(threshold)
    return problem.single(problem.path(Score(loss)), "fixed", threshold, problem.anchor.scale)


def classical(problem: Problem, loss: Loss, multiple: float) -> Estimate:
    """Fit at `multiple` times the MAD of the residuals."""
    if loss is squared:
        return least_squares(problem)
    problem.check_classical()
    path = problem.path(Score(loss))

    def implied(threshold: float) -> float:
        return multiple * problem.mad(path.theta(threshold))

    # Like R's rlm this starts from least squares, unless outliers have put that far off.
    start = min(implied(math.inf), 8 * multiple * problem.anchor.scale)
    threshold = classical_threshold(implied, start, problem.least)
    if threshold <= problem.least and (plane := problem.anchor.exact):
        return problem.single(problem.path(Score(loss)), "classical", plane.threshold, 0.0)
    return problem.single(path, "classical", threshold, threshold / multiple)


def least_squares(problem: Problem) -> Estimate:
    path = problem.path(Score(squared))
    point = path.points([math.inf])[0]
    sigma = math.sqrt(point.psi_squares / (problem.n - problem.p))
    return problem.single(path, "none", math.inf, sigma * (sigma > problem.rounding(point.theta)))


def unspoilt_start(problem: Problem, ruined: float) -> Estimate:
    """Return least squares, or a robust fit if outliers make its scale `ruined` times too large."""
    squares = least_squares(problem)
    low, high = squares.residuals.quantiles(lambda x: x.rows.y, np.array([0.25, 0.75]))
    if squares.scale <= ruined * (high - low):
        return squares
    anchor = problem.anchor
    if squares.scale <= ruined * anchor.scale:  # most rows share their response
        return squares
    return problem.single(problem.path(Score(huber)), "fixed", anchor.pilot.threshold, anchor.scale)


def with_handicap(problem: Problem, fit: Estimate) -> Estimate:
    """Note how far ties may flatter the R_hat of a threshold that was not tuned."""
    if fit.ties or math.isinf(fit.threshold) or not (ties := problem.ties):
        return fit
    return replace(fit, ties=ties.record(float(ties.handicaps(fit.score.loss, [fit.point])[0])))
