"""Huber's fits on very many rows, in a few passes that each serve all thresholds.

A sample gives the guesses. Each pass screens the rows about them, and the ordinary solver
minimises the small problem that is left. That is a Newton step while the answer lies outside
the screen's radius, and the exact optimum, certified by its gradient, once it lies inside.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.newton import Objective, Solution, Solver, centred
from robustm._core.passes.near_rows import Guess, screen, threshold_weight
from robustm._core.rows import DenseRows, Rows, RowSource
from robustm._core.score import Score
from robustm._core.thresholds import Path, Point
from robustm._core.thresholds.scale import Anchor, Rounding, find_anchor, pilot_off_ties, proposal_2
from robustm.losses import huber

_LEAST_SAMPLE, _MOST_SAMPLE = 20_000, 200_000
_MOST_NEAR_CELLS = 2**23  # numbers that a client holds for the near rows of all thresholds
_MOST_PASSES = 12
_SHRINKAGE = 0.1  # a Newton step on this many rows leaves less of the error than this

# Solves the small problem from delta = 0, given its solver and the guess.
Task = Callable[[Solver, Guess], Solution]


def sample_size(rows: RowSource) -> int:
    return max(_LEAST_SAMPLE, 200 * rows.p, min(rows.n // 40, _MOST_SAMPLE))


class Sample:
    """Rows drawn in proportion to their leverage, so that every rare level is among them."""

    def __init__(self, rows: RowSource, rounding: Rounding) -> None:
        rate = sample_size(rows) / rows.p if rows.n > sample_size(rows) else math.inf
        drawn = np.concatenate(rows.over_blocks(partial(_draw, rate), list.__add__))
        given = DenseRows(np.ascontiguousarray(drawn[:, :-1]), drawn[:, -1].copy())
        (self.rows, self._basis), self._p = given.rebased(), rows.p
        self.solver = Solver(Objective(self.rows, Score(huber)))
        self.anchor = find_anchor(self.solver, lambda theta: rounding(self.lifted(theta)))

    def lifted(self, theta: Array) -> Array:
        """Map the sample's coordinates to those of all rows."""
        full = np.zeros(self._p)
        full[self._basis.kept] = self._basis.coefficients(theta)
        return full


def block_generator(block: Rows) -> np.random.Generator:
    """Return random numbers seeded by the block itself, so that a retried task draws the same."""
    seed = np.append(block.y[:4], block.columns_at(slice(1))[0, -1])
    return np.random.default_rng(seed.view(np.uint64))


def _psi_squares(score: Score, points: list[Point], block: Rows) -> Array:
    psi = [score.at(x.threshold).psi(block.resid(x.theta)) for x in points]
    return linalg.row_squares(np.reshape(psi, (-1, block.n)))


def _draw(rate: float, block: Rows) -> list[Array]:
    drawn = block_generator(block).random(block.n) / rate <= block.leverage()
    return [np.column_stack([block.columns_at(drawn), block.y[drawn]])]


class Screening:
    """The anchor and the points of Huber's path. What it cannot certify, it leaves out."""

    def __init__(self, rows: RowSource, rounding: Rounding) -> None:
        self._rows, self._rounding = rows, rounding
        self._correction = np.zeros(rows.p)

    @cached_property
    def sample(self) -> Sample:
        return Sample(self._rows, self._rounding)

    def anchor(self) -> Anchor:
        n, p, first = self._rows.n, self._rows.p, self.sample.anchor

        def from_start(solver: Solver, start: Solution, guess: Guess) -> Solution:
            fit, tied = proposal_2(solver, start, n - p, lambda d: self._rounding(guess.theta + d))
            return replace(fit, converged=fit.converged and not tied)

        if not first.tied and (pilot := self._pilot(first.pilot, from_start)):
            return Anchor.of(pilot, p / n, False, None)
        # Ties keep the anchor of all rows out of reach, so the sample's stands in as a guess.
        exact = first.exact and replace(first.exact, theta=self.sample.lifted(first.exact.theta))
        pilot = replace(first.pilot, theta=self.sample.lifted(first.pilot.theta))
        return Anchor(first.scale, pilot, exact, tied=True)

    def pilot_off_ties(self, df: float, least: float) -> Solution | None:
        sample, share = self.sample, df / self._rows.n
        first = pilot_off_ties(sample.solver, sample.anchor.pilot, share * sample.rows.n, least)
        return self._pilot(first, lambda solver, start, _: pilot_off_ties(solver, start, df, least))

    def _pilot(
        self, first: Solution, from_start: Callable[[Solver, Solution, Guess], Solution]
    ) -> Solution | None:
        """Solve for a threshold on all rows, setting out from the sample's answer."""

        def task(solver: Solver, guess: Guess) -> Solution:
            start = solver.solve(guess.threshold, np.zeros(self._rows.p))
            return from_start(solver, start, guess) if start.converged else start

        guess = Guess(first.threshold, self.sample.lifted(first.theta))
        for _, pilot in self._refine([guess], task):
            # The sample errs in much the same direction at every threshold.
            self._correction = pilot.theta - guess.theta
            return pilot
        return None

    def guesses(self, score: Score, thresholds: list[float]) -> list[Guess]:
        sample, pilot = self.sample, self.sample.anchor.pilot
        path = Path(Solver(Objective(sample.rows, score)), {pilot.threshold: pilot.theta})
        points = path.points(thresholds)
        return [Guess(x.threshold, sample.lifted(x.theta) + self._correction) for x in points]

    def points(self, score: Score, thresholds: list[float]) -> list[Point]:
        def task(solver: Solver, guess: Guess) -> Solution:
            return centred(solver, solver.solve(guess.threshold, np.zeros(self._rows.p)))

        found = self._refine(self.guesses(score, thresholds), task, score.tilt)
        points = [Point.of(solver, solution) for solver, solution in found]
        if not score.tilt:
            return points
        # The far rows' sums serve a tilt's gradient, but not its |psi|.
        squares = self._rows.over_blocks(partial(_psi_squares, score, points), operator.add)
        return [replace(x, psi_squares=each) for x, each in zip(points, squares, strict=True)]

    @cached_property
    def _constant(self) -> Array:
        return self._rows.over_blocks(lambda block: block.constant, operator.add)

    def _refine(
        self, guesses: list[Guess], task: Task, tilt: float = 0.0
    ) -> list[tuple[Solver, Solution]]:
        rows, found = self._rows, []
        for _ in range(_MOST_PASSES):
            if not guesses:
                break
            # Of the rows, this share may be near each threshold.
            share = min(_MOST_NEAR_CELLS / (rows.n * rows.p), 0.5) / len(guesses)
            screens, pending, guesses = screen(rows, guesses, 4 * share), guesses, []
            for guess, (near, far, radius) in zip(pending, screens, strict=True):
                if tilt:  # the far rows pull by it too
                    pull = far.pull + tilt * (self._constant - near.constant)
                    far = replace(far, pull=pull)
                solver = Solver(Objective(near, Score(huber, tilt=tilt), far), 50 + rows.p)
                small = task(solver, guess)
                solution = replace(small, theta=guess.theta + small.theta)
                shift = abs(small.threshold - guess.threshold) / threshold_weight(rows)
                distance = max(linalg.norm(small.theta), shift)
                # A step within the rounding of theta cannot be improved on.
                noise = self._rounding(guess.theta) * math.sqrt(rows.n) / 100
                if small.converged and distance <= max(radius, noise):
                    found.append((solver, solution))
                else:
                    guesses.append(self._next(guess, solution, distance, share))
        return found

    def _next(self, guess: Guess, solution: Solution, distance: float, share: float) -> Guess:
        # A radius r leaves about r |q| / scale of the rows near.
        affordable = share * self.sample.anchor.scale / math.sqrt(self._rows.p / self._rows.n)
        if not solution.converged:  # the rows that bound the loss were not among the near ones
            return replace(guess, radius=max(4 * guess.radius, affordable))
        radius = distance * (_SHRINKAGE if guess.radius == 0 else 1.0)
        return Guess(solution.threshold, solution.theta, min(radius, affordable))
