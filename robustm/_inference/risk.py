"""How far R_hat can be trusted."""

import math

import numpy as np

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._inference.influence import Influence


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


def has_unstable_risk(fit: Estimate) -> bool:
    """R_hat divides by tr(V)^2, and tr(V) is about as noisy as a count."""
    return max(fit.trace, 0.0) < max(8.0, fit.p / 12)
