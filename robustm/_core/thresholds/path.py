"""Fits along the thresholds, each started from its neighbours."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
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

    def theta(self, threshold: float) -> Array: ...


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
        at_once: Callable[[list[float]], list[Point]] | None = None,
        stretch: Callable[[Solver, Solution, list[float]], list[Solution]] = lambda *_: [],
    ) -> None:
        self.loss, self.n, self.p = solver.loss, solver.rows.size, solver.rows.p
        self.solver, self._on_point = solver, on_point
        self._at_once, self._stretch = at_once, stretch
        self._origin = starts[0].threshold if starts else math.inf
        self._points: dict[float, Point] = {}
        self._visited = sorted({start.threshold for start in starts})
        self._thetas = {start.threshold: start.theta for start in starts}
        self._rough = set(self._thetas) if solver.loss is not huber else set()

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        """Return the fits, walking outwards from the start so that each step is short."""
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        if self._at_once is not None:
            for point in self._at_once([each for each in new if each < math.inf]):
                self._adopt(point)
            new = [threshold for threshold in new if threshold not in self._points]
        finite = [threshold for threshold in new if threshold < math.inf]
        split = bisect.bisect(finite, self._origin)
        for leg in (finite[:split][::-1], finite[split:], new[len(finite) :]):
            self._walk(leg)
        return [self._points[threshold] for threshold in wanted]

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
        if self._at_once is not None:
            return self.points([threshold])[0].theta
        return self.solution(threshold).theta  # spares the trace

    def solution(self, threshold: float) -> Solution:
        """Return the fit at one threshold, with its residuals."""
        if math.isinf(threshold):
            return least_squares(self.solver.rows)
        if threshold in self._points:
            return self.solver.solve(threshold, self._points[threshold].theta)
        while (nearest := self._nearest(threshold)[0]) > _LONGEST_FALL * threshold:
            self._visit(nearest / 2)
        return centred(self.solver, self._visit(threshold))

    def _visit(self, threshold: float) -> Solution:
        solution = self.solver.solve(threshold, self._guess(threshold))
        self._remember(threshold, solution.theta)
        return solution

    def _remember(self, threshold: float, theta: Array) -> None:
        if threshold not in self._thetas:
            bisect.insort(self._visited, threshold)
        self._thetas[threshold] = theta

    def _nearest(self, threshold: float) -> list[float]:
        place = bisect.bisect(self._visited, threshold)
        around = self._visited[max(place - 2, 0) : place + 2]
        return sorted(around, key=lambda known: abs(math.log(known / threshold)))[:2]

    def _guess(self, threshold: float) -> Array:
        """Extend the line through the two nearest fits: Huber's path is piecewise linear."""
        nearest, *others = self._nearest(threshold)
        theta = self._thetas[nearest]
        if not others or self._rough.intersection([nearest, *others]):
            return theta
        reach = (threshold - nearest) / (nearest - others[0])
        return theta + reach * (theta - self._thetas[others[0]]) if abs(reach) < 30 else theta
