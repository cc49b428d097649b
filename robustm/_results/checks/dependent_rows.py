"""The flags of dependence: notes of what the covariance allows for, and warnings of the rest."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace

from robustm._display.blocks import Flag
from robustm._display.numbers import counted, listed, number
from robustm._inference.dependence import Grouped
from robustm._inference.group_tests import LEAST_GROUPS
from robustm._results.checks.check import Check, Inspection, Note, flag
from robustm._results.dependence.choice import choose_covariance
from robustm._results.dependence.groups import GroupSearch
from robustm._results.dependence.series import SeriesSearch
from robustm._results.fitted import Fitted


class DependentRows(Check):
    code, what = "grouped_rows", "groups and series"

    def flags(self, seen: Inspection) -> Iterator[Flag]:
        """A covariance that the caller pinned is kept, but held against what "auto" would find."""
        if seen.on_plane:
            return
        fit, own = seen.fit, seen.fit.dependence
        if own.searched:
            yield from _of_groups(fit, own.unsettled)
            yield from _of_a_series(fit, allowed_for=True)
        elif _is_held_against_auto(fit):
            found = groups_left_out(fit)
            yield from _of_groups(fit, found)
            if own.may_wander:
                yield from _of_a_series(fit, allowed_for=True)
            elif own.kind == "HAC" or not (own.kind or found):
                series = SeriesSearch(fit)
                due = own if own.kind else series.by_a_clock()
                due = due if due.kind else series.instead_of(due)
                if due.kind:
                    fit = choose_covariance(replace(fit, dependence=due), "auto")
                    yield from _of_a_series(fit, allowed_for=False)


def groups_left_out(fit: Fitted) -> tuple[Grouped, ...]:
    """Return those that the covariance does not allow for. A stored fit has only this record."""
    own = fit.dependence
    if own.searched or fit.rows.n_unstored or not _is_held_against_auto(fit):
        return own.unsettled
    found = GroupSearch(fit, fit.inspected.estimate).left_by(own.clusters, own.names)
    return tuple(each.grouped for each in found)


def _is_held_against_auto(fit: Fitted) -> bool:
    own, seen = fit.dependence, fit.inspected.estimate
    pinned = (own.kind != "cluster" or bool(own.why)) and not fit.estimator.no_intervals
    return pinned and seen.trace > 0 and not seen.exact


def _of_groups(fit: Fitted, left: tuple[Grouped, ...]) -> Iterator[Flag]:
    own = fit.dependence
    names = own.names if own.kind == "cluster" else ()
    if left:
        doubt = "rows depend on each other within groups"
        yield flag("grouped_rows", _advice_on(left, names), doubt)
    elif own.why == "found" and (by := " or ".join(names)):
        sentence = (
            f"Rows with the same {by} depend on each other, which the intervals allow for. If {by} "
            "is a predictor that was left out, add it to the formula."
        )
        yield flag("grouped_rows", Note(sentence))


def _advice_on(left: tuple[Grouped, ...], beside: tuple[str, ...]) -> str:
    """The likeliest unit comes first."""
    unit, others = left[0], [each.name for each in left[1:]]
    finding = (
        f"Rows with the same {unit.name} ({counted(unit.levels, 'level')}) depend on each other, "
        f"so some intervals may need to be {number(math.sqrt(unit.growth), 2)} times as wide."
    )
    if unit.levels < LEAST_GROUPS:
        return f"{finding} They are too few to cluster by, so the intervals hold only for these."
    if not unit.column:
        return f"{finding} Pass as groups= a column that tells these levels apart."
    groups = json.dumps([beside[0], unit.column] if beside else unit.column, ensure_ascii=False)
    also = f" Rows are also grouped by {listed(others, 4)}." if others else ""
    return f'{finding} Pass groups={groups}, or call with_cov("cluster", groups={groups}).{also}'


def _of_a_series(fit: Fitted, allowed_for: bool) -> Iterator[Flag]:
    found, said = fit.dependence, Note if allowed_for else str
    if fit.cov.widened:
        cause = (
            f"{fit.layout.response} trends over time, so whatever else trends would seem related "
            "to it"
            if found.may_drift
            else "The noise may wander for as long as the series lasts"
        )
        remedy = (
            ". The intervals of slowly changing terms are widened for that; a fit of the "
            "differences from one time to the next may give shorter ones."
            if allowed_for
            else ', and these intervals may be far too short. Use cov_type="auto", or fit the '
            "differences from one time to the next."
        )
        doubt = "series that trend or wander seem related even when they are not"
        yield flag("trending", said(cause + remedy), doubt)
    if found.kind == "HAC" and found.why:
        remedy = (
            "which the intervals allow for"
            if allowed_for
            else 'so these intervals may be far too short. Use cov_type="auto"'
        )
        sentence = (
            f"In the order of {' and '.join(found.names) or 'the rows'}, neighbours have similar "
            f"noise, {remedy}. If that order is a predictor's, look for a missing curve."
        )
        yield flag("serial_correlation", said(sentence), "neighbouring rows are not independent")
