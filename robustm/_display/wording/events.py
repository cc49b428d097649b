"""What a report says of effects by event time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._display import numbers
from robustm._display.blocks import Flag
from robustm._display.numbers import counted, listed
from robustm._display.wording.report_conclusions import Answer, Item, interval, why_void

_MOST_LISTED = 12


class EventPath(NamedTuple):
    label: str  # what the indicators are multiplied by, if anything
    rows: pd.DataFrame  # as `tidy`, in order, with each one's `time` and its `label`
    tied: bool  # whether the estimates depend on which aliased column was dropped
    earlier: Any  # the Wald test of the times before the reference, or None
    n_earlier: int


class EventView(NamedTuple):
    name: str  # of the event time
    reads: tuple[str, ...]  # the columns of the data behind it
    term: str
    paths: Sequence[EventPath]
    references: np.ndarray  # their times
    reference_labels: Sequence[str]
    named_reference: bool
    off_axis: Sequence[str]  # levels with a coefficient that are no times
    average: Any = None  # of sunab(): the effect on the treated, as a row of `tidy`

    @property
    def has_estimates(self) -> bool:
        return any(path.rows["estimate"].notna().any() for path in self.paths)


def against(view: EventView) -> str:
    labels = list(view.reference_labels)
    return f" against {view.name} = {listed(labels)}" if labels else ""


def conclusion(view: EventView, alpha: float, flags: Sequence[Flag]) -> Answer:
    question, level = f"How does the effect change with {view.name}?", numbers.level(alpha)
    rows: list[Any] = [row for path in view.paths for row in path.rows.to_dict("records")]
    if any(path.tied for path in view.paths):
        return Answer(
            question,
            f"It cannot be judged, because the data cannot separate {view.term} from the other "
            "terms. Name one more reference, or add units that are never treated.",
        )
    if reason := why_void(rows, flags):
        return Answer(question, f"It cannot be judged, because {reason}.")
    judged = [row for row in rows if np.isfinite(row["conf_low"])]
    clear = [row for row in judged if row["conf_low"] > 0 or row["conf_high"] < 0]
    lead = (
        f"At {level}, {len(clear):,} of {counted(len(judged), 'effect')}{against(view)} "
        f"{'differs' if len(clear) == 1 else 'differ'} from 0."
    )
    if not clear and len(judged) == 1:
        lead = f"At {level}, the only effect{against(view)} does not clearly differ from 0."
    if len(clear) > _MOST_LISTED:
        lead += f" The first {_MOST_LISTED} are these."
    if view.average is not None and np.isfinite(view.average["conf_low"]):
        lead = f"The average effect on the treated is {interval(view.average, level)}. {lead}"
    shown = clear[:_MOST_LISTED] or (judged if len(judged) <= _MOST_LISTED else [])
    items = [Item(f"{x['term']}: {interval(x, level)}{', unclear' * (not clear)}") for x in shown]
    return Answer(question, lead, items, list(_notes(view, len(rows) - len(judged))))


def _notes(view: EventView, unjudged: int) -> Iterator[str]:
    for path in view.paths:
        which = f" for {path.label}" * (len(view.paths) > 1)
        if (test := path.earlier) is not None:
            result = numbers.f_test(test.statistic, test.pvalue, test.df_num, test.df_denom)
            yield f"The joint test that all effects{which} before the reference are 0: {result}."
        elif path.n_earlier:
            yield (
                f"The effects{which} before the reference have no joint test, as too few groups "
                "or rows stand behind them. Test the last few, with wald_test(keep=...)."
            )
    if unjudged:
        yield (
            f"This does not count {counted(unjudged, 'effect')} without an interval, which single "
            "groups or other terms determine."
        )
    yield (
        "In an event study, these are the treatment's effects only if the units would have moved "
        "in parallel without it."
    ) + (view.average is None) * (
        " If it starts at different times, early and late starters must also have the same path "
        "of effects, which sunab() does not need."
    )
