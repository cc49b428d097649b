"""Huber's fits at all thresholds together, with no Hessian.

Q is orthonormal, so the Hessian is nearly the share of inliers times the identity, and a
quasi-Newton step shrinks the error by about sqrt(p / inliers). One pass over the rows then serves
the step of every threshold. A fit that is slow to converge is left to Newton's method.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices, Mask
from robustm._core.algebra.rows import Rows
from robustm._core.newton.quasi import Steps, extrapolated
from robustm._core.newton.solver import EDGE, TOLERANCE
from robustm._core.thresholds.path import Point

_ROWS_PER_INLIER = 1.5  # a margin, as many rows lie beyond the lower thresholds
_SLOWEST = 0.7  # the mean factor by which a step must shrink the gradient
_GOAL = TOLERANCE / 4  # so that a fit passes again once its residuals are computed afresh
_ROUGH = 0.004  # of the threshold: the typical error of a rough fit's residuals
_CLEAR = 5 * EDGE  # a row nearer the threshold needs Newton's exact answer to show its side
_FEW = 4  # thresholds, for which a matrix product costs more than it saves
_BLOCK_CELLS, _LEAST_BLOCK = 2**18, 1024


def suits(rows: Rows) -> bool:
    plain = type(rows) is Rows and rows.counts is None
    return plain and rows.n >= _ROWS_PER_INLIER * _least_inliers(rows.p)


def _least_inliers(p: int) -> int:
    """With fewer, Newton's method reaches a certified fit sooner."""
    return 2 * p + 1000


class Lockstep:
    """Works in offsets from `theta`, as sums of the response itself could cancel to nothing."""

    def __init__(self, rows: Rows, theta: Array, resid: Array) -> None:
        self._rows, self._theta, self._resid = rows, theta, resid
        self._spanning: Indices | None = None  # some rows that are known to determine theta
        self._failed = 0.0  # lower thresholds than this would fail too

    def points(self, thresholds: list[float], guesses: Array, rough: bool = False) -> list[Point]:
        """Return the fits that are unique, and certified unless `rough`. The thresholds ascend."""
        rows, limits = self._rows, np.array(thresholds)
        shares, sizes = self._from_a_sample(limits)
        # A gradient of this length leaves an error of one threshold in a typical residual.
        units = np.maximum(shares, 1 / rows.n) * limits * math.sqrt(rows.n)
        goals = _ROUGH * units if rough else _GOAL * sizes
        least = 1.2 * rows.p + 100 if rough else _least_inliers(rows.p)
        which = tried = np.flatnonzero((shares * rows.n >= least) & (limits > self._failed))
        offsets, steps, allowed = guesses - self._theta, Steps(shares[which]), None
        left, before = np.full((2, len(limits)), np.inf)
        while len(which):
            gradients = self._gradients(offsets[which], limits[which])
            left[which] = lengths = np.sqrt(linalg.row_squares(gradients))
            allowed = 30 * left if allowed is None else _SLOWEST * allowed
            if rough:  # such a fit takes one more step, at about the rate of the last
                rates = np.where(np.isfinite(before[which]), 2 * lengths / before[which], 1.0)
                left[which], before[which] = lengths * np.minimum(rates, 1.0), lengths
            going = (lengths <= allowed[which]) & (left[which] > goals[which])
            offsets[which] += steps.next(gradients) * (going | rough)[:, None]
            steps.keep(going)
            which = which[going]
        done = np.flatnonzero(left <= goals)
        done = done[self._first_unique(offsets[done], limits[done]) :]
        self._failed = limits[np.setdiff1d(tried, done)].max(initial=self._failed)
        errors = (left / units)[done] * rough
        return self._described(offsets[done], limits[done], left[done], errors if rough else None)

    def at_own_threshold(
        self, threshold: float, implied: Callable[[Array, float], float]
    ) -> tuple[float, Array] | None:
        """Find the threshold that its own residuals imply, and theta there; None if it is slow."""
        rows, resid = self._rows, self._resid.copy()
        threshold = implied(resid, threshold)
        (share,), (size,) = self._from_a_sample(np.array([threshold]))
        if not threshold > 0 or share * rows.n < 1.2 * rows.p:
            return None
        root, states, images = math.sqrt(rows.n), [], []
        state = np.r_[np.zeros(rows.p), threshold * root]
        while (threshold := state[-1] / root) > 0:
            gradient = self._gradients(state[None, :-1], np.array([threshold]), resid)[0]
            gap = implied(resid, threshold) - threshold
            if linalg.norm(gradient) <= _GOAL * size and abs(gap) <= 3e-12 * threshold:
                return float(threshold), self._theta + state[:-1]
            images.append(np.r_[gradient / share, gap * root])
            states.append(state + images[-1])
            if linalg.norm(images[-1]) > 30 * linalg.norm(images[0]) * _SLOWEST ** len(images):
                break
            state = extrapolated(np.array(states[-7:]), np.array(images[-7:]))
        return None

    def _from_a_sample(self, limits: Array) -> tuple[Array, Array]:
        """Return about the share of inliers and |psi| at each threshold."""
        sizes = np.sort(np.abs(self._resid[:: self._rows.n // 20_011 | 1]))
        inside = sizes.searchsorted(limits)
        squares = np.r_[0.0, np.cumsum(sizes**2)][inside] + (len(sizes) - inside) * limits**2
        return inside / len(sizes), np.sqrt(squares * self._rows.n / len(sizes))

    def _scaled(
        self, offsets: Array, limits: Array, among: Indices | None = None
    ) -> Iterator[tuple[slice | Indices, Array, Array]]:
        """Yield blocks that stay in the cache: their rows, Q, and residuals over thresholds."""
        rows, scaled, inverse = self._rows, offsets / limits[:, None], 1 / limits
        size = max(_BLOCK_CELLS // (len(limits) + rows.p // 2), _LEAST_BLOCK)
        for start in range(0, rows.n if among is None else len(among), size):
            block = slice(start, start + size) if among is None else among[start : start + size]
            q, u = rows.q[block], np.multiply.outer(inverse, self._resid[block])
            if len(u) > _FEW:
                blas.dgemm(-1.0, q.T, scaled.T, 1.0, u.T, trans_a=1, overwrite_c=1)
            for k in range(len(u) * (len(u) <= _FEW)):
                blas.dgemv(-1.0, q.T, scaled[k], 1.0, u[k], trans=1, overwrite_y=1)
            yield block, q, u

    def _gradients(self, offsets: Array, limits: Array, resid: Array | None = None) -> Array:
        """With one threshold, `resid` may be given to be filled."""
        total = np.zeros(offsets.shape)
        for block, q, u in self._scaled(offsets, limits):
            if resid is not None:
                resid[block] = u[0] * limits[0]
            u.clip(-1.0, 1.0, out=u)
            if len(u) > _FEW:
                blas.dgemm(1.0, q.T, u.T, 1.0, total.T, overwrite_c=1)
            for k in range(len(u) * (len(u) <= _FEW)):
                blas.dgemv(1.0, q.T, u[k], 1.0, total[k], overwrite_y=1)
        return total * limits[:, None]

    def _first_unique(self, offsets: Array, limits: Array) -> int:
        """Return a place from which all fits share inliers that determine theta."""

        def shared(first: int, among: Indices | None, margin: float) -> Mask:
            blocks = self._scaled(offsets[first:], limits[first:], among)
            return np.concatenate([(np.abs(u) < 1 - margin).all(axis=0) for *_, u in blocks])

        rows, count = self._rows, len(limits)
        if not count or (self._spanning is not None and shared(0, self._spanning, _CLEAR).all()):
            return 0
        # A few rows usually do, unless some level is small.
        stride = int(self._from_a_sample(limits[:1])[0][0] * rows.n / (2 * rows.p + 100))
        some = [(0, np.arange(0, rows.n, stride))] if stride > 1 else []
        for first, among in [*some, *((2**k - 1, None) for k in range(count.bit_length()))]:
            inside = np.flatnonzero(shared(first, among, 10 * _ROUGH))
            inside = inside if among is None else among[inside]
            if (found := rows.spanning(inside)) is not None:
                self._spanning = found
                return first
        return count

    def _described(
        self, offsets: Array, limits: Array, gradients: Array, errors: Array | None
    ) -> list[Point]:
        """`errors` are those of rough fits' typical residuals, in thresholds."""
        n, p = self._rows.n, self._rows.p
        squares, inside, not_beyond = np.zeros((3, len(limits)))
        for *_, u in self._scaled(offsets, limits) if len(limits) else ():
            np.abs(u, out=u)
            inside += [np.count_nonzero(row) for row in u < 1 - _CLEAR]
            if errors is None:
                not_beyond += [np.count_nonzero(row) for row in u < 1 + _CLEAR]
            squares += linalg.row_squares(u.clip(0.0, 1.0, out=u))
        squares, traces = squares * limits**2, inside - p
        if errors is None:
            sure = (inside == not_beyond) & (gradients <= TOLERANCE * np.sqrt(squares))
            doubts = np.zeros(len(limits))
        else:  # so many rows may be on the wrong side, all in one direction or by chance
            wrong = inside * errors
            sure, doubts = traces > 0, (2 * wrong + 3 * np.sqrt(wrong) + 1) / np.maximum(traces, 1)
        values = zip(self._theta + offsets, squares, traces, n - inside, doubts, strict=True)
        return [
            Point(float(t), theta, float(size), float(tr), float(tr), float(out), True, doubt=doubt)
            for t, (theta, size, tr, out, doubt), kept in zip(limits, values, sure, strict=True)
            if kept
        ]
