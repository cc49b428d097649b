"""The opening of a report, in plain words."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from robustm._display import numbers
from robustm._display.numbers import counted, listed, number
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.risk_summary import robustness_mattered

_MOST_EFFECTS = 6
_VOIDING = {
    "not_converged": "the solver did not converge",
    "exact_fit": "the rows that count lie exactly on the fit",
}
_DOUBTS = {
    "unstable_risk": "too few rows stand behind the estimate of the error",
    "small_group": "some estimates rest on few rows or groups",
    "confounded": "the data cannot separate some effects",
    "high_leverage": "rows with extreme predictors move the estimates",
    "not_the_mean": "they are for the typical response, and not for the mean",
    "heteroskedastic": "the noise's spread is uneven",
}


@dataclass(frozen=True)
class Answer:
    question: str
    lead: str
    items: Sequence[str] = ()
    note: str = ""


def effects(
    terms: Sequence[Described], response: str, alpha: float, flags: Collection[str], under: str = ""
) -> Answer:
    """Say which of `terms` differ from 0, the clearest first; `under` names the fit."""
    question = f"Which effects are clear{f' with {under}' if under else ''}?"
    terms = [row for row in terms if not math.isnan(row["estimate"])]
    if reason := _void(terms, flags):
        return Answer(question, f"None can be judged, because {reason}.")
    level = numbers.level(alpha)
    clear = [row for row in terms if row["conf_low"] > 0 or row["conf_high"] < 0]
    unclear = [row["term"] for row in terms if row["conf_low"] <= 0 <= row["conf_high"]]
    clear.sort(key=lambda row: -abs(row["statistic"]))
    verb = "differs" if len(clear) == 1 else "differ"
    lead = f"At {level}, {len(clear):,} of {counted(len(terms), 'coefficient')} {verb} from 0."
    notes = []
    if len(clear) > _MOST_EFFECTS:
        lead += f" The {_MOST_EFFECTS} clearest:"
    if clear:
        notes.append(
            f"A coefficient is the change in {response} that goes with one more unit of its "
            "column, the others held fixed."
        )
    if unclear:
        notes.append(f"For {listed(unclear, 5)} the effect is unclear, which is not the same as 0.")
    if clear and (by_chance := alpha * len(terms)) >= 1:
        notes.append(f"If no effect were real, about {by_chance:.0f} would look clear by chance.")
    items = [_effect(row, level) for row in clear[:_MOST_EFFECTS]]
    return Answer(question, lead, items, " ".join(notes))


def _effect(row: Described, level: str) -> str:
    estimate, low, high = (
        numbers.resolved(row[name], row["std_error"])
        for name in ("estimate", "conf_low", "conf_high")
    )
    sign = "+" if row["estimate"] > 0 else ""
    return f"{row['term']}: {sign}{estimate} ({level} interval {low} to {high})"


def location(row: Described, response: str, alpha: float, flags: Collection[str]) -> Answer:
    """Stand in for `effects` where the model is an intercept alone."""
    question = f"Where is the centre of {response}?"
    if reason := _void([row], flags):
        return Answer(question, f"At {number(row['estimate'])}, with no interval, as {reason}.")
    return Answer(question, _effect(row, numbers.level(alpha)) + ".")


def _void(terms: Sequence[Described], flags: Collection[str]) -> str:
    """Return the reason why the intervals say nothing, if there is one."""
    reasons = [reason for flag, reason in _VOIDING.items() if flag in flags]
    if not any(math.isfinite(row["std_error"]) for row in terms):
        reasons.append("the standard errors are not finite")
    return reasons[0] if reasons else ""


def robustness(
    fit: Described, terms: Sequence[Described], least_squares: Mapping[str, float]
) -> Answer:
    """Compare with least squares, whose coefficients are given if the path reached it."""
    share = fit["diagnostics"]["downweighted"]
    notes = [f"{numbers.percent(share)} of the rows lie beyond the threshold and count for less."]
    if fit["convex"] and not _VOIDING.keys() & fit["diagnostics"]["advice"].keys():
        notes.append(_shift(terms, least_squares))
    note = " ".join(notes).strip() if share else ""
    return Answer("Did robustness matter?", robustness_mattered(fit), note=note)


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
        return "No effect is as much as a standard error from its least-squares value."
    row = terms[position]
    before, after = (
        numbers.resolved(value, row["std_error"])
        for value in (least_squares[row["term"]], row["estimate"])
    )
    return (
        f"{row['term']} moves most: from {before} under least squares to {after}, "
        f"or {number(move, 2)} standard errors."
    )


def trust(facts: Described, terms: Sequence[Described], warnings: Collection[str]) -> Answer:
    question, kind = "Can the intervals be trusted?", facts["cov_type"]
    if reason := _void(terms, warnings):
        return Answer(question, f"No, because {reason}.")
    doubts = [text for flag, text in _DOUBTS.items() if flag in warnings]
    if not facts.get("convex", True):
        doubts.append("the loss is not convex, which is outside the theory of R_hat")
    if facts["rule"] == "argmin" and kind in ("rhat", "uneven") and facts["df_resid"] < 2000:
        doubts.append('rule="argmin" makes them too short at this size')
    if kind in ("H1", "H2", "H3") and facts["rank"] > 0.1 * facts["nobs"]:
        doubts.append(f"Huber's {kind} formula assumes far more rows than coefficients")
    units = "groups" if kind == "cluster" else "rows"
    note = f"They assume independent {units} and the right formula, which is not checked."
    if doubts:
        return Answer(question, f"Only with care: {'; '.join(doubts)}.", note=note)
    lead = "No check speaks against them" + (", but read the warnings." if warnings else ".")
    return Answer(question, lead, note=note)
