"""The ratio of two average predictions, by the delta method on its logarithm."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask
from robustm._design import Means
from robustm._inference import intervals
from robustm._results import absorbed, delta, tables
from robustm._results.averages import linear
from robustm._results.averages.linear import Answer
from robustm._results.fitted import Fitted

_RESCALED = re.compile(r"\b(log\w*|sqrt|a?r?c?sinh|scale|center|standardize)\(")


def ratios(
    fit: Fitted,
    leading: dict[str, Any],
    labels: pd.DataFrame,
    sides: tuple[Means, Means],
    levels: Any,
    lift: bool,
    alpha: float,
) -> Answer:
    """Divide the second side by the first. Both have the same `levels` of absorbed effects."""
    base, other = (linear.evaluated(fit, means, levels) for means in sides)
    known = base.known & other.known
    # A base that is 0 but for rounding would give a huge ratio in place of none.
    zero = known & (np.abs(base.estimates) <= 1e-12 * np.abs(other.estimates))
    usable = known & ~zero
    divisor = np.where(usable, base.estimates, 1.0)
    ratio = np.where(usable, other.estimates / divisor, 0.0)
    # The gradient, times the divisor, is the other side less the ratio times the base.
    rows = other.rows - ratio[:, None] * base.rows
    left = None if levels is None else levels.multiply((1 - ratio)[:, None]).tocsr()
    errors, df = np.where(usable, linear.uncertainty(fit, rows, left), np.nan)
    withheld = usable & np.isnan(errors) & (not fit.estimator.no_intervals)
    shares = np.fmax(*(_noise_of(fit, x.rows, levels, x.estimates, alpha) for x in (base, other)))
    unclear = ~np.isnan(errors) & (shares >= 1)
    errors, df = np.where(unclear, np.nan, [errors / np.abs(divisor), df])
    # On the log scale, swapping the two sides only changes signs.
    sizes = np.where(np.isnan(errors), np.nan, np.abs(ratio))
    effects, spreads = np.log(sizes), errors / sizes
    if (opposite := sizes == -ratio).any():  # no such ratio is 1, so the difference is tested
        effects[opposite] = (other.estimates - base.estimates)[opposite]
        spreads[opposite] = linear.uncertainty(fit, other.rows - base.rows, None)[0][opposite]
    numbers = tables.inferred(fit, effects, spreads, df, alpha)
    numbers |= {"estimate": np.where(usable, ratio - lift, np.nan), "std_error": errors}
    half = intervals.half_widths(errors, df, alpha)
    numbers["conf_low"], numbers["conf_high"] = ends(numbers["estimate"], half, lift)
    table, named = linear.labelled(leading, labels, numbers)
    undefined = list(dict.fromkeys(sides[0].undefined + sides[1].undefined))
    reasons = linear.reasons(fit, named, base.defined & other.defined, known, withheld, undefined)
    doubts = _doubts(fit, named, zero, unclear, (divisor < 0) & ~unclear)
    return Answer(table, [*_of_the_scale(fit), *reasons, *doubts])


def ends(estimates: Array, half: Array, lift: bool) -> tuple[Array, Array]:
    """Return the interval whose half-width on the ratio's own scale would be `half`."""
    ratio = estimates + lift
    factor = np.exp(half / ratio)
    return ratio / factor - lift, ratio * factor - lift


def _noise_of(fit: Fitted, rows: Array, levels: Any, values: Array, alpha: float) -> Array:
    errors, df = linear.uncertainty(fit, rows, levels)
    if levels is not None:
        rows = np.c_[rows, np.sqrt(absorbed.leverage(fit, levels))]
    return delta.shares_of_reach(fit, rows, errors, df, np.abs(values), alpha)


def _of_the_scale(fit: Fitted) -> Iterator[str]:
    response = fit.layout.response
    if found := _RESCALED.search(response):
        advice = " For that, take exp() of the difference and of its interval."
        yield (
            f"These ratios are of {response}, and so do not give a percentage change in the "
            f"original units.{advice * (found[1] == 'log')}"
        )


def _doubts(
    fit: Fitted, named: pd.DataFrame, zero: Mask, unclear: Mask, negative: Mask
) -> Iterator[str]:
    if zero.any():
        yield f"No estimate for {linear.which(named, zero)}: the denominator is 0."
    if unclear.any():
        yield (
            f"Intervals and tests are withheld for {linear.which(named, unclear)}: the two sides "
            "are not both clearly away from 0, so the ratio or its inverse could be of any "
            "size. Compare by the difference."
        )
    if negative.any():
        yield (
            f"The denominator is negative for {linear.which(named, negative)}, so a larger ratio "
            f"means a lower {fit.layout.response}."
        )
