"""A problem whose rows are all in memory."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from robustm._core.algebra.basis import Basis, check_magnitude, orthonormalise
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Residuals
from robustm._core.newton.solver import Solution, Solver
from robustm._core.problems.problem import Problem
from robustm._core.shortcuts.many_columns import solve_stretch
from robustm._core.shortcuts.many_rows import Screening, sample_size
from robustm._core.thresholds.classical import mad_scale
from robustm._core.thresholds.path import Path, Point, PointSource
from robustm._core.thresholds.responses import Responses, ResponseSource
from robustm._core.thresholds.scale import Anchor, find_anchor, pilot_off_ties
from robustm.losses import Loss, huber, squared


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

    @cached_property
    def _screening(self) -> Screening | None:
        plain = self.maxiter is None and self.rows.counts is None and type(self.rows) is Rows
        pays = plain and self.n >= 5 * sample_size(self.rows)
        return Screening(self.rows, self.rounding) if pays else None

    def _find_anchor(self) -> Anchor:
        quick = self._screening and self._screening.anchor()
        return quick or find_anchor(self._huber, self.rounding)

    def _pilot_off_ties(self, df: float, least: float) -> Solution:
        pilot = self.anchor.pilot  # if it was screened, it holds few of the residuals
        return pilot_off_ties(
            self._huber, self._huber.solve(pilot.threshold, pilot.theta), df, least
        )

    def _path(self, loss: Loss) -> Path:
        solver = self._huber if loss is huber else Solver(self.rows, loss, self.maxiter)
        if loss is squared:
            return Path(solver, [], self.on_point)
        starts = [self.anchor.pilot, *filter(None, [self.anchor.exact])]
        screening = self._screening if loss is huber and not self.anchor.tied else None
        at_once = None if screening is None else screening.points
        return Path(solver, starts, self.on_point, at_once, solve_stretch)

    def _mad(self, theta: Array) -> float:
        return mad_scale(self.rows.resid(theta), self.rows.counts)

    def _residuals(self, path: PointSource, point: Point) -> Residuals:
        assert isinstance(path, Path)
        resid = path.solution(point.threshold).resid
        return Residuals.of(self.rows, path.loss, point.threshold, resid)
