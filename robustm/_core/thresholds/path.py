"""Fits along the thresholds, each started from its neighbours."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

from robustm._core.algebra import Array
from robustm._core.newton import Solution, Solver, centred, least_squares
from robustm._core.score import Score
from robustm._core.thresholds.paper import Point
from robustm._runtime import fit_done
from robustm.losses import huber

_LONGEST_FALL = 2.05  # from further above, too few rows would start inside the threshold


class PointSource(ABC):
    """The exact fits of one score to n rows and p columns, at any thresholds."""

    score: Score
    n: int
    p: int

    @abstractmethod
    def points(self, thresholds: Iterable[float]) -> list[Point]: ...

    def contenders(self, thresholds: list[float], least_df: float) -> list[Point]:
        """As `points`, but may leave out those with too few df, or with surely more R_hat."""
        return self.points(thresholds)

    def at_most(self, bar: float, thresholds: list[float], least_df: float) -> list[bool]:
        """Tell which fits have enough df, and an R_hat that does not exceed the bar."""
        return [x.df >= least_df and x.risk <= bar for x in self.points(thresholds)]

    def resumable(self, point: Point) -> Callable[[], "PointSource"]:
        """Return a way to go on later from any one fit, which holds no large array but the rows."""
        return lambda: self

    def theta(self, threshold: float) -> Array:
        return self.points([threshold])[0].theta


class Path(PointSource):
    """Fits of rows in memory, computed on request and remembered.

    `starts` has a rough theta for some thresholds, and the walk sets out from the first.
    """

    def __init__(self, solver: Solver, starts: Mapping[float, Array]) -> None:
        self.score, self.n, self.p = solver.score, solver.rows.size, solver.rows.p
        self.solver, self._origin = solver, next(iter(starts), math.inf)
        self._points: dict[float, Point] = {}
        self._thetas = dict(starts)
        self._rough = set(starts) if self.score.loss is not huber else set()

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        """Return the fits, walking outwards from the start so that each step is short."""
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        split = bisect.bisect(new, self._origin, hi=len(new) - (math.inf in new))
        for threshold in new[:split][::-1] + new[split:]:
            self._adopt(Point.of(self.solver, self.solution(threshold)))
        return [self._points[threshold] for threshold in wanted]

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

    def chosen(self, point: Point) -> tuple[Point, Array]:
        """Centre it if the path did not, which leaves R_hat as it is. Add its residuals."""
        solution = self.solution(point.threshold)
        if not self.solver.rows.effects:
            return point, solution.resid
        solution = centred(self.solver, solution, at_any_cost=True)
        beyond = self.solver.beyond(~self.score.at(point.threshold).inside(solution.resid))
        return replace(point, theta=solution.theta, beyond=beyond), solution.resid

    @cached_property
    def _least_squares(self) -> Solution:
        return least_squares(self.solver.rows)

    def _visit(self, threshold: float) -> Solution:
        solution = self.solver.solve(threshold, self._guess(threshold))
        self._thetas[threshold] = solution.theta
        return solution

    def _adopt(self, point: Point) -> None:
        self._points[point.threshold] = point
        if point.threshold < math.inf:
            self._thetas[point.threshold] = point.theta
        fit_done()

    def _nearest(self, threshold: float) -> list[float]:
        place = bisect.bisect(visited := sorted(self._thetas), threshold)
        around = visited[max(place - 2, 0) : place + 2]
        return sorted(around, key=lambda known: abs(math.log(known / threshold)))[:2]

    def _guess(self, threshold: float, most_reach: float = 30) -> Array:
        """Extend the line through the two nearest fits: Huber's path is piecewise linear."""
        nearest, *others = self._nearest(threshold)
        theta = self._thetas[nearest]
        if not others or self._rough.intersection([nearest, *others]):
            return theta
        reach = (threshold - nearest) / (nearest - others[0])
        change = theta - self._thetas[others[0]]
        return theta + reach * change if abs(reach) < most_reach else theta
