"""p-values and intervals that allow for a family of comparisons."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from robustm._core.algebra import Array
from robustm._inference.intervals import half_widths, p_values

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "fdr_bh")

_MOST_INTEGRALS = 120  # each takes 20 ms; a larger family is interpolated
_LEAST_TAIL = 1e-9  # SciPy finds the range's tail as 1 - cdf, which has no digits below this


def adjusted(
    method: str, statistics: Array, errors: Array, df: Array, alpha: float
) -> tuple[Array, Array]:
    """Return the p-values and half-widths of one family. As in emmeans, a NaN counts too.

    Holm's method and the false discovery rate give no intervals, so they get Bonferroni's.
    """
    from statsmodels.stats.multitest import multipletests  # slow to import

    p, tested = p_values(statistics, df), ~np.isnan(statistics)
    count = len(p)
    if count < 2 or not tested.any() or not (df[tested] > 0).all():
        return p, half_widths(errors, df, alpha)
    if method != "tukey":
        p[tested] = multipletests(np.where(tested, p, 1.0), method=method)[1][tested]
        return p, half_widths(errors, df, alpha / count)
    from scipy.stats import studentized_range

    means = (1 + math.isqrt(1 + 8 * count)) // 2  # whose pairs these are
    bound = np.minimum(count * p, 1.0)  # Bonferroni's, which the range's tail nears
    near = tested & (bound > _LEAST_TAIL)
    ranges, least = math.sqrt(2) * np.abs(statistics[near]), df[tested].min()
    if count > _MOST_INTEGRALS:  # all then share the fewest degrees of freedom
        df, tails = np.full(count, least), _interpolated(studentized_range(means, least).sf, ranges)
    else:
        tails = studentized_range.sf(ranges, means, df[near])
    bound[near] = np.clip(tails, p[near], bound[near])
    critical = [_critical_range(alpha, means, x) for x in np.where(tested, df, least)]
    return bound, errors * np.array(critical) / math.sqrt(2)


@lru_cache(maxsize=64)
def _critical_range(alpha: float, means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.isf(alpha, means, df))


def _interpolated(tail: Callable[[Array], Array], ranges: Array) -> Array:
    from scipy.interpolate import CubicSpline

    nodes = np.linspace(0, np.log1p(ranges.max(initial=1.0)), _MOST_INTEGRALS)
    logs = np.log(np.maximum(tail(np.expm1(nodes)), _LEAST_TAIL / 1e3))
    return np.exp(CubicSpline(nodes, logs)(np.log1p(ranges)))
