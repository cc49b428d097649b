"""What the summary of a fit with a ridge or a lasso says."""

import math

from robustm._display import numbers
from robustm._display.blocks import Block, Facts, Table
from robustm._display.numbers import number
from robustm._display.wording import fit_summary, methods
from robustm._display.wording.fit_summary import Described

_MOST_LISTED = {"ridge": 30, "lasso": 100}


def no_intervals(kind: str) -> str:
    selection = (
        "Refitting the selected columns on the same rows gives false confidence, as they were "
        "selected for fitting those rows well; test them on other rows. "
    )
    return (
        f"The {kind} shrinks the coefficients towards 0, so they are biased by an unknown amount, "
        "and have no standard errors, confidence intervals or tests. "
        + selection * (kind == "lasso")
        + 'Use this fit to predict; predict(interval="prediction") has honest intervals.'
    )


def method(fit: Described) -> str:
    kind, sets = fit["penalty"], fit["left_out_together"]
    loss = (
        "the squared loss"
        if math.isinf(fit["threshold"])
        else (f"{methods.loss_name(fit['loss'])} at a threshold of {number(fit['threshold'])}")
    )
    how = f"leaving out each of {sets:,} sets of rows" if sets else "leave-one-out error"
    tuned = (
        f" The {' and the '.join(fit['tuned'])} {'were' if fit['tuned'][1:] else 'was'} chosen by "
        f"{how}."
    )
    return (
        f"{kind} regression on the standardised columns, with {loss} and a penalty of strength "
        f"{number(fit['strength'])}.{tuned * bool(fit['tuned'])} As the penalty biases the "
        "coefficients, no intervals or tests are given for them."
    )


def tables(fit: Described) -> list[Block]:
    kind, rows = fit["penalty"], fit["coefficients"]
    notes, most, selected = [no_intervals(kind)], _MOST_LISTED[kind], ""
    if kind == "lasso":
        left_out = sum(row["estimate"] == 0 for row in rows)
        rows = [row for row in rows if row["estimate"] != 0]
        count = max(fit["predictors"] - left_out, 0)
        selected = f"{count:,} of {numbers.counted(fit['predictors'], 'column')}"
        if count and left_out:
            notes.insert(
                0,
                "The other coefficients are 0. A column may be left out because a similar one "
                "stands in for it, and some selected ones are usually noise.",
            )
    if len(rows) > most:
        notes.insert(0, f"These are the first {most} of {len(rows):,}; params has them all.")
    shown = [[row["term"], number(row["estimate"])] for row in rows[:most]]
    threshold = "none (least squares)" if math.isinf(fit["threshold"]) else number(fit["threshold"])
    how = {
        name: ", chosen by leave-one-out error" * (name in fit["tuned"])
        for name in ("threshold", "strength")
    }
    facts = [
        ("Loss", f"{fit['loss']}, with a {kind} on the standardised columns"),
        ("Threshold", f"{threshold}{how['threshold']}"),
        ("Strength", f"{number(fit['strength'])}{how['strength']}"),
        *[("Selected", selected)] * bool(selected),
        ("Size", fit_summary.size(fit)),
        *fit_summary.left_out(fit),
        fit_summary.slopes_describe(fit, fit["diagnostics"]),
        ("Rows down-weighted", numbers.percent(fit["diagnostics"]["downweighted"])),
        (
            "Leave-one-out error",
            f"{number(fit['loo_error'])}: the mean absolute error for a new row"
            + f", leaving out each of {fit['left_out_together']:,} sets of rows in turn"
            * bool(fit["left_out_together"])
            + "; a little too low, as it guided the tuning" * bool(fit["tuned"]),
        ),
    ]
    return [Table("Coefficients", ["", "Estimate"], shown, notes), Facts("Fit", facts)]
