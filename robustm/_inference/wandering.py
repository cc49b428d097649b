"""A bound on the variance, for noise that wanders as long as the series lasts.

HAC learns a variance from the noise's returns to its centre, and such noise shows hardly any. So
the residuals' means over stretches of time are taken for an autoregression of order 1, at the most
persistence that its restricted likelihood allows. Only the slow directions of the design need
this: a predictor that changes from row to row keeps HAC's variance.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import Linearisation
from robustm._inference.series import slow_waves

# Set by tests/studies/default_intervals.py.
_STRETCHES = 50
_WAVES, _SLOW = 8, 1 / 3  # a direction is slow if so many waves hold this share of it
_DEVIANCE = 1.0  # above the least, which makes the bound one standard error
_LEAST_GROWTH = 2.5  # over HAC's variance; up to here, its degrees of freedom allow for the doubt
_RETURNS = np.geomspace(0.5, 4 * _STRETCHES, 36)  # rates of decay, over the whole series


def excess_root(fit: Linearisation, time: Array, root: Array, drifts: bool) -> Array:
    """Return the columns to put beside `root`, so that its variances reach the bound."""
    held = fit.held
    q = held.rows.reported_part.columns()
    q = q if fit.convex else q * held.presence[:, None]
    resid = held.resid.clip(-4 * fit.scale, 4 * fit.scale) * held.presence
    slow = _slow_directions(q, time)
    if not slow.size:
        return root[:, :0]
    clock = (time - time.min()) / np.ptp(time)
    weights = columns = linalg.product(q, slow)
    bias, trend = np.zeros(slow.shape[1]), clock - clock.mean()
    left = trend - linalg.times(q, linalg.transposed_times(q, trend))
    if drifts and (size := linalg.dot(left, left)) > 1e-8 * linalg.dot(trend, trend):
        # The estimates as they would be with time among the predictors, and their distance.
        taken_up = linalg.transposed_times(columns, trend) / size
        weights, bias = columns - np.outer(left, taken_up), taken_up * linalg.dot(left, resid)
        columns = np.column_stack([columns, trend])
    bound = _bound(columns, weights, resid, clock) + np.outer(bias, bias)
    known = linalg.outer(slow.T @ root)
    known += 1e-12 * np.trace(known + bound) * np.eye(len(known))
    growth, axes = eigh(bound, known)
    raised = growth > _LEAST_GROWTH
    return slow @ known @ axes[:, raised] * np.sqrt(growth[raised] - 1)


def _slow_directions(q: Array, time: Array) -> Array:
    waves = slow_waves(time, _WAVES)
    directions, sizes = linalg.singular(linalg.inner(q, waves))
    by_chance = (math.sqrt(waves.shape[1]) + math.sqrt(q.shape[1])) ** 2 / len(q)
    return directions[:, : np.count_nonzero(sizes**2 > np.clip(by_chance, _SLOW, 0.9))]


def _bound(columns: Array, weights: Array, resid: Array, clock: Array) -> Array:
    """Return the covariance of ``weights.T @ noise``, given the residuals from `columns`."""
    periods = np.unique(clock, return_inverse=True)[1]
    codes = periods * min(_STRETCHES, periods.max() + 1) // (periods.max() + 1)
    summing = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
    means = summing @ np.column_stack([clock, resid, columns]) / np.bincount(codes)[:, None]
    times, fitted = means[:, 0], np.column_stack([np.ones(len(means)), means[:, 2:]])
    axes, sizes = linalg.singular(fitted / np.linalg.norm(fitted, axis=0))
    table = np.column_stack([axes[:, : np.count_nonzero(sizes > 1e-6)], means[:, 1]])
    df = len(table) - table.shape[1] + 1
    kept = np.exp(-np.outer(_RETURNS, np.r_[np.inf, np.diff(times)]))[:, :, None]
    spreads = np.sqrt(1 - kept**2)
    innovations = (table - kept * np.roll(table, 1, axis=0)) / spreads
    pivots = np.abs(np.einsum("kjj->kj", np.linalg.qr(innovations).R)) + 1e-150
    logs = np.log(pivots[:, :-1]).sum(axis=1) + np.log(spreads).sum(axis=(1, 2))
    deviance = 2 * (df * np.log(pivots[:, -1]) + logs)
    most = int(np.argmax(deviance <= deviance.min() + _DEVIANCE))
    correlations = np.exp(-_RETURNS[most] * np.abs(times[:, None] - times))
    sums = summing @ weights
    return pivots[most, -1] ** 2 / df * (sums.T @ correlations @ sums)
