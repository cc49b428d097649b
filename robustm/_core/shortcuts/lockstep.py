"""Huber's fits at all thresholds together, with no Hessian.

Q is orthonormal, so the Hessian is nearly the share of inliers times the identity, and a
quasi-Newton step shrinks the error by about sqrt(p / inliers). One pass over the rows then serves
the step of every threshold. A fit that is slow to converge is left to Newton's method.

The first steps are made in single precision, which is enough to rule most thresholds out. The few
that are left are finished by `refinement`.
"""

import math
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, Single, linalg
from robustm._core.newton.solver import TOLERANCE, Solution
from robustm._core.rows import DenseRows, Rows
from robustm._core.rows.dense.rows import dominated
from robustm._core.rows.dense.sweeps import Sweep
from robustm._core.shortcuts.anderson import Anderson
from robustm._core.shortcuts.bounds import CLEAR, Bands, Judge
from robustm._core.shortcuts.refinement import GOAL, ROUGH, SLOWEST, refined
from robustm._core.thresholds import Point
from robustm._core.thresholds.scale import Implied

_FEW = 4  # fits, which are refined one by one sooner than together
_RANGE = 1e6  # how far it may take a threshold to be from the usual residual, in ratio
_WELL_INSIDE = 0.96  # of the threshold
_SAMPLE = 4001  # rows, from which the shares of inliers are guessed


class _Fits(NamedTuple):
    """Several fits under way, with an entry of each array for each."""

    limits: Array
    offsets: Array
    shares: Array  # of inliers
    sizes: Array  # of psi
    left: Array  # of the gradient


def suits(rows: Rows) -> bool:
    """With fewer rows, Newton's method is done sooner. Below p + 2500, smoothing needs all."""
    few = rows.n < min(60 * rows.p + 300, rows.p + 2500)
    if few or rows.counts is not None or rows.effects:  # a sweep reads only Q
        return False
    return not dominated(rows.rough_leverage())


def unique_point(rows: Rows, fit: Solution) -> Point | None:
    """Describe a Huber fit, if its inliers are beyond doubt and determine theta."""
    sizes = np.abs(fit.resid)
    inside = sizes < fit.threshold * (1 - CLEAR)
    count = int(np.count_nonzero(inside))
    clear = count == np.count_nonzero(sizes < fit.threshold * (1 + CLEAR))
    if not (clear and isinstance(rows, DenseRows) and rows.spans(inside)):
        return None
    return _point(rows, fit.threshold, fit.theta, fit.psi_squares, count)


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
        self.solutions: dict[float, Solution] = {}  # the last few that were certified one by one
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
        tried = enough & (self._failed < limits) & (limits < vast)
        fits = _Fits(limits, guesses - self._theta, shares, sizes, np.full(len(limits), np.inf))
        bands, in_range, good = Bands(n, p, limits, shares), self._in_range(limits), tried.copy()
        if judge or np.count_nonzero(tried) > _FEW:
            good[self._step(fits, np.flatnonzero(tried & in_range), True, judge, bands)] = False
        let_go = good & ~judge(bands.known) if judge else np.zeros_like(good)
        wanted = np.flatnonzero(good & ~let_go)
        if one_by_one := len(wanted) <= _FEW:
            alone = {k: self._refined(fits, k) for k in wanted.tolist()}
            good[wanted] = [fit is not None for fit in alone.values()]
        else:
            good[self._step(fits, wanted, False, None, bands)] = False
        done = np.flatnonzero(good)
        found = self._sweep(fits.offsets[done], limits[done], bool(in_range[done].all()))
        good[done[: self._first_unique(found, limits[done].min(initial=np.inf))]] = False
        self._failed = limits[tried & ~good].max(initial=self._failed)
        if one_by_one:
            exact = self._adopted([fit for k, fit in alone.items() if fit and good[k]])
        else:
            exact = self._certified(fits, wanted[good[wanted]])
        rough = np.flatnonzero(good & let_go & (bands.known.doubt < np.inf))
        known, thetas = np.transpose(bands.known), self._theta + fits.offsets
        return exact, [(thresholds[k], thetas[k], known[k]) for k in rough]

    def _refined(self, fits: _Fits, k: int) -> Solution | None:
        if fit := refined(self._rows, self._theta, self._resid, *(x[k] for x in fits)):
            fits.offsets[k] = fit.theta - self._theta
        return fit

    def _adopted(self, fits: list[Solution]) -> list[Point]:
        found = [(point, fit) for fit in fits if (point := unique_point(self._rows, fit))]
        self.solutions = {point.threshold: fit for point, fit in found}
        return [point for point, _ in found]

    def _step(
        self, fits: _Fits, which: Indices, single: bool, judge: Judge | None, bands: Bands
    ) -> list[int]:
        """Step some fits as far as this precision serves, or until the judge lets them go.

        Return those that are too slow.
        """
        steps, slow = Anderson(len(which), self._rows.p), []
        before, allowed = np.full((2, len(which)), np.inf)
        while len(which):
            limits, offsets, shares, sizes, _ = (x[which] for x in fits)
            widths = bands.widths[which] if judge else None
            gradients, sums = self._sweep(offsets, limits, single).gradients(widths)
            gradients *= self._usual if single else 1.0
            left = np.maximum(np.sqrt(linalg.row_squares(gradients)), single * ROUGH / 10 * sizes)
            rates, allowed = left / before, SLOWEST * allowed if before[0] < np.inf else 30 * left
            step = steps.next(gradients / shares[:, None])
            expected = left * np.where(rates > 0, np.minimum(rates, SLOWEST), 1.0)
            going = (expected > ROUGH * sizes) if single else (left > GOAL * sizes)
            if judge:
                errors = np.maximum(np.sqrt(linalg.row_squares(step)), left / shares)
                bands.tighten(which, sums, errors, rates)
                open_ = judge(bands.known)
                # One more pass may yet tell close rivals apart.
                blurred = (bands.known.doubt[which] > 0.5) & (left > ROUGH * sizes)
                going = open_[which] & (going | blurred & (np.count_nonzero(open_) > 1))
            moves = going | single
            fits.offsets[which] += step * moves[:, None]
            fits.left[which] = np.where(moves, expected, left)
            slow += which[going & ~(left <= allowed)].tolist()
            going &= left <= allowed
            steps.keep(going)
            which, before, allowed = which[going], left[going], allowed[going]
        return slow

    def at_own_threshold(self, threshold: float, implied: Implied) -> Solution | None:
        """Return the fit at the threshold that its own residuals imply; None if that is slow."""
        rows = self._rows
        for _ in range(5):  # these steps need no pass, and serve until the fit's own error shows
            before, threshold = threshold, implied(self._resid, threshold)
            if not abs(threshold - before) > threshold * math.sqrt(rows.p / rows.n):
                break
        (size,) = self._from_a_sample(np.array([threshold]))[1]
        share = np.count_nonzero(np.abs(self._resid) < threshold) / rows.n
        if not threshold > 0 or share * rows.n < 1.2 * rows.p:
            return None
        start = rows, self._theta, self._resid, threshold, np.zeros(rows.p)
        return refined(*start, share, size, math.inf, implied, reported=False)

    def _in_range(self, limits: Any) -> Mask:
        return np.abs(np.log(limits / self._usual)) < math.log(_RANGE)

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

    def _certified(self, fits: _Fits, which: Indices) -> list[Point]:
        if not len(which):
            return []
        limits, offsets = fits.limits[which], fits.offsets[which]
        squares, inside, not_beyond = self._sweep(offsets, limits).sums(CLEAR)
        squares = squares * limits**2
        sure = (inside == not_beyond) & (fits.left[which] <= TOLERANCE * np.sqrt(squares))
        found = zip(limits, self._theta + offsets, squares, inside, strict=True)
        return [_point(self._rows, *each) for each in compress(found, sure)]
