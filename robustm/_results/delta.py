"""Functions of the coefficients, with errors by the delta method."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import pooled_variance
from robustm._design.language.coefficients import Expression, Function, read_functions
from robustm._design.messages import quote
from robustm._display.wording.fit_summary import not_estimable
from robustm._inference import intervals
from robustm._results import tables
from robustm._results.averages.linear import Answer
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

# For a denominator, the share of reach is the root of Fieller's g. From 1 on, the exact interval of
# the ratio is unbounded. At this share, its ends are up to a third of a half-width further along.
_ROUGH = 1 / 3


def delta_method(fit: Fitted, expressions: Any, alpha: float) -> Answer:
    fit.check_intervals()
    several = isinstance(expressions, Iterable) and not isinstance(expressions, str | Mapping)
    texts = list(expressions) if several else [expressions]
    if not texts:
        raise InputError('Give at least one expression, such as "a / b".')
    functions = [x for t in texts for x in read_functions(t, fit.layout.columns, fit.coefficients)]
    wholes = [each.whole for each in functions]
    rows = _on_theta(fit, wholes)
    errors, df, reasons = fit.cov.errors(rows), fit.cov.degrees(rows), []
    for k, function in enumerate(functions):
        if np.isnan(errors[k]):
            reasons.append(fit.why_withheld(quote(function.whole.text)))
        elif not fit.estimate.basis.determines(function.whole.gradient[None])[0]:
            reasons.append(not_estimable(quote(function.whole.text)))
            errors[k] = df[k] = np.nan
        elif doubt := _doubt(fit, function, alpha):
            reasons.append(doubt[0])
            if doubt[1]:
                errors[k] = df[k] = np.nan
    numbers = tables.inferred(fit, np.array([x.value for x in wholes]), errors, df, alpha)
    return Answer(pd.DataFrame({"term": [x.text for x in wholes], **numbers}), reasons)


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


def _on_theta(fit: Fitted, parts: list[Expression]) -> Array:
    gradients = np.array([part.gradient for part in parts])
    return linalg.product(gradients[:, fit.estimate.basis.kept], fit.transform)


def _doubt(fit: Fitted, function: Function, alpha: float) -> tuple[str, bool] | None:
    """Return what is wrong with the interval, and whether to withhold it."""
    if not (pieces := function.nonlinear):
        return None
    rows, reach = _on_theta(fit, [x.part for x in pieces]), np.array([x.reach for x in pieces])
    shares = shares_of_reach(fit, rows, fit.cov.errors(rows), fit.cov.degrees(rows), reach, alpha)
    whole = quote(function.whole.text)
    for piece, share in zip(pieces, shares, strict=True):
        if piece.breaks and share >= 1:
            return (
                f"The interval and test of {whole} are withheld: {quote(piece.part.text)} is not "
                "clearly away from 0, where the expression breaks down."
            ), True
    if (shares > _ROUGH).any():
        return (
            f"The interval and test of {whole} are rough: "
            f"{quote(pieces[np.nanargmax(shares)].part.text)} is so uncertain that the true "
            "interval is lopsided, which the delta method does not show."
        ), False
    return None
