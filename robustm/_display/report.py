"""Reports: one page of HTML that needs nothing beside it."""

import base64
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from robustm._display.blocks import Block, Code, Facts
from robustm._display.numbers import counted, listed
from robustm._display.plots import pages
from robustm._display.plots.views import EffectViews, FitView, Standing
from robustm._display.render.html import render
from robustm._display.wording import (
    comparison_summary,
    effects,
    events,
    fit_summary,
    report_conclusions,
    risk_summary,
)
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer

MOST_EFFECT_PLOTS = 6
_CAPTIONS = {
    "coefficients": "Each coefficient with its interval. One that crosses 0 is unclear.",
    "risk": "A small threshold resists outliers, and a large one nears least squares (∞). "
    "The threshold is chosen where the estimated error is low.",
    "path": "A flat line is an estimate that does not depend on the threshold.",
    "loss": "What a residual of each size costs the fit. The long tail costs little, so the slopes "
    "rest on the rows where the residuals are densest.",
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


@dataclass(frozen=True)
class Subject:
    """The fit that a report speaks of."""

    formula: str | None
    view: FitView
    findings: effects.Findings
    curves: EffectViews
    over_time: Sequence[events.EventView] = ()

    @property
    def terms(self) -> list[Any]:
        return self.view.terms.to_dict("records")

    @property
    def headline(self) -> FitView:
        """The fit without the coefficients of crowded factors, if it has any others."""
        terms = self.view.terms
        others = terms[~terms["term"].isin(list(self.findings.dummies))]
        return replace(self.view, terms=others) if others["estimate"].notna().any() else self.view

    @property
    def aside(self) -> list[str]:
        """The factors that `headline` leaves out."""
        whole = len(self.headline.terms) == len(self.view.terms)
        return [] if whole else list(dict.fromkeys(self.findings.dummies.values()))


def fit_report(fit: Described, subject: Subject, versions: Mapping[str, str]) -> str:
    view, flags = subject.view, risk_summary.warnings_and_notes(fit["diagnostics"])
    reached = view.tuned and math.isinf(view.path["threshold"].iloc[-1])
    least_squares = view.coef_path.iloc[-1].to_dict() if reached else {}
    headline: list[Any] = subject.headline.terms.to_dict("records")
    answers = [
        *_answers(subject, fit["diagnostics"]["advice"]),
        report_conclusions.robustness(fit, headline, least_squares, subject.aside),
        report_conclusions.trust(fit, subject.terms, *flags),
    ]
    tables: list[Block] = [
        fit_summary.coefficients_block(fit),
        Facts("Fit", list(fit_summary.fit_facts(fit))),
        risk_summary.risk_block(fit["diagnostics"]),
    ]
    tuned = view.tuned and not view.exact
    shown = {"risk": tuned, "path": tuned and not view.tilt, "loss": bool(view.tilt)}
    kinds = [kind for kind in _CAPTIONS if shown.get(kind, True)]
    pictures = [_picture(subject, kind) for kind in kinds]
    robust = view.tuned or math.isfinite(fit["threshold"])
    title = f"{'Robust' if robust else 'Least-squares'} regression of {view.response}"
    sentences = [list(each.values()) for each in flags]
    return _page(title, subject, answers, sentences, tables, pictures, fit["call"], versions)


def comparison_report(
    comparison: Described,
    best: Subject,
    views: Mapping[str, FitView],
    standings: Mapping[str, Standing],
    versions: Mapping[str, str],
) -> str:
    label, flags = comparison["best"]["label"], risk_summary.warnings_and_notes(comparison)
    changed = _without_dummies(comparison["changed_conclusions"], best.findings.dummies)
    which, *matters = comparison_summary.conclusion({**comparison, "changed_conclusions": changed})
    scope = ["This compares the coefficients, and not the averages given below."]
    averaged = best.findings.by_variable and best.findings.entangled
    answers = [
        Answer("Which loss suits this table?", which),
        Answer("Does the choice matter?", " ".join(matters), notes=scope if averaged else []),
        *_answers(best, comparison["advice"], under=label),
        report_conclusions.trust(best.view.facts, best.terms, *flags),
    ]
    elsewhere = ("Call", "Conclusion", "Warnings", "Notes")
    blocks = comparison_summary.comparison_blocks(comparison)
    tables = [block for block in blocks if block.title.split(" for ")[0] not in elsewhere]
    under = f"With {label}. "
    pictures = [_Picture.of(pages.comparison_png(views, standings), _LOSSES_CAPTION)]
    pictures += [_picture(best, kind, under) for kind in ("coefficients", "residuals", "leverage")]
    title = f"Losses compared for {best.view.response}"
    sentences = [[f"With {label}: {sentence}" for sentence in each.values()] for each in flags]
    call = comparison["call"]
    return _page(title, best, answers, sentences, tables, pictures, call, versions, under)


def _without_dummies(terms: Iterable[str], dummies: Mapping[str, str]) -> list[str]:
    """Count the coefficients of crowded factors, in place of naming them."""
    counts = Counter(dummies[term] for term in terms if term in dummies)
    named = [term for term in terms if term not in dummies]
    return named + [f"{counted(count, 'coefficient')} of {name}" for name, count in counts.items()]


def _answers(subject: Subject, advice: Mapping[str, str], under: str = "") -> list[Answer]:
    found = [events.conclusion(each, subject.view.alpha, advice) for each in subject.over_time]
    return (
        [*found, _effects(subject, advice, under)]
        if subject.findings.effects or not found
        else found
    )


def _effects(subject: Subject, advice: Mapping[str, str], under: str = "") -> Answer:
    view, terms = subject.view, subject.terms
    if view.intercept_only:
        centred = " less ".join([view.response, *subject.findings.offsets])
        return report_conclusions.location(terms[0], centred, view.alpha, advice)
    return effects.conclusion(subject.findings, terms, view.response, view.alpha, advice, under)


def _picture(subject: Subject, kind: str, under: str = "") -> _Picture:
    caption = under + _CAPTIONS[kind]
    if kind in ("coefficients", "path") and subject.aside:
        caption += f" The levels of {listed(subject.aside)} are left out."
    return _Picture.of(pages.fit_png(subject.headline, kind), caption)


def _about_effect_plots(subject: Subject, under: str) -> str:
    shown, total = len(subject.curves.shown), subject.curves.total
    text = (
        f"{under}Each plot gives every row the same value of one variable, and shows the average "
        f"fitted {subject.view.response} as that value changes. Each point adds one row's residual "
        "to the fit, so points that bend away from a curve suggest a missing term."
    )
    if shown < total:
        text += f" These are the {shown} of {total:,} variables with the clearest coefficients."
    return text


def _page(
    title: str,
    subject: Subject,
    answers: Sequence[Answer],
    flags: Sequence[Sequence[str]],  # the warnings, then the notes
    tables: Sequence[Block],
    pictures: Sequence[_Picture],
    call: str,
    versions: Mapping[str, str],
    under: str = "",
    terms: Facts = _TERMS,
) -> str:
    view, references = subject.view, subject.findings.references
    if len(references) > effects.MOST_REFERENCES:  # too many for the conclusion to name
        tables = [*tables, Facts("Reference levels", list(references.items()))]
    curves = [
        _Picture.of(pages.effect_png(view, each), f"The effect of {each.name}.")
        for each in subject.curves.shown
    ]
    over_time = [
        _Picture.of(
            pages.event_png(view, each),
            f"{under}The effect at each value of {each.name}{events.against(each)}.",
        )
        for each in subject.over_time
    ]
    dropped = fit_summary.dropped(view.facts)
    size = f"{view.facts['nobs']:,} rows used; rows dropped: {dropped}."
    size += f" Set aside: {view.facts.get('n_set_aside', 0):,}." * ("n_set_aside" in view.facts)
    return render(
        "report.html",
        title=title,
        formula=subject.formula,
        size=size,
        over_time=over_time,
        curves=curves,
        about_curves=_about_effect_plots(subject, under),
        answers=answers,
        warnings=flags[0],
        notes=flags[1],
        tables=tables,
        pictures=pictures,
        closing=[Facts("Versions", list(versions.items())), Code("Call", call)],
        terms=terms,
    )
