"""The plot and the report of a comparison of losses."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from robustm._comparisons import loss_words, ranking
from robustm._display.blocks import Flag
from robustm._display.numbers import counted
from robustm._display.plots import pages
from robustm._display.report import Picture, Report
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer
from robustm._estimators.m_estimate.report import TERMS
from robustm._estimators.m_estimate.risk_panel import Standing, draw_comparison
from robustm._results.figures import view
from robustm._results.fitted import Fitted
from robustm._results.reports import subject

_CAPTION = "Each curve is one loss over its thresholds; ∞ is least squares."


def plot_comparison(fits: Mapping[str, Fitted], verdicts: Mapping[str, str], ax: Any) -> Any:
    draw, size = _curves(fits, verdicts)
    return pages.show(draw, ax, size)


def comparison_report(
    comparison: Described, fits: Mapping[str, Fitted], flags: list[Flag]
) -> Report:
    label = comparison["best"]["label"]
    best = subject(fits[label], comparison["alpha"], flags)
    changed = _without_dummies(comparison["changed_conclusions"], best.findings.dummies)
    matters = loss_words.does_it_matter({**comparison, "changed_conclusions": changed})
    scope = ["This compares the coefficients, and not the averages given below."]
    averaged = best.findings.by_variable and best.findings.entangled
    elsewhere = ("Call", "Conclusion", "Warnings", "Notes")
    blocks = loss_words.comparison_blocks(comparison)
    curves = _curves(fits, {row["loss"]: row["verdict"] for row in comparison["table"]})
    kinds = ("coefficients", "residuals", "leverage")
    return best.report(
        label,
        title=f"Losses compared for {best.view.response}",
        answers=[
            Answer("Which loss suits this table?", loss_words.which_loss(comparison)),
            Answer("Does the choice matter?", matters, notes=scope if averaged else []),
            *best.answers(label),
            best.trust(),
        ],
        tables=[block for block in blocks if block.title.split(" for ")[0] not in elsewhere],
        pictures=[
            Picture(pages.png(*curves), _CAPTION),
            *(best.picture(kind, f"With {label}. ") for kind in kinds),
        ],
        terms=TERMS,
        call=comparison["call"],
    )


def _without_dummies(terms: Iterable[str], dummies: Mapping[str, str]) -> list[str]:
    """Count the coefficients of crowded factors, in place of naming them."""
    counts = Counter(dummies[term] for term in terms if term in dummies)
    named = [term for term in terms if term not in dummies]
    return named + [f"{counted(count, 'coefficient')} of {name}" for name, count in counts.items()]


def _curves(
    fits: Mapping[str, Fitted], verdicts: Mapping[str, str]
) -> tuple[pages.Draw, tuple[float, float]]:
    """Give each loss the margin by which `ranking.is_tie` sets it against the first."""
    best, standings = next(iter(fits.values())), {}
    for label, fit in fits.items():
        verdict, margin = verdicts[label], math.nan
        pair = (best.estimate, fit.estimate)
        ranked = all(ranking.is_rankable(x) and not x.exact and x.risk < math.inf for x in pair)
        if ranked and fit is not best and verdict in ("tie", "worse"):
            margin = ranking.tie_margin(best.scores, fit.scores)
        standings[label] = Standing(verdict, margin)
    views = {label: view(fit) for label, fit in fits.items()}
    draw = partial(draw_comparison, fits=views, standings=standings)
    return draw, (pages.WIDTH, pages.HEIGHT + 0.1 * len(fits))
