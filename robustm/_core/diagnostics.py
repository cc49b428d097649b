"""How far R_hat can be trusted, and checks of what the theory assumes.

A check fires only on a departure that is both beyond chance and large enough to matter,
so that it stays quiet under the model and does not nag on a million rows.
"""

import math

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core import linalg
from robustm._core.estimate import Estimate
from robustm._core.flat import EDGE
from robustm._core.influence import ALONE, Influence
from robustm._core.linalg import Array, Indices, Mask

_CHANCE = 0.004  # of a false alarm, for each test
FEW_ROWS = 5
FEW_ROWS_IF_SKEWED = 30  # a level's estimate is then skewed too, and R_hat too low
NOTABLE_LEVERAGE = 0.1
WIDEST_NOT_CONVEX = 0.2  # p/n; see tests/studies/mm.py
FEW_CLUSTERS = 15


def log_risk_scores(fit: Estimate, rows: Influence) -> Array:
    """Return each row's pull on log R_hat; the root sum of their squares is its standard error.

    This is the delta method on ``log |psi|^2 - 2 log tr(V)``. The fit feeds each change
    back into all residuals, hence the last factor, which is n / (n - p) for least squares.
    """
    squares, trace = fit.psi_squares, rows.v_diagonal.sum()
    if fit.trace <= 0 or squares == 0 or trace <= 0:
        return np.full(fit.n, np.nan)
    pull = fit.held.psi**2 / squares - 2 * _even_v_diagonal(rows) / trace
    return (pull - pull.mean()) * math.sqrt(fit.n * fit.slope_mean / trace)


def _even_v_diagonal(rows: Influence) -> Array:
    """Take out of V's diagonal what the design explains, which does not vary with the noise."""
    room = 1 - rows.leverage
    return rows.v_diagonal - (room - room.mean()) * rows.v_diagonal.sum() / room.sum()


def good_thresholds(fit: Estimate, relative_error: float) -> tuple[float, float]:
    """Return the stretch around the choice where R_hat is within one standard error of it."""
    curve = fit.curve
    tolerance = max(relative_error, 0.01) if math.isfinite(relative_error) else 0.0
    good = curve.allowed & (curve.steady_risk <= curve.steady_risk[fit.best] * (1 + tolerance))
    low = high = fit.best
    while low > 0 and good[low - 1]:
        low -= 1
    while high < len(good) - 1 and good[high + 1]:
        high += 1
    return float(curve.threshold[low]), float(curve.threshold[high])


def _telling(fit: Estimate, rows: Influence) -> Mask:
    """Mark the rows whose residuals show the noise: neither rejected, nor fitted exactly."""
    return ~np.isnan(rows.loo_resid) & (fit.held.weights > 0)


def is_heteroskedastic(fit: Estimate, rows: Influence, has_intercept: bool) -> bool:
    """Regress the ranks of |residual| on the predictors, and on fitted value and leverage."""
    known = _telling(fit, rows)
    if known.sum() < 10:
        return False
    ranks = np.zeros(fit.n)
    ranks[known] = _centred_ranks(np.abs(rows.studentised[known]))
    fitted = _centred_ranks(fit.held.rows.fitted(fit.theta)[known])
    summaries = np.column_stack(
        [fitted, fitted**2 - np.mean(fitted**2), _centred_ranks(rows.leverage[known])]
    )
    solution, _, rank, _ = np.linalg.lstsq(summaries, ranks[known], rcond=1e-9)
    along = fit.held.rows.project(ranks * fit.held.presence)
    total, count = linalg.dot(ranks, ranks), int(known.sum())
    df = fit.p - has_intercept
    return _explains(float(np.sum((summaries @ solution) ** 2)), total, int(rank), count) or (
        _explains(linalg.dot(along, along), total, df, count)
    )


def _explains(explained: float, total: float, df: int, n: int) -> bool:
    if not df or not total:
        return False
    statistic = (n - 1) * explained / total
    # An R-squared of 0.01 among ranks is a spread that varies by about 13%.
    return bool(scipy.special.chdtrc(df, statistic) < _CHANCE and (statistic - df) / n > 0.01)


def _centred_ranks(values: Array) -> Array:
    """Return ranks in (-1/2, 1/2). Values equal up to rounding share one."""
    order = values.argsort()
    ordered = values[order]
    starts = np.flatnonzero(np.r_[True, np.diff(ordered) > 1e-9 * np.abs(ordered[1:])])
    sizes = np.diff(np.r_[starts, len(values)])
    ranks = np.empty(len(values))
    ranks[order] = np.repeat(starts + sizes / 2, sizes) / len(values) - 0.5
    return ranks


def skew_side(fit: Estimate, rows: Influence) -> int:
    """Return +1 or -1 if the outermost fifth of the residuals lies mostly on that side, else 0."""
    values = rows.studentised[_telling(fit, rows)]
    if len(values) < 10:
        return 0
    values = values - np.median(values)
    outer = values[np.abs(values) > np.quantile(np.abs(values), 0.8)]
    excess = int(np.sign(outer).sum())
    chance = (
        2 * scipy.special.bdtrc((len(outer) + abs(excess)) // 2 - 1, len(outer), 0.5)
        if excess
        else 1.0
    )
    return int(np.sign(excess)) if chance < _CHANCE and abs(excess) > 0.3 * len(outer) else 0


def leverage_points(n: int, p: int, hat: Array) -> Indices:
    """Return the rows, highest first, whose leverage a normal design would not produce.

    Several far rows hide each other's leverage, so the k highest are tested together, for
    every k. `hat` need only hold the rows above `NOTABLE_LEVERAGE`.
    """
    odds = hat / np.maximum(1 - hat, ALONE)
    candidates = np.flatnonzero((hat > NOTABLE_LEVERAGE) & (odds > 3 * p / (n - p)))
    candidates = candidates[np.argsort(-hat[candidates], kind="stable")]
    tail = scipy.special.betainc((n - p) / 2, p / 2, 1 - hat[candidates])
    surprising = np.flatnonzero(scipy.special.bdtrc(np.arange(len(candidates)), n, tail) < _CHANCE)
    found = candidates[: surprising[-1] + 1] if len(surprising) else candidates[:0]
    return found if hat[found].sum() > 0.25 else found[:0]


def unexplained_leverage(hat: Array, level_size: Array | float) -> Array:
    """Return `hat`, but 0 where it is mostly that of any row in a level of this size."""
    return np.where((level_size < FEW_ROWS) | (hat * level_size < 1.5), 0.0, hat)


def small_levels(fit: Estimate, codes: np.ndarray) -> Mask:
    """Mark the levels with few rows, or with hardly a row inside the threshold."""
    sizes = np.bincount(codes)
    inliers = np.bincount(codes, weights=np.abs(fit.held.resid) <= fit.threshold * (1 + EDGE))
    return (sizes > 0) & ((sizes < FEW_ROWS) | ((inliers == 0) & (fit.trace > 0)))


def is_too_wide(fit: Estimate) -> bool:
    return not fit.convex and fit.p > WIDEST_NOT_CONVEX * fit.n


def has_unstable_risk(fit: Estimate) -> bool:
    """R_hat divides by tr(V)^2, and tr(V) is about as noisy as a count."""
    return max(fit.trace, 0.0) < max(8.0, fit.p / 12)


def rows_on_plane(fit: Estimate) -> int:
    """Count the rows inside the threshold, if they all lie on one plane; else return 0.

    The residuals of those rows then only reflect the threshold, and so does R_hat.
    """
    inside = np.abs(fit.held.resid) <= fit.threshold * (1 + EDGE)
    count = int(inside.sum())
    if fit.exact:
        return count
    if count <= fit.p + 1:
        return 0
    root = linalg.inverse_root(fit.held.rows.gram(inside.astype(float)))
    resid = fit.held.resid * inside
    along = linalg.times(root.T, fit.held.rows.project(resid))
    left = (resid - fit.held.rows.fitted(linalg.times(root, along))) * inside
    spare = count - np.count_nonzero(linalg.row_squares(root.T))
    flat = linalg.norm(left) <= max(1e-7 * linalg.norm(resid), fit.rounding * math.sqrt(count))
    return count if flat and spare > 1 else 0
