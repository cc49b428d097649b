"""The estimator of Bellec and Koriyama (JMLR 26, 2025).

Fit the loss at each threshold, and take the fit with the least ``R_hat = p |psi|^2 / tr(V)^2``,
where V is ``d psi / d y``. All else in the core guards this choice, or reaches it sooner.

>>> from robustm._core.newton.solver import Objective
>>> from robustm._core.rows import DenseRows
>>> from robustm._core.score import Score
>>> rng = np.random.default_rng(0)
>>> rows = DenseRows(np.linalg.qr(rng.normal(size=(900, 90)))[0].copy(), rng.standard_t(2, 900))
>>> solver = Solver(Objective(rows, Score(huber)))
>>> fits = [Point.of(solver, solver.solve(t, np.zeros(90))) for t in (0.1, 1.0, 10.0)]
>>> fits[first_least(np.array([fit.risk for fit in fits]))].threshold
1.0
"""

import math
from dataclasses import dataclass

import numpy as np

from robustm._core.algebra import Array
from robustm._core.newton import Solution, Solver
from robustm._core.thresholds import traces
from robustm.losses import huber

TIE = 1e-9


@dataclass(frozen=True)
class Point:
    """What is kept of the fit at one threshold."""

    threshold: float
    theta: Array
    psi_squares: float
    trace: float  # tr(V)
    df: float  # the degrees of freedom behind it
    beyond: float  # the rows whose residual exceeds the threshold
    converged: bool
    rank: int

    @classmethod
    def of(cls, solver: Solver, solution: Solution) -> "Point":
        beyond = solver.beyond(~solver.score.at(solution.threshold).inside(solution.resid))
        fit = solution.threshold, solution.theta, solution.psi_squares
        return cls(*fit, *trace_v(solver, solution), beyond, solution.converged, solver.rows.p)

    @property
    def risk(self) -> float:
        """R_hat."""
        return self.rank * self.psi_squares / self.trace**2 if self.trace > 0 else math.inf


def trace_v(solver: Solver, solution: Solution) -> tuple[float, float]:
    """Return tr(V) and its degrees of freedom, which are equal where V is a projection."""
    rows, score = solver.rows, solver.score.at(solution.threshold)
    if rows.sampled:
        return traces.sampled(rows, solution.psi, score.slopes(solution.resid))
    if math.isinf(score.threshold):
        return (float(rows.size - rows.p),) * 2
    if score.loss is huber:
        inside = score.inside(solution.resid)
        inliers = rows.total(inside) + (solver.quadratic.inside if solver.quadratic else 0)
        return (float(inliers - solver.hessian.rank(inside)),) * 2
    if score.loss.psi_prime is None and rows.counts is None:  # copies cannot be probed apart
        return traces.probed(solver, solution)
    slopes = score.slopes(solution.resid)
    diagonal = traces.v_diagonal(slopes, solver.hessian.leverage(slopes))
    return traces.with_df(rows.total(diagonal), rows.dot(slopes, diagonal), rows.size, rows.p)


def first_least(risks: Array) -> int:
    """Huber's fit stops changing once every row is inside; take the first of such ties."""
    if np.isinf(risks).all():
        return len(risks) - 1
    return int((risks <= risks.min() * (1 + TIE)).argmax())
