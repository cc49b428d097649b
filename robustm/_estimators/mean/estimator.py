"""The estimator behind ``target="mean"``.

Huber's fit aims at the mean if its threshold grows with n (Sun, Zhou and Fan, JASA 115, 2020), as
it does when it clips a fixed number of rows. The covariance allows for the bias that is left.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from robustm._core.algebra import Array, Probes
from robustm._core.estimate import Estimate
from robustm._core.problems.fits import least_squares, unspoilt_start
from robustm._core.problems.problem import Problem
from robustm._core.score import Score
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate import words
from robustm._estimators.m_estimate.estimator import MEstimator, checks_with
from robustm._results import stored_estimate
from robustm._results.checks import rows
from robustm._results.checks.check import Inspection
from robustm._results.estimator import State
from robustm._results.fitted import Fitted
from robustm.losses import huber

# Set by tests/studies/mean.py. Choosing the number by an estimate of the error covered too seldom.
_MOST_CLIPPED = 4
_RUINED = 1000  # as by a value such as 1e20; the tail of real costs stays below
_ROWS_FOR_EACH = 10  # that are neither spent on a coefficient nor on the commonest value
# A sample usually lacks the rare largest values, and so shows only a part of the bias of clipping.
_BIAS = 3.0


@dataclass(frozen=True)
class MeanEstimate(Estimate):
    pools = False  # a few rows may decide a mean

    @property
    def bias(self) -> Array | None:
        """The residuals' own fit leads to least squares."""
        if not self.downweighted:
            return None
        return math.sqrt(_BIAS) * self.residuals.total(
            lambda x: x.rows.reported_part.project(x.resid)
        )


class _WildResponse(rows.WildResponse):
    def urgent(self, fit: Fitted) -> str:
        return self.found_in(fit)


class Mean(MEstimator):
    option = 'target="mean"'
    refuses = dict.fromkeys(
        ("grid", "rule", "penalty", "another loss"),
        'target="mean" uses Huber\'s loss and sets its threshold itself, so leave out loss, grid, '
        "rule and penalty.",
    )
    keeps_every_row = True
    checks = checks_with(_WildResponse())
    rules: ClassVar = {"mean": "which clips only the largest few residuals"}

    def select(self, problem: Problem, probes: Probes | None) -> Estimate:
        return MeanEstimate.of(_lightly_clipped(problem))

    def target(self, estimate: Estimate) -> str:
        return "mean"

    def risk_ratios(self, seen: Inspection) -> tuple[float, float]:
        return math.nan, math.nan  # R_hat leaves out the bias, which is the whole concern here

    def covariance(self, fit: Described) -> str:
        return super().covariance(fit) + "; widened for the bias of clipping" * (
            fit["downweighted"] > 0
        )

    def method(self, fit: Described) -> str:
        tuned = "set to clip at most the four largest residuals, so that the fit aims at the mean"
        return words.method(fit, f"{tuned} (Sun, Zhou and Fan, 2020)")

    def mattered(self, fit: Described) -> str:
        return "Little, by design: the fit stays near least squares, so that it describes the mean."

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if state["rule"] != "mean":
            return None
        return cls(), MeanEstimate.of(stored_estimate.read(state))


def _lightly_clipped(problem: Problem) -> Estimate:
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
