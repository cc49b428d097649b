"""What the summary of a fit says."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robustm._display import numbers
from robustm._display.blocks import Table
from robustm._display.numbers import number

Described = Mapping[str, Any]

NUMBERS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_COVARIANCES = {
    "rhat": "from R_hat",
    "uneven": "heteroskedasticity-robust, scaled by R_hat",
    "weighted": "from R_hat and the weighted X'X",
    "power": "those of a spread that is a power of the fitted value",
    "sandwich": "heteroskedasticity-robust (sandwich, corrected for leverage)",
    "HAC": "robust to serial correlation (HAC)",
}
_WHY = {
    "even": "the noise looks evenly spread",
    "suspect": "the noise's spread may vary with the predictors",
    "uneven": "the noise's spread clearly varies with the predictors",
    "mean": "a few large rows may decide a mean",
    "skewed": "the noise seems skewed, and some levels have few rows",
}


def withheld_as(what: str, reason: str) -> str:
    return f"Intervals and tests are withheld for {what}, as {reason}."


def not_estimable(what: str) -> str:
    return (
        f"Intervals and tests are withheld for {what}: the data cannot separate that from other "
        "effects, so its value depends on which collinear column was dropped."
    )


def coefficients_block(fit: Described) -> Table:
    rows, notes = fit["coefficients"], []
    if fit["explained"]:
        names = numbers.listed(fit["explained"], 5)
        notes.append(f"NA: not estimable, as the absorbed effects explain {names}.")
    if aliased := [name for name in fit["aliased"] if name not in fit["explained"]]:
        notes.append(
            f"NA: not estimable, as empty or collinear with earlier columns (aliased): "
            f"{numbers.listed(aliased, 5)}."
        )
    if fit["invalid"]:
        notes.append(withheld_as("this fit", fit["why_invalid"]))
    elif fit["confounded"]:
        notes.append(not_estimable(numbers.listed(fit["confounded"], 5)))
    if fit["withheld"] and not fit["invalid"]:
        notes.append(
            "A standard error of NA is withheld: that effect rests on single groups or rows."
        )
    return coefficient_table([row["term"] for row in rows], rows, fit["alpha"], notes=notes)


def average_effect(fit: Described) -> list[Table]:
    if not (row := fit.get("att")):
        return []
    return [coefficient_table([row["term"]], [row], fit["alpha"], "Average effect on the treated")]


def t_cells(row: Described) -> list[str]:
    estimate, error = numbers.resolved(row["estimate"], row["std_error"]), number(row["std_error"])
    return [estimate, error, numbers.statistic(row["statistic"]), numbers.p_value(row["p_value"])]


def coefficient_table(
    names: Iterable[str],
    values: Iterable[Mapping[str, float]],
    alpha: float,
    title: str = "Coefficients",
    notes: Sequence[str] = (),
) -> Table:
    """Lay out rows that hold the `NUMBERS` of `tidy`, and perhaps its ``df``."""
    values = list(values)
    own_df = ["df"] if values and "df" in values[0] else []
    ends = [f"{100 * share:.10g} %" for share in (alpha / 2, 1 - alpha / 2)]
    rows = [
        [
            name,
            *t_cells(row),
            numbers.resolved(row["conf_low"], row["std_error"]),
            numbers.resolved(row["conf_high"], row["std_error"]),
            *(numbers.degrees(row[name]) for name in own_df),
        ]
        for name, row in zip(names, values, strict=True)
    ]
    header = ["", "Estimate", "Std. Error", "t value", "Pr(>|t|)", *ends, *own_df]
    return Table(title, header, rows, notes)


def rows_facts(fit: Described) -> Iterable[tuple[str, str]]:
    yield "Size", size(fit)
    if fit["absorbed"]:
        yield "Absorbed", ", ".join(map(absorbed_factor, fit["absorbed"]))
    if fit["approximate"]:
        yield "Leverages", "approximated, as so many levels cross each other or the groups"
    if fit["row_weights"] == "frequency":
        yield "Weights", f"frequencies; {fit['distinct_rows']:,} rows stand for these n"
    elif fit["row_weights"]:
        yield "Weights", "sampling weights; the fit is that of the population"
    if (panel := fit["panel"]) and panel["step"]:
        within = f", within each {panel['unit']}" if panel["unit"] else ""
        yield "Lags", f"by {panel['time'] or 'time'} in steps of {panel['step']}{within}"
    yield from left_out(fit)
    yield from ties(fit)


def absorbed_factor(factor: Described) -> str:
    single = f", {factor['singletons']:,} with a single row" * bool(factor["singletons"])
    return f"{factor['name']} ({numbers.counted(factor['levels'], 'level')}{single})"


def left_out(fit: Described) -> Iterable[tuple[str, str]]:
    if dropped(fit) != "none":
        yield "Rows dropped", dropped(fit)
    if count := fit.get("n_set_aside"):
        yield "Set aside", f"{numbers.counted(count, 'row')} with far predictors; see high_leverage"


def overall_test(fit: Described) -> Iterable[tuple[str, str]]:
    test = fit["overall_test"]
    if test["df_num"]:
        values = (test[name] for name in ("statistic", "pvalue", "df_num", "df_denom"))
        why = fit["untestable"]
        yield "Overall test", f"not available, as {why}" if why else numbers.f_test(*values)


def slopes_describe(fit: Described, found: Described) -> tuple[str, str]:
    """`found` holds the flags."""
    text = "the mean response" if fit["target"] == "mean" else "the typical response"
    if tilt := fit.get("tilt"):
        text = f"the {(1 + tilt) / 2:.2f} quantile of the response"
    if "not_the_mean" in found["notes"]:
        text += f". {found['advice']['not_the_mean'].partition('. ')[2]}"
    elif "not_the_mean" in found["advice"]:
        text += ", and not the mean; see the warning"
    elif fit["target"] != "mean" and math.isinf(fit["threshold"]):
        text += "; as least squares was chosen, they describe the mean too"
    return "Slopes describe", text


def covariance(fit: Described) -> str:
    """Say what the standard errors are, and why."""
    found, why = fit["dependence"], _why(fit)
    parts = [_covariance_name(fit) + f", as {why}" * bool(why)]
    if fit["widened"]:
        parts.append("widened for noise that may wander" + " or trend" * bool(found["may_drift"]))
    if fit["strata"] and (lone := fit["strata"]["lone"]):
        parts.append(
            f"in {lone:,} of the strata a single unit was sampled, whose distance from the whole "
            "fit counts as its error, which is conservative"
        )
    assumed = [_assumed_on_dask(fit)] if fit.get("sample_rows") else []
    if found["untried"]:
        assumed.append(f"{found['untried']:,} unused columns do not group the rows (not searched)")
    if few := fit["too_few_to_cluster"]:
        assumed.append(
            f"rows are independent within the levels of {numbers.listed(few)}, which are too few "
            "to cluster by"
        )
    return "; ".join(parts + [f"they assume that {x}" for x in assumed if x])


def _covariance_name(fit: Described) -> str:
    kind, groups = fit["cov_type"], " by ".join(f"{count:,}" for count in fit["clusters"])
    if strata := fit["strata"]:
        count = f"{strata['count']:,} {'stratum' if strata['count'] == 1 else 'strata'}"
        finite = ", for a finite population" * strata["fpc"]
        return f"those of the stratified jackknife ({groups} sampled units in {count}){finite}"
    if kind == "cluster":
        by = f" by {' and '.join(names)}" if (names := fit["dependence"]["names"]) else ""
        return f"clustered{by} (jackknife of {groups} groups)"
    if fit["periods"]:
        return f"Driscoll-Kraay, for dependence within and between the {fit['periods']:,} periods"
    if kind == "rhat" and fit["rule"] == "none":
        return "the classical ones of least squares"
    return _COVARIANCES.get(kind, f"those of Huber's formula {kind}")


def errors(fit: Described, covariance: str) -> tuple[str, str]:
    """Where each coefficient has its own degrees of freedom, the table shows them."""
    df = f"; t on {numbers.degrees(fit['df_inference'])} df" * (not fit["own_df"])
    return "Standard errors", covariance + df


def _why(fit: Described) -> str:
    found, by = fit["dependence"], fit["clustered_by"]
    if found["why"] == "model":
        return "the model has random effects"
    if found["why"] == "panel":
        return "that is the panel's unit"
    if by:
        return "rows in the same group seem to depend on each other"
    if found["why"]:
        order = " and ".join(found["names"]) or "the rows"
        return f"the table is a series in the order of {order}"
    if fit["cov_type"] == "power" and fit["cov_reason"]:
        return "the spread seems to follow the amount, and few rows show it"
    if found["searched"] and fit["cov_type"] == "sandwich" and not fit["cov_reason"]:
        return "no groups and no series were found"
    return _WHY.get(fit["cov_reason"], "")


def _assumed_on_dask(fit: Described) -> str:
    found, rows = fit["dependence"], f"{fit['sample_rows']:,} rows"
    if found["kind"] == "HAC" and fit["sample_rows"] < fit["nobs"]:
        return f"the estimates are no more precise than those from a sample of {rows}"
    if found["searched"]:
        return (
            f"rows are otherwise independent; on this Dask frame, {rows} were searched for a "
            "series and for one grouping, in unused columns that are not floats"
        )
    return "" if found["kind"] else "rows are independent; they were not searched for groups"


def ties(fit: Described) -> Iterable[tuple[str, str]]:
    if (found := fit["ties"]) and found["share"] >= 0.05:
        steps = f", and its usual step is {found['step']:.3g}" if found["step"] else ""
        share = f"{numbers.percent(found['share'])} of the rows share one value of the response"
        tuned = fit["rule"] in ("stable", "argmin") and found["avoided"]
        yield "Ties", share + steps + ("; tuning allows for this" if tuned else "")


def size(fit: Described) -> str:
    return f"n = {fit['nobs']:,}, p = {fit['rank']:,}, p/n = {number(fit['rank'] / fit['nobs'], 2)}"


def dropped(fit: Described) -> str:
    causes = {
        "lost to lags or leads": fit.get("n_lost_to_lags", 0),
        "with missing values": fit["n_missing"],
        "outside the subset": fit["n_outside_subset"],
        "with zero weight": fit["n_zero_weight"],
    }
    return ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count) or "none"
