"""The report on many responses."""

import math

from robustm._display.blocks import Facts
from robustm._display.numbers import counted, listed, percent
from robustm._display.report import Picture, Report
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer, Item
from robustm._estimators.many import panels as plots
from robustm._estimators.many import words

_CAPTIONS = {
    "volcano": "Each point is a response. Those high up are clear, and those far out are large.",
    "pvalues": "A rise or a hump away from 0 suggests a missing term, such as a batch.",
}
_TERMS = Facts(
    "Terms used",
    [
        ("False discovery rate", "The expected share of the responses found that have no effect."),
        ("Adjusted p", "The strictest rate or level at which a response would still be found."),
        ("Threshold", "The size of residual beyond which a cell counts for less, or is clipped."),
        ("Scale", "A robust estimate of the standard deviation of one response's noise."),
        ("Moderated", "Drawn towards the variance that the other responses make likely."),
    ],
)


def many_report(fit: Described, formula: str | None, tests: plots.Tests) -> Report:
    kind = "Least-squares" if fit["loss"] == "squared" else "Robust"
    return Report(
        title=f"{kind} regression of {counted(fit['n_responses'], 'response')}",
        formula=formula,
        size=f"{words.size(fit)}; rows dropped: {words.rows_dropped(fit)}.",
        answers=[_found(fit), Answer("Did robustness matter?", _robustness(fit))],
        warnings=list(words.warnings(fit).values()),
        notes=list(words.notes(fit).values()),
        tables=words.tables(fit),
        pictures=[Picture(plots.png(tests, x), _CAPTIONS[x]) for x in plots.kinds_of(tests)],
        call=fit["call"],
        terms=_TERMS,
        methods=words.methods(fit, formula),
    )


def _found(fit: Described) -> Answer:
    chosen, criterion = fit["chosen"], words.criterion(fit["alpha"], fit["adjust"])
    lead = f"At {criterion}, {_count(chosen)}" if chosen["tested"] else _count(chosen)
    if clearest := [row["label"] for row in fit["top"][: min(chosen["found"], 3)]]:
        lead += f" The clearest {'is' if len(clearest) == 1 else 'are'} {listed(clearest)}."
    others = [Item(_count(row)) for row in fit["discoveries"] if row["term"] != chosen["term"]]
    notes = ["Each term is adjusted by itself. A response that is not found may still differ."]
    return Answer("Which responses differ?", lead, others, notes)


def _count(row: Described) -> str:
    if not row["tested"]:
        return f"{row['term']} could not be tested."
    share = f"{row['found']:,} of {counted(row['tested'], 'response')}"
    signed = row["found"] and not row["joint"]
    sides = f": {row['up']:,} up and {row['down']:,} down" if signed else ""
    return f"{row['term']} has an effect on {share}{sides}."


def _robustness(fit: Described) -> str:
    if fit["loss"] == "squared":
        return "This fit does not say: it is least squares, which is not robust."
    if not fit["shared"]:
        return "Each response chose its own threshold; its own rlm_adaptive summary says."
    if math.isinf(fit["multiple"]):
        if fit["downweighted"]:
            return "Only in the responses with a wild cell. The other fits are least squares."
        return "No. Clipping gained nothing, so the fits are those of least squares."
    return (
        "Over all the responses, clipping gave shorter intervals than least squares. It reduced "
        f"the weight of {percent(fit['downweighted'])} of the cells."
    )
