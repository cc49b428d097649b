"""A problem whose rows can only be read in passes, each of which serves all thresholds."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from robustm._core.algebra import Array, Basis, linalg
from robustm._core.linearisation import Residuals, ResidualSource
from robustm._core.newton.solver import TOLERANCE, Objective, Solution
from robustm._core.passes.quantiles import quantiles
from robustm._core.passes.screening import Screening
from robustm._core.problems.problem import Problem
from robustm._core.rows import Rows, RowSource
from robustm._core.score import Score
from robustm._core.thresholds import NORMAL_MAD, Anchor, Point, PointSource, traces
from robustm._core.thresholds.responses import ResponseSource
from robustm._runtime import fit_done
from robustm.exceptions import DataError
from robustm.losses import huber, squared

_MOST_PASSES = 30

_Solve = Callable[[Score, list[float]], list[Point]]  # leaves out what it cannot certify


class PassProblem(Problem):
    """`squares` is the least-squares fit; `residuals` takes a score, a theta and a shift."""

    def __init__(
        self,
        rows: RowSource,
        basis: Basis,
        responses: ResponseSource,
        squares: Point,
        residuals: Callable[[Score, Array, float], ResidualSource],
    ) -> None:
        super().__init__(rows.n, rows.p, basis, responses)
        self._rows, self._squares, self._residuals = rows, squares, residuals
        self._screening = Screening(rows, self.rounding)

    def check_classical(self) -> None:
        if self.anchor.exact:
            raise DataError(
                "Most rows lie exactly on one plane, as when the response has few distinct values, "
                "so the classical threshold may fall to 0. That is not offered on a Dask frame; "
                'use rlm_adaptive or loss="squared", and leave it out of compare_losses.'
            )

    @cached_property
    def anchor(self) -> Anchor:
        return self._screening.anchor()

    def _pilot_off_ties(self, df: float, least: float) -> Solution | None:
        return self._screening.pilot_off_ties(df, least)

    def path(self, score: Score, start: Array | None = None) -> PointSource:
        if score.loss is not squared and self.anchor.tied and self.ties is None:
            raise DataError(
                "A third or more of the rows seem to lie exactly on one plane. A robust fit of "
                'such data is not offered on a Dask frame; use loss="squared", or fit a sample in '
                "memory."
            )
        solve = self._screening.points if score.loss is huber else self._smooth_points
        return _Batches(score, self.n, self._squares, solve)

    def mad(self, theta: Array) -> float:
        sizes = quantiles(self._rows, lambda block: np.abs(block.resid(theta)), np.array([0.5]))
        return float(sizes[0]) / NORMAL_MAD

    def under(
        self, path: PointSource, point: Point, shift: float = 0.0
    ) -> tuple[Point, ResidualSource]:
        return point, self._residuals(path.score.at(point.threshold), point.theta, shift)

    def _smooth_points(self, score: Score, thresholds: list[float]) -> list[Point]:
        """Take Newton steps from sums alone. A step that raises the gradient is halved."""
        guesses, found = self._screening.guesses(score, thresholds), []
        pending = [_Newton(guess.threshold, guess.theta) for guess in guesses]
        for _ in range(_MOST_PASSES):
            if not pending:
                break
            totals = self._rows.over_blocks(partial(_smooth_sums, score, pending), _add_lists)
            fits, pending = pending, []
            for fit, sums in zip(fits, totals, strict=True):
                noise = self.rounding(fit.theta) * math.sqrt(self.n) / 100
                if point := fit.advance(sums, self.n, noise):
                    found.append(point)
                else:
                    pending.append(fit)
        return found


class _Batches(PointSource):
    """Fits that are computed together on request, and remembered."""

    def __init__(self, score: Score, n: int, squares: Point, solve: _Solve) -> None:
        self.score, self.n, self.p = score, n, squares.rank
        self._points, self._solve = {math.inf: squares}, solve

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        for point in self._solve(self.score, new) if new else []:
            self._points[point.threshold] = point
            fit_done()
        if failed := [threshold for threshold in new if threshold not in self._points]:
            raise DataError(
                f"The fit at the threshold {failed[-1]:.4g} could not be certified in passes over "
                "the rows, as happens when hardly any row lies inside it. Use larger thresholds."
            )
        return [self._points[threshold] for threshold in wanted]


class _Newton:
    """The progress of one smooth fit."""

    def __init__(self, threshold: float, theta: Array) -> None:
        self.threshold, self.theta, self.nearly = threshold, theta, False
        self._base, self._least_gradient = theta, math.inf

    def advance(self, sums: list[Array], n: int, noise: float) -> Point | None:
        (squares, slopes, slope_squares, beyond), gradient, hessian, *higher = sums
        size, theta = linalg.norm(gradient), self.theta
        allowed = max(TOLERANCE * math.sqrt(squares), noise)
        if size <= allowed and higher:
            root = linalg.inverse_root(hessian)
            used = (np.sum(root * (linalg.symmetric(gram) @ root)) for gram in higher)
            trace, of_square = np.subtract([slopes, slope_squares], list(used))
            p = len(theta)
            found = traces.with_df(float(trace), float(of_square), n, p)
            return Point(self.threshold, theta, float(squares), *found, int(beyond), True, p)
        if size > max(self._least_gradient, allowed):
            self.theta = (theta + self._base) / 2
            return None
        step = linalg.cholesky_solve(linalg.damped_cholesky(hessian, 1e-13), gradient)
        self._base, self._least_gradient, self.theta = theta, size, theta + step
        self.nearly = size <= 1e5 * allowed  # so the next gradient may well pass
        return None


def _smooth_sums(score: Score, guesses: list[_Newton], block: Rows) -> list[list[Array]]:
    """Return, for each guess, the sums behind a Newton step, and behind tr(V) if it is wanted."""
    found = []
    for guess in guesses:
        fit = Residuals.of(Objective(block, score.at(guess.threshold)), block.resid(guess.theta))
        beyond = np.count_nonzero(~fit.score.inside(fit.resid))
        scalars = np.array([linalg.dot(fit.psi, fit.psi), *fit.moments(), beyond])
        grams = [block.gram(fit.slopes**power) for power in ((1, 2, 3) if guess.nearly else (1,))]
        found.append([scalars, block.project(fit.psi), *grams])
    return found


def _add_lists(ones: list[list[Array]], others: list[list[Array]]) -> list[list[Array]]:
    return [list(map(np.add, one, other)) for one, other in zip(ones, others, strict=True)]
