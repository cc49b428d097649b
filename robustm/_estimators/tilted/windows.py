"""Finding the threshold and the tilt with the least R_hat, in a few fits.

With ``k = p / tr(V)``, the values ``r + k psi`` behave as the noise plus the error of the fit.
Clipped to a window that holds the share f of them, their variance times ``p / (n f^2)`` is what
R_hat would come to with that window. So one fit scores all windows. The best one's fit has less
error, which sharpens the next round's scores.
"""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._core.linearisation import ResidualSource

# Set by simulation; tests/studies/tilt.py checks them.
_LEAST_DF_SHARE = 0.17  # of n - p
LEAST_DF = 10.0
_LEAST_STEPS = 2.0  # of a rounded response, in the threshold
_CAUTION = 2.0  # times the noise of log tr(V), added to log R_hat

_SHARES = (np.arange(200) + 0.5) / 200
_LOWER = np.r_[0, 1, 2, 4, 7:100:5]
_ENDS = np.r_[_LOWER, 199 - _LOWER[::-1]]  # of the windows, as places among those shares


class Window(NamedTuple):
    threshold: float
    tilt: float
    centre: float  # among the residuals of the fit that scored it
    risk: float
    df: float


def cautious(fit: Estimate, risk: Array | float, df: Array | float) -> Array:
    """Distrust narrow windows, unless the fit's own error blurs the noise and its lucky heaps."""
    return np.log(risk) + _CAUTION * max(1 - 3 * fit.p / fit.n, 0.0) / np.sqrt(df)


def best_window(fit: Estimate, under: ResidualSource, trace: float) -> Window | None:
    """Score the windows by the residuals and tr(V) of `fit`, or of another fit of its rows."""
    n, p = fit.n, fit.p
    values = under.quantiles(lambda block: block.resid + p / trace * block.psi, _SHARES)
    first, last = (_ENDS[x] for x in np.triu_indices(len(_ENDS), 1))
    share = _SHARES[last] - _SHARES[first]
    df = n * share - p
    thresholds = (values[last] - values[first]) / 2 * df / (df + p)
    wide = thresholds > (_LEAST_STEPS * fit.ties.step if fit.ties else 0.0)
    usable = (df >= max(_LEAST_DF_SHARE * (n - p), LEAST_DF)) & wide
    if not usable.any():
        return None
    low, high, share, df = (x[usable] for x in (values[first], values[last], share, df))
    clipped = np.clip(values, low[:, None], high[:, None])
    risk = p * clipped.var(axis=1) / (n * share**2)
    best = int(cautious(fit, risk, df).argmin())
    mean, half = clipped[best].mean(), (high[best] - low[best]) / 2
    threshold, tilt = thresholds[usable][best], (low[best] + half - mean) / half
    return Window(*map(float, (threshold, tilt, mean + tilt * threshold, risk[best], df[best])))
