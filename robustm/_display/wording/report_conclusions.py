"""The opening of a report, in plain words."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from robustm._display import numbers
from robustm._display.numbers import listed, number
from robustm._display.wording.advice import INVALID
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.risk_summary import robustness_mattered

_VOIDING = {flag: INVALID[flag] for flag in ("not_converged", "exact_fit")}
_DOUBTS = {
    "unstable_risk": "too few rows stand behind the estimate of the error",
    "threshold_units": "the threshold is far from the size of the noise",
    "few_beyond": "too few rows lie beyond the quantile",
    "small_group": "some estimates rest on few rows or groups",
    "one_cluster": "some effects rest on single groups, and have no interval",
    "grouped_rows": "rows depend on each other within groups",
    "trending": "series that trend or wander seem related even when they are not",
    "serial_correlation": "neighbouring rows are not independent",
    "confounded": "the data cannot separate some effects",
    "lagged_response": "the lagged response biases the estimates in a short panel",
    "lag_across_units": "a shift may carry values from one unit into the next",
    "uneven_steps": "the period of the lags may not be the one meant",
    "missing_level": "rows without a level were dropped, and may be the controls",
    "not_instruments": "the formula seems to ask for instruments, which were not used",
    "wild_response": "one wild value of the response decides the mean",
    "high_leverage": "rows with extreme predictors move the estimates",
    "not_the_mean": "they are for the typical response, and may not hold for the mean",
    "heteroskedastic": "the noise's spread is uneven",
}


@dataclass(frozen=True)
class Item:
    text: str
    details: Sequence[str] = ()
    remark: str = ""


@dataclass(frozen=True)
class Answer:
    question: str
    lead: str
    items: Sequence[Item] = ()
    notes: Sequence[str] = ()


def interval(row: Described, level: str) -> str:
    estimate, low, high = (
        numbers.resolved(row[name], row["std_error"])
        for name in ("estimate", "conf_low", "conf_high")
    )
    sign = "+" if row["estimate"] > 0 else ""
    return f"{sign}{estimate} ({level} interval {low} to {high})"


def location(row: Described, response: str, alpha: float, flags: Collection[str]) -> Answer:
    """Stand in for the effects where the model is an intercept alone."""
    question = f"Where is the centre of {response}?"
    if reason := why_void([row], flags):
        return Answer(question, f"At {number(row['estimate'])}, with no interval, as {reason}.")
    return Answer(question, f"{row['term']}: {interval(row, numbers.level(alpha))}.")


def why_void(terms: Sequence[Described], flags: Collection[str]) -> str:
    """Return the reason why the intervals say nothing, if there is one."""
    reasons = [reason for flag, reason in _VOIDING.items() if flag in flags]
    if not any(math.isfinite(row["conf_low"]) for row in terms):
        reasons += [reason for flag, reason in INVALID.items() if flag in flags]
        reasons += [_DOUBTS["confounded"]] * ("confounded" in flags)
        reasons.append("the standard errors are not finite")
    return reasons[0] if reasons else ""


def robustness(
    fit: Described,
    terms: Sequence[Described],
    least_squares: Mapping[str, float],
    aside: Sequence[str] = (),
) -> Answer:
    """Compare with least squares, whose coefficients are given if the path reached it.

    `aside` names the factors whose coefficients are not among `terms`.
    """
    share = fit["diagnostics"]["downweighted"]
    notes = [f"{numbers.percent(share)} of the rows lie beyond the threshold and count for less."]
    if fit["convex"] and not _VOIDING.keys() & fit["diagnostics"]["advice"].keys():
        notes.append(shift := _shift(terms, least_squares))
        if shift and aside:
            notes.append(f"This leaves aside the levels of {listed(list(aside))}.")
    notes = [" ".join(notes).strip()] if share else []
    return Answer("Did robustness matter?", robustness_mattered(fit), notes=notes)


def _shift(terms: Sequence[Described], least_squares: Mapping[str, float]) -> str:
    moves = [
        (abs(row["estimate"] - least_squares[row["term"]]) / row["std_error"], position)
        for position, row in enumerate(terms)
        if row["term"] in least_squares and 0 < row["std_error"] < math.inf
    ]
    if not moves:
        return ""
    move, position = max(moves)
    if move < 1:
        return "No coefficient is as much as a standard error from its least-squares value."
    row = terms[position]
    before, after = (
        numbers.resolved(value, row["std_error"])
        for value in (least_squares[row["term"]], row["estimate"])
    )
    return (
        f"The coefficient of {row['term']} moves most: from {before} under least squares "
        f"to {after}, or {number(move, 2)} standard errors."
    )


def trust(
    facts: Described, terms: Sequence[Described], warnings: Collection[str], notes: Collection[str]
) -> Answer:
    question, kind = "Can the intervals be trusted?", facts["cov_type"]
    if reason := why_void(terms, warnings):
        return Answer(question, f"No, because {reason}.")
    doubts = [text for flag, text in _DOUBTS.items() if flag in warnings]
    if "unchecked" in notes:
        doubts.append("some checks could not be done")
    if few := facts["too_few_to_cluster"]:
        doubts.append(f"they take the rows within each level of {listed(few)} for independent")
    if not facts.get("convex", True):
        doubts.append("the loss is not convex, which is outside the theory of R_hat")
    if facts.get("tilt"):
        doubts.append(
            "tilted slopes need noise with one law in all rows, and a slight departure from that "
            "can pass the checks"
        )
    if facts["rule"] == "argmin" and kind in ("rhat", "uneven") and facts["df_resid"] < 2000:
        doubts.append('rule="argmin" makes them too short at this size')
    if kind in ("H1", "H2", "H3") and facts["rank"] > 0.1 * facts["nobs"]:
        doubts.append(f"Huber's {kind} formula assumes far more rows than coefficients")
    units = {"cluster": "groups", "HAC": "stretches of time"}.get(kind, "rows")
    note = f"They assume independent {units} and the right formula, which cannot be fully checked."
    if doubts:
        return Answer(question, f"Only with care: {'; '.join(doubts)}.", notes=[note])
    lead = "No check speaks against them" + (", but read the warnings." if warnings else ".")
    return Answer(question, lead, notes=[note])
