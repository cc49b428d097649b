"""Whether to tilt, and the record of a tilted fit.

A tilt moves the window of inliers, and the intercept with it. So the mean of the fitted values is
taken from the untilted fit, and only the slopes from the tilted one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Probes, linalg
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._core.problems import fits, refits
from robustm._core.problems.problem import Problem
from robustm._core.rows import Rows
from robustm._core.score import Score
from robustm._core.thresholds import Point, PointSource, tuning
from robustm._estimators.tilted.windows import LEAST_DF, best_window, cautious
from robustm._inference.noise import NoiseCheck
from robustm.exceptions import InputError
from robustm.losses import Loss, huber
from robustm.losses._resolve import TILTED

_CHANCE = 0.006  # of a false alarm, in each of the two tests of the slopes
_LEAST_GAIN = 0.05  # in log R_hat
_MOST_TIED = 0.1  # of the rows on one value; a window would seek out a larger heap
_ROUNDS = 4
_SETTLED = 0.03  # the change in log R_hat below which another round is not worth its time


@dataclass(frozen=True)
class TiltedEstimate(Estimate):
    why_none: str = ""  # if the score has no tilt: "no gain", "ties", "slopes differ" or "uneven"
    untilted: Estimate | None = None  # otherwise, the fit that gives this one its centre

    @property
    def loss(self) -> str:
        return TILTED

    @property
    def baseline(self) -> Estimate:
        """A tilt makes the slopes more precise, but leaves the noise as large."""
        return self.untilted or self

    def on(self, rows: Rows, placed: Callable[[Array, float], Array] = lambda x, _: x) -> Self:
        untilted = self.untilted and self.untilted.on(rows, placed)
        return replace(super().on(rows, placed), untilted=untilted)


def tuned(problem: Problem, probes: Probes | None) -> Estimate:
    untilted, ties = fits.tuned(problem, huber, None, "stable"), problem.ties
    if (constant := _constant(untilted)) is None:
        raise InputError(
            f"The {TILTED} loss needs a constant in the model, or its tilt would bend the slopes. "
            'Keep the intercept, or add a column of ones; or use loss="huber".'
        )

    def without(reason: str) -> Estimate:
        return TiltedEstimate.of(untilted, why_none=reason)

    if untilted.exact or _is_heaped(untilted) or (ties and ties.bounded):
        return without("ties")
    if not _can_tilt(untilted) or (found := _search(problem, untilted, constant)) is None:
        return without("no gain")
    handicap = float(ties.handicaps(huber, [found[1]])[0]) if ties else 1.0
    if not _gains(untilted, found[1].risk * handicap, found[1].df):
        return without("no gain")
    fit = _recentred(problem, untilted, *found)
    if _slopes_differ(fit, untilted):
        return without("slopes differ")
    if NoiseCheck.of(untilted, probes).verdict == "uneven":  # they then differ, seen or not
        return without("uneven")
    adjusted = _allowing_for_search(fit, untilted) * handicap
    record = ties.record(handicap) if ties else None
    return replace(fit, risk_adjusted=adjusted, df=fit.df - 2, ties=record)


@refits.like.register
def _like(fit: TiltedEstimate, problem: Problem, loss: Loss) -> Estimate:
    untilted = fits.fixed(problem, loss, fit.baseline.threshold)
    if fit.untilted is None:
        return untilted
    path = problem.path(fit.score, untilted.point.theta)
    return _recentred(problem, untilted, path, path.points([fit.threshold])[0])


def promise(fit: Estimate) -> float:
    """Return about what a tilt would multiply this convex fit's error by; 1 if it would not pay."""
    if _constant(fit) is None or not _can_tilt(fit) or _is_heaped(fit):
        return 1.0
    window = best_window(fit, fit.residuals, fit.trace)
    pays = window is not None and _gains(fit, window.risk, window.df)
    return window.risk / fit.risk_adjusted if window and pays else 1.0


def _search(problem: Problem, fit: Estimate, constant: Array) -> tuple[PointSource, Point] | None:
    """Return the best fit found, or None if no window holds enough rows."""
    point, under, best, least = fit.point, fit.residuals, None, math.inf
    for _ in range(_ROUNDS):
        window = best_window(fit, under, point.trace)
        if window is None or cautious(fit, window.risk, window.df) > least - _SETTLED:
            break
        score = Score(huber, window.threshold, window.tilt)
        path = problem.path(score, point.theta + window.centre * constant)
        point, under = problem.under(path, path.points([score.threshold])[0])
        if not (point.converged and 0 < point.risk < math.inf and point.df > LEAST_DF / 2):
            break
        if cautious(fit, point.risk, point.df) < least:
            best, least = (path, point), float(cautious(fit, point.risk, point.df))
    return best


def _is_heaped(fit: Estimate) -> bool:
    return fit.ties is not None and fit.ties.share > _MOST_TIED


def _sums(fit: Estimate) -> Array:
    """Return what takes theta to the sum of the fitted values."""
    return fit.residuals.total(lambda block: block.rows.project(np.ones(block.rows.n)))


def _constant(fit: Estimate) -> Array | None:
    """Return the theta of a column of ones, if the design spans one."""
    theta = fit.residuals.total(lambda block: block.rows.constant)
    return theta if linalg.dot(theta, _sums(fit)) > (1 - 1e-9) * fit.n else None


def _can_tilt(fit: Estimate) -> bool:
    return fit.p > 1 and fit.converged and 0 < fit.risk < math.inf


def _gains(untilted: Estimate, risk: float, df: float) -> bool:
    """Among so many windows one always looks good, by a few times the noise of log tr(V).

    These constants, and those of `_allowing_for_search`, were set by simulation, and
    tests/studies/tilt.py checks them on other settings.
    """
    noise = 1 / math.sqrt(df)
    luck = (3.2 + 5 * noise) * noise * (1 - untilted.p / untilted.n)
    return math.log(untilted.risk_adjusted / risk) > max(luck, _LEAST_GAIN)


def _allowing_for_search(fit: Estimate, untilted: Estimate) -> float:
    """A narrow win is the luckiest. Many columns blur the noise, which leaves less to luck."""
    noise = 1 / math.sqrt(fit.df)
    gain = math.log(untilted.risk_adjusted / fit.risk) / noise
    luck = (1 + 2.5 * math.exp(-((gain / 7) ** 2))) * (1 - fit.p / fit.n) ** 2
    return fit.risk * math.exp(luck * noise)


def _recentred(problem: Problem, untilted: Estimate, path: PointSource, point: Point) -> Estimate:
    shift = linalg.dot(_sums(untilted), untilted.point.theta - point.theta) / untilted.n
    fit = problem.record(path, "stable", tuning.fixed(point), untilted.scale, shift)
    return TiltedEstimate.of(fit, untilted=untilted)


def _slopes_differ(fit: Estimate, untilted: Estimate) -> bool:
    """Test them together and one by one, with the variance that holds under one law of the noise.

    Dependent rows make this reject more often, which only gives up the tilt.
    """
    score, theta, (own, other) = untilted.score, untilted.point.theta, map(_pull, (fit, untilted))

    def squares(block: Residuals) -> float:
        pulls = own * block.psi - other * score.psi(block.rows.resid(theta))
        return block.rows.dot(pulls * block.rows.together, pulls)

    variance, sums = fit.residuals.total(squares) / (fit.n - fit.p), _sums(fit)[: len(fit.theta)]
    gap, transform = fit.theta - untilted.theta, fit.basis.transform()
    count = len(gap) - round(linalg.dot(sums, sums) / fit.n)
    transform -= np.outer(linalg.times(transform, sums), sums / fit.n)
    spreads = np.sqrt(variance * linalg.row_squares(transform))
    critical = -scipy.special.stdtrit(fit.df, _CHANCE / (2 * count))
    real = spreads > 1e-8 * spreads.max()  # with centred columns, nothing is left of the intercept
    one = (np.abs(linalg.times(transform, gap)) > critical * spreads)[real].any()
    together = scipy.special.fdtrc(count, fit.df, linalg.dot(gap, gap) / (count * variance))
    return bool(one or together < _CHANCE)


def _pull(fit: Estimate) -> float:
    trace = fit.slope_mean * fit.n - fit.p if fit.sampled else fit.trace
    return (fit.n - fit.p) / max(trace, 1.0)
