"""The panels and the report of an M-estimate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from robustm._display import numbers
from robustm._display.blocks import Block, Facts
from robustm._display.numbers import listed, number
from robustm._display.plots.coefficients import FOREST, draw_path
from robustm._display.plots.views import Panel
from robustm._display.report import Report, Subject
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer
from robustm._estimators.m_estimate import row_panels as rows
from robustm._estimators.m_estimate.risk_panel import draw_risk

PANELS = {
    "risk": Panel(
        draw_risk,
        "A small threshold resists outliers, and a large one nears least squares (∞). The "
        "threshold is chosen where the estimated error is low.",
    ),
    "path": Panel(draw_path, "A flat line is an estimate that does not depend on the threshold."),
    "coefficients": FOREST,
    "residuals": Panel(
        rows.draw_residuals, "A curve suggests a missing term, and a funnel uneven noise."
    ),
    "loss": Panel(
        rows.draw_loss,
        "What a residual of each size costs the fit. The long tail costs little, so the slopes "
        "rest on the rows where the residuals are densest.",
    ),
    "qq": Panel(
        rows.draw_qq,
        "Points that leave the line at its ends are heavy tails, where a robust fit gains.",
    ),
    "leverage": Panel(
        rows.draw_leverage, "Low rows count for little. Rows at the top right pull the fit hardest."
    ),
}
TERMS = Facts(
    "Terms used",
    [
        ("Loss", "How much a residual of each size costs the fit. Least squares uses its square."),
        ("Threshold", "The size of residual beyond which a row counts for clearly less."),
        (
            "R_hat",
            "An estimate of the squared error of the fit's predictions for new rows, leaving out "
            "the noise that no fit can predict (Bellec and Koriyama, JMLR 26, 2025).",
        ),
        ("tr(V)", "The degrees of freedom behind R_hat; n - p for least squares."),
        ("Outlier", "A row more than 3 robust standard deviations from the fit of the others."),
    ],
)


def report(fit: Described, subject: Subject, tables: list[Block], mattered: str) -> Report:
    view = subject.view
    tuning = ["risk", "loss" if view.off_path else "path"] * (view.tuned and not view.exact)
    kinds = ["coefficients", *tuning, "residuals", "qq", "leverage"]
    robust = view.tuned or math.isfinite(fit["threshold"])
    robustness = Answer("Did robustness matter?", mattered, notes=_downweighting(fit, subject))
    return subject.report(
        title=f"{'Robust' if robust else 'Least-squares'} regression of {view.response}",
        answers=[*subject.answers(), robustness, subject.trust()],
        tables=tables,
        pictures=[subject.picture(kind) for kind in kinds],
        terms=TERMS,
        call=fit["call"],
    )


def _downweighting(fit: Described, subject: Subject) -> list[str]:
    """Compare with least squares, if the path reached it."""
    view, share = subject.view, fit["diagnostics"]["downweighted"]
    notes = [f"{numbers.percent(share)} of the rows lie beyond the threshold and count for less."]
    reached = view.tuned and math.isinf(view.path["threshold"].iloc[-1])
    if reached and not any(flag.is_fatal for flag in subject.flags):
        headline: list[Any] = subject.headline.terms.to_dict("records")
        notes.append(shift := _shift(headline, view.coef_path.iloc[-1].to_dict()))
        if shift and subject.aside:
            notes.append(f"This leaves aside the levels of {listed(subject.aside)}.")
    return [" ".join(notes).strip()] if share else []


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
