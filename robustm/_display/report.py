"""Reports: one page of HTML that needs nothing beside it."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from robustm._display.blocks import Block, Code, Facts
from robustm._display.plots import pages
from robustm._display.plots.views import FitView
from robustm._display.render.html import render
from robustm._display.wording import (
    comparison_summary,
    fit_summary,
    report_conclusions,
    risk_summary,
)
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer

_CAPTIONS = {
    "coefficients": "Each effect with its interval. One that crosses 0 is unclear.",
    "risk": "A small threshold resists outliers, and a large one nears least squares (∞). "
    "The threshold is chosen where the estimated error is low.",
    "path": "A flat line is an estimate that does not depend on the threshold.",
    "residuals": "A curve suggests a missing term, and a funnel uneven noise.",
    "qq": "Points that leave the line at its ends are heavy tails, where a robust fit gains.",
    "leverage": "Low rows count for little. Rows at the top right pull the fit hardest.",
}
_LOSSES_CAPTION = "Each curve is one loss over its thresholds; ∞ is least squares."
_TERMS = Facts(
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


@dataclass(frozen=True)
class _Picture:
    data: str  # a PNG in base 64
    caption: str

    @classmethod
    def of(cls, png: bytes, caption: str) -> "_Picture":
        return cls(base64.b64encode(png).decode("ascii"), caption)


def fit_report(fit: Described, view: FitView, versions: Mapping[str, str]) -> str:
    advice, terms = fit["diagnostics"]["advice"], view.terms.to_dict("records")
    flags = risk_summary.warnings_and_notes(fit["diagnostics"])
    reached = view.tuned and math.isinf(view.path["threshold"].iloc[-1])
    least_squares = view.coef_path.iloc[-1].to_dict() if reached else {}
    answers = [
        _effects(view, advice),
        report_conclusions.robustness(fit, terms, least_squares),
        report_conclusions.trust(fit, terms, flags[0]),
    ]
    tables: list[Block] = [
        fit_summary.coefficients_block(fit),
        Facts("Fit", list(fit_summary.fit_facts(fit))),
        risk_summary.risk_block(fit["diagnostics"]),
    ]
    tuned = view.tuned and not view.exact
    kinds = [kind for kind in _CAPTIONS if tuned or kind not in ("risk", "path")]
    pictures = [_Picture.of(pages.fit_png(view, kind), _CAPTIONS[kind]) for kind in kinds]
    robust = view.tuned or math.isfinite(fit["threshold"])
    title = f"{'Robust' if robust else 'Least-squares'} regression of {view.response}"
    sentences = [list(each.values()) for each in flags]
    return _page(title, view, answers, sentences, tables, pictures, fit["call"], versions)


def comparison_report(
    comparison: Described, views: Mapping[str, FitView], versions: Mapping[str, str]
) -> str:
    label, advice = comparison["best"]["label"], comparison["advice"]
    first, flags = views[label], risk_summary.warnings_and_notes(comparison)
    which, *matters = comparison_summary.conclusion(comparison)
    answers = [
        Answer("Which loss suits this table?", which),
        Answer("Does the choice matter?", " ".join(matters)),
        _effects(first, advice, under=label),
        report_conclusions.trust(first.facts, first.terms.to_dict("records"), flags[0]),
    ]
    elsewhere = ("Call", "Conclusion", "Warnings", "Notes")
    blocks = comparison_summary.comparison_blocks(comparison)
    tables = [block for block in blocks if block.title.split(" for ")[0] not in elsewhere]
    pictures = [_Picture.of(pages.comparison_png(views), _LOSSES_CAPTION)] + [
        _Picture.of(pages.fit_png(first, kind), f"With {label}. {_CAPTIONS[kind]}")
        for kind in ("coefficients", "residuals", "leverage")
    ]
    title = f"Losses compared for {first.response}"
    sentences = [[f"With {label}: {sentence}" for sentence in each.values()] for each in flags]
    return _page(title, first, answers, sentences, tables, pictures, comparison["call"], versions)


def _effects(view: FitView, advice: Mapping[str, str], under: str = "") -> Answer:
    terms = view.terms.to_dict("records")
    if view.intercept_only:
        return report_conclusions.location(terms[0], view.response, view.alpha, advice)
    return report_conclusions.effects(terms, view.response, view.alpha, advice, under)


def _page(
    title: str,
    view: FitView,
    answers: Sequence[Answer],
    flags: Sequence[Sequence[str]],  # the warnings, then the notes
    tables: Sequence[Block],
    pictures: Sequence[_Picture],
    call: str,
    versions: Mapping[str, str],
) -> str:
    dropped = fit_summary.dropped(view.facts)
    size = f"{view.facts['nobs']:,} rows used; rows dropped: {dropped}."
    return render(
        "report.html",
        title=title,
        size=size,
        answers=answers,
        warnings=flags[0],
        notes=flags[1],
        tables=tables,
        pictures=pictures,
        closing=[Facts("Versions", list(versions.items())), Code("Call", call)],
        terms=_TERMS,
    )
