"""Predictions for the fitted rows or for new ones, with intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._arguments import check_alpha, check_choice
from robustm._core.algebra import Array, linalg
from robustm._design import new_weights
from robustm._inference import intervals
from robustm._results import absorbed, mean_response, per_row
from robustm._results.fitted import Fitted
from robustm._runtime import warn
from robustm.exceptions import InputError


class Target(NamedTuple):
    index: pd.Index
    values: Array
    q: Array | None  # the rows in the coordinates of theta, if an interval needs them
    levels: Any = None  # and their part in the absorbed effects
    doubtful: Any = slice(0)  # the rows that are not estimable


def checked_interval(interval: Any, alpha: Any) -> float:
    """Return alpha."""
    if interval is not None:
        check_choice("interval", interval, ("confidence", "prediction"))
    elif alpha != 0.05:
        raise InputError('alpha needs interval="confidence" or interval="prediction".')
    return check_alpha(alpha)


def predict(
    fit: Fitted, newdata: Any, interval: str | None, alpha: float, weights: Any
) -> pd.Series | pd.DataFrame:
    if weights is not None and (interval != "prediction" or newdata is None):
        raise InputError('weights are used only with newdata and interval="prediction".')
    if newdata is None and fit.partitioned is not None:
        if interval is not None:
            raise InputError("For intervals on a Dask frame, pass the frame as newdata.")
        return per_row.column(fit, ".fitted")
    if interval == "confidence":
        fit.check_intervals()
    wanted = interval is not None
    if newdata is not None:
        target = new_rows(fit, newdata, wanted)
        return _with_ends(
            fit, target, interval, alpha, partial(precisions_of, fit, newdata, weights)
        )
    own = _with_ends(
        fit, old_rows(fit, wanted), interval, alpha, partial(precisions_of, fit, None, None)
    )
    if not (aside := fit.aside):
        return own
    X, levels = aside.X, None
    if fit.absorbed:
        levels = absorbed.levels_of(fit, aside.rows.with_lags(), np.ones(len(X), bool))[0]
        X = absorbed.split(fit, X, levels)[0]
    q = fit.estimate.basis.coordinates(X) if wanted else None
    target = Target(aside.rows.index, aside.fitted, q, levels)
    return aside.joined(
        own, _with_ends(fit, target, interval, alpha, lambda _: aside.weights), fit.rows
    )


def _with_ends(
    fit: Fitted,
    target: Target,
    interval: str | None,
    alpha: float,
    precisions: Callable[[pd.Index], Array],
) -> Any:
    index, values, q, levels, doubtful = target
    if q is None:
        return pd.Series(values, index=index)
    if not len(q):
        low = high = values
    elif interval == "confidence":
        errors, df = mean_response.uncertainty(fit, q, levels)
        high = intervals.half_widths(errors, df, alpha)
        if withheld := np.count_nonzero(np.isnan(errors) & ~np.isnan(values)):
            warn(fit.why_withheld(f"{withheld:,} of the predictions"))
        low = -high
    else:
        q = np.c_[q, np.sqrt(absorbed.leverage(fit, levels))] if fit.absorbed else q
        low, high = _prediction_offsets(fit, q, precisions(index), alpha)
    ends = np.array([values + low, values + high])
    ends[:, doubtful] = np.nan
    return pd.DataFrame({"fit": values, "lower": ends[0], "upper": ends[1]}, index=index)


def design_matrix(fit: Fitted, newdata: Any) -> pd.DataFrame:
    if newdata is None and fit.partitioned is not None:
        raise InputError("For a fit of a Dask frame, pass the rows wanted, in memory, as newdata.")
    names = list(fit.layout.columns)
    if newdata is None and (aside := fit.aside):
        own = design_matrix(replace(fit, aside=None), None)
        return aside.joined(own, pd.DataFrame(aside.X, aside.rows.index, names), fit.rows)
    try:
        new = fit.encoder.encode(fit.rows.with_lags() if newdata is None else newdata)
    except InputError:
        if newdata is not None:
            raise
        fit.estimator.check("the design of arrays")
        # Arrays and the caller's variables are not kept, but the orthonormal design is.
        q = fit.estimate.held.rows.columns() / np.reshape(fit.root_weights, (-1, 1))
        return pd.DataFrame(fit.estimate.basis.design(q), fit.rows.index.copy(), names)
    return pd.DataFrame(new.X, new.index.copy(), names, copy=True)


def old_rows(fit: Fitted, with_q: bool) -> Target:
    q = fit.estimate.held.rows.columns() / np.reshape(fit.root_weights, (-1, 1)) if with_q else None
    levels = (
        absorbed.levels_of(fit, None, np.empty(0, bool))[0] if with_q and fit.absorbed else None
    )
    return Target(fit.rows.index.copy(), fit.fitted_values(), q, levels)


def new_rows(fit: Fitted, newdata: Any, with_q: bool) -> Target:
    new, basis = fit.encoder.encode(newdata), fit.estimate.basis
    if not len(new.X):
        return Target(new.index, np.empty(0), np.empty((0, len(basis.kept))) if with_q else None)
    complete = ~np.isnan(new.X).any(axis=1)
    X = new.X if complete.all() else np.where(complete[:, None], new.X, 0.0)
    levels, effects = None, np.zeros(len(X))
    if fit.absorbed:
        levels, complete = absorbed.levels_of(fit, newdata, complete)
        X, effects, connected = absorbed.split(fit, X, levels)
        if len(apart := np.flatnonzero(complete & ~connected)):
            warn(
                f"The fit does not determine the prediction for {len(apart):,} of the new rows, "
                f"first row {new.index[apart[0]]}: no chain of fitted rows connects its levels. "
                "It is NaN."
            )
            complete &= connected
    values = np.where(complete, linalg.times(X, np.nan_to_num(fit.coefficients)) + effects, np.nan)
    doubtful = np.flatnonzero(complete & ~basis.estimable(X))
    if len(doubtful):
        warn(
            f"The fit does not determine the prediction for {len(doubtful):,} of the new rows, "
            f"first row {new.index[doubtful[0]]}: it rests on taking the aliased "
            f"{', '.join(fit.aliased[:3])}{', ...' * (len(fit.aliased) > 3)} as 0, and has no "
            "interval."
        )
    if new.offset is not None:
        values += new.offset
    return Target(new.index, values, basis.coordinates(X) if with_q else None, levels, doubtful)


def precisions_of(fit: Fitted, newdata: Any, weights: Any, index: pd.Index) -> Array:
    if weights is not None:
        return new_weights(weights, newdata, index=index)
    if fit.weights is None:
        return np.ones(len(index))
    if newdata is None:
        return fit.weights
    raise InputError(
        "The fit is weighted, so a prediction interval depends on the new row's weight. Pass "
        "weights= as a number, an array or a column name."
    )


def _prediction_offsets(fit: Fitted, q: Array, weights: Array, alpha: float) -> tuple[Array, Array]:
    errors = fit.prediction_errors
    if not errors.reaches(alpha):
        warn(
            f"A {100 * (1 - alpha):g}% prediction interval needs {np.ceil(2 / alpha - 1):.0f} "
            f"residuals to learn the noise's shape, and the fit has {errors.count:.0f}. So it "
            "assumes normal noise, and is widened to span any residual beyond that."
        )
    return errors.offsets(q, weights, alpha)
