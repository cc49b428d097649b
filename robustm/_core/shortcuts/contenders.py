"""Solving each threshold only as far as it takes to answer a question about R_hat."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from robustm._core.algebra import Array, Mask, linalg
from robustm._core.newton import Objective, Solution, Solver
from robustm._core.shortcuts.bounds import Judge, RiskBounds
from robustm._core.shortcuts.lockstep import Lockstep
from robustm._core.shortcuts.relaxation import Relaxation
from robustm._core.thresholds import Path, Point

_STARVED = 0.9  # of the least df; below a fit with fewer, no lower threshold has enough
_FEW = 5  # fits, which Newton's method finds sooner once it has a Hessian
_TIED = 1 + 1e-6


@dataclass(frozen=True)
class _Question:
    """Which fit with enough df has the least R_hat? Or, with a `bar`, which do not exceed that?"""

    n: int
    p: int
    least_df: float
    bar: float | None = None

    def open_for(self, known: RiskBounds) -> Mask:
        """Mark the fits that must be known better, or that give the answer."""
        fewest, most = known.trace - known.doubt, known.trace + known.doubt
        least_risk = self.risk(known, most)
        most_risk = np.where(fewest >= self.least_df, self.risk(known, fewest), np.inf)
        if self.bar is None:
            # A fit with no row beyond it stands in for least squares, which wins close contests.
            favour = math.exp(0.5 / math.sqrt(max(self.least_df, 1.0)))
            slack = np.where(most >= self.n - self.p, favour, _TIED)
            undecided = least_risk <= most_risk.min() * slack
        else:
            undecided = (least_risk <= self.bar) & (most_risk > self.bar)
        undecided &= most >= self.least_df
        undecided[: self.starved_below(known)] = False
        return undecided

    def to_solve(self, known: RiskBounds) -> np.ndarray:
        wanted = self.open_for(known)
        wanted[1:2] |= wanted[0]  # a choice at the low end is checked against its neighbour
        if self.least_df:  # down from the lowest that is known, until the df run out
            wanted[: max(int(np.isfinite(known.doubt).argmax()) - 1, 0)] = False
        return np.flatnonzero(wanted & (known.doubt > 0))

    def starved_below(self, known: RiskBounds) -> int:
        starved = (known.trace + known.doubt < _STARVED * self.least_df).nonzero()[0]
        return int(starved[-1]) if len(starved) else 0

    def risk(self, known: RiskBounds, trace: Array) -> Array:
        return self.p * known.psi_squares / np.maximum(trace, 1e-30) ** 2


class QuickPath(Path):
    """Fits Huber's thresholds by cheaper steps, and walks to those that these leave out."""

    def __init__(
        self,
        solver: Solver,
        starts: Mapping[float, Array],
        theta: Array,
        resid: Array,
        threshold: float,
    ) -> None:
        """`theta`, `resid` and `threshold` are those of any fit."""
        super().__init__(solver, starts)
        rows = solver.rows
        self._steps = (Relaxation if rows.factors else Lockstep)(rows, theta, resid, threshold)
        self._start = theta, resid
        self._bounds: dict[float, tuple[float, float, float]] = {}  # each as in `RiskBounds`

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        wanted = [float(threshold) for threshold in thresholds]
        if math.inf in wanted and math.inf not in self._points and not self.solver.rows.effects:
            self._add_least_squares()
        new = sorted(set(wanted) - self._points.keys() - {math.inf})
        if len(new) > _FEW * self.solver.has_hessian:
            self._together(new, None)
        return super().points(wanted)

    def _add_least_squares(self) -> None:
        """One pass from any fit's residuals gives it, unless most of their length would cancel."""
        (theta, resid), df = self._start, float(self.n - self.p)
        step, squares = self.solver.rows.regress(resid), linalg.dot(resid, resid)
        if (gain := linalg.dot(step, step)) < squares / 2:
            self._adopt(Point(math.inf, theta + step, squares - gain, df, df, 0.0, True, self.p))

    def solution(self, threshold: float) -> Solution:
        return self._steps.solutions.get(threshold) or super().solution(threshold)

    def contenders(self, thresholds: list[float], least_df: float) -> list[Point]:
        known = self._answered(thresholds, _Question(self.n, self.p, least_df))
        if not (known.trace - known.doubt >= least_df).any():  # one is chosen all the same
            return self.points(thresholds)
        return self.points(t for t in thresholds if t in self._points)

    def at_most(self, bar: float, thresholds: list[float], least_df: float) -> list[bool]:
        known = self._answered(thresholds, question := _Question(self.n, self.p, least_df, bar))
        below = (known.trace >= least_df) & (question.risk(known, known.trace) <= bar)
        below[: question.starved_below(known)] = False
        return (below & (known.doubt < math.inf)).tolist()

    def resumable(self, point: Point) -> Callable[[], "QuickPath"]:
        objective = Objective(self.solver.rows, self.score)
        thetas, points, bounds = self._thetas, self._points, self._bounds

        def resumed() -> QuickPath:
            start = (
                point.theta,
                objective.rows.resid(point.theta),
                min(point.threshold, max(thetas)),
            )
            path = QuickPath(Solver(objective), thetas, *start)
            path._points, path._bounds = dict(points), dict(bounds)
            return path

        return resumed

    def _answered(self, thresholds: list[float], question: _Question) -> RiskBounds:
        def among_all(some: RiskBounds) -> Mask:
            for whole, part in zip(known, some, strict=True):
                whole[wanted] = part
            return question.open_for(known)[wanted]

        self.points(t for t in thresholds if math.isinf(t))
        known = self._known(thresholds)
        wanted = np.flatnonzero(question.open_for(known) & (known.doubt > 0))
        self._together([thresholds[k] for k in wanted], among_all)
        if not self._bounds:
            self.points(thresholds)
        while len(to_solve := question.to_solve(self._known(thresholds))):
            self.points(thresholds[k] for k in to_solve)
        return self._known(thresholds)

    def _known(self, thresholds: list[float]) -> RiskBounds:
        known = self._bounds | {t: (x.psi_squares, x.trace, 0.0) for t, x in self._points.items()}
        return RiskBounds(*np.array([known.get(t, (0, 0, math.inf)) for t in thresholds]).T.copy())

    def _together(self, thresholds: list[float], judge: Judge | None) -> None:
        if thresholds:
            guesses = np.array([self._guess(threshold, 1) for threshold in thresholds])
            exact, rough = self._steps.points(thresholds, guesses, judge)
            for threshold, theta, bounds in rough:
                self._thetas[threshold], self._bounds[threshold] = theta, bounds
            for point in exact:
                self._adopt(point)
