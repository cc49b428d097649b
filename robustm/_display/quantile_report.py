"""The reports of one quantile and of several."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from robustm._display import numbers
from robustm._display.blocks import Block, Facts
from robustm._display.numbers import listed
from robustm._display.plots import quantile_pages
from robustm._display.report import Subject, _effects, _page, _Picture
from robustm._display.wording import quantile_summary, report_conclusions, risk_summary
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.quantile_advice import name
from robustm._display.wording.report_conclusions import Answer, Item

_CAPTIONS = {
    "coefficients": "Each coefficient with its interval. One that crosses 0 is unclear.",
    "residuals": "The same share of the rows should lie below the line from left to right.",
    "shares": "Points far outside their ranges suggest a missing term or curve.",
}
_TERMS = Facts(
    "Terms used",
    [
        (
            "Quantile",
            "The value below which a given share, tau, of the responses lie, among rows with the "
            "same predictors. The median is the 0.5 quantile.",
        ),
        (
            "Effect on a quantile",
            "How that value differs between rows with different predictors. It is not the effect "
            "on any one row, which need not keep its rank.",
        ),
    ],
)


def fit_report(fit: Described, subject: Subject, versions: Mapping[str, str]) -> str:
    flags = risk_summary.warnings_and_notes(fit["diagnostics"])
    answers = [_answer(fit, subject), _trust(fit, subject)]
    tables: list[Block] = [
        quantile_summary.coefficients_block(fit),
        Facts("Fit", list(quantile_summary.fit_facts(fit))),
    ]
    pictures = [_picture(subject, kind) for kind in _CAPTIONS]
    title = f"Regression of the {subject.view.response}"
    sentences = [list(each.values()) for each in flags]
    parts = (answers, sentences, tables, pictures, fit["call"], versions)
    return _page(title, subject, *parts, terms=_TERMS)


def several_report(
    several: Described,
    subjects: Sequence[Subject],
    slopes: Sequence[pd.DataFrame],
    versions: Mapping[str, str],
) -> str:
    fits, alpha = several["fits"], several["alpha"]
    pairs = list(zip(fits, subjects, strict=True))
    answers = [*_equal_slopes(several), *(_answer(*pair) for pair in pairs), _trust_in_all(pairs)]
    blocks = quantile_summary.several_blocks(several)
    tables = [block for block in blocks if block.title not in ("Call", "Warnings", "Notes")]
    exact = [fit["tau"] for fit in fits if fit["exact"]]
    pictures = [
        _Picture.of(
            quantile_pages.slope_png(rows, exact, alpha),
            f"The coefficient of {rows['term'].iloc[0]} at each quantile.",
        )
        for rows in slopes
    ]
    pictures += [_picture(x, "shares", f"At tau = {fit['tau']:.10g}. ") for fit, x in pairs]
    title = f"Quantile regression of {fits[0]['response']}"
    sentences = [[text for _, text in each] for each in quantile_summary.shared_flags(fits)]
    parts = (answers, sentences, tables, pictures, several["call"], versions)
    return _page(title, subjects[0], *parts, terms=_TERMS)


def _answer(fit: Described, subject: Subject) -> Answer:
    found, view = _effects(subject, fit["diagnostics"]["advice"]), subject.view
    if view.intercept_only:
        centred = " less ".join([view.response, *subject.findings.offsets])
        return replace(found, question=f"Where is the {centred}?")
    return replace(found, question=f"Which effects on the {name(fit['tau'])} are clear?")


def _trust(fit: Described, subject: Subject) -> Answer:
    flags = risk_summary.warnings_and_notes(fit["diagnostics"])
    return report_conclusions.trust(subject.view.facts, subject.terms, *flags)


def _trust_in_all(pairs: Sequence[tuple[Described, Subject]]) -> Answer:
    each = {f"{fit['tau']:.10g}": _trust(fit, subject) for fit, subject in pairs}
    first, leads = next(iter(each.values())), dict.fromkeys(x.lead for x in each.values())
    notes = list(dict.fromkeys(note for x in each.values() for note in x.notes))
    if len(leads) == 1:
        return replace(first, notes=notes)
    where = {lead: [tau for tau, x in each.items() if x.lead == lead] for lead in leads}
    items = [Item(f"At tau = {listed(x, len(x))}: {lead}") for lead, x in where.items()]
    return Answer(first.question, "That depends on the quantile.", items, notes)


def _equal_slopes(several: Described) -> list[Answer]:
    if not several["equal_slopes"]:
        return []
    *terms, joint = several["equal_slopes"]
    alpha, notes = several["alpha"], several["equal_slopes_notes"]

    def test(row: Described) -> str:
        return numbers.f_test(row["statistic"], row["pvalue"], row["df_num"], row["df_denom"])

    if math.isnan(joint["pvalue"]):
        lead = "They cannot all be tested together."
    elif joint["pvalue"] < alpha:
        lead = f"No. Taken together, they differ beyond chance ({test(joint)})."
    else:
        lead = f"They may be. Taken together, they do not differ beyond chance ({test(joint)})."
    items = [
        Item(f"By itself, the effect of {row['term']} differs ({test(row)}).")
        for row in terms
        if row["pvalue"] < alpha
    ]
    return [Answer(quantile_summary.EQUAL_SLOPES, lead, items, notes)]


def _picture(subject: Subject, kind: str, under: str = "") -> _Picture:
    caption = under + _CAPTIONS[kind]
    if kind == "coefficients" and subject.aside:
        caption += f" The levels of {listed(subject.aside)} are left out."
    return _Picture.of(quantile_pages.fit_png(subject.headline, kind), caption)
