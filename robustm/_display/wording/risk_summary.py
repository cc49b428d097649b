"""What a summary says of the estimated error, and of the flags."""

import math
from collections.abc import Collection

from robustm._display import numbers
from robustm._display.blocks import Facts
from robustm._display.numbers import number
from robustm._display.wording.fit_summary import Described

RISK_IS = "the fit's mean squared error"
# As notes, these only repeat the summary's lines on the standard errors and the slopes.
ALLOWED_FOR = ("grouped_rows", "serial_correlation", "trending", "heteroskedastic")


def risk_block(found: Described, verdict: str = "", risk_is: str = RISK_IS) -> Facts:
    items = [
        ("R_hat", f"{_risk(found)}: {risk_is}"),
        (
            "Rows down-weighted",
            f"{numbers.percent(found['downweighted'])} lie beyond the threshold",
        ),
    ]
    items += _from_a_sample(found)
    return Facts("Estimated error", items + [("Did robustness matter?", verdict)] * bool(verdict))


def _risk(found: Described) -> str:
    error = f" (s.e. {number(found['risk_se'], 2)})" * math.isfinite(found["risk_se"])
    return number(found["risk"]) + error


def detailed_risk_block(found: Described) -> Facts:
    trace = found["trace_v"]
    items = [
        ("R_hat", _risk(found)),
        ("Root of R_hat", f"{number(math.sqrt(found['risk']))}: the same in the response's units"),
    ]
    if not math.isclose(found["risk_adjusted"], found["risk"]):
        adjusted = f"{number(found['risk_adjusted'])}: allows for luck in choosing the threshold"
        items.append(("R_hat for the intervals", adjusted))
    if found["risk_under_uneven"] is not None:
        uneven = f"{number(found['risk_under_uneven'])}: R_hat itself assumes an even spread"
        items.append(("Error under uneven noise", uneven))
    degrees = numbers.degrees(trace) if trace >= 1 else number(trace, 2)
    items.append(("tr(V)", f"{degrees}: the degrees of freedom behind R_hat"))
    beyond = f"{numbers.percent(found['downweighted'])} lie beyond the threshold"
    items.append(("Rows down-weighted", beyond))
    # R_hat measures how far a fit is from its own aim, so it cannot rank fits whose aims differ.
    flags, ratios = found["advice"], (found["ratio_to_least_squares"], found["ratio_to_classical"])
    unchecked = (
        "high_leverage" in warnings_and_notes(found)[0]
        or "unchecked" in flags
        or not found["downweighted"]
    )
    apart = "not_the_mean" in flags or ("skewed_noise" in flags and unchecked)
    if not (apart or all(map(math.isnan, ratios))):
        classical = _times(found["ratio_to_classical"], "the R_hat of the classical Huber fit")
        items.append(("Beside least squares", _times(found["ratio_to_least_squares"], "its R_hat")))
        items.append(("Beside the classical fit", classical))
    if found["threshold_range"]:
        items.append(("Thresholds about as good", _threshold_range(*found["threshold_range"])))
    return Facts("Estimated error", items + _from_a_sample(found))


def _from_a_sample(found: Described) -> list[tuple[str, str]]:
    if not found["sample_rows"]:
        return []
    rough = "standard error, ratio to classical and checks of the rows"
    return [("From a sample", f"{rough} ({found['sample_rows']:,} rows)")]


def _times(ratio: float, what: str) -> str:
    return "NA" if math.isnan(ratio) else f"{number(ratio, 3)} times {what}"


def _threshold_range(low: float, high: float) -> str:
    ends = ["least squares" if math.isinf(end) else number(end, 3) for end in (low, high)]
    return f"only {ends[0]}" if low == high else " to ".join(ends)


def warnings_and_notes(found: Described) -> tuple[dict[str, str], dict[str, str]]:
    advice, notes = found["advice"], found["notes"]
    return {k: v for k, v in advice.items() if k not in notes}, {k: advice[k] for k in notes}


def flag_blocks(
    found: Described, suffix: str = "", said: Collection[str] = (*ALLOWED_FOR, "not_the_mean")
) -> list[Facts]:
    warnings, notes = warnings_and_notes(found)
    both = {"Warnings": warnings, "Notes": {k: x for k, x in notes.items() if k not in said}}
    return [Facts(title + suffix, list(each.items())) for title, each in both.items() if each]
