"""The flags of dependence: notes of what the covariance allows for, and warnings of the rest."""

from collections.abc import Iterator
from dataclasses import astuple, replace

from robustm._core.uncertainty.dependence import Grouped
from robustm._core.uncertainty.group_tests import LEAST_GROUPS
from robustm._display.wording import advice
from robustm._results.dependence.choice import choose_covariance
from robustm._results.dependence.groups import GroupSearch
from robustm._results.dependence.series import SeriesSearch
from robustm._results.fitted import Fitted

Raised = tuple[str, str, bool]  # a code, its sentence, and whether it is a warning


def dependence_flags(fit: Fitted) -> Iterator[Raised]:
    """A covariance that the caller pinned is kept, but held against what "auto" would find."""
    own = fit.dependence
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
    pinned = (own.kind != "cluster" or bool(own.why)) and not seen.penalty
    return pinned and seen.trace > 0 and not seen.exact


def _of_groups(fit: Fitted, left: tuple[Grouped, ...]) -> Iterator[Raised]:
    own = fit.dependence
    names = own.names if own.kind == "cluster" else ()
    if left:
        too_few = left[0].levels < LEAST_GROUPS
        yield "grouped_rows", advice.grouped_rows([*map(astuple, left)], names, too_few), True
    elif names and own.why == "found":
        yield "grouped_rows", advice.clustered_by(names), False


def _of_a_series(fit: Fitted, allowed_for: bool) -> Iterator[Raised]:
    found = fit.dependence
    if fit.cov.widened:
        sentence = advice.trending(fit.layout.response, found.may_drift, allowed_for)
        yield "trending", sentence, not allowed_for
    if found.kind == "HAC" and found.why:
        yield (
            "serial_correlation",
            advice.serial_correlation(found.names, allowed_for),
            not allowed_for,
        )
