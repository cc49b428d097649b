"""The reports of one quantile and of several."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from robustm._display import numbers
from robustm._display.blocks import Block, Facts
from robustm._display.numbers import listed
from robustm._display.plots import pages
from robustm._display.report import Picture, Report, Subject
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer, Item
from robustm._estimators.quantile import words
from robustm._estimators.quantile.panels import PANELS, draw_slope
from robustm._estimators.quantile.words import name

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


def of_one(fit: Described, subject: Subject, tables: list[Block]) -> Report:
    return subject.report(
        title=f"Regression of the {subject.view.response}",
        answers=[*_answers(fit, subject), subject.trust()],
        tables=tables,
        pictures=[subject.picture(kind) for kind in PANELS],
        terms=_TERMS,
        call=fit["call"],
    )


def of_several(several: Described, subjects: Sequence[Subject], tidy: pd.DataFrame) -> Report:
    fits, alpha = several["fits"], several["alpha"]
    pairs, blocks = list(zip(fits, subjects, strict=True)), words.several_blocks(several)
    draw = partial(draw_slope, exact=[fit["tau"] for fit in fits if fit["exact"]], alpha=alpha)
    headline = list(subjects[0].headline.terms.dropna(subset="estimate")["term"])
    size = pages.WIDTH, 0.85 * pages.HEIGHT
    slopes = [
        Picture(
            pages.png(partial(draw, rows=tidy[tidy["term"] == term]), size),
            f"The coefficient of {term} at each quantile.",
        )
        for term in headline[: pages.MOST_EFFECTS]
    ]
    warnings, notes = ([text for _, text in each] for each in words.shared_flags(fits))
    return subjects[0].report(
        title=f"Quantile regression of {fits[0]['response']}",
        answers=[
            *_equal_slopes(several),
            *(y for x in pairs for y in _answers(*x)),
            _trust_in_all(pairs),
        ],
        methods=words.several_methods(fits),
        warnings=warnings,
        notes=notes,
        tables=[block for block in blocks if block.title not in ("Call", "Warnings", "Notes")],
        pictures=slopes
        + [x.picture("shares", f"At tau = {fit['tau']:.10g}. ") for fit, x in pairs],
        terms=_TERMS,
        call=several["call"],
    )


def _answers(fit: Described, subject: Subject) -> list[Answer]:
    question = f"Which effects on the {name(fit['tau'])} are clear?"
    if subject.view.intercept_only:
        question = f"Where is the {subject.centred}?"
    usual, at = subject.effects(), f"At the {name(fit['tau'])}, "
    return [
        replace(x, question=question if x == usual else at + x.question[0].lower() + x.question[1:])
        for x in subject.answers()
    ]


def _trust_in_all(pairs: Sequence[tuple[Described, Subject]]) -> Answer:
    each = {f"{fit['tau']:.10g}": subject.trust() for fit, subject in pairs}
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
    return [Answer(words.EQUAL_SLOPES, lead, items, notes)]
