"""The coefficients of i() and sunab() as paths over event time."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design import FormulaEncoder, spare_columns
from robustm._design.data.vectors import label_of
from robustm._design.expressions.indicators import NO_VALUE, main_reference
from robustm._display.wording.events import EventPath, EventView
from robustm._inference import intervals
from robustm._results import tables
from robustm._results.fitted import Fitted

_FAR = 10  # times the span of the others: a code such as -1000, and no event time


class _Column(NamedTuple):
    place: int
    level: int


def event_views(fit: Fitted, alpha: float, among: Collection[int] | None = None) -> list[EventView]:
    """Return a view of each i() of numbers or dates, with a path for each thing it multiplies.

    Those with a named reference come first. `among` limits the columns of the design.
    """
    if not isinstance(fit.encoder, FormulaEncoder):
        return []
    plan, variables = fit.encoder.plan, fit.encoder.variables
    found: dict[tuple[Any, ...], dict[Any, list[_Column]]] = {}
    made_of: dict[tuple[Any, ...], tuple[Mapping[str, Any], np.ndarray]] = {}
    for place, product in enumerate(plan.products):
        for source, j in product if among is None or place in among else ():
            number, coded, _ = plan.sources[source]
            variable = variables[number]
            if coded is None or not _made_by_i(variable["recipe"]) or _times(variable) is None:
                continue
            name, others = _split_name(plan.names[place], variable["levels"][coded[j]])
            key = (name, tuple(variable["levels"]), tuple(coded))
            made_of.setdefault(key, (variable, coded))
            found.setdefault(key, {}).setdefault(others, []).append(_Column(place, coded[j]))
            break
    rows = tables.tidy(fit, alpha) if found else pd.DataFrame()
    views = [_view(fit, rows, key[0], *made_of[key], paths) for key, paths in found.items()]
    if fit.layout.staggered and (among is None or fit.layout.terms[-1].columns[0] in among):
        views.insert(0, _of_sunab(fit, alpha))
    return sorted(views, key=lambda view: not view.named_reference)


def _of_sunab(fit: Fitted, alpha: float) -> EventView:
    term, places = fit.layout.staggered, list(fit.layout.terms[-1].columns)
    assert term
    assert isinstance(fit.encoder, FormulaEncoder)
    own = (
        tables.tidy(fit, alpha)
        .iloc[places]
        .assign(time=term.times, label=[*map(label_of, term.times)])
    )
    early = [place for place, time in zip(places, term.times, strict=True) if time < 0]
    tied = not set(places).isdisjoint(fit.unestimable)
    references = np.setdiff1d(term.since[~np.isnan(term.since)], term.times)
    read = (x for x in fit.encoder.variables.values() if x["name"] == term.term)
    return EventView(
        name="event time",
        reads=tuple(spare_columns.columns_read(read)),
        term=term.term,
        paths=[EventPath("", own, tied, None if tied else _joint_test(fit, early), len(early))],
        references=references,
        reference_labels=[*map(label_of, references)],
        named_reference=True,
        off_axis=[],
        average=tables.aggregate(fit, "att", alpha).iloc[0],
    )


def _made_by_i(recipe: Mapping[str, Any]) -> bool:
    """A column of the data may be called i too."""
    return bool(recipe["step"] == "builtin" and recipe["name"] == "i")


def _split_name(column: str, level: Any) -> tuple[str, str]:
    """Split "g[T.b]:year::2006:treat" into "year" and "g[T.b]:treat"."""
    before, _, after = f"{column}:".partition(f"::{level}:")
    depth, start = 0, 0
    for place, letter in enumerate(before):
        depth += (letter in "([") - (letter in ")]")
        start = place + 1 if letter == ":" and not depth else start
    return before[start:], (before[:start] + after).removesuffix(":")


def _times(variable: Mapping[str, Any]) -> np.ndarray | None:
    """Return the levels as numbers or dates, and None if they are neither."""
    levels = [None if level == NO_VALUE else level for level in variable["levels"]]
    if not any(isinstance(level, str | bool) for level in levels):
        return np.array(levels, dtype=float)
    if all(x is None or (isinstance(x, str) and x[4:5] == "-") for x in levels):
        dates = pd.to_datetime(levels, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().sum() == levels.count(None):
            return dates.tz_localize(None).to_numpy()
    return None


def _view(
    fit: Fitted,
    rows: pd.DataFrame,
    name: str,
    variable: Mapping[str, Any],
    coded: np.ndarray,
    paths: Mapping[str, list[_Column]],
) -> EventView:
    times, labels = _times(variable), [str(level) for level in variable["levels"]]
    assert times is not None
    on_axis, reference = _on_axis(times), main_reference(variable, coded)
    references = np.setdiff1d(np.arange(len(times)), coded)
    found = []
    for label, columns in paths.items():
        shown = sorted((x for x in columns if on_axis[x.level]), key=lambda x: times[x.level])
        places, levels = [x.place for x in shown], [x.level for x in shown]
        early = [
            x.place for x in shown if reference is not None and times[x.level] < times[reference]
        ]
        own = rows.iloc[places].assign(time=times[levels], label=[labels[k] for k in levels])
        tied = not set(places).isdisjoint(fit.unestimable)
        test = None if tied else _joint_test(fit, early)
        found.append(EventPath(label, own, tied, test, len(early)))
    return EventView(
        name=name,
        reads=tuple(spare_columns.columns_read([variable])),
        term=variable["name"],
        paths=found,
        references=times[references[on_axis[references]]],
        reference_labels=[labels[k] for k in references if on_axis[k]],
        named_reference=bool(variable["recipe"]["state"]["ref"]),
        off_axis=[labels[k] for k in coded if not on_axis[k]],
    )


def _on_axis(times: np.ndarray) -> np.ndarray:
    """Leave out what only marks the units that are never treated."""
    shown = np.asarray(np.isfinite(times))
    ordered = np.sort(times[shown])
    if times.dtype.kind == "f" and len(ordered) > 3:
        span = ordered[-2] - ordered[1]
        shown &= (times >= ordered[1] - _FAR * span) & (times <= ordered[-2] + _FAR * span)
    return shown


def _joint_test(fit: Fitted, places: list[int]) -> intervals.Wald | None:
    if not places or fit.estimator.no_intervals or np.isnan(fit.errors[places]).any():
        return None
    test = intervals.wald(fit.estimate, fit.cov, fit.restrictions(places))
    return None if np.isnan(test.statistic) else test
