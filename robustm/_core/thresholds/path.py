"""Fits along the thresholds, each started from its neighbours."""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from robustm._core.algebra.linalg import Array, Mask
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
    doubt: float = 0.0  # in a rough fit, the most by which tr(V) may err, with room for |psi| too

    @classmethod
    def of(cls, solver: Solver, solution: Solution) -> "Point":
        (trace, df), beyond = trace_v(solver, solution), solver.count_beyond(solution)
        fit = solution.threshold, solution.theta, solution.psi_squares
        return cls(*fit, trace, df, beyond, solution.converged, solver.rows.p)

    @property
    def rank(self) -> int:
        return self.p or len(self.theta)

    @property
    def risk(self) -> float:
        return risk_estimate(self.psi_squares, self.trace, self.rank)


class Standing(NamedTuple):
    """What is known so far of Huber's fits at ascending thresholds."""

    psi_squares: Array
    trace: Array
    doubt: Array  # infinite where nothing is

    @classmethod
    def of(cls, points: Sequence[Point | None]) -> Self:
        values = [(x.psi_squares, x.trace, x.doubt) if x else (0, 0, math.inf) for x in points]
        return cls(*np.array(values).T.copy())


Judge = Callable[[Standing], Mask]  # marks the fits that are still of interest


class PointSource(Protocol):
    """The fits of one loss to n rows and p columns."""

    loss: Loss
    n: int
    p: int

    def points(self, thresholds: Iterable[float]) -> list[Point]: ...

    def rough_points(self, thresholds: list[float], judge: Judge) -> list[Point | None]:
        """Return what is known of each fit, or can be had cheaply, to the judge's satisfaction."""

    def theta(self, threshold: float) -> Array: ...


# Fits several thresholds together, from guesses. It may leave any out.
AtOnce = Callable[[list[float], Array, Judge | None], list[Point]]


class Path:
    """Fits of rows in memory, computed on request and remembered.

    `starts` are rough fits to set out from. What the shortcut `at_once` leaves out is walked to.
    """

    def __init__(
        self,
        solver: Solver,
        starts: list[Solution],
        on_point: Callable[[], None] = lambda: None,
        at_once: AtOnce | None = None,
    ) -> None:
        self.loss, self.n, self.p = solver.loss, solver.rows.size, solver.rows.p
        self.solver, self._on_point, self._at_once = solver, on_point, at_once
        self._origin = starts[0].threshold if starts else math.inf
        self._points: dict[float, Point] = {}
        self._in_doubt: dict[float, Point] = {}
        self._walked = False
        self._visited = sorted({start.threshold for start in starts})
        self._thetas = {start.threshold: start.theta for start in starts}
        self._rough = set(self._thetas) if solver.loss is not huber else set()

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        """Return the fits, walking outwards from the start so that each step is short."""
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        finite = [threshold for threshold in new if threshold < math.inf]
        if len(finite) > 1 or not self._walked:  # one beside fits that were walked to is near
            self._together(finite, None)
        split = bisect.bisect(new, self._origin, hi=len(finite))
        for threshold in new[:split][::-1] + new[split:]:
            if threshold not in self._points:
                self._adopt(Point.of(self.solver, self.solution(threshold)))
        return [self._points[threshold] for threshold in wanted]

    def resume(self, points: list[Point]) -> None:
        """Take over the fits of another path."""
        for point in points:
            if point.doubt < math.inf:
                self._adopt(point)
        self._origin = min(self._points)

    def rough_points(self, thresholds: list[float], judge: Judge) -> list[Point | None]:
        def known() -> list[Point | None]:
            return [self._points.get(t) or self._in_doubt.get(t) for t in thresholds]

        def among_all(some: Standing) -> Mask:
            for whole, part in zip(standing, some, strict=True):
                whole[wanted] = part
            return judge(standing)[wanted]

        if self._at_once:
            self.points(t for t in thresholds if math.isinf(t))
            standing = Standing.of(known())
            wanted = np.flatnonzero(judge(standing) & (standing.doubt > 0))
            self._together([thresholds[k] for k in wanted], among_all)
        return known()

    def _together(self, thresholds: list[float], judge: Judge | None) -> None:
        if self._at_once and thresholds:
            guesses = np.array([self._guess(threshold, 1) for threshold in thresholds])
            for point in self._at_once(thresholds, guesses, judge):
                self._adopt(point)

    def _adopt(self, point: Point) -> None:
        if point.threshold < math.inf:
            self._remember(point.threshold, point.theta)
        if point.doubt:
            self._in_doubt[point.threshold] = point
        else:
            self._points[point.threshold] = point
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
