"""The slopes of the mean, with only the few largest residuals clipped.

Huber's fit aims at the mean if its threshold grows with n (Sun, Zhou and Fan, JASA 115, 2020), as
it does when it clips a fixed number of rows. The covariance allows for the bias that is left.
"""

import math

import numpy as np

from robustm._core.estimate import Estimate
from robustm._core.problems.problem import Problem
from robustm._core.score import Score
from robustm._core.selectors.thresholds import least_squares, unspoilt_start
from robustm.losses import huber

# Set by tests/studies/mean.py. Choosing the number by an estimate of the error covered too seldom.
_MOST_CLIPPED = 4
_RUINED = 1000  # as by a value such as 1e20; the tail of real costs stays below
_ROWS_FOR_EACH = 10  # that are neither spent on a coefficient nor on the commonest value


def lightly_clipped(problem: Problem) -> Estimate:
    n, start = problem.n, unspoilt_start(problem, _RUINED)
    tied = round(problem.measured_ties.values.counts.max()) if problem.measured_ties else 1
    clipped = min((n - max(problem.p, tied)) // _ROWS_FOR_EACH, _MOST_CLIPPED)
    share = np.array([1 - clipped / (n - 1)])
    threshold = float(start.residuals.quantiles(lambda block: np.abs(block.resid), share)[0])
    if not clipped or start.exact or threshold <= 1000 * start.rounding:
        squares = least_squares(problem)
        return problem.single(problem.path(squares.score), "mean", math.inf, squares.scale)
    path = problem.path(Score(huber, threshold), start.point.theta)
    return problem.single(path, "mean", threshold, problem.scale_and_ties[0])
