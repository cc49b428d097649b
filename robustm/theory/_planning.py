"""Questions to ask before there are data: which threshold, and how many rows."""

import functools
import math
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from robustm._arguments import check_count, check_threshold, is_number, lists_its_keywords
from robustm.exceptions import InputError
from robustm.losses import squared
from robustm.theory._limit import Limit, System, check_gamma
from robustm.theory._roots import NoRoot, rising_root

_SPAN = 1000.0  # of the search, beyond the noise's small and large values
_TIE = 1e-7  # risks this close differ by less than their error


@lists_its_keywords
def optimal_threshold(
    loss: Any, noise: Any, gamma: float, bounds: tuple[float, float] | None = None
) -> Limit:
    """Return the limit at the threshold that makes it least.

    The risk is flat near its minimum, so thresholds some way off do almost as well.

    Parameters
    ----------
    loss, noise, gamma
        As in `solve`.
    bounds : (float, float), optional
        The least and the greatest threshold; the greatest may be ``math.inf``. By default the
        search runs from a thousandth of the noise's scale, which is as good as least absolute
        deviations, to least squares.

    Returns
    -------
    Limit
        Its `threshold` is infinite where least squares is best.

    Examples
    --------
    >>> from scipy import stats
    >>> best = optimal_threshold("huber", stats.t(2), 0.3)
    >>> round(best.threshold, 1), round(best.risk, 4)
    (1.0, 1.0071)
    >>> optimal_threshold("huber", stats.norm(), 0.3).threshold
    inf
    """
    gamma, ends = check_gamma(gamma), None if bounds is None else _check_bounds(bounds)
    system = System(loss, noise)
    if system.loss is squared and bounds is not None:
        raise InputError("The squared loss has no threshold, so it takes no bounds.")
    return _best(system, gamma, ends)


def _check_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = bounds
    except (TypeError, ValueError):
        low = high = None
    if not (is_number(low) and is_number(high) and 0 < low < high):
        raise InputError(
            f"bounds must be two positive thresholds, ascending, such as (1, 10), not {bounds!r}."
        )
    return float(low), float(high)


def _best(system: System, gamma: float, bounds: tuple[float, float] | None = None) -> Limit:
    if system.loss is squared:
        return system.limit(math.inf, gamma)
    small, _, large = map(float, system.noise.sizes)
    low, high = bounds or (small / _SPAN, math.inf)
    best = _search(system, gamma, low, high if high < math.inf else _SPAN * max(large, low))
    if math.isinf(high) and math.isfinite(system.noise.mean_square):
        least_squares = system.limit(math.inf, gamma)
        return least_squares if least_squares.risk < best.risk * (1 + _TIE) else best
    return best


def _search(system: System, gamma: float, low: float, high: float) -> Limit:
    """Scan by factors of 2 before closing in, because the curve may have several dips."""
    grid = np.geomspace(low, high, math.ceil(math.log2(high) - math.log2(low)) + 2)
    limits = [system.limit(float(threshold), gamma) for threshold in grid]

    def risk(log_threshold: float) -> float:
        limits.append(system.limit(math.exp(log_threshold), gamma))
        return limits[-1].risk

    place = int(np.argmin([limit.risk for limit in limits]))
    around = np.log(grid[[max(place - 1, 0), min(place + 1, len(grid) - 1)]])
    minimize_scalar(risk, bounds=around, method="bounded", options={"xatol": 1e-3})
    return min(limits, key=lambda limit: limit.risk)


@lists_its_keywords
def rows_needed(loss: Any, threshold: float | None, noise: Any, p: int, risk: float) -> int:
    """Return the least n at which the limit for ``gamma = p / n`` is at most `risk`.

    The limit describes the typical data set of that size, so about half of them do worse.

    Parameters
    ----------
    loss, noise
        As in `solve`.
    threshold : float or None
        As in `solve`; None takes the best threshold at each n.
    p : int
        The number of predictors.
    risk : float
        The out-of-sample error above the noise floor, in the response's units squared.

    Examples
    --------
    >>> from scipy import stats
    >>> rows_needed("huber", 1.0, stats.t(2), p=300, risk=1.008)
    1000
    """
    given = None if threshold is None else check_threshold(threshold)
    p = check_count("p", p)
    if not is_number(risk) or not 0 < risk < math.inf:
        raise InputError(f"risk must be a positive, finite number, not {risk!r}.")
    system = System(loss, noise)

    @functools.cache
    def margin(spare_rows: float) -> float:
        gamma = p / (p + spare_rows)
        limit = _best(system, gamma) if given is None else system.limit(given, gamma)
        return math.log(risk / limit.risk)

    def margin_in_logs(log_spare: float) -> float:
        # Continued below one spare row, so that there always is a root.
        return margin(math.exp(max(log_spare, 0.0))) + min(log_spare, 0.0)

    try:  # The risk is nearly in inverse proportion to n - p, which gives the start.
        start = math.log(p) - max(margin(float(p)), 0.0) / 2 - min(margin(float(p)), 0.0)
        spare = math.exp(rising_root(margin_in_logs, start, within=1e-7))
    except NoRoot:
        raise InputError(f"No number of rows was found that gives a risk of {risk:g}.") from None
    nearest = max(round(spare), 1)
    return p + (nearest if margin(float(nearest)) > -1e-12 else nearest + 1)
