"""For each flag, a few sentences: what was found, and what to do."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from robustm._display.numbers import counted, listed, number, percent, resolved


class Change(NamedTuple):
    """A coefficient with its standard error, and its value under another fit."""

    term: str
    value: float
    other: float
    error: float

    def shown(self, value: float) -> str:
        return resolved(value, self.error)


class Beside(NamedTuple):
    """A coefficient beside that of least squares."""

    change: Change
    half_width: float  # of the latter's 95% interval
    clear: bool  # whether they differ beyond chance


def not_converged() -> str:
    return (
        "The solver reached its iteration limit before the optimum, so do not report these "
        "numbers; raise maxiter or use larger thresholds."
    )


def exact_fit(on_plane: int, n: int, tuned: bool) -> str:
    if on_plane == n:
        return (
            "Every row lies exactly on the fit, so there is no noise to base intervals on; check "
            "whether the response is constant or computed from the predictors."
        )
    return (
        f"{on_plane:,} of {n:,} rows lie exactly on one plane, so there are no intervals or "
        "tests; check whether the response is computed from the predictors, and if it only has "
        f'few distinct values, use {"" if tuned else "rlm_adaptive or "}loss="squared".'
    )


def grid_on_ties() -> str:
    return (
        "Every threshold of the grid is too low to reach past the ties in the response, so the fit "
        "sits on them, and has no intervals or tests; leave the grid out, or raise it."
    )


def more_columns_than_rows(n: int, columns: int) -> str:
    return (
        f"With {columns:,} columns for {n:,} rows, the fit passes exactly through the rows, and "
        'has no intervals. Use fewer terms, or rlm_adaptive with penalty="ridge".'
    )


def dominant_weights() -> str:
    return (
        "A few rows hold over a third of the sampling weight, and the fit passes through them, so "
        'it has no intervals or tests; check the largest weights, or use loss="squared".'
    )


def collapsed_mad(n: int, p: int) -> str:
    return (
        f"With p = {p:,} of n = {n:,} rows fitted exactly, the MAD and the classical threshold "
        "have collapsed to 0, so there are no intervals or tests; use rlm_adaptive."
    )


def unstable_risk(trace: float, n: int, p: int, rule: str, handled: bool = False) -> str:
    if handled:
        return (
            f"Only {number(trace, 2)} degrees of freedom stand behind R_hat, so it is a rough "
            "guess; the intervals are widened for that."
        )
    remedy = "use fewer terms or more rows"
    if trace < (n - p) / 3 and rule != "stable":
        remedy = "use a larger threshold, or let rlm_adaptive's default rule choose it"
    if trace <= 0:
        return f"tr(V) is 0, so R_hat and the intervals are infinite; {remedy}."
    return (
        f"tr(V) is only {number(trace, 2)} for p = {p:,}, so R_hat and the width of the intervals "
        f"are rough guesses; {remedy}."
    )


def too_wide(n: int, p: int, widest: float) -> str:
    return (
        f"At p/n = {number(p / n, 2)}, above {widest:g}, a loss that is not convex may reject good "
        "rows, and its intervals are rough or withheld; use fewer terms, or rlm_adaptive."
    )


def grid_edge(lowest: bool) -> str:
    end, direction = ("smallest", "smaller") if lowest else ("largest", "larger")
    return (
        f"The {end} threshold of the grid was chosen, so a {direction} one may be better; pass a "
        "grid that reaches further."
    )


def small_group(names: list[str]) -> str:
    return (
        f"Too few rows, or none near the fit, stand behind {listed(names)}, so those estimates "
        "resist no outlier and their intervals may be too short; merge rare levels, or do not "
        "report them."
    )


def skewed_in_small_levels(terms: list[str]) -> str:
    return (
        f"The noise is skewed and the levels of {listed(terms)} have few rows, so these intervals "
        'may be too short; use cov_type="uneven", or transform the response.'
    )


def few_clusters(count: int) -> str:
    return (
        f"With only {counted(count, 'group')}, clustered intervals are rough; treat borderline "
        "results as unsettled."
    )


def few_periods(count: int) -> str:
    return (
        f"With only {count} periods, Driscoll-Kraay intervals are rough, and too short if shocks "
        "last for several periods; compare them with those clustered by unit."
    )


def withheld(what: str, clustered_by: str = "", independent: str = "uneven") -> str:
    chosen = (
        f" The errors were clustered by {clustered_by}; if you know that its rows are independent, "
        f'call with_cov("{independent}").'
    )
    return (
        f"Intervals and tests are withheld for {what}: that depends on the own effect of single "
        "groups or rows, which the data cannot tell from their noise."
    ) + chosen * bool(clustered_by)


INVALID = {
    "not_converged": "the solver did not converge",
    "exact_fit": "the rows that count lie exactly on the fit",
    "few_beyond": "too few rows lie beyond the quantile",
    "unstable_risk": "a loss that is not convex needs more rows for so many coefficients",
    "lagged_response": "the lagged response biases the estimates in a short panel",
}


def invalid(what: str, flag: str) -> str:
    return f"Intervals and tests are withheld for {what}, as {INVALID[flag]}."


def not_estimable(what: str) -> str:
    return (
        f"Intervals and tests are withheld for {what}: the data cannot separate that from other "
        "effects, so its value depends on which collinear column was dropped."
    )


def wild_response(rows: list[str], response: str, value: float) -> str:
    return (
        f"{_rows(rows)} {response} = {value:.12g}, far beyond all other values, and that decides "
        "the mean. If it is a mistake or a code for a missing value, correct it and fit again."
    )


def serial_correlation(names: Sequence[str], allowed_for: bool) -> str:
    found = f"In the order of {' and '.join(names) or 'the rows'}, neighbours have similar noise"
    remedy = ", which the intervals allow for."
    if not allowed_for:
        remedy = ', so these intervals may be far too short. Use cov_type="auto".'
    return f"{found}{remedy} If that order is a predictor's, look for a missing curve."


def clustered_by(names: Sequence[str]) -> str:
    return (
        f"Rows with the same {' or '.join(names)} depend on each other, which the intervals allow "
        f"for. If {' or '.join(names)} is a predictor that was left out, add it to the formula."
    )


def grouped_rows(found: Sequence[Any], beside: Sequence[str], too_few: bool) -> str:
    """`found` holds each labelling's name, column, levels and growth; the likeliest unit first."""
    (name, column, levels, growth), others = found[0], [each[0] for each in found[1:]]
    finding = (
        f"Rows with the same {name} ({counted(levels, 'level')}) depend on each other, "
        f"so some intervals may need to be {number(math.sqrt(growth), 2)} times as wide."
    )
    if too_few:
        return f"{finding} They are too few to cluster by, so the intervals hold only for these."
    if not column:
        return f"{finding} Pass as groups= a column that tells these levels apart."
    groups = json.dumps([beside[0], column] if beside else column, ensure_ascii=False)
    also = f" Rows are also grouped by {listed(others, 4)}." if others else ""
    return f'{finding} Pass groups={groups}, or call with_cov("cluster", groups={groups}).{also}'


def trending(response: str, drifts: bool, allowed_for: bool) -> str:
    found = "The noise may wander for as long as the series lasts"
    if drifts:
        found = f"{response} trends over time, so whatever else trends would seem related to it"
    if allowed_for:
        return (
            f"{found}. The intervals of slowly changing terms are widened for that; a fit of the "
            "differences from one time to the next may give shorter ones."
        )
    return (
        f'{found}, and these intervals may be far too short. Use cov_type="auto", or fit the '
        "differences from one time to the next."
    )


def unchecked(reasons: Mapping[str, str]) -> str:
    checks = "; ".join(f"{what}, as {why}" for what, why in reasons.items())
    return f"This summary could not check for {checks}. The estimates are not affected."


def confounded(sets: list[list[str]]) -> str:
    causes = [
        f"{listed(terms)} carry some of the same information"
        if len(terms) > 1
        else f"some columns of {terms[0]} carry the same information"
        for terms in sets[:3]
    ]
    text = "; ".join(causes) + f"; and likewise {len(sets) - 3} more sets of terms" * (
        len(sets) > 3
    )
    return (
        f"The data cannot separate some effects: {text}. Their coefficients depend on which "
        "aliased column was dropped, so they have no tests; leave out or merge terms."
    )


class Pulled(NamedTuple):
    rows: list[str]
    move: Change  # to the value without them
    tail: str = ""  # the skewed predictor whose long tail they are, if they are
    are_bad: bool = False  # whether a tuned fit would set them aside


def _rows(labels: list[str]) -> str:
    return f"Row {labels[0]} has" if len(labels) == 1 else f"Rows {listed(labels, 10)} have"


def high_leverage(pulled: Pulled, mm_is_offered: bool) -> str:
    move, remedy = pulled.move, "Check them for mistakes, and the formula for a missing curve"
    size = abs(move.other - move.value) / move.error if move.error else math.inf
    if pulled.tail:
        remedy = f"They are the long tail of {pulled.tail}, so try its logarithm, or a curve"
    elif pulled.are_bad:
        remedy += "; the default of rlm_adaptive sets such rows aside"
    elif mm_is_offered:
        remedy += '; rlm(method="MM") resists such rows'
    return (
        f"{_rows(pulled.rows)} extreme predictors. Without the far rows, {move.term} moves from "
        f"{move.shown(move.value)} to {move.shown(move.other)}, or {number(size, 2)} standard "
        f"errors. {remedy}."
    )


def set_aside(rows: list[str], move: Change) -> str:
    one = len(rows) == 1
    return (
        f"{_rows(rows)} extreme predictors that the other rows do not bear out, and "
        f"{'was' if one else 'were'} set aside. With {'it' if one else 'them'}, {move.term} would "
        f"be {move.shown(move.other)} and not {move.shown(move.value)}. Look for mistakes there; "
        'leverage_points="keep" fits all rows.'
    )


def not_the_mean(found: list[Beside]) -> str:
    def beside(x: Change, half: float) -> str:
        ends = f", with 95% interval {x.shown(x.other - half)} to {x.shown(x.other + half)}"
        mean = f"{x.shown(x.other)} for the mean" + ends * math.isfinite(half)
        return f"{x.term} ({x.shown(x.value)} here, {mean})"

    return (
        "These slopes describe the typical response. The effect on the mean "
        f"{'differs' if found[0].clear else 'may differ'} for "
        f"{listed([beside(x.change, x.half_width) for x in found], 2)}. For averages or totals, "
        'use target="mean".'
    )


def binary_response(outside: float) -> str:
    found = f", and {percent(outside)} of the fitted values lie outside that range" * (outside > 0)
    return (
        f"The response is 0 or 1{found}. The slopes are changes in a probability; to predict "
        "probabilities, use logistic regression, such as statsmodels' logit."
    )


def heteroskedastic(allowed_for: bool, in_predictions: bool, convex: bool, absorbed: bool) -> str:
    found = "The noise's spread varies with the predictors"
    helps = convex and not (absorbed and allowed_for)
    uneven, others = 'cov_type="uneven", ' * helps, "weights, or a transformed response"
    if in_predictions:
        return (
            f"{found}, which the intervals allow for; weights or a transformation may shorten them."
        )
    if allowed_for:
        return (
            f"{found}, which this covariance allows for but prediction intervals do not; for "
            f"those, use {uneven}{others}."
        )
    return (
        f'{found}, so these intervals may be too short; use {uneven}cov_type="sandwich", {others}.'
    )


def skewed_noise(right: bool, typical: bool, promise: float) -> str:
    skewed = f"The noise is skewed to the {'right' if right else 'left'}"
    tilt = f' loss="asymmetric_huber" may shorten the slopes\' intervals by {1 - promise**0.5:.0%}.'
    tilt *= promise < 1
    if typical:
        return f"{skewed}, so the intercept and predictions are centres, not means.{tilt}"
    return (
        f"{skewed}. This fit describes the mean response, whose intervals can be short where a "
        f"few rows hold much of a group's total.{tilt}"
    )


WHY_UNTILTED = {
    "no gain": "no tilt did clearly better",
    "ties": "equal values of the response would mislead the search for one",
    "slopes differ": "the tilted slopes differ from the untilted ones beyond chance",
    "uneven": "the noise's spread varies with the predictors",
}


def untilted(reason: str) -> str:
    return (
        f"A tilt looked more precise, but {WHY_UNTILTED[reason]}. The noise does not have one law "
        "in all rows, so tilted slopes would estimate another quantity. This is the fit of "
        'loss="huber".'
    )
