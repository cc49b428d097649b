"""Empirical Bayes for the variances: each is drawn towards what the others make likely.

The model is Smyth's (2004): s^2 is sigma^2 chi^2_d / d, and 1 / sigma^2 is chi^2_d0 / (d0 s0^2).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from robustm._core.algebra import Array

_LEAST_PRIOR_DF = 1.0  # variances that are less alike than this are in different units
_CAUTION = 10.0  # widens a prior that few responses estimate; at 50, its luck doubled the far tail
_FAR = 6.0  # median absolute deviations of log s^2, beyond which it does not shape the prior
_FLOOR = 1e-5  # of the median variance, as in limma
_CEILING = 1e10  # times the median: such a variance comes from a fill value, and not from noise


class Prior(NamedTuple):
    variance: float
    df: float


NO_PRIOR = Prior(math.nan, 0.0)


def moderated(variances: Array, df: Array, robust: bool) -> tuple[Array, Array, Prior]:
    """Return the posterior variances, their degrees of freedom, and the prior.

    With `robust`, a response whose variance is unlike the others' neither shapes the prior nor
    takes from it, after Phipson, Lee, Majewski, Alexander and Smyth (2016).
    """
    if robust:
        gaps = np.abs(np.log(variances) - np.median(np.log(variances)))
        usual = gaps <= _FAR * np.median(gaps)
        prior = prior_of(variances[usual], df[usual], _CAUTION)
    else:
        usual = variances <= _CEILING * np.median(variances)
        floor = _FLOOR * np.median(variances[usual])
        prior = prior_of(np.maximum(variances[usual], floor), df[usual], 0.0)
    if robust and prior.df < _LEAST_PRIOR_DF:
        return variances, df, NO_PRIOR
    pooled = df.sum()  # the prior cannot know more than all the residuals do
    lent = min(prior.df, pooled) * _belonging(variances, df, prior) if robust else prior.df
    own = df / (df + lent)
    posterior = own * variances + (1 - own) * prior.variance
    return posterior, np.minimum(df + lent, pooled), prior


def _belonging(variances: Array, df: Array, prior: Prior) -> Array:
    """Return the number of variances this extreme that the prior expects, over that found."""
    arguments = (df, min(prior.df, 1e6), variances / prior.variance)
    share = np.ones(len(df))
    for tail in (scipy.special.fdtr(*arguments), scipy.special.fdtrc(*arguments)):
        found = (np.searchsorted(np.sort(tail), tail) + 0.5) / len(tail)
        share = np.minimum(share, np.where(tail < 0.05, tail / found, 1.0))
    return share


def prior_of(variances: Array, df: Array, caution: float) -> Prior:
    """Match the mean and the variance of log s^2, as in section 6.2 of Smyth (2004)."""
    logs = np.log(variances) - scipy.special.digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) * (1 + caution / len(df)) - scipy.special.polygamma(1, df / 2).mean()
    if excess <= 0:
        return Prior(float(variances.mean()), math.inf)
    half = _inverse_trigamma(excess)
    return Prior(math.exp(logs.mean() + scipy.special.digamma(half) - math.log(half)), 2 * half)


def _inverse_trigamma(value: float) -> float:
    """Newton's method on 1 / trigamma, which is convex and nearly straight."""
    x = 0.5 + 1 / value
    for _ in range(100):
        trigamma, slope = scipy.special.polygamma([1, 2], x)
        step = trigamma * (1 - trigamma / value) / slope
        x += step
        if abs(step) < 1e-12 * x:
            break
    return float(x)
