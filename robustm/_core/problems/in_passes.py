"""A problem whose rows can only be read in passes, each of which serves all thresholds."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows, RowSource
from robustm._core.estimate import Estimate, Residuals, ResidualSource
from robustm._core.newton.solver import EDGE, TOLERANCE, Solution
from robustm._core.passes.near_rows import Guess
from robustm._core.passes.screening import Screening
from robustm._core.problems.problem import Problem
from robustm._core.thresholds.path import Judge, Point, PointSource
from robustm._core.thresholds.responses import ResponseSource
from robustm._core.thresholds.risk import trace_of
from robustm._core.thresholds.scale import NORMAL_MAD, Anchor
from robustm.exceptions import DataError
from robustm.losses import Loss, huber, squared

_MOST_PASSES = 30
_DROPPED_BITS = np.uint64(42)  # of 52: a bucket spans a thousandth of its values' size


class PassProblem(Problem):
    """`squares` is the least-squares fit; `residuals` gives the rows under a loss and a fit."""

    def __init__(
        self,
        rows: RowSource,
        basis: Basis,
        responses: ResponseSource,
        squares: Point,
        residuals: Callable[[Loss, Point], ResidualSource],
    ) -> None:
        super().__init__(rows.n, basis, responses)
        self._rows, self._squares, self._make_residuals = rows, squares, residuals
        self._screening = Screening(rows, self.rounding)

    def classical(self, loss: Loss, multiple: float) -> Estimate:
        if loss is not squared and self.anchor.exact:
            raise DataError(
                "Most rows lie exactly on one plane, as when the response has few distinct values, "
                "so the classical threshold may fall to 0. That is not offered on a Dask frame; "
                'use rlm_adaptive or loss="squared", and leave it out of compare_losses.'
            )
        return super().classical(loss, multiple)

    def _find_anchor(self) -> Anchor:
        return self._screening.anchor() or self._screening.sample.lifted_anchor()

    def _pilot_off_ties(self, df: float, least: float) -> Solution | None:
        return self._screening.pilot_off_ties(df, least)

    def _path(self, loss: Loss) -> PointSource:
        if loss is not squared and self.anchor.tied and self._scale_and_ties[1] is None:
            raise DataError(
                "A third or more of the rows seem to lie exactly on one plane. A robust fit of "
                'such data is not offered on a Dask frame; use loss="squared", or fit a sample in '
                "memory."
            )
        solve = self._screening.points if loss is huber else partial(self._smooth_points, loss)
        return _Batches(loss, self.n, self._squares, solve, self.on_point)

    def _mad(self, theta: Array) -> float:
        return median_size(self._rows, theta) / NORMAL_MAD

    def _residuals(self, path: PointSource, point: Point) -> ResidualSource:
        return self._make_residuals(path.loss, point)

    def _smooth_points(self, loss: Loss, thresholds: list[float]) -> list[Point]:
        """Take Newton steps from sums alone. A step that raises the gradient is halved."""
        pending = [_Newton(guess) for guess in self._screening.guesses(loss, thresholds)]
        found = []
        for _ in range(_MOST_PASSES):
            if not pending:
                break
            work = partial(_smooth_sums, loss, [(each.guess, each.nearly) for each in pending])
            for each, sums in zip(pending, self._rows.over_blocks(work, _add_lists), strict=True):
                noise = self.rounding(each.guess.theta) * math.sqrt(self.n) / 100
                if point := each.advance(sums, self.n, noise):
                    found.append(point)
            pending = [each for each in pending if not each.done]
        return found


class _Batches:
    """The fits of one loss, computed together on request and remembered."""

    def __init__(
        self,
        loss: Loss,
        n: int,
        squares: Point,
        solve: Callable[[list[float]], list[Point]],
        on_point: Callable[[], None],
    ) -> None:
        self.loss, self.n, self.p = loss, n, len(squares.theta)
        self._points, self._solve, self._on_point = {math.inf: squares}, solve, on_point

    def points(self, thresholds: Iterable[float]) -> list[Point]:
        wanted = [float(threshold) for threshold in thresholds]
        new = sorted(set(wanted) - self._points.keys())
        for point in self._solve(new) if new else []:
            self._points[point.threshold] = point
            self._on_point()
        if failed := [threshold for threshold in new if threshold not in self._points]:
            raise DataError(
                f"The fit at the threshold {failed[-1]:.4g} could not be certified in passes over "
                "the rows, as happens when hardly any row lies inside it. Use larger thresholds."
            )
        return [self._points[threshold] for threshold in wanted]

    def rough_points(self, thresholds: list[float], judge: Judge) -> list[Point | None]:
        return []  # a pass costs the same for one threshold as for all

    def theta(self, threshold: float) -> Array:
        return self.points([threshold])[0].theta


class _Newton:
    """The progress of one smooth fit."""

    def __init__(self, guess: Guess) -> None:
        self.guess, self.nearly, self.done = guess, False, False
        self._base, self._least_gradient = guess.theta, math.inf

    def advance(self, sums: list[Array], n: int, noise: float) -> Point | None:
        (squares, slopes, slope_squares, beyond), gradient, hessian, *higher = sums
        size, theta = linalg.norm(gradient), self.guess.theta
        allowed = max(TOLERANCE * math.sqrt(squares), noise)
        if size <= allowed and higher:
            root = linalg.inverse_root(hessian)
            used = (np.sum(root * (linalg.symmetric(gram) @ root)) for gram in higher)
            trace, of_square = np.subtract([slopes, slope_squares], list(used))
            self.done = True
            found = trace_of(float(trace), float(of_square), n, len(theta))
            return Point(self.guess.threshold, theta, float(squares), *found, int(beyond), True)
        if size > max(self._least_gradient, allowed):
            self.guess = replace(self.guess, theta=(theta + self._base) / 2)
            return None
        step = linalg.cholesky_solve(linalg.damped_cholesky(hessian, 1e-13), gradient)
        self._base, self._least_gradient = theta, size
        self.guess = replace(self.guess, theta=theta + step)
        self.nearly = size <= 1e5 * allowed  # so the next gradient may well pass
        return None


def _smooth_sums(loss: Loss, guesses: list[tuple[Guess, bool]], block: Rows) -> list[list[Array]]:
    """Return, for each guess, the sums behind a Newton step, and behind tr(V) if it is wanted."""
    found = []
    for guess, with_trace in guesses:
        fit = Residuals.of(block, loss, guess.threshold, block.resid(guess.theta))
        beyond = np.count_nonzero(np.abs(fit.resid) > guess.threshold * (1 + EDGE))
        scalars = np.array([linalg.dot(fit.psi, fit.psi), *fit.moments(), beyond])
        grams = [block.gram(fit.slopes**power) for power in ((1, 2, 3) if with_trace else (1,))]
        found.append([scalars, block.project(fit.psi), *grams])
    return found


def _add_lists(ones: list[list[Array]], others: list[list[Array]]) -> list[list[Array]]:
    return [list(map(np.add, one, other)) for one, other in zip(ones, others, strict=True)]


def median_size(rows: RowSource, theta: Array) -> float:
    """Return the exact median of |residual|, in two passes.

    The bits of positive floats sort as the numbers do. The first pass counts rows by their
    leading bits, and the second fetches the bucket that holds the middle.
    """
    middle = [(rows.n - 1) // 2, rows.n // 2]
    buckets, counts = rows.over_blocks(partial(_count_buckets, theta), _merge_counts)
    ends = counts.cumsum()
    low, high = ends.searchsorted(middle, side="right")
    fetch = partial(_count_values, theta, buckets[low], buckets[high])
    values, repeats = rows.over_blocks(fetch, _merge_counts)
    below = ends[low] - counts[low]
    return float(values[(below + repeats.cumsum()).searchsorted(middle, side="right")].mean())


Counted = tuple[np.ndarray, np.ndarray]


def _count_buckets(theta: Array, block: Rows) -> Counted:
    sizes = np.abs(block.resid(theta))
    return np.unique(sizes.view(np.uint64) >> _DROPPED_BITS, return_counts=True)


def _count_values(theta: Array, low: np.uint64, high: np.uint64, block: Rows) -> Counted:
    sizes = np.abs(block.resid(theta))
    buckets = sizes.view(np.uint64) >> _DROPPED_BITS
    return np.unique(sizes[(buckets >= low) & (buckets <= high)], return_counts=True)


def _merge_counts(one: Counted, other: Counted) -> Counted:
    keys, places = np.unique(np.concatenate([one[0], other[0]]), return_inverse=True)
    counts = np.bincount(places, np.concatenate([one[1], other[1]]), len(keys))
    return keys, counts.astype(np.int64)
