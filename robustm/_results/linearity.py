"""Whether a function of noisy estimates is near enough to linear for the delta method."""

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import pooled_variance
from robustm._inference import intervals
from robustm._results.fitted import Fitted

# For a denominator, the share below is the root of Fieller's g. From 1 on, the exact interval of
# the ratio is unbounded. At this share, its ends are up to a third of a half-width further along.
ROUGH = 1 / 3


def shares_of_reach(
    fit: Fitted, rows: Array, errors: Array, df: Array, reach: Array, alpha: float
) -> Array:
    """Return the half-width of each contrast's interval over the distance that it may move.

    Where the covariance withholds the error, that of independent noise stands in for it.
    """
    if (unknown := np.isnan(errors)).any() and not fit.estimator.no_intervals:
        plain = np.sqrt(pooled_variance(fit.estimate) * linalg.row_squares(rows))
        errors, df = np.where(unknown, plain, errors), np.where(unknown, fit.cov.df, df)
    with np.errstate(divide="ignore", invalid="ignore"):
        return intervals.half_widths(errors, df, alpha) / reach
