"""Each average is a linear function of the coefficients, and takes the fit's own covariance."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._design import Means, Predictor, Values, settings_of
from robustm._design.averaging.predictors import columns_in
from robustm._design.limits import check_answers, check_size
from robustm._design.messages import quote
from robustm._results import absorbed, mean_response, tables
from robustm._results.averages import linear, multiplicity
from robustm._results.averages.linear import Answer
from robustm._results.averages.ratios import ends, ratios
from robustm._results.averages.scenarios import Scenarios
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

# How each names a comparison of b with a.
COMPARISONS = {"difference": "{b} - {a}", "ratio": "{b} / {a}", "lift": "{b} / {a} - 1"}
_MOST_EFFECTS = 10**8  # absorbed levels times settings, at some 30 bytes each


def predictions(fit: Fitted, asked: Scenarios, alpha: float) -> Answer:
    levels, means = _effects(fit, asked), _means(fit, asked)
    return _answer(fit, {}, asked.labels, means, alpha, levels, mean_response.uncertainty)


def _effects(fit: Fitted, asked: Scenarios, repeats: int = 1) -> Any:
    """Return the mean part in the absorbed effects of each scenario, which a difference cancels."""
    if not fit.absorbed:
        return None
    _check_not_absorbed(fit, asked.at)
    each = absorbed.mean_levels(fit, asked.over.groups)
    if (settings := len(asked.labels) // each.shape[0] * repeats) * each.nnz > _MOST_EFFECTS:
        raise InputError(
            f"That asks for {settings:,} combinations of values, each over all absorbed levels, "
            f"and the limit is {_MOST_EFFECTS // each.nnz:,} for this fit. Ask for fewer."
        )
    return each[(np.arange(len(asked.labels)) % each.shape[0]).repeat(repeats)]


def from_the_average(fit: Fitted, asked: Scenarios, alpha: float) -> Answer:
    """Give predictions the intervals of their difference from the average prediction."""
    _check_not_absorbed(fit, asked.at)
    means, usual = _means(fit, asked), _means(fit, replace(asked, at={}))
    average = np.average(fit.fitted_values(), weights=fit.held_rows.counts)
    gaps = Means(means.rows - usual.rows, means.offsets - usual.offsets + average, means.undefined)
    return _answer(fit, {}, asked.labels, gaps, alpha)


def absorbed_columns(fit: Fitted) -> set[str]:
    recipes = (variable["recipe"] for factor in fit.absorbed for variable in factor.variables)
    return {step["name"] for each in recipes for step in columns_in(each)}


def _check_not_absorbed(fit: Fitted, names: Iterable[str]) -> None:
    if both := absorbed_columns(fit) & set(names):
        raise InputError(
            f"{quote(min(both))} is absorbed, so it cannot be set or compared here. Use by=, or "
            "write it as a term with factor()."
        )


def slopes(fit: Fitted, predictor: Predictor, asked: Scenarios, alpha: float) -> Answer:
    name = predictor.name
    if not predictor.is_number:
        raise InputError(f"{quote(name)} is a factor, so it has no slope. Use avg_comparisons.")
    means, term = _means(fit, asked, name), {"term": fit.shown(name)}
    if means.rows.any() or means.offsets.any() or not fit.averager.only_in_steps(name):
        return _answer(fit, term, asked.labels, means, alpha)
    flat = means._replace(rows=means.rows * np.nan)
    reason = (
        f"{quote(name)} enters the model only in steps, so it has no slope. Use avg_comparisons, "
        "with the values to compare in at."
    )
    return Answer(_answer(fit, term, asked.labels, flat, alpha).table, [reason])


def comparisons(
    fit: Fitted,
    predictor: Predictor,
    asked: Scenarios,
    pairwise: bool,
    adjust: str | None,
    alpha: float,
    comparison: str = "difference",
) -> Answer:
    name = predictor.name
    _check_not_absorbed(fit, [name])
    others = replace(asked, at={key: values for key, values in asked.at.items() if key != name})
    if levels := asked.at.get(name, predictor.levels):
        reference = predictor.reference if levels is predictor.levels else 0
        pairs, sides = _between(fit, name, levels, others, None if pairwise else reference)
        contrasts = [COMPARISONS[comparison].format(a=a, b=b) for a, b in pairs]
    elif pairwise:
        raise InputError(
            f"{quote(name)} is a number, so say which values to compare, as in "
            f"at={{{name!r}: [1, 2, 3]}}."
        )
    else:
        label = "+1" if comparison == "difference" else COMPARISONS[comparison]
        after = fit.averager.one_more(name).means(settings_of(others.at)[0], others.over)
        contrasts, sides = [label.format(a="+0", b="+1")], (_means(fit, others), after)
    labels = others.labels.loc[others.labels.index.repeat(len(contrasts))]
    leading: dict[str, Any] = {"term": fit.shown(name), "contrast": contrasts * len(others.labels)}
    if comparison == "difference":
        table, reasons = _answer(fit, leading, labels, _difference(*sides), alpha)
    else:
        effects = _effects(fit, others, len(contrasts))
        table, reasons = ratios(fit, leading, labels, sides, effects, comparison == "lift", alpha)
    if adjust is not None:
        _adjust(table, len(contrasts), adjust, comparison, fit.cov.df, alpha)
    return Answer(table, reasons)


def _means(fit: Fitted, asked: Scenarios, slope: str | None = None) -> Means:
    return fit.averager.means(settings_of(asked.at)[0], asked.over, slope)


def _between(
    fit: Fitted, name: str, levels: Values, others: Scenarios, reference: int | None
) -> tuple[list[tuple[Any, Any]], tuple[Means, Means]]:
    """Pair each level with the later ones, or the reference with the rest: labels, then means."""
    count = len(levels.labels)
    if count < 2:
        raise InputError(f"A comparison needs two or more values of {quote(name)}.")
    size = count * (count - 1) // 2 if reference is None else count - 1
    check_answers(size * len(others.labels))
    check_size(size * len(others.labels), len(fit.layout.columns), "Compare fewer levels.")
    if reference is None:
        pairs = list(combinations(range(count), 2))
    else:
        pairs = [(reference, level) for level in range(count) if level != reference]
    first, second = np.transpose(pairs)
    means = _means(fit, replace(others, at=others.at | {name: levels}))

    def side(places: np.ndarray) -> Means:
        def chosen(values: Array) -> Array:
            return values.reshape(-1, count, *values.shape[1:]).swapaxes(1, 2)[:, :, places]

        return Means(chosen(means.rows), chosen(means.offsets), means.undefined)

    return [(levels.labels[a], levels.labels[b]) for a, b in pairs], (side(first), side(second))


def _difference(before: Means, after: Means) -> Means:
    undefined = list(dict.fromkeys(before.undefined + after.undefined))
    return Means(after.rows - before.rows, after.offsets - before.offsets, undefined)


def _answer(
    fit: Fitted,
    leading: dict[str, Any],
    labels: pd.DataFrame,
    means: Means,
    alpha: float,
    levels: Any = None,
    uncertainty: Callable[[Fitted, Array, Any], tuple[Array, Array]] = linear.uncertainty,
) -> Answer:
    rows, estimates, defined, known = linear.evaluated(fit, means, levels)
    errors, df = np.where(known, uncertainty(fit, rows, levels), np.nan)
    numbers = tables.inferred(fit, estimates, errors, df, alpha)
    table, named = linear.labelled(leading, labels, numbers)
    withheld = known & np.isnan(errors) & (not fit.estimator.no_intervals)
    reasons = linear.reasons(fit, named, defined, known, withheld, means.undefined)
    return Answer(table, list(reasons))


def _adjust(
    table: pd.DataFrame, size: int, method: str, comparison: str, df: float, alpha: float
) -> None:
    """Each `size` rows in turn are a family."""
    each = table["df"] if "df" in table else np.full(len(table), df)
    families = np.reshape([table.statistic, table.std_error, each], (3, -1, size)).swapaxes(0, 1)
    p, half = np.hstack([multiplicity.adjusted(method, t, e, d, alpha) for t, e, d in families])
    table["p_value"], values = p, table.estimate.to_numpy()
    if comparison == "difference":
        table["conf_low"], table["conf_high"] = values - half, values + half
    else:
        table["conf_low"], table["conf_high"] = ends(values, half, comparison == "lift")


def nesting_notes(fit: Fitted, asked: Scenarios) -> list[str]:
    """Tell of a nesting that changes the grid, though the formula does not state it."""
    nests = fit.averager.nests if asked.over.groups is None else None
    return [
        f"{quote(inner)} is nested in {quote(outer)}, so the grid has only the pairs that exist. "
        f"The averages are of these levels of {quote(inner)}, and not of others like them."
        for inner, outer in (nests.unwritten if nests else ())
    ]
