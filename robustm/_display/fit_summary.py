"""What the summary of a fit says."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robustm._display import numbers
from robustm._display.blocks import Block, Code, Facts, Table
from robustm._display.numbers import number

Described = Mapping[str, Any]

_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_RULES = {
    "stable": "chosen by steadied R_hat",
    "argmin": "chosen by least R_hat",
    "fixed": "as given",
    "classical": "the classical choice",
    "MM": "from the S-estimate",
}
_COVARIANCES = {
    "rhat": "from R_hat",
    "uneven": "from R_hat, carried over to uneven noise",
    "weighted": "from R_hat and the weighted X'X",
    "sandwich": "sandwich, corrected for leverage",
    "cluster": "clustered, with the jackknife correction",
}
_WHY = {
    "even": "the noise looks evenly spread",
    "suspect": "the noise's spread may vary with the predictors",
    "uneven": "the noise's spread clearly varies with the predictors",
    "skewed": "the noise seems skewed, and some levels have few rows",
}


def summary_blocks(fit: Described) -> list[Block]:
    return [
        Code("Call", fit["call"]),
        coefficients_block(fit),
        Facts("Fit", list(fit_facts(fit))),
        *diagnostics_blocks(fit["diagnostics"]),
    ]


def coefficients_block(fit: Described) -> Table:
    rows, notes = fit["coefficients"], []
    if fit["aliased"]:
        notes.append(
            f"NA: not estimable, as empty or collinear with earlier columns (aliased): "
            f"{numbers.listed(fit['aliased'], 5)}."
        )
    if fit["rule"] == "argmin" and fit["cov_type"] in ("rhat", "uneven"):
        notes.append('Unless n - p is in the thousands, rule="argmin" makes intervals too short.')
    values = [[row[name] for name in _COLUMNS] for row in rows]
    return coefficient_table([row["term"] for row in rows], values, fit["alpha"], notes=notes)


def coefficient_table(
    names: Iterable[str],
    values: Iterable[Sequence[float]],
    alpha: float,
    title: str = "Coefficients",
    notes: Sequence[str] = (),
) -> Table:
    """Lay out rows of estimate, standard error, t, p, and the interval's ends."""
    ends = [f"{100 * share:.10g} %" for share in (alpha / 2, 1 - alpha / 2)]
    rows = [
        [
            name,
            numbers.resolved(estimate, error),
            number(error),
            numbers.statistic(t),
            numbers.p_value(p),
            numbers.resolved(low, error),
            numbers.resolved(high, error),
        ]
        for name, (estimate, error, t, p, low, high) in zip(names, values, strict=True)
    ]
    return Table(title, ["", "Estimate", "Std. Error", "t value", "Pr(>|t|)", *ends], rows, notes)


def fit_facts(fit: Described) -> Iterable[tuple[str, str]]:
    yield "Loss", fit["loss"] + " (MM-estimate)" * (fit["rule"] == "MM")
    if not fit["convex"]:
        yield "Theory", "covers convex losses only; R_hat is a rough guide here"
    yield "Threshold", _threshold(fit)
    yield "Size", size(fit)
    yield "Rows dropped", dropped(fit)
    yield from ties(fit)
    yield from errors(fit)
    test = fit["overall_test"]
    if test["df_num"]:
        yield "Robust R-squared", number(fit["r_squared"], 3)
        values = (test[name] for name in ("statistic", "pvalue", "df_num", "df_denom"))
        untestable = math.isnan(test["statistic"])
        yield "Overall test", "not available" if untestable else numbers.f_test(*values)


def errors(fit: Described) -> Iterable[tuple[str, str]]:
    kind = _COVARIANCES.get(fit["cov_type"], f"Huber's {fit['cov_type']}")
    yield "Standard errors", f"{kind}; t on {numbers.degrees(fit['df_inference'])} df"
    if why := _WHY.get(fit["cov_reason"]):
        yield "Chosen because", why


def ties(fit: Described) -> Iterable[tuple[str, str]]:
    if (found := fit["ties"]) and found["share"] >= 0.05:
        steps = f", and its usual step is {found['step']:.3g}" if found["step"] else ""
        share = f"{numbers.percent(found['share'])} of the rows share one value of the response"
        tuned = "; tuning allows for this" if fit["rule"] in ("stable", "argmin") else ""
        yield "Ties", share + steps + tuned


def size(fit: Described) -> str:
    return f"n = {fit['nobs']:,}, p = {fit['rank']:,}, p/n = {number(fit['rank'] / fit['nobs'], 2)}"


def dropped(fit: Described) -> str:
    causes = {
        "with missing values": fit["n_missing"],
        "outside the subset": fit["n_outside_subset"],
        "with zero weight": fit["n_zero_weight"],
    }
    return ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count) or "none"


def _threshold(fit: Described) -> str:
    threshold, scale = fit["threshold"], fit["scale"]
    how = f", {_RULES[fit['rule']]}" if fit["rule"] in _RULES else ""
    if math.isinf(threshold):
        return f"none (least squares; scale {number(scale)}){how}"
    if scale == 0:
        return "near 0, as the scale is 0"
    return f"{number(threshold)} = {threshold / scale:.3f} x scale {number(scale)}{how}"


def diagnostics_blocks(found: Described) -> list[Block]:
    risk = number(found["risk"])
    if math.isfinite(found["risk_se"]):
        risk += f" (standard error {number(found['risk_se'], 2)})"
    items = [("R_hat", risk), ("Root of R_hat", number(math.sqrt(found["risk"])))]
    if found["risk_adjusted"] != found["risk"]:
        items.append(("Adjusted for tuning", number(found["risk_adjusted"])))
    if found["risk_under_uneven"] is not None:
        items.append(("Error under uneven noise", number(found["risk_under_uneven"])))
    trace = found["trace_v"]
    items += [
        ("tr(V)", numbers.degrees(trace) if trace >= 1 else number(trace, 2)),
        ("Rows down-weighted", numbers.percent(found["downweighted"])),
        ("R_hat / least squares", number(found["ratio_to_least_squares"], 3)),
        ("R_hat / classical 1.345", number(found["ratio_to_classical"], 3)),
    ]
    if found["threshold_range"]:
        items.append(("Thresholds about as good", threshold_range(*found["threshold_range"])))
    if found["sample_rows"]:
        rough = "standard error, ratio to classical and checks of the residuals"
        items.append(("From a sample", f"{rough} ({found['sample_rows']:,} rows)"))
    if not found["advice"]:
        return [Facts("Risk diagnostics", [*items, ("Flags", "none")])]
    return [Facts("Risk diagnostics", items), Facts("Flags", list(found["advice"].items()))]


def threshold_range(low: float, high: float) -> str:
    ends = ["least squares" if math.isinf(end) else number(end, 3) for end in (low, high)]
    return f"only {ends[0]}" if low == high else " to ".join(ends)
