"""From mean rows of the design to numbers, to a labelled table, and to the reasons for its gaps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask, linalg
from robustm._design import Means
from robustm._design.messages import quote
from robustm._display.numbers import listed
from robustm._results import absorbed
from robustm._results.fitted import Fitted


class Answer(NamedTuple):
    table: pd.DataFrame
    reasons: list[str]  # for the numbers that are NaN or in doubt


class Evaluated(NamedTuple):
    rows: Array  # in the coordinates of theta
    estimates: Array
    defined: Mask  # whether the formula has a value there
    known: Mask  # and whether the data determine it too


def evaluated(fit: Fitted, means: Means, levels: Any = None) -> Evaluated:
    offsets = means.offsets.ravel()
    X = means.rows.reshape(len(offsets), -1)
    defined = ~np.isnan(X).any(axis=1) & ~np.isnan(offsets)
    X = np.where(defined[:, None], X, 0.0)
    basis = fit.estimate.basis
    if levels is None:
        known = defined & basis.determines(X)
    else:
        X, effects, connected = absorbed.split(fit, X, levels)
        known, offsets = defined & connected & basis.estimable(X), offsets + effects
    rows = np.ascontiguousarray(basis.coordinates(X))
    estimates = np.where(known, linalg.times(rows, fit.estimate.theta) + offsets, np.nan)
    return Evaluated(rows, estimates, defined, known)


def uncertainty(fit: Fitted, rows: Array, levels: Any) -> tuple[Array, Array]:
    """Return the standard errors and the degrees of freedom."""
    if levels is None:
        return fit.cov.errors(rows), fit.cov.degrees(rows)
    return absorbed.uncertainty(fit, rows, levels)


def labelled(
    leading: dict[str, Any], labels: pd.DataFrame, numbers: dict[str, Array]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table, and its labels alone."""
    shown: dict[str, Any] = {}
    for name, column in labels.items():
        # A column of the data may have the name of one of ours.
        while name in ("term", "contrast", "df", *leading, *numbers, *shown):
            name += "_"
        shown[name] = column.to_numpy()
    table = pd.DataFrame(leading | shown | numbers)
    return table, table.drop(columns=list(numbers))


def which(labels: pd.DataFrame, rows: Mask) -> str:
    names = [", ".join(map(str, row)) for row in labels[rows].to_numpy()]
    return listed([f"({name})" for name in names]) if labels.shape[1] else "the average"


def reasons(
    fit: Fitted,
    labels: pd.DataFrame,
    defined: Mask,
    known: Mask,
    withheld: Mask,
    undefined: list[str],
) -> Iterator[str]:
    if not defined.all():
        yield (
            f"No estimate for {which(labels, ~defined)}: {listed(list(map(quote, undefined)))} has "
            "no finite value or slope there, or takes a level that the fit never saw."
        )
    if (defined & ~known).any():
        aliased = f" (aliased: {listed(list(fit.aliased))})" if fit.aliased else ""
        yield (
            f"No estimate for {which(labels, defined & ~known)}: the data do not determine it, as "
            f"a cell is empty or terms are collinear{aliased}."
        )
    if withheld.any():
        yield fit.why_withheld(which(labels, withheld))
