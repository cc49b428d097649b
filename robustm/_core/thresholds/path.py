"""Fits along the thresholds, each started from its neighbours."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from robustm._core.algebra.linalg import Array
from robustm._core.newton.flat_minimum import centred
from robustm._core.newton.solver import Solution, Solver, least_squares
from robustm._core.thresholds.risk import risk_estimate, trace_v
from robustm.losses import Loss, huber

_LONGEST_FALL = 2.05  # from further above, too few rows would start inside the threshold


@dataclass(frozen=True)
class Point:
    """What is kept of the fit at one threshold; nothing here has a length of n."""

    threshold: float
    theta: Array
    psi_squares: float
    trace: float
    df: float
    beyond: float  # rows whose residual exceeds the threshold
    converged: bool
    p: int = 0  # the design's rank, if theta is longer, as with absorbed effects
    doubt: float = 0.0  # in a rough fit, the most by which log tr(V) and log |psi| may err

    @classmethod
    def of(cls, solver: Solver, solution: Solution) -> "Point":
        (trace, df), beyond = trace_v(solver, solution), solver.count_beyond(solution)
        fit = solution.threshold, solution.theta, solution.psi_squares
        return cls(*fit, trace, df, beyond, solution.converged, solver.rows.p)

    @classmethod
    def of_unique(cls, solution: Solution) -> "Point":
        """Describe a Huber fit whose inliers are known to span the design."""
        threshold, theta = solution.threshold, solution.theta
        beyond = int(np.count_nonzero(np.abs(solution.resid) > threshold))
        trace = float(len(solution.resid) - beyond - len(theta))
        return cls(threshold, theta, float(solution.psi_squares), trace, trace, beyond, True)

    @property
    def rank(self) -> int:
        return self.p or len(self.theta)

    @property
    def risk(self) -> float:
        return risk_estimate(self.psi_squares, self.trace, self.rank)


class PointSource(Protocol):
    """The fits of one loss to n rows and p columns."""

    loss: Loss
    n: int
    p: int

    def points(self, thresholds: Iterable[float]) -> list[Point]: ...

    def rough_points(self, thresholds: Iterable[float]) -> list[Point]:
        """Return those of the fits that are known, or that can be had cheaply with some doubt."""

    def theta(self, threshold: float) -> Array: ...


class AtOnce(Protocol):
    """Fits several thresholds together, from guesses. It may leave any out."""

    def __call__(self, thresholds: list[float], guesses: Array, rough: bool) -> list[Point]: ...


class Path:
    """Fits of rows in memory, computed on request and remembered.

    `starts` are rough fits to set out from. Two shortcuts may be given: `at_once` fits several
    thresholds together, and `stretch` the next few after a fit. What they leave out is walked to.
    """

    def __init__(
        self,
        solver: Solver,
        starts: list[Solution],
        on_point: Callable[[], None] = lambda: None,
        at_once: AtOnce | None = None,
        stretch: Callable[[Solver, Solution, list[float]], list[Solution]] = lambda *_: [],
    ) -> None:
        self.loss, self.n, self.p = solver.loss, solver.rows.size, solver.rows.p
        self.solver, self._on_point = solver, on_point
        self._at_once, self._stretch = at_once, stretch
        self._origin = starts[0].threshold if starts else math.inf
        self._points: dict[float, Point] = {}
        self._tried_roughly: dict[float, Point | None] = {}
        self._walked = False
        self._visited = sorted({start.threshold for start in starts})
        self._thetas = {start.threshold: start.theta for start in starts}
        self._rough = set(self._thetas) if solver.loss is not huber else set()

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        """Return the fits, walking outwards from the start so that each step is short."""
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        for point in self._together(new, rough=False):
            self._adopt(point)
        new = [threshold for threshold in new if threshold not in self._points]
        finite = [threshold for threshold in new if threshold < math.inf]
        split = bisect.bisect(finite, self._origin)
        for leg in (finite[:split][::-1], finite[split:], new[len(finite) :]):
            self._walk(leg)
        return [self._points[threshold] for threshold in wanted]

    def resume(self, points: list[Point]) -> None:
        """Take over the fits of another path, of which the rough ones serve as guesses."""
        for point in points:
            if not point.doubt:
                self._adopt(point)
            elif point.doubt < math.inf:
                self._remember(point.threshold, point.theta)
        self._origin = min(self._points)

    def rough_points(self, thresholds: Iterable[float]) -> list[Point]:
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys() - self._tried_roughly.keys())
        self._tried_roughly |= dict.fromkeys(new)
        for point in self._together(new, rough=True):
            self._tried_roughly[point.threshold] = point
            self._remember(point.threshold, point.theta)
        return [x for t in wanted if (x := self._points.get(t) or self._tried_roughly[t])]

    def _together(self, thresholds: list[float], rough: bool) -> list[Point]:
        finite = [threshold for threshold in thresholds if threshold < math.inf]
        # One threshold beside fits that were walked to is a short walk too.
        if self._at_once is None or len(finite) <= (self._walked and not rough):
            return []
        return self._at_once(finite, np.array([self._guess(x, 1) for x in finite]), rough)

    def _walk(self, thresholds: list[float]) -> None:
        last: Solution | None = None
        while thresholds:
            stretch = self._stretch(self.solver, last, thresholds) if last else []
            for last in stretch:
                self._adopt(Point.of_unique(last))
            if not stretch:
                last = self.solution(thresholds[0])
                self._adopt(Point.of(self.solver, last))
            thresholds = thresholds[len(stretch) or 1 :]

    def _adopt(self, point: Point) -> None:
        self._points[point.threshold] = point
        if point.threshold < math.inf:
            self._remember(point.threshold, point.theta)
        self._on_point()

    def theta(self, threshold: float) -> Array:
        return self.solution(threshold).theta  # spares the trace

    def solution(self, threshold: float) -> Solution:
        """Return the fit at one threshold, with its residuals."""
        if math.isinf(threshold):
            return self._least_squares
        if threshold in self._points:
            return self.solver.solve(threshold, self._points[threshold].theta)
        while (nearest := self._nearest(threshold)[0]) > _LONGEST_FALL * threshold:
            self._visit(nearest / 2)
        return centred(self.solver, self._visit(threshold))

    @cached_property
    def _least_squares(self) -> Solution:
        return least_squares(self.solver.rows)

    def _visit(self, threshold: float) -> Solution:
        solution = self.solver.solve(threshold, self._guess(threshold))
        self._remember(threshold, solution.theta)
        self._walked = True
        return solution

    def _remember(self, threshold: float, theta: Array) -> None:
        if threshold not in self._thetas:
            bisect.insort(self._visited, threshold)
        self._thetas[threshold] = theta

    def _nearest(self, threshold: float) -> list[float]:
        place = bisect.bisect(self._visited, threshold)
        around = self._visited[max(place - 2, 0) : place + 2]
        return sorted(around, key=lambda known: abs(math.log(known / threshold)))[:2]

    def _guess(self, threshold: float, most_reach: float = 30) -> Array:
        """Extend the line through the two nearest fits: Huber's path is piecewise linear."""
        nearest, *others = self._nearest(threshold)
        theta = self._thetas[nearest]
        if not others or self._rough.intersection([nearest, *others]):
            return theta
        reach = (threshold - nearest) / (nearest - others[0])
        return (
            theta + reach * (theta - self._thetas[others[0]]) if abs(reach) < most_reach else theta
        )
