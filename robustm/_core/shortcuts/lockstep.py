"""Huber's fits at all thresholds together, with no Hessian.

Q is orthonormal, so the Hessian is nearly the share of inliers times the identity, and a
quasi-Newton step shrinks the error by about sqrt(p / inliers). One pass over the rows then serves
the step of every threshold. A fit that is slow to converge is left to Newton's method.

The first steps are made in single precision, which is enough to rule most thresholds out.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, Single, linalg
from robustm._core.newton.solver import TOLERANCE, Solution
from robustm._core.rows import DenseRows, Rows
from robustm._core.rows.dense.rows import dominated
from robustm._core.rows.dense.sweeps import Sweep
from robustm._core.score import EDGE
from robustm._core.shortcuts.anderson import Anderson
from robustm._core.thresholds import Point

_SLOWEST = 0.75  # the mean factor by which a step must shrink the gradient
_GOAL = TOLERANCE / 20  # Newton ends exactly, and this must match it even where curvature is low
_ROUGH = 1e-5  # the gradient, over |psi|, down to which single precision serves
_RANGE = 1e6  # how far it may take a threshold to be from the usual residual, in ratio
_CLEAR = 5 * EDGE  # a row nearer the threshold needs Newton's exact answer to show its side
_REACH = 3.0  # how far any residual may yet move, in typical errors of one
_WELL_INSIDE = 0.96  # of the threshold
_SAMPLE = 4001  # rows, from which the shares of inliers are guessed


class RiskBounds(NamedTuple):
    """What is known so far of Huber's fits at ascending thresholds."""

    psi_squares: Array
    trace: Array
    doubt: Array  # the most by which tr(V) may err, with room for |psi| too; infinite if unknown


Judge = Callable[[RiskBounds], Mask]  # marks the fits that are still of interest


def suits(rows: Rows) -> bool:
    """With fewer rows, Newton's method is done sooner. Below p + 2500, smoothing needs all."""
    few = rows.n < min(60 * rows.p + 300, rows.p + 2500)
    if few or rows.counts is not None or rows.effects:  # a sweep reads only Q
        return False
    return not dominated(rows.rough_leverage())


def unique_risk(rows: Rows, fit: Solution) -> float | None:
    """Return R_hat of a Huber fit, if its inliers are beyond doubt and determine theta."""
    sizes = np.abs(fit.resid)
    inside = sizes < fit.threshold * (1 - _CLEAR)
    count = int(np.count_nonzero(inside))
    clear = count == np.count_nonzero(sizes < fit.threshold * (1 + _CLEAR))
    if not (clear and isinstance(rows, DenseRows) and rows.spans(inside)):
        return None
    return _point(rows, fit.threshold, fit.theta, fit.psi_squares, count).risk


def _point(rows: Rows, threshold: float, theta: Array, squares: float, inside: float) -> Point:
    trace, beyond = float(inside - rows.p), float(rows.n - inside)
    return Point(float(threshold), theta, float(squares), trace, trace, beyond, True, rows.p)


class Lockstep:
    """Sets out from any fit, given by its theta, its residuals and perhaps its threshold."""

    def __init__(self, rows: Rows, theta: Array, resid: Array, threshold: float = 0.0) -> None:
        assert isinstance(rows, DenseRows)
        self._rows, self._theta, self._resid = rows, theta, resid
        self._sizes = np.sort(np.abs(resid[:: rows.n // _SAMPLE | 1]))
        self._usual = float(self._sizes[len(self._sizes) // 2]) or 1.0
        self.newton_finishes = rows.steers_roughly  # sooner, once single precision is spent
        self._own_inliers = int(self._sizes.searchsorted(threshold))
        self._failed = 0.0  # lower thresholds than this would fail too

    def points(
        self, thresholds: list[float], guesses: Array, judge: Judge | None
    ) -> tuple[list[Point], list[Any]]:
        """Return the fits that are unique and certified, at some of the ascending thresholds.

        Also return the threshold, a rough theta and the bounds of each that `judge` lets go.
        """
        n, p, limits = self._rows.n, self._rows.p, np.array(thresholds)
        vast = 1e20 * self._sizes[-1]  # beyond, the squares of scaled residuals could vanish
        shares, sizes = self._from_a_sample(np.minimum(limits, vast))
        enough = shares * n >= (1.2 if judge else 2) * p + 30
        which = tried = np.flatnonzero(enough & (self._failed < limits) & (limits < vast))
        offsets, steps, allowed = guesses - self._theta, Anderson(len(which), p), None
        left, let_go = np.full(len(limits), np.inf), np.zeros(len(limits), dtype=bool)
        bounds = _Bounds(n, p, limits, shares)
        while len(which):
            single = (left[which] > _ROUGH * sizes[which]) & self._in_range(limits[which])
            gradients, sums = np.empty((len(which), p)), np.empty((3, len(which)))
            for some, kind in ((single, True), (~single, False)):
                if len(at := which[some]):
                    gradients[some], sums[:, some] = self._gradients(
                        offsets[at], limits[at], kind, bounds.bands[at] if judge else None
                    )
            lengths = np.sqrt(linalg.row_squares(gradients))
            lengths = np.maximum(lengths, single * _ROUGH / 10 * sizes[which])
            rates, left[which] = lengths / left[which], lengths
            allowed = 30 * left if allowed is None else _SLOWEST * allowed
            unfinished = lengths > _GOAL * sizes[which]
            going = unfinished & (lengths <= allowed[which])
            step = steps.next(gradients / shares[which, None])
            if judge:
                errors = np.maximum(np.sqrt(linalg.row_squares(step)), lengths / shares[which])
                bounds.tighten(which, sums, errors, rates, np.where(single, _ROUGH, 0.0))
                settled = self.newton_finishes & (lengths <= _ROUGH * sizes[which])
                let_go[which] = going & (settled | ~judge(bounds.known)[which])
                going &= ~let_go[which]
            offsets[which] += step * unfinished[:, None]
            steps.keep(going)
            which = which[going]
        done = np.flatnonzero(let_go | (left <= _GOAL * sizes))
        found = self._sweep(offsets[done], limits[done], bool(self._in_range(limits[done]).all()))
        done = done[self._first_unique(found, limits[done].min(initial=np.inf)) :]
        self._failed = max([self._failed, *limits[list(set(tried) - set(done))]])
        rough, exact = done[let_go[done] & (bounds.known.doubt[done] < np.inf)], done[~let_go[done]]
        certified = self._certified(self._sweep(offsets[exact], limits[exact]), left[exact])
        known = np.transpose(bounds.known)
        return certified, [(thresholds[k], self._theta + offsets[k], known[k]) for k in rough]

    def at_own_threshold(
        self, threshold: float, implied: Callable[[Array, float], float], exact: bool
    ) -> Solution | None:
        """Return the fit at the threshold that its own residuals imply; None if that is slow.

        Unless it must be `exact`, it may be left for Newton's method to finish.
        """
        rows, resid = self._rows, np.empty(self._rows.n)
        for _ in range(5):  # these steps need no pass, and serve until the fit's own error shows
            before, threshold = threshold, implied(self._resid, threshold)
            if not abs(threshold - before) > threshold * math.sqrt(rows.p / rows.n):
                break
        (size,) = self._from_a_sample(np.array([threshold]))[1]
        share = np.count_nonzero(np.abs(self._resid) < threshold) / rows.n
        if not threshold > 0 or share * rows.n < 1.2 * rows.p:
            return None
        # The threshold is one more unknown, in the units of theta.
        root, steps, allowed = math.sqrt(rows.n), Anderson(1, rows.p + 1), 0.0
        offset, collapsed, length = np.zeros((1, rows.p)), threshold / 1000, math.inf
        while threshold > collapsed:
            single = length * share > _ROUGH * size and bool(self._in_range(threshold))
            gradient = self._gradients(offset, np.array([threshold]), single, resid=resid)[0][0]
            resid *= self._usual if single else 1.0
            gap = implied(resid, threshold) - threshold
            left = max(linalg.norm(gradient), single * _ROUGH / 10 * size)
            if left <= _GOAL * size and abs(gap) <= 3e-12 * threshold:
                psi = resid.clip(-threshold, threshold)
                squares = linalg.dot(psi, psi)
                fit = Solution(threshold, self._theta + offset[0], resid, psi, squares, True)
                return fit if left <= TOLERANCE * math.sqrt(squares) else None
            length = math.hypot(left / share, gap * root)
            if not length <= (allowed := _SLOWEST * allowed or 30 * length):
                break
            if self.newton_finishes and not exact and length * share <= _ROUGH * size:
                return Solution(threshold, self._theta + offset[0], resid, resid, math.nan, False)
            step = steps.next(np.concatenate([gradient / share, [gap * root]])[None])
            offset, threshold = offset + step[:, :-1], threshold + float(step[0, -1]) / root
        return None

    def _in_range(self, limits: Any) -> Mask:
        return np.abs(np.log(limits / self._usual)) < math.log(_RANGE)

    def _gradients(
        self, offsets: Array, limits: Array, single: bool, *more: Any, **named: Any
    ) -> tuple[Array, Array]:
        gradients, sums = self._sweep(offsets, limits, single).gradients(*more, **named)
        return gradients * (self._usual if single else 1.0), sums

    @cached_property
    def _single_resid(self) -> Single:
        return (self._resid / self._usual).clip(-(_RANGE**2), _RANGE**2).astype(np.float32)

    def _sweep(self, offsets: Array, limits: Array, single: bool = False) -> Sweep:
        if single:  # in units of the usual residual
            unit = self._usual
            return Sweep(self._rows, self._single_resid, offsets / unit, limits / unit)
        return Sweep(self._rows, self._resid, offsets, limits)

    def _from_a_sample(self, limits: Array) -> tuple[Array, Array]:
        """Return about the share of inliers and |psi| at each threshold."""
        sizes = self._sizes
        inside = sizes.searchsorted(limits)
        squares = np.append(0.0, np.cumsum(sizes**2))[inside] + (len(sizes) - inside) * limits**2
        # Under a lower threshold the fit moves, so that p rows stay inside.
        fewer = np.maximum(self._own_inliers - inside, 0) / max(self._own_inliers, 1)
        shares = inside / len(sizes) + fewer * self._rows.p / self._rows.n
        return shares, np.sqrt(squares * self._rows.n / len(sizes))

    def _first_unique(self, fits: Sweep, lowest: float) -> int:
        """Return a place from which all fits share inliers that determine theta."""
        rows, count = self._rows, len(fits.thresholds)
        if not count or rows.spanned_before(lambda x: not fits.inside_from(0.999, x).any()):
            return 0
        # A few rows usually do, unless some level is small.
        stride = int(self._sizes.searchsorted(lowest) / len(self._sizes) * rows.n)
        if (stride := stride // (2 * rows.p + 100)) > 1:
            inside = np.zeros(rows.n, dtype=bool)
            inside[::stride] = fits.inside_from(_WELL_INSIDE, np.arange(0, rows.n, stride)) == 0
            if rows.spans(inside):
                return 0
        starts = fits.inside_from(_WELL_INSIDE)
        least = int(np.partition(starts, rows.p + 20)[rows.p + 20])
        places = (least + 2**k - 1 for k in range((count - least).bit_length()))
        return next((k for k in places if rows.spans(starts <= k)), count)

    def _certified(self, fits: Sweep, gradients: Array) -> list[Point]:
        if not len(gradients):
            return []
        squares, inside, not_beyond = fits.sums(_CLEAR)
        squares = squares * fits.thresholds**2
        sure = (inside == not_beyond) & (gradients <= TOLERANCE * np.sqrt(squares))
        found = zip(fits.thresholds, self._theta + fits.offsets, squares, inside, strict=True)
        return [_point(self._rows, *each) for each in compress(found, sure)]


class _Bounds:
    """What the passes so far show of each tr(V).

    A pass counts the rows in a band around the threshold, any of which may yet change side: rows
    can crowd there, as copies do. The count serves if the error that it then finds fits the band.
    """

    def __init__(self, n: int, p: int, limits: Array, shares: Array) -> None:
        self._n, self._p, self._limits, self._shares = n, p, limits, shares
        self.bands = np.full(len(limits), 2 * _REACH * math.sqrt(p / n))  # in thresholds
        self.known = RiskBounds(*np.outer([0.0, 0.0, np.inf], np.ones(len(limits))))
        self._slowest = np.zeros(len(limits))

    def tighten(
        self, which: Indices, sums: Array, errors: Array, rates: Array, rounding: Array
    ) -> None:
        """`errors` are those of theta, and `rates` how fast the gradients fell, or at first 0."""
        (squares, fewest, most), limits = sums, self._limits[which]
        # A slow step shows a direction of little curvature, along which the gradient understates.
        self._slowest[which] = np.maximum(self._slowest[which], np.minimum(rates, 0.9))
        typical = errors / (limits * math.sqrt(self._n) * (1 - self._slowest[which]))
        # |psi| errs by less than a typical residual does, which is put down to the trace.
        # Far above the noise, the error of the fit can also be much of |psi| itself.
        own = np.minimum(typical**2 * self._n / np.maximum(squares, 1e-30), 0.99)
        doubt = (most - fewest) / 2 + most * (typical / 2 + (1 - own) ** -0.5 - 1 + rounding) + 1
        found = squares * limits**2, (fewest + most) / 2 - self._p, doubt
        covered = _REACH * typical <= self.bands[which]
        for whole, part in zip(self.known, found, strict=True):
            whole[which[covered]] = part[covered]
        rates = np.where(rates > 0, rates, np.sqrt(self._p / self._n / self._shares[which]))
        self.bands[which] = _REACH * typical * np.minimum(1.5 * rates + 0.05, 1.0)
        self.bands[which] += rounding + _CLEAR
