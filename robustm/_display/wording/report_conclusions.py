"""The opening of a report, in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from robustm._display import numbers
from robustm._display.blocks import Block, Flag
from robustm._display.numbers import listed, number
from robustm._display.wording.fit_summary import Described


@dataclass(frozen=True)
class Item:
    text: str
    details: Sequence[str] = ()
    remark: str = ""


@dataclass(frozen=True)
class Answer:
    question: str
    lead: str
    items: Sequence[Item] = ()
    notes: Sequence[str] = ()
    tables: Sequence[Block] = ()
    pictures: Sequence[Any] = ()


def interval(row: Described, level: str) -> str:
    estimate, low, high = (
        numbers.resolved(row[name], row["std_error"])
        for name in ("estimate", "conf_low", "conf_high")
    )
    sign = "+" if row["estimate"] > 0 else ""
    return f"{sign}{estimate} ({level} interval {low} to {high})"


def location(row: Described, response: str, alpha: float, flags: Sequence[Flag]) -> Answer:
    """Stand in for the effects where the model is an intercept alone."""
    question = f"Where is the centre of {response}?"
    if reason := why_void([row], flags):
        return Answer(question, f"At {number(row['estimate'])}, with no interval, as {reason}.")
    return Answer(question, f"{row['term']}: {interval(row, numbers.level(alpha))}.")


def why_void(terms: Sequence[Described], flags: Sequence[Flag]) -> str:
    """Return the reason why the intervals say nothing, if there is one."""
    reasons = [flag.reason for flag in flags if flag.is_fatal]
    if not any(math.isfinite(row["conf_low"]) for row in terms):
        reasons += [*(flag.reason for flag in flags), "the standard errors are not finite"]
    return next(filter(None, reasons), "")


def trust(
    facts: Described, terms: Sequence[Described], flags: Sequence[Flag], own: Sequence[str]
) -> Answer:
    question, kind = "Can the intervals be trusted?", facts["cov_type"]
    if reason := why_void(terms, flags):
        return Answer(question, f"No, because {reason}.")
    doubts = list(dict.fromkeys(flag.doubt for flag in flags if flag.doubt))
    if few := facts["too_few_to_cluster"]:
        doubts.append(f"they take the rows within each level of {listed(few)} for independent")
    doubts += own
    units = {"cluster": "groups", "HAC": "stretches of time"}.get(kind, "rows")
    note = f"They assume independent {units} and the right formula, which cannot be fully checked."
    if doubts:
        return Answer(question, f"Only with care: {'; '.join(doubts)}.", notes=[note])
    but = ", but read the warnings" * any(x.warns for x in flags)
    return Answer(question, f"No check speaks against them{but}.", notes=[note])
