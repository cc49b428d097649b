"""Each average is a linear function of the coefficients, and takes the fit's own covariance."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask, linalg
from robustm._design import Means, Predictor, Values, settings_of
from robustm._design.averaging.predictors import columns_in
from robustm._design.limits import check_size
from robustm._design.messages import quote
from robustm._display.numbers import listed
from robustm._display.wording import advice
from robustm._results import absorbed, tables
from robustm._results.averages import multiplicity
from robustm._results.averages.scenarios import Scenarios
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError


class Answer(NamedTuple):
    table: pd.DataFrame
    reasons: list[str]  # for the estimates that are NaN


def predictions(fit: Fitted, asked: Scenarios, alpha: float) -> Answer:
    _check_not_absorbed(fit, asked.at)
    means, levels = _means(fit, asked), None
    if fit.absorbed:
        each = absorbed.mean_levels(fit, asked.over.groups)
        levels = each[np.tile(np.arange(each.shape[0]), len(means.rows))]
    return _answer(fit, {}, asked.labels, means, alpha, levels)


def from_the_average(fit: Fitted, asked: Scenarios, alpha: float) -> Answer:
    """Give predictions the intervals of their difference from the average prediction."""
    _check_not_absorbed(fit, asked.at)
    means, usual = _means(fit, asked), _means(fit, replace(asked, at={}))
    offsets = (
        means.offsets
        - usual.offsets
        + np.average(fit.fitted_values(), weights=fit.held_rows.counts)
    )
    return _answer(
        fit, {}, asked.labels, Means(means.rows - usual.rows, offsets, means.undefined), alpha
    )


def _check_not_absorbed(fit: Fitted, names: Iterable[str]) -> None:
    recipes = (variable["recipe"] for factor in fit.absorbed for variable in factor.variables)
    if both := {step["name"] for each in recipes for step in columns_in(each)} & set(names):
        raise InputError(
            f"{quote(min(both))} is absorbed, so it cannot be set or compared here. Use by=, or "
            "write it as a term with factor()."
        )


def slopes(fit: Fitted, predictor: Predictor, asked: Scenarios, alpha: float) -> Answer:
    name = predictor.name
    if not predictor.is_number:
        raise InputError(f"{quote(name)} is a factor, so it has no slope. Use avg_comparisons.")
    means = _means(fit, asked, name)
    if means.rows.any() or means.offsets.any() or not fit.averager.only_in_steps(name):
        return _answer(fit, {"term": name}, asked.labels, means, alpha)
    flat = means._replace(rows=means.rows * np.nan)
    reason = (
        f"{quote(name)} enters the model only in steps, so it has no slope. Use avg_comparisons, "
        "with the values to compare in at."
    )
    return Answer(_answer(fit, {"term": name}, asked.labels, flat, alpha).table, [reason])


def comparisons(
    fit: Fitted,
    predictor: Predictor,
    asked: Scenarios,
    pairwise: bool,
    adjust: str | None,
    alpha: float,
) -> Answer:
    name = predictor.name
    _check_not_absorbed(fit, [name])
    others = replace(asked, at={key: values for key, values in asked.at.items() if key != name})
    if levels := asked.at.get(name, predictor.levels):
        reference = predictor.reference if levels is predictor.levels else 0
        contrasts, means = _between(fit, name, levels, others, None if pairwise else reference)
    elif pairwise:
        raise InputError(
            f"{quote(name)} is a number, so say which values to compare, as in "
            f"at={{{name!r}: [1, 2, 3]}}."
        )
    else:
        contrasts, means = ["+1"], _one_more(fit, name, others)
    labels = others.labels.loc[others.labels.index.repeat(len(contrasts))]
    leading: dict[str, Any] = {"term": name, "contrast": contrasts * len(others.labels)}
    table, reasons = _answer(fit, leading, labels, means, alpha)
    if adjust is not None:
        families = np.arange(len(table)).reshape(-1, len(contrasts))
        for rows in families:
            _adjust(table, rows, adjust, fit.cov.df, alpha)
    return Answer(table, reasons)


def _means(fit: Fitted, asked: Scenarios, slope: str | None = None) -> Means:
    return fit.averager.means(settings_of(asked.at)[0], asked.over, slope)


def _between(
    fit: Fitted, name: str, levels: Values, others: Scenarios, reference: int | None
) -> tuple[list[str], Means]:
    """Subtract the earlier level of each pair from the later, or the reference from the rest."""
    count = len(levels.labels)
    if count < 2:
        raise InputError(f"A comparison needs two or more values of {quote(name)}.")
    size = count * (count - 1) // 2 if reference is None else count - 1
    check_size(size * len(others.labels), len(fit.layout.columns), "Compare fewer levels.")
    if reference is None:
        pairs = list(combinations(range(count), 2))
    else:
        pairs = [(reference, level) for level in range(count) if level != reference]
    first, second = np.transpose(pairs)
    means = _means(fit, replace(others, at=others.at | {name: levels}))

    def differences(values: Array) -> Array:
        by_level = values.reshape(-1, count, *values.shape[1:]).swapaxes(1, 2)
        return by_level[:, :, second] - by_level[:, :, first]

    contrasts = [f"{levels.labels[b]} - {levels.labels[a]}" for a, b in pairs]
    return contrasts, Means(differences(means.rows), differences(means.offsets), means.undefined)


def _one_more(fit: Fitted, name: str, asked: Scenarios) -> Means:
    before = _means(fit, asked)
    after = fit.averager.one_more(name).means(settings_of(asked.at)[0], asked.over)
    undefined = list(dict.fromkeys(before.undefined + after.undefined))
    return Means(after.rows - before.rows, after.offsets - before.offsets, undefined)


def _answer(
    fit: Fitted,
    leading: dict[str, Any],
    labels: pd.DataFrame,
    means: Means,
    alpha: float,
    levels: Any = None,
) -> Answer:
    X, offsets = means.rows.reshape(len(labels), -1), means.offsets.ravel()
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
    if levels is None:
        errors, df = np.where(known, [fit.cov.errors(rows), fit.cov.degrees(rows)], np.nan)
    else:
        errors, df = np.where(known, absorbed.uncertainty(fit, rows, levels), np.nan)
    numbers = tables.inferred(fit, estimates, errors, df, alpha)
    shown: dict[str, Any] = {}
    for name, column in labels.items():
        # A column of the data may have the name of one of ours.
        while name in ("term", "contrast", "df", *numbers, *shown):
            name += "_"
        shown[name] = column.to_numpy()
    table = pd.DataFrame(leading | shown | numbers)
    named = table.drop(columns=list(numbers))
    withheld = known & np.isnan(errors) & (not fit.estimate.penalty)
    return Answer(table, list(_reasons(fit, named, defined, known, withheld, means.undefined)))


def _reasons(
    fit: Fitted,
    labels: pd.DataFrame,
    defined: Mask,
    known: Mask,
    withheld: Mask,
    undefined: list[str],
) -> Iterator[str]:
    def which(rows: Mask) -> str:
        names = [", ".join(map(str, row)) for row in labels[rows].to_numpy()]
        return listed([f"({name})" for name in names]) if labels.shape[1] else "the average"

    if not defined.all():
        yield (
            f"No estimate for {which(~defined)}: {listed(list(map(quote, undefined)))} has no "
            "finite value or slope there, or takes a level that the fit never saw."
        )
    if (defined & ~known).any():
        aliased = f" (aliased: {listed(list(fit.aliased))})" if fit.aliased else ""
        yield (
            f"No estimate for {which(defined & ~known)}: the data do not determine it, as a cell "
            f"is empty or terms are collinear{aliased}."
        )
    if withheld.any():
        yield advice.withheld(which(withheld), fit.clustered_by)


def _adjust(table: pd.DataFrame, rows: np.ndarray, method: str, df: float, alpha: float) -> None:
    estimates, errors, statistics = (
        table.loc[rows, name].to_numpy() for name in ("estimate", "std_error", "statistic")
    )
    each = table.loc[rows, "df"].to_numpy() if "df" in table else np.full(len(rows), df)
    p, half = multiplicity.adjusted(method, statistics, errors, each, alpha)
    table.loc[rows, ["p_value", "conf_low", "conf_high"]] = np.column_stack(
        [p, estimates - half, estimates + half]
    )
