"""Solving each threshold only as far as it takes to tell whether it has the least R_hat."""

import math
from dataclasses import dataclass, replace

import numpy as np

from robustm._core.algebra.linalg import Array, Mask
from robustm._core.thresholds.path import Point, PointSource, Standing

_STARVED = 0.9  # of the least df; below a fit with fewer, no lower threshold has enough
_TIED = 1 + 1e-6


@dataclass(frozen=True)
class Question:
    """Which fit with enough df has the least R_hat? Or, with a `bar`, which do not exceed that?"""

    n: int
    p: int
    least_df: float
    bar: float | None = None

    def open_for(self, known: Standing) -> Mask:
        """Mark the fits that must be known better, or that give the answer."""
        fewest, most = known.trace - known.doubt, known.trace + known.doubt
        least_risk = self._risk(known, most)
        most_risk = np.where(fewest >= self.least_df, self._risk(known, fewest), np.inf)
        if self.bar is None:
            # A fit with no row beyond it stands in for least squares, which wins close contests.
            favour = math.exp(0.5 / math.sqrt(max(self.least_df, 1.0)))
            bar = most_risk.min() * np.where(most >= self.n - self.p, favour, _TIED)
            undecided = least_risk <= bar
        else:
            undecided = (least_risk <= self.bar) & (most_risk > self.bar)
        undecided &= most >= self.least_df
        undecided[: self.starved_below(known)] = False
        return undecided

    def starved_below(self, known: Standing) -> int:
        starved = (known.trace + known.doubt < _STARVED * self.least_df).nonzero()[0]
        return int(starved[-1]) if len(starved) else 0

    def _risk(self, known: Standing, trace: Array) -> Array:
        return self.p * known.psi_squares / np.maximum(trace, 1e-30) ** 2


def points(path: PointSource, thresholds: list[float], question: Question) -> list[Point]:
    """Return a fit for each ascending threshold. Any doubt left cannot alter the answer."""
    found = path.rough_points(thresholds, question.open_for)
    if not any(point and point.doubt for point in found):
        return path.points(thresholds)
    while len(wanted := _unsettled(Standing.of(found), question)):
        for place, point in zip(wanted, path.points(thresholds[k] for k in wanted), strict=True):
            found[place] = point
    known = Standing.of(found)
    if not (known.trace - known.doubt >= question.least_df).any():  # one is chosen all the same
        return path.points(thresholds)
    starved = question.starved_below(known)
    lowest, *others = filter(None, found[starved:])
    below = [replace(lowest, threshold=t, doubt=math.inf) for t in thresholds[:starved]]
    return [*below, lowest, *others]


def _unsettled(known: Standing, question: Question) -> np.ndarray:
    wanted = question.open_for(known)
    wanted[1:2] |= wanted[0]  # a choice at the low end is checked against its neighbour
    if question.least_df:  # down from the lowest that is known, until the df run out
        wanted[: max(int(np.isfinite(known.doubt).argmax()) - 1, 0)] = False
    return np.flatnonzero(wanted & (known.doubt > 0))
