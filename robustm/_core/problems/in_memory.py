"""A problem whose rows are all in memory."""

from functools import cached_property
from typing import Any, Self

from robustm._core.algebra import Array, Basis
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals, ResidualSource
from robustm._core.newton import Objective, Solution, Solver
from robustm._core.problems.problem import Problem
from robustm._core.rows import Rows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.shortcuts import lockstep, relaxation
from robustm._core.shortcuts.contenders import QuickPath
from robustm._core.thresholds import Path, Point, PointSource, mad_scale
from robustm._core.thresholds.responses import Responses, ResponseSource
from robustm._core.thresholds.scale import Anchor, Implied, find_anchor, pilot_off_ties
from robustm.losses import huber, squared


class MemoryProblem(Problem):
    def __init__(
        self,
        rows: Rows,
        basis: Basis,
        maxiter: int | None = None,
        responses: ResponseSource | None = None,
        anchor: Anchor | None = None,
    ) -> None:
        super().__init__(rows.size, rows.p, basis, responses)
        self.rows, self.maxiter, self._given_anchor = rows, maxiter, anchor
        self.huber = self.solver(Score(huber))

    @classmethod
    def of(cls, arrays: Arrays, maxiter: int | None = None) -> Self:
        rows, basis = arrays.rows()
        return cls(rows, basis, maxiter, Responses(rows, arrays.y, arrays.weights))

    def solver(self, score: Score) -> Solver:
        return Solver(Objective(self.rows, score), self.maxiter)

    @cached_property
    def anchor(self) -> Anchor:
        return self._given_anchor or find_anchor(self.huber, self.rounding, self.head_start)

    @cached_property
    def _in_lockstep(self) -> bool:
        return self.maxiter is None and lockstep.suits(self.rows)

    @property
    def _relaxes(self) -> bool:
        return self.maxiter is None and relaxation.suits(self.rows)

    def head_start(
        self, theta: Array, resid: Array, threshold: float, implied: Implied
    ) -> Solution | None:
        if self._relaxes:
            start = relaxation.Relaxation(self.rows, theta, resid, threshold)
            found, theta, resid = start.near_own_threshold(implied)
            return self.huber.solve(found, theta, resid) if found > threshold / 100 else None
        if not self._in_lockstep:
            return None
        return lockstep.Lockstep(self.rows, theta, resid).at_own_threshold(threshold, implied)

    def _pilot_off_ties(self, df: float, least: float) -> Solution:
        return pilot_off_ties(self.huber, self.anchor.pilot, df, least)

    def path(self, score: Score, start: Array | None = None) -> Path:
        if score.loss is squared:
            return Path(self.solver(score), {})
        solver = self.huber if score.loss is huber else self.solver(score)
        solver = solver.with_score(score)
        if start is not None:
            return Path(solver, {score.threshold: start})
        pilot, exact = self.anchor.pilot, self.anchor.exact
        starts = {x.threshold: x.theta for x in (pilot, exact) if x}
        if solver is not self.huber:
            return Path(solver, starts)
        if (self._in_lockstep or self._relaxes) and not self.anchor.tied:
            return QuickPath(self.huber, starts, pilot.theta, pilot.resid, pilot.threshold)
        return Path(self.huber, starts)

    def record(self, *choice: Any, **more: Any) -> Estimate:
        self.huber = self.solver(Score(huber))  # its Hessian makes room for others
        return super().record(*choice, **more)

    def mad(self, theta: Array) -> float:
        return mad_scale(self.rows.resid(theta), self.rows.counts)

    def under(
        self, path: PointSource, point: Point, shift: float = 0.0
    ) -> tuple[Point, ResidualSource]:
        assert isinstance(path, Path)
        point, resid = path.chosen(point)
        objective = Objective(self.rows, path.score.at(point.threshold))
        return point, Residuals.of(objective, resid, shift)
