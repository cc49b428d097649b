"""A problem whose rows are all in memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np

from robustm._core.algebra.basis import Basis, check_magnitude, orthonormalise
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Curve, Estimate, Residuals, RoughCurve
from robustm._core.newton.solver import Solution, Solver
from robustm._core.problems.problem import Problem
from robustm._core.shortcuts import lockstep
from robustm._core.shortcuts.lockstep import Lockstep
from robustm._core.thresholds import tuning
from robustm._core.thresholds.classical import mad_scale
from robustm._core.thresholds.path import Path, Point, PointSource
from robustm._core.thresholds.responses import Responses, ResponseSource
from robustm._core.thresholds.scale import Anchor, find_anchor, pilot_off_ties
from robustm.losses import Loss, huber, squared
from robustm.losses._resolve import CLASSICAL_MULTIPLE


class MemoryProblem(Problem):
    def __init__(
        self,
        rows: Rows,
        basis: Basis,
        maxiter: int | None = None,
        responses: ResponseSource | None = None,
    ) -> None:
        super().__init__(rows.size, basis, responses)
        self.rows, self.maxiter, self.p = rows, maxiter, rows.p
        self._huber = Solver(rows, huber, maxiter)

    @classmethod
    def of(
        cls,
        X: Array,
        y: Array,
        weights: Array | None,
        intercept: int | None,
        names: Sequence[str],
        maxiter: int | None = None,
        counts: Array | None = None,
        sampled: bool = False,
    ) -> Self:
        """Weight the rows and orthonormalise. `names` lists the columns, then the response."""
        roots = None if weights is None else np.sqrt(weights)
        if counts is None:
            q, basis = orthonormalise(X, roots, intercept, names)
        else:
            counts = counts / counts.mean() if sampled else counts
            both = np.sqrt(counts) * (1.0 if roots is None else roots)
            q, basis = orthonormalise(X, both, intercept, names, round(counts.sum()))
            q /= np.sqrt(counts)[:, None]
        response = np.array(y) if roots is None else y * roots
        check_magnitude(response, names[-1])
        rows = Rows(q, response, counts, sampled)
        return cls(rows, basis, maxiter, Responses(rows, y, weights))

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        """Take rows whose columns are not orthonormal."""
        names = ["a column"] * rows.p + ["the response"]
        return cls.of(rows.q, rows.y, None, None, names, None, rows.counts, rows.sampled)

    def classical_risk(self, near: Estimate) -> float:
        """Return R_hat of the classical Huber fit, or 0 if it is exact. `near` is any other fit."""
        # Only tuning looks for ties, which can give the classical threshold several solutions.
        untied = near.rule in tuning.RULES and not (near.ties or near.exact)
        if untied:
            found = self._head_start(near.theta, near.held.resid, 1.0, _classical_threshold)
            if found and (risk := lockstep.unique_risk(self.rows, found)):
                return risk
        if untied and near.loss == "huber" and near.threshold < math.inf and not near.tilt:
            pilot = self._huber.solve(near.threshold, near.whole_theta)
            self.anchor = Anchor(near.scale, pilot, None, tied=False)
        fit = self.classical(huber, CLASSICAL_MULTIPLE)
        return 0.0 if fit.exact else fit.risk

    @property
    def _in_lockstep(self) -> bool:
        return self.maxiter is None and lockstep.suits(self.rows)

    def _head_start(
        self, theta: Array, resid: Array, threshold: float, implied: Callable[[Array, float], float]
    ) -> Solution | None:
        if not self._in_lockstep:
            return None
        return Lockstep(self.rows, theta, resid).at_own_threshold(threshold, implied)

    def _find_anchor(self) -> Anchor:
        return find_anchor(self._huber, self.rounding, self._head_start)

    def _pilot_off_ties(self, df: float, least: float) -> Solution:
        return pilot_off_ties(self._huber, self.anchor.pilot, df, least)

    def _path(self, loss: Loss) -> Path:
        solver = self._huber if loss is huber else Solver(self.rows, loss, self.maxiter)
        if loss is squared:
            return Path(solver, [], self.on_point)
        starts = [self.anchor.pilot, *filter(None, [self.anchor.exact])]
        together = loss is huber and self._in_lockstep and not self.anchor.tied
        at_once = Lockstep(self.rows, starts[0].theta, starts[0].resid).points if together else None
        return Path(solver, starts, self.on_point, at_once)

    def _record(
        self, path: PointSource, rule: str, choice: tuning.Tuning, scale: float
    ) -> Estimate:
        fit = super()._record(path, rule, choice, scale)
        self._huber = Solver(self.rows, huber, self.maxiter)  # its Hessian makes room for others
        if not any(point.doubt for point in choice.points):
            return fit
        refine = partial(_refined, fit.held, choice, cast(tuning.Rule, rule))
        return replace(fit, curve=RoughCurve(**vars(fit.curve), refine=refine))

    def _mad(self, theta: Array) -> float:
        return mad_scale(self.rows.resid(theta), self.rows.counts)

    def _residuals(self, path: PointSource, point: Point) -> Residuals:
        assert isinstance(path, Path)
        resid = path.solution(point.threshold).resid
        return Residuals.of(self.rows, path.loss, point.threshold, resid)


def _classical_threshold(resid: Array, _: float) -> float:
    return CLASSICAL_MULTIPLE * mad_scale(resid)


def _refined(held: Residuals, choice: tuning.Tuning, rule: tuning.Rule, bar: float | None) -> Curve:
    """Go on with the rough fits. This starts afresh, so that a result need not keep a solver."""
    rows, best = held.rows, choice.points[choice.best]
    at_once = Lockstep(rows, best.theta, held.resid).points
    path = Path(Solver(rows, huber), [], at_once=at_once)
    path.resume(choice.points)
    exact = tuning.again(path, choice, rule, bar)
    return Curve.of(exact.points, exact.steady_risk, exact.allowed, rows.n)
