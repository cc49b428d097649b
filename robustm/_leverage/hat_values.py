"""Hat values that neither normal predictors nor a small level would explain."""

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import ALONE, Array, Indices

_CHANCE = 0.004  # of a false alarm
FEW_ROWS = 5
NOTABLE_LEVERAGE = 0.1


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
