"""Rough fits with absorbed effects, which show the thresholds that cannot have the least R_hat.

From one threshold to the next, nearly all that moves is the effects of the largest factor, and
each of those is solved for on its own. The other coordinates rest on many rows and hardly move.
"""

import math
from collections.abc import Iterator

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.newton import Solution
from robustm._core.rows import Rows
from robustm._core.score import Score
from robustm._core.shortcuts.bounds import Judge
from robustm._core.thresholds import Point
from robustm._core.thresholds.scale import Implied
from robustm.losses import huber

_LEAST_SPARE = 2500  # n - p; with fewer, the doubts are too large to rule much out
_LOOSE = 1e-3
_ROUNDS, _NEAR = 8, 3e-4
_SURE = 4.0  # standard deviations of the count of inliers
_THIN = 3  # inliers for each other coordinate; with fewer, each may hold a row on the threshold

Rough = tuple[float, Array, tuple[float, float, float]]  # the last as in `RiskBounds`


def suits(rows: Rows) -> bool:
    return bool(rows.factors) and rows.counts is None and rows.n - rows.p > _LEAST_SPARE


class Relaxation:
    """Sets out from any fit, given by its theta and its residuals."""

    def __init__(self, rows: Rows, theta: Array, resid: Array, threshold: float) -> None:
        self._rows, self._start = rows, (threshold, theta, resid)
        self.solutions: dict[float, Solution] = {}  # none is exact

    def points(
        self, thresholds: list[float], guesses: object, judge: Judge | None
    ) -> tuple[list[Point], list[Rough]]:
        """Return no exact fits; and rough ones only if there is a question to answer."""
        origin, wanted = self._start[0], sorted(thresholds if judge else [])
        sides = [x for x in wanted if x < origin][::-1], [x for x in wanted if x >= origin]
        return [], [fit for side in sides for fit in self._along(side)]

    def near_own_threshold(self, implied: Implied) -> tuple[float, Array, Array]:
        """Return nearly the threshold that its own residuals imply, with theta and those."""
        threshold, theta, resid = self._start
        threshold, before = implied(resid, threshold), None
        for _ in range(_ROUNDS if threshold > 0 else 0):
            step = _Step(self._rows, threshold, theta, resid)
            theta, resid = step.theta, step.resid
            gap, reach = implied(resid, threshold) - threshold, 1.0
            if before and gap != before[1]:  # the secant
                reach = float(np.clip((threshold - before[0]) / (before[1] - gap), 0.5, 5.0))
            before, threshold = (threshold, gap), max(threshold + reach * gap, threshold / 2)
            if abs(gap) < _NEAR * threshold:
                break
        return threshold, theta, resid

    def _along(self, thresholds: list[float]) -> Iterator[Rough]:
        (last, theta, resid), rows = self._start, self._rows
        assert rows.effects is not None
        # Where the other coordinates are many, one step would leave too many thresholds in doubt.
        steps = 2 if rows.p - max(rows.effects.sizes) > rows.n / 1000 else 1
        for threshold in thresholds:
            for _ in range(steps + int(abs(math.log2(threshold / last)))):
                step = _Step(self._rows, threshold, theta, resid)
                theta, resid = step.theta, step.resid
            last = threshold
            yield threshold, theta, step.bounds()


class _Step:
    """Solve for the largest factor's effects, and then move all coordinates once."""

    def __init__(self, rows: Rows, threshold: float, theta: Array, resid: Array) -> None:
        assert rows.effects is not None
        score, codes = Score(huber, threshold), rows.factors[rows.effects.main]
        theta, resid = rows.relax(score, theta, resid, _LOOSE)
        self._psi, self._inside = score.psi(resid), np.abs(resid) <= threshold
        self._threshold, self._others = threshold, rows.p - max(rows.effects.sizes)
        held = np.count_nonzero(np.bincount(codes, self._inside))
        self._trace = float(np.count_nonzero(self._inside) - held - self._others)
        # The Hessian is about this share of that of least squares.
        step = rows.regress(self._psi) / max(self._trace / (rows.n - rows.p), 0.1)
        self._move = rows.fitted(step)
        self.theta, self.resid = theta + step, resid - self._move

    def bounds(self) -> tuple[float, float, float]:
        """Rows that the last move took across the threshold show how many more may cross."""
        psi, move, trace, others = self._psi, self._move, self._trace, self._others
        squares = linalg.dot(psi, psi)
        crossing = 2 * np.count_nonzero((np.abs(self.resid) <= self._threshold) != self._inside) + 4
        bent = (abs(linalg.dot(move, psi)) + linalg.dot(move, move)) / squares
        thin = others * min(_THIN * others / max(trace, 1.0), 1.0)
        return squares, trace, _SURE * math.sqrt(crossing) + abs(trace) * bent + thin
