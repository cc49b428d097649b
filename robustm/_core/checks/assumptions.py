"""How far R_hat can be trusted, and checks of what the theory assumes.

A check fires only on a departure that is both beyond chance and large enough to matter,
so that it stays quiet under the model and does not nag on a million rows.
"""

import math
from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import ALONE, Array, Indices, Mask, counted, linalg
from robustm._core.estimate import Estimate
from robustm._core.rows.interface import Normal, Rows
from robustm._core.uncertainty.influence import Influence

_CHANCE = 0.004  # of a false alarm, for each test
_MANY_COLUMNS = 100  # from which a Gram matrix is dear, and the checks share one
FEW_ROWS = 5
NOTABLE_LEVERAGE = 0.1
WIDEST_NOT_CONVEX, WIDEST_WITH_INTERVALS = 0.2, 0.4  # p/n; see tests/studies/mm.py
FEW_CLUSTERS = 15


def log_risk_scores(fit: Estimate, rows: Influence) -> Array:
    """Return each row's pull on log R_hat; the root sum of their squares is its standard error.

    This is the delta method on ``log |psi|^2 - 2 log tr(V)``. The fit feeds each change
    back into all residuals, hence the last factor, which is n / (n - p) for least squares.
    """
    held, together = fit.held, fit.held.rows.together
    squares, trace = held.rows.dot(held.psi * together, held.psi), held.rows.total(rows.v_diagonal)
    if fit.trace <= 0 or squares == 0 or trace <= 0:
        return np.full(held.rows.n, np.nan)
    # Take out of V's diagonal what the design explains, which does not vary with the noise.
    room = 1 - rows.leverage
    even = rows.v_diagonal - (room / held.mean(room) - 1) * held.mean(rows.v_diagonal)
    pull = together * held.psi**2 / squares - 2 * even / trace
    pull = held.rows.rooted((pull - held.mean(pull)) * np.sqrt(together))
    return pull * math.sqrt(fit.n * fit.slope_mean / trace)


def good_thresholds(fit: Estimate, relative_error: float) -> tuple[float, float]:
    """Return the stretch around the choice where R_hat is within one standard error of it."""
    curve = fit.curve
    tolerance = max(relative_error, 0.01) if math.isfinite(relative_error) else 0.0
    good = curve.within(fit.best, 1 + tolerance)
    low = high = fit.best
    while low > 0 and good[low - 1]:
        low -= 1
    while high < len(good) - 1 and good[high + 1]:
        high += 1
    return float(curve.threshold[low]), float(curve.threshold[high])


def skew_side(fit: Estimate, rows: Influence) -> int:
    """Return +1 or -1 if the outermost fifth of the residuals lies mostly on that side, else 0."""
    telling = ~np.isnan(rows.loo_resid) & (fit.held.weights > 0)  # not fitted exactly, or rejected
    values, draws = rows.studentised[telling], counted.among(fit.held.rows.draws, telling)
    if (len(values) if draws is None else draws.sum()) < 10:
        return 0
    values -= counted.median(values, draws)
    edge = counted.quantile(np.abs(values), 0.8, draws)
    copies = np.ones(len(values)) if draws is None else draws
    above, below = copies[values > edge].sum(), copies[values < -edge].sum()
    outer, excess = above + below, above - below
    if abs(excess) <= 0.3 * outer:
        return 0
    most = (outer + abs(excess)) // 2
    chance = 2 * scipy.special.betainc(most, outer - most + 1, 0.5)  # the binomial's tail
    return int(np.sign(excess)) if chance < _CHANCE else 0


def leverage_points(n: int, p: int, hat: Array, draws: Array | None = None) -> Indices:
    """Return the rows, highest first, whose leverage a normal design would not produce.

    Several far rows hide each other's leverage, so the k highest are tested together, for
    every k. `hat` need only hold the rows above `NOTABLE_LEVERAGE`.
    """
    odds = hat / np.maximum(1 - hat, ALONE)
    candidates = np.flatnonzero((hat > NOTABLE_LEVERAGE) & (odds > 3 * p / (n - p)))
    candidates = candidates[np.argsort(-hat[candidates], kind="stable")]
    if draws is not None:  # a row of such leverage has few copies
        candidates = candidates.repeat(draws[candidates].astype(int))
    tail = scipy.special.betainc((n - p) / 2, p / 2, 1 - hat[candidates])
    surprising = np.flatnonzero(scipy.special.bdtrc(np.arange(len(candidates)), n, tail) < _CHANCE)
    found = candidates[: surprising[-1] + 1] if len(surprising) else candidates[:0]
    return found if hat[found].sum() > 0.25 else found[:0]


def unexplained_leverage(hat: Array, level_size: Array | float) -> Array:
    """Return `hat`, but 0 where it is mostly that of any row in a level of this size."""
    return np.where((level_size < FEW_ROWS) | (hat * level_size < 1.5), 0.0, hat)


def small_levels(fit: Estimate, codes: np.ndarray) -> Mask:
    """Mark the levels with few rows, or with hardly a row inside the threshold."""
    sizes = np.bincount(codes, fit.held.rows.draws)
    inliers = np.bincount(codes, weights=fit.inside)
    return (sizes > 0) & ((sizes < FEW_ROWS) | ((inliers == 0) & (fit.trace > 0)))


def is_too_wide(fit: Estimate) -> bool:
    return not fit.convex and fit.p > WIDEST_NOT_CONVEX * fit.n


def has_unstable_risk(fit: Estimate) -> bool:
    """R_hat divides by tr(V)^2, and tr(V) is about as noisy as a count."""
    return max(fit.trace, 0.0) < max(8.0, fit.p / 12)


def noting_a_plane(fit: Estimate, seen: Estimate) -> Estimate:
    """Mark the fit as exact if the inliers of `seen`, itself or a sample of it, lie on a plane."""
    # With many columns the check is dear, and tuning would have slid to its lowest threshold.
    possible = math.isfinite(fit.threshold) and (fit.best == 0 or len(fit.theta) < _MANY_COLUMNS)
    return replace(fit, exact=True) if possible and not fit.penalty and rows_on_plane(seen) else fit


def rows_on_plane(fit: Estimate) -> int:
    """Count the rows inside the threshold, if they all lie on one plane; else return 0.

    The residuals of those rows then only reflect the threshold, and so does R_hat.
    """
    inside, draws = fit.inside, fit.held.rows.draws
    count = int(inside.sum() if draws is None else draws @ inside)
    if fit.exact:
        return count
    if count <= fit.p + 1:
        return 0
    held, positions = fit.held, np.flatnonzero(inside)
    if len(fit.theta) >= _MANY_COLUMNS and not fit.penalty and np.array_equal(held.slopes, inside):
        distance, rank = _off_plane(fit, held.rows, held.resid, held.slopes, held.by_slope)
    else:
        few = _few(held.rows, positions)
        if 0 < len(few) < len(positions) and _off_own_plane(fit, few)[0] > 1e3:
            return 0
        distance, rank = _off_own_plane(fit, positions)
    return count if distance <= 1 and count - rank > 1 else 0


def _few(rows: Rows, positions: Indices) -> Indices:
    """Return some of these rows, nearly always enough to rule out that all lie on a plane."""
    if rows.effects:
        return positions[rows.factors[rows.effects.main][positions] < 1000]
    return positions[:: max(len(positions) // (rows.p + rows.p // 8 + 40), 1)]


def _off_own_plane(fit: Estimate, positions: Indices) -> tuple[float, int]:
    rows, every = fit.held.rows[positions], np.ones(len(positions))
    return _off_plane(fit, rows, fit.held.resid[positions], every, rows.normal(every))


def _off_plane(
    fit: Estimate, rows: Rows, resid: Array, used: Array, normal: Normal
) -> tuple[float, int]:
    """Return how far the used rows are from their own plane, in rounding errors, and their rank."""
    resid = resid * used
    left = resid - used * rows.fitted(normal.solve(rows.project(resid)))
    rounding = 1e-7 * linalg.norm(rows.rooted(resid)), fit.rounding * rows.total(used) ** 0.5
    return linalg.norm(rows.rooted(left)) / max(*rounding, 1e-300), normal.rank
