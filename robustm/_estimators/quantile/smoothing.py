"""A quantile, by the tilted loss: that is the check loss, smoothed over the threshold's window.

See He, Pan, Tan and Zhou (J. Econometrics 232, 2023). R_hat cannot choose the window, as it leaves
out the bias of smoothing, so the window is set by the share of the rows that it holds.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, linalg
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals, ResidualSource
from robustm._core.problems import refits
from robustm._core.problems.fits import unspoilt_start
from robustm._core.problems.problem import Problem
from robustm._core.score import Score
from robustm._core.thresholds import NORMAL_MAD
from robustm._core.thresholds.ties import Ties
from robustm.losses import Loss, huber

# Set by tests/studies/quantiles.py.
_WIDTH = 4.0
_MOST_SHARE = 1.6  # of the rows in the shorter tail
_OUTWARD = 0.75  # times p / n
_SHARPER = 4.0  # how much narrower the window of a second fit is, to show the bias of the first
_CHANCE, _HARMLESS = 0.01, 0.4  # of a false alarm; a squared bias, in variances
_STEADYING = 0.05  # of psi's usual variance, as a small level may show none by chance
_NARROWEST = 100
_LEAST_INSIDE = 20  # rows beyond p; half as many could not show the density at the quantile
_SMALL_LEVEL = 5.5  # rows at the median, and more in a tail
_OVERSTEPPED = 0.75
_MOST_COLUMNS = 0.15  # of n; with more, the rows that the fit pulls in would set off that test
_CENTRAL, _WIDE, _BLUR = 0.15, 2.0, 3.0

_ROUNDS, _SETTLED, _RUINED = 30, 1.25, 10
_QUARTILES = np.array([0.25, 0.75])


@dataclass(frozen=True)
class QuantileEstimate(Estimate):
    shows_spread = False
    narrow_window = True

    doubt: Array | None = None  # about the bias of the dense part of theta

    @property
    def loss(self) -> str:
        return "quantile"

    @property
    def risk(self) -> float:
        return math.nan

    @property
    def bias(self) -> Array | None:
        return self.doubt if self.doubt is not None and self.doubt.any() else None


@refits.like.register
def _like(fit: QuantileEstimate, problem: Problem, loss: Loss) -> Estimate:
    path = problem.path(fit.score)
    return QuantileEstimate.of(problem.single(path, "quantile", fit.threshold, fit.scale))


def smoothed(problem: Problem, tau: float) -> Estimate:
    n, p, start = problem.n, problem.p, unspoilt_start(problem, _RUINED)
    if start.exact:
        return QuantileEstimate.of(start, rule="quantile")
    ties, share = problem.measured_ties, _share(tau, n, p, len(start.theta))
    score = Score(huber, tilt=2 * _outwards(tau, p / n) - 1)
    ends = np.clip(tau + np.array([-share, 0.0, share]) / 2, 0.0, 1.0)
    low, centre, high = start.residuals.quantiles(lambda x: x.resid, ends)
    theta = start.point.theta + centre * start.residuals.total(lambda x: x.rows.constant)
    least = max(ties.step / 2 if ties else 0.0, 1e4 * start.rounding)
    half = min((high - low) / 2, 100 * start.scale)  # in a small table, `high` may be an outlier
    threshold = max(half if high > low else start.scale / 10, least)
    for _ in range(_ROUNDS):
        path = problem.path(score.at(threshold), theta)
        point, under = problem.under(path, path.points([threshold])[0])
        wanted = under.quantiles(lambda x: np.abs(x.resid), np.array([share]))[0]
        low, high, *quartiles = under.quantiles(lambda x: x.resid, np.r_[ends[::2], _QUARTILES])
        # In a window that an outlier made vast, all other rows lie together, and far from 0.
        wanted = max(min(wanted, 2 * (high - low)) if high > low else wanted, least)
        if 1 / _SETTLED < wanted / threshold < _SETTLED:
            break
        theta, threshold = point.theta, wanted
    heaped, first = bool(ties and _is_heaped(ties)), point.threshold
    if ties and heaped and (exact := _on_a_bound(problem, ties, under, point.theta, tau)):
        return exact
    testable = not heaped and len(start.theta) <= _MOST_COLUMNS * n
    floor = max(first / _NARROWEST, 2 * least)
    while testable and point.threshold > floor and point.trace >= _LEAST_INSIDE and _blurs(under):
        point, under = problem.under(path, path.points([point.threshold / 2])[0])
    scale = max(np.ptp(quartiles) / (2 * NORMAL_MAD), point.threshold)
    fit = problem.single(path, "quantile", point.threshold, scale)
    doubt = _doubt(problem, fit, tau, heaped or point.threshold < first)
    record = ties.record(1.0) if ties and heaped else None
    return QuantileEstimate.of(fit, ties=record, doubt=doubt)


def _on_a_bound(
    problem: Problem, ties: Ties, smooth: ResidualSource, theta: Array, tau: float
) -> Estimate | None:
    """Return the exact fit, if it lies on a floor or a ceiling that smoothing would overstep."""
    if not ties.bounded or not ties.step:
        return None
    sides = smooth.total(lambda x: np.array([x.rows.total(s * x.resid > 0) for s in (-1, 1)]))
    # A fit that has left the response's range has far too few rows on that side of it.
    if (sides > _OVERSTEPPED * problem.n * np.array([tau, 1 - tau])).all():
        return None
    threshold = ties.step / 2
    for _ in range(4):
        path = problem.path(Score(huber, threshold := threshold / 300, 2 * tau - 1), theta)
        theta = path.theta(threshold)
    fit = problem.single(path, "quantile", threshold, ties.step)
    if fit.n * (1 - fit.downweighted) < fit.p + fit.n / 20:
        return None
    return QuantileEstimate.of(fit, exact=True, ties=ties.record(1.0))


def _blurs(fit: ResidualSource) -> bool:
    """Is the window too wide for some of the rows, as for a group with little noise?

    Smoothing changes the check loss's gradient. That change is tested against its own noise, in
    the units of the estimate's. A small level is left out: the fit passes through one of its rows,
    so it would show a change however narrow the window.
    """

    def sums(block: Residuals) -> Array:
        rows, t, tilt = block.rows.dense, block.score.threshold, block.score.tilt
        psi = block.psi / t
        change = np.sign(block.resid) + tilt - psi
        telling = rows.rough_leverage() * _SMALL_LEVEL < 1 - tilt**2
        squares = psi**2 * rows.together + _STEADYING * (1 - tilt**2)
        sizes = rows.dot(change * rows.together, change), rows.total(squares)
        return np.r_[sizes, rows.project(change * telling), rows.gram(squares).ravel()]

    (noise, whole), rest = np.split(fit.total(sums), [2])
    k = math.isqrt(len(rest))
    gradient, meat = rest[:k], rest[k:].reshape(k, k)
    bias = gradient @ linalg.cholesky_solve(linalg.damped_cholesky(meat, 0.0), gradient)
    return bool(bias > max(noise / whole * scipy.special.chdtri(k, _CHANCE), _HARMLESS))


def _share(tau: float, n: int, p: int, columns: int) -> float:
    """The window holds the p rows that any fit pulls inside, and a share of the others."""
    density = math.exp(-(scipy.special.ndtri(tau) ** 2) / 2) / math.sqrt(2 * math.pi)
    others = min(
        _WIDTH * density * ((columns + math.log(n)) / n) ** 0.4, _MOST_SHARE * min(tau, 1 - tau)
    )
    return p / n + others * (1 - p / n)


def _outwards(tau: float, spent: float) -> float:
    """Many coefficients draw the fit towards the median, by about p / n of the way (Bai and others,
    NeurIPS 2021). So it aims further out, but never gives up over half of the tail.
    """
    return float(np.clip(tau + (tau - 0.5) * _OUTWARD * spent, tau / 2, (1 + tau) / 2))


def _is_heaped(ties: Ties) -> bool:
    return bool(ties.values.counts.max() > 2 + ties.n / 50)


def _doubt(problem: Problem, fit: Estimate, tau: float, blurred: bool) -> Array:
    """Return how far theta may be biased, from how far it is from fits that would show that."""

    def away_from(threshold: float) -> Array:
        path = problem.path(Score(huber, threshold, 2 * tau - 1), fit.point.theta)
        return fit.theta - path.theta(threshold)[: len(fit.theta)]

    doubt = np.zeros(len(fit.theta))
    if blurred or abs(2 * tau - 1) * problem.p >= problem.n / 100:  # the window or the aim is off
        doubt = away_from(fit.threshold / (_SHARPER if blurred else 1.0))
    if problem.p > len(fit.theta) and abs(tau - 0.5) < _CENTRAL:
        # The errors of absorbed effects blur the noise, which moves its median if it is skewed.
        moved = _BLUR * problem.p / problem.n * away_from(_WIDE * fit.scale)
        doubt = max(doubt, moved, key=np.linalg.norm)
    return doubt
