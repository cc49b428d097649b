"""Whether to tilt, and the record of a tilted fit.

A tilt moves the window of inliers, and the intercept with it. So the mean of the fitted values is
taken from the untilted fit, and only the slopes from the tilted one.
"""

import math
from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows
from robustm._core.estimate import Estimate, Residuals, Tilt
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.thresholds import tuning
from robustm._core.thresholds.risk import slopes
from robustm._core.tilt.search import Search, Tilted, best_window
from robustm._core.uncertainty.noise import NoiseCheck
from robustm.exceptions import InputError
from robustm.losses import huber
from robustm.losses._resolve import TILTED

_CHANCE = 0.006  # of a false alarm, in each of the two tests of the slopes
_LEAST_GAIN = 0.05  # in log R_hat
_MOST_TIED = 0.1  # of the rows on one value; a window would seek out a larger heap


def tuned(problem: MemoryProblem) -> Estimate:
    if not _has_constant(problem.rows):
        raise InputError(
            f"The {TILTED} loss needs a constant in the model, or its tilt would bend the slopes. "
            'Keep the intercept, or add a column of ones; or use loss="huber".'
        )
    untilted = problem.tuned(huber, None, "stable")

    def without(reason: str) -> Estimate:
        return replace(untilted, loss=TILTED, tilt=Tilt(0.0, reason))

    ties = problem.ties
    if untilted.exact or _is_heaped(untilted) or (ties and ties.bounded):
        return without("ties")
    found = Search(untilted, problem.maxiter).best() if _can_tilt(untilted) else None
    handicap = float(ties.handicaps(huber, [found.point])[0]) if ties and found else 1.0
    if found is None or not _gains(untilted, found.point.risk * handicap, found.point.df):
        return without("no gain")
    fit = _recentred(problem, untilted, found)
    if _slopes_differ(fit, untilted):
        return without("slopes differ")
    if NoiseCheck.of(untilted).verdict == "uneven":  # they then differ, seen or not
        return without("uneven")
    adjusted = _allowing_for_search(fit, untilted) * handicap
    record = ties.record(handicap) if ties else None
    return replace(fit, risk_adjusted=adjusted, df=fit.df - 2, ties=record)


def refitted(problem: MemoryProblem, fit: Estimate) -> Estimate:
    """Fit other rows at the threshold and the tilt of `fit`."""
    assert fit.tilt is not None
    untilted = problem.fixed(huber, fit.untilted.threshold)
    window = fit.held.origin + fit.tilt.value * fit.threshold
    search = Search(untilted, problem.maxiter)
    found = search.solve(untilted.theta, fit.threshold, fit.tilt.value, window)
    return _recentred(problem, untilted, found)


def promise(fit: Estimate) -> float:
    """Return about what a tilt would multiply this convex fit's error by; 1 if it would not pay."""
    held = fit.held
    offered = fit.effects is None and _has_constant(held.rows)
    if not (offered and _can_tilt(fit)) or _is_heaped(fit):
        return 1.0
    window = best_window(fit, held.resid, held.psi, fit.trace)
    pays = window is not None and _gains(fit, window.risk, window.df)
    return window.risk / fit.risk_adjusted if window and pays else 1.0


def _is_heaped(fit: Estimate) -> bool:
    return fit.ties is not None and fit.ties.share > _MOST_TIED


def _has_constant(rows: Rows) -> bool:
    return linalg.norm(rows.constant) ** 2 > (1 - 1e-9) * rows.size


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


def _recentred(problem: MemoryProblem, untilted: Estimate, found: Tilted) -> Estimate:
    rows, (tilt, solution, point) = problem.rows, found
    shift = linalg.dot(rows.constant, untilted.theta - point.theta) / rows.size
    held = Residuals(
        rows,
        solution.resid - shift,
        solution.psi,
        slopes(huber, solution.resid, point.threshold),
        origin=-shift - tilt * point.threshold,
    )
    choice = tuning.fixed(replace(point, theta=point.theta + shift * rows.constant))
    fit = problem.estimate(huber, "stable", choice, untilted.scale, held)
    return replace(fit, loss=TILTED, tilt=Tilt(tilt, "", untilted))


def _slopes_differ(fit: Estimate, untilted: Estimate) -> bool:
    """Test them together and one by one, with the variance that holds under one law of the noise.

    Dependent rows make this reject more often, which only gives up the tilt.
    """
    rows, spare, count = fit.held.rows, fit.n - fit.p, fit.p - 1
    pulls = np.subtract(*(_pulls(x) for x in (fit, untilted)))
    variance = rows.dot(pulls * rows.together, pulls) / spare
    gap, transform = fit.theta - untilted.theta, fit.basis.transform()
    transform -= np.outer(linalg.times(transform, rows.constant), rows.constant / rows.size)
    spreads = np.sqrt(variance * linalg.row_squares(transform))
    critical = -scipy.special.stdtrit(fit.df, _CHANCE / (2 * count))
    real = spreads > 1e-8 * spreads.max()  # with centred columns, nothing is left of the intercept
    one = (np.abs(linalg.times(transform, gap)) > critical * spreads)[real].any()
    together = scipy.special.fdtrc(count, fit.df, linalg.dot(gap, gap) / (count * variance))
    return bool(one or together < _CHANCE)


def _pulls(fit: Estimate) -> Array:
    held = fit.held
    trace = held.rows.total(held.slopes) - fit.p if fit.sampled else fit.trace
    return held.psi * (fit.n - fit.p) / max(trace, 1.0)
