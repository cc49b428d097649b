"""What the summary of a fit with a ridge penalty says."""

import math

from robustm._display import numbers
from robustm._display.blocks import Block, Code, Facts, Table
from robustm._display.numbers import number
from robustm._display.wording import fit_summary, risk_summary
from robustm._display.wording.fit_summary import Described

NO_INTERVALS = (
    "The ridge shrinks the coefficients towards 0, so they are biased by an unknown amount, and "
    "have no standard errors, confidence intervals or tests. Use this fit to predict; "
    'predict(interval="prediction") has honest intervals.'
)

_MOST_LISTED = 30


def summary_blocks(fit: Described) -> list[Block]:
    rows, notes = fit["coefficients"], [NO_INTERVALS]
    if len(rows) > _MOST_LISTED:
        notes.insert(
            0, f"These are the first {_MOST_LISTED} of {len(rows):,}; params has them all."
        )
    shown = [[row["term"], number(row["estimate"])] for row in rows[:_MOST_LISTED]]
    threshold = "none (least squares)" if math.isinf(fit["threshold"]) else number(fit["threshold"])
    how = {
        name: ", chosen by leave-one-out error" * (name in fit["tuned"])
        for name in ("threshold", "strength")
    }
    facts = [
        ("Loss", f"{fit['loss']}, with a ridge on the standardised columns"),
        ("Threshold", f"{threshold}{how['threshold']}"),
        ("Strength", f"{number(fit['strength'])}{how['strength']}"),
        ("Size", fit_summary.size(fit)),
        ("Rows dropped", fit_summary.dropped(fit)),
        ("Rows down-weighted", numbers.percent(fit["diagnostics"]["downweighted"])),
        (
            "Leave-one-out error",
            f"{number(fit['loo_error'])}: the mean absolute error for a new row"
            + "; a little too low, as it guided the tuning" * bool(fit["tuned"]),
        ),
    ]
    return [
        Code("Call", fit["call"]),
        Table("Coefficients", ["", "Estimate"], shown, notes),
        Facts("Fit", facts),
        *risk_summary.flag_blocks(fit["diagnostics"]),
    ]


def no_help() -> str:
    return (
        "The strongest penalty was chosen, so the predictors do not help to predict the response, "
        "and the fit is all but a constant."
    )
