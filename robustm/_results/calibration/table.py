"""The table of `inverse_predict`: its checks, a row for each sample, and its notes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask
from robustm._design import FormulaEncoder, Predictor, Values, new_weights, settings_of
from robustm._design.averaging.predictors import taken
from robustm._design.messages import quote
from robustm._display.numbers import listed
from robustm._results.averages import linear
from robustm._results.averages.linear import Answer
from robustm._results.averages.scenarios import Scenarios, names_in, predictor_named
from robustm._results.calibration.curve import Curve
from robustm._results.calibration.inversion import Inverse, invert
from robustm._results.calibration.noise import Noise
from robustm._results.calibration.readings import read_readings, read_weights
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_DOUBTS = {
    "missing": "No estimate for {which}: the reading is missing.",
    "unknown": "No estimate for {which}: the data do not determine the curve there.",
    "unreached": "No estimate for {which}: the curve does not reach that height, or only after "
    "it has turned.",
    "several": "No estimate for {which}: the curve turns or is flat, so several values of {x} "
    "give that reading. Fit a range in which it only rises or only falls.",
    "apart": "The interval is withheld for {which}: the curve turns, so values of {x} in another "
    "part of the calibrated range fit too.",
    "flat": "The interval is unbounded for {which}: the curve is too flat or too uncertain to rule "
    "out far values of {x}.",
    "turns": "The interval is unbounded for {which}: the curve turns within it.",
    "edge": "The interval for {which} stops where the formula has no more values.",
    "noiseless": "The interval is withheld for {which}: the fit cannot show how noisy a reading "
    "is, as it is exact or has too few rows.",
}


def inverse_predict(
    fit: Fitted, values: Any, variable: Any, at: Any, weights: Any, alpha: float
) -> Answer:
    fit.estimator.check("inverse_predict")
    fit = _suitable(fit)
    predictor, readings = _predictor(fit, variable), read_readings(values)
    asked = Scenarios.of(fit.averager, None, at, True)
    given, labels = asked.at, asked.labels
    columns = settings_of(given | _constants(fit, predictor, given))[0]
    if weights is None and fit.weights is not None:
        raise InputError(
            "The fit is weighted, so the interval depends on the new reading's weight. Pass "
            f'weights= as numbers, or as an expression such as "1 / {predictor.name}^2".'
        )
    fixed = read_weights(1 if weights is None or isinstance(weights, str) else weights, readings)
    noise, found = Noise.of(fit, alpha), list[Inverse]()
    noisy = (
        not fit.estimate.exact and noise.df > 0 and 0 < noise.variance * fit.cov.multiple < np.inf
    )
    for k in range(len(labels)):
        curve = Curve(fit, predictor, {key: taken(x, np.array([k])) for key, x in columns.items()})
        own, each = _estimates(curve, readings.means), fixed
        estimates, at = (
            np.array([x.estimate for x in own]),
            np.flatnonzero([not x.doubt for x in own]),
        )
        # A rule for the weights is not extrapolated: 1 / x^2 would make a blank noiseless.
        if isinstance(weights, str):
            x = np.nan_to_num(estimates.clip(curve.low, curve.high), nan=curve.high)
            rows = labels.iloc[[k] * len(x)].set_axis(list(given), axis=1).reset_index(drop=True)
            each = new_weights(weights, rows.assign(**{predictor.name: x}))
        inverses = [own[j]._replace(doubt="noiseless") for j in at]
        if noisy and len(at):
            sizes = each[at], readings.counts[at], readings.squares[at]
            theirs = noise.of_samples(curve.at(estimates[at])[0], *sizes)
            inverses = invert(curve, theirs, readings.means[at], estimates[at], alpha)
        found += (dict(enumerate(own)) | dict(zip(at.tolist(), inverses, strict=True))).values()
    numbers = {name: np.array([getattr(x, name) for x in found]) for name in Inverse._fields}
    doubts, samples = numbers.pop("doubt"), np.tile(np.arange(len(fixed)), len(labels))
    if not fit.cov.shares:
        del numbers["df"]
    leading = {"reading": readings.means[samples], "replicates": readings.counts[samples]}
    labels = labels.loc[labels.index.repeat(len(fixed))]
    table, named = linear.labelled({"term": fit.shown(predictor.name)} | leading, labels, numbers)
    notes = list(_notes(fit, predictor.name, curve, table, named, doubts))
    return Answer(
        table if readings.names is None else table.set_axis(readings.names[samples]), notes
    )


def _suitable(fit: Fitted) -> Fitted:
    fit.check_intervals()
    if fit.partitioned is not None:
        raise InputError(
            "inverse_predict is not offered for a fit of a Dask frame. Fit the standards in memory."
        )
    if fit.absorbed:
        raise InputError(
            f"inverse_predict is not offered with absorbed effects. Write "
            f"{quote(fit.absorbed[0].name)} as a term with factor(), and give its level in at."
        )
    if isinstance(fit.encoder, FormulaEncoder):
        return fit
    from robustm._results.averages.curves import with_a_variable_for_each_column  # loads the plots

    return with_a_variable_for_each_column(fit)[0]


def _predictor(fit: Fitted, variable: Any) -> Predictor:
    if len(names := names_in(variable, "variable")) != 1:
        raise InputError(f"variable must name one column of the data, not {variable!r}.")
    predictor = predictor_named(fit.averager, names[0])
    if not predictor.is_number or predictor.is_date:
        kind = "a date" if predictor.is_number else "a factor"
        raise InputError(f"inverse_predict finds a number, but {quote(names[0])} is {kind}.")
    if _is_constant(predictor) or fit.averager.only_in_steps(predictor.name):
        raise InputError(
            f"{quote(names[0])} is constant, or enters the model only in steps, so a reading does "
            "not tell its value."
        )
    return predictor


def _is_constant(predictor: Predictor) -> bool:
    values = predictor.column.values
    return predictor.is_number and bool(np.nanmin(values) == np.nanmax(values))


def _constants(fit: Fitted, predictor: Predictor, given: dict[str, Values]) -> dict[str, Values]:
    """Return the values that `at` need not give, such as that of an array's column of ones."""
    if predictor.name in given:
        raise InputError(f"{quote(predictor.name)} is to be found, so it cannot be in at too.")
    rest = [x for x in fit.averager.predictors.values() if x.name not in (*given, predictor.name)]
    if missing := [quote(x.name) for x in rest if not _is_constant(x)]:
        raise InputError(
            f"The curve also depends on {listed(missing)}. Say in at under which values the "
            "readings were taken."
        )
    return {x.name: Values(taken(x.column, np.array([0])), [None]) for x in rest}


def _estimates(curve: Curve, readings: Array) -> list[Inverse]:
    if curve.inside.sum() < 2:
        return [Inverse(doubt="missing" if np.isnan(x) else "unknown") for x in readings]
    return [
        _estimate(curve, *each) for each in zip(readings, curve.crossings(readings), strict=True)
    ]


def _estimate(curve: Curve, reading: float, found: list[float]) -> Inverse:
    if np.isnan(reading):
        return Inverse(doubt="missing")
    # Two points of the grid may differ only by rounding.
    if found and np.ptp(found) <= 1e-9 * (curve.high - curve.low):
        return Inverse(found[0])
    return Inverse(doubt="several" if found else "unreached")


def _notes(
    fit: Fitted, name: str, curve: Curve, table: pd.DataFrame, named: pd.DataFrame, doubts: Any
) -> Iterator[str]:
    def which(rows: Mask) -> str:
        shown = named.drop(columns=["term", "replicates"])
        shown["reading"] = [f"{x:g}" for x in shown["reading"]]
        return f"the reading{'s' * int(rows.sum() > 1)} {linear.which(shown, rows)}"

    for kind, text in _DOUBTS.items():
        if (doubts == kind).any():
            yield text.format(which=which(doubts == kind), x=name)
    if (doubts == "withheld").any():
        yield fit.why_withheld(which(doubts == "withheld"))
    estimates = table["estimate"].to_numpy()
    if (outside := (estimates < curve.low) | (estimates > curve.high)).any():
        yield (
            f"For {which(outside)}, {name} is outside the calibrated range, {curve.low:g} to "
            f"{curve.high:g}, where the curve may not hold."
        )
    if "(" in fit.layout.response and (outside | (doubts == "unreached")).any():
        yield f"The readings must be given as values of {fit.layout.response}."
    if fit.cov.counts_clusters and (table["replicates"] > 1).any():
        yield (
            "Replicates count as one reading, since they may share the noise of their group or "
            "time. If they are independent, pass their mean, with their number as its weight."
        )
