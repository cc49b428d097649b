"""What a summary says of the threshold, and of whether robustness mattered."""

import math
from collections.abc import Mapping

from robustm._display import numbers
from robustm._display.numbers import number
from robustm._display.wording import methods
from robustm._display.wording.fit_summary import Described

RULES = {
    "stable": "tuned by R_hat",
    "argmin": "chosen by least R_hat",
    "fixed": "as given",
    "classical": "the classical choice",
}
_SET = {
    "stable": f"chosen from the data to minimise a smoothed form of {methods.R_HAT}",
    "argmin": f"chosen from the data to minimise {methods.R_HAT}",
    "fixed": "given by us",
    "classical": "the customary multiple of a robust scale",
}


def threshold(fit: Described, rules: Mapping[str, str]) -> str:
    value, scale = fit["threshold"], fit["scale"]
    how = f", {rules[fit['rule']]}" if fit["rule"] in rules else ""
    if math.isinf(value):
        return f"none (least squares; scale {number(scale)}){how}"
    if scale == 0:
        return "near 0, as the scale is 0"
    return f"{number(value)} = {value / scale:.3f} x scale {number(scale)}{how}"


def method(fit: Described, tuned: str = "", aim: str = "") -> str:
    """`tuned` says how the threshold was set, if that was by none of the usual rules."""
    chosen = " This loss was the best of several that we compared." * fit["best_of_several"]
    if fit["rule"] == "none" or fit["loss"] == "squared":
        return f"least squares, whose slopes describe the mean response.{chosen}"
    start = f"robust M-estimation with {methods.loss_name(fit['loss'])}"
    how, threshold = tuned or _SET[fit["rule"]], fit["threshold"]
    if math.isinf(threshold):
        return (
            f"{start}. Its threshold was {how}. It was infinite, so the fit is least "
            f"squares.{chosen}"
        )
    scale = (
        f", or {number(threshold / fit['scale'])} times the residuals' robust scale"
        if fit["scale"]
        else ""
    )
    return (
        f"{start}, whose slopes describe the {aim or fit['target'] + ' response'}. "
        f"Its threshold was {how}. It was {number(threshold)}{scale}, and "
        f"{numbers.percent(fit['downweighted'])} of the rows lay beyond it.{chosen}"
    )


def robustness_mattered(fit: Described) -> str:
    """Answer in a sentence. Under normal noise, "Yes" is rare: see tests/studies/flags.py."""
    found = fit["diagnostics"]
    ratio, flags = found["ratio_to_least_squares"], found["advice"]
    if count := fit.get("n_set_aside"):
        return f"Yes. Least squares would follow the {numbers.counted(count, 'row')} set aside."
    if math.isinf(fit["threshold"]) and fit["rule"] not in ("stable", "argmin"):
        return "This fit does not say: it is least squares, which is not robust."
    warnings = set(flags) - set(found["notes"])
    if not 0 < ratio < math.inf or {"not_converged", "exact_fit", "high_leverage"} & warnings:
        return "R_hat cannot say on this fit; the warnings give the reason."
    if "not_the_mean" in flags:
        return "It may have changed the question, as least squares describes the mean."
    if fit["rule"] in ("stable", "argmin") and not found["downweighted"]:
        return "No. No threshold did clearly better than least squares."
    return _gain(found)


def _gain(found: Described) -> str:
    # Judge by the adjusted value, as tuning flatters the raw one.
    ratio = found["ratio_to_least_squares"]
    adjusted = ratio * found["risk_adjusted"] / found["risk"]
    noise = max(found["risk_se"] / found["risk"], 0.05)
    size = f"R_hat is {number(ratio, 2)} times that of least squares"
    if abs(math.log(ratio)) < 0.05:
        return "Hardly. R_hat is about that of least squares."
    if ratio < 1 <= ratio * (found["risk_under_uneven"] or 0) / found["risk"]:
        return f"Not clearly. {size}, but the gain is gone once uneven noise is allowed for."
    if math.log(max(ratio, adjusted)) < -2 * noise:
        if ratio < 0.1:
            times = number(1 / ratio, 2)
            return f"Yes. Least squares has {times} times the R_hat."
        return f"Yes. {size}."
    if math.log(min(ratio, adjusted)) > 2 * noise:
        return f"It did harm. {size}."
    return f"Not clearly. {size}, which is within its uncertainty."
