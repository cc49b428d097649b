"""What a summary says of the estimated error, and of the flags."""

import math

from robustm._display import numbers
from robustm._display.blocks import Facts
from robustm._display.numbers import number
from robustm._display.wording.fit_summary import Described

RISK_IS = "the mean squared error of predictions, apart from the noise itself"


def risk_block(found: Described, verdict: str = "", risk_is: str = RISK_IS) -> Facts:
    risk, trace = number(found["risk"]), found["trace_v"]
    if math.isfinite(found["risk_se"]):
        risk += f" (standard error {number(found['risk_se'], 2)})"
    items = [
        ("R_hat", f"{risk}: {risk_is}"),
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
    unchecked = "high_leverage" in flags or "unchecked" in flags or not found["downweighted"]
    apart = "not_the_mean" in flags or ("skewed_noise" in flags and unchecked)
    if not (apart or all(map(math.isnan, ratios))):
        classical = _times(found["ratio_to_classical"], "the R_hat of the classical Huber fit")
        items.append(("Beside least squares", _times(found["ratio_to_least_squares"], "its R_hat")))
        items.append(("Beside the classical fit", classical))
    if found["threshold_range"]:
        items.append(("Thresholds about as good", _threshold_range(*found["threshold_range"])))
    if found["sample_rows"]:
        rough = "standard error, ratio to classical and checks of the rows"
        items.append(("From a sample", f"{rough} ({found['sample_rows']:,} rows)"))
    if verdict:
        items.append(("Did robustness matter?", verdict))
    return Facts("Estimated error", items)


def _times(ratio: float, what: str) -> str:
    return "NA" if math.isnan(ratio) else f"{number(ratio, 3)} times {what}"


def _threshold_range(low: float, high: float) -> str:
    ends = ["least squares" if math.isinf(end) else number(end, 3) for end in (low, high)]
    return f"only {ends[0]}" if low == high else " to ".join(ends)


def warnings_and_notes(found: Described) -> tuple[dict[str, str], dict[str, str]]:
    advice, notes = found["advice"], found["notes"]
    return {k: v for k, v in advice.items() if k not in notes}, {k: advice[k] for k in notes}


def flag_blocks(found: Described, suffix: str = "") -> list[Facts]:
    titles = (f"Warnings{suffix}", f"Notes{suffix}")
    both = zip(titles, warnings_and_notes(found), strict=True)
    return [Facts(title, list(sentences.items())) for title, sentences in both if sentences]
