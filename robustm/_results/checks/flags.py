"""The flags of a fit: warnings that the reader must act on, and notes of what is merely so."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._core.algebra import ALONE
from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._core.selectors.tilt import promise
from robustm._core.thresholds.tuning import RULES
from robustm._core.uncertainty.influence import beyond_a_gap
from robustm._core.uncertainty.noise import FEW_ROWS_IF_SKEWED, NoiseCheck
from robustm._core.uncertainty.periods import FEW_PERIODS
from robustm._display.numbers import listed
from robustm._display.wording import advice, penalty_summary
from robustm._display.wording.advice import Change
from robustm._results.checks.consequences import Consequences, unexplained_leverage
from robustm._results.checks.dependent_rows import dependence_flags
from robustm._results.checks.heaps import exact_quantile_advice
from robustm._results.checks.lost_reference import lost_reference
from robustm._results.checks.tails import few_beyond
from robustm._results.checks.threshold_units import threshold_units
from robustm._results.checks.unchecked import Attempts
from robustm._results.fitted import Fitted

_AGNOSTIC = ("uneven", "sandwich", "cluster", "HAC", "power")  # these need no even spread


class Flag(NamedTuple):
    code: str
    sentence: str
    warns: bool = True


def flags(beside: Consequences, attempt: Attempts) -> list[Flag]:
    """Return a flag for each failed check, the gravest first, and a note of those not done."""
    fit = beside.fit
    estimate, seen = fit.estimate, fit.inspected
    on_plane = attempt("an exact fit", lambda: checks.rows_on_plane(seen.estimate), 0)
    found = list(_of_the_estimate(fit, on_plane))
    found += [Flag(x.code, x.sentence, x.warns) for x in fit.cautions]

    def add(
        what: str, check: Callable[..., Iterable[tuple[str, str, bool]]], *arguments: Any
    ) -> None:
        found.extend(attempt(what, lambda: [Flag(*x) for x in check(*arguments)], []))

    # On a plane, the residuals are mostly rounding error.
    of_the_noise = not on_plane and fit.kind.has("skewed_noise")
    side = of_the_noise and attempt("skewed noise", lambda: beside.skew, 0)
    add("small groups", _of_the_terms, fit, bool(side))
    if not on_plane:
        add("groups and series", dependence_flags, fit)
        add("far rows", _of_far_rows, beside)
    if not any(flag.code == "high_leverage" for flag in found):
        found += _of_rows_aside(fit)
    if of_the_noise:
        add("a difference from the mean", _of_the_mean, beside)
        add("uneven noise", _of_the_noise, beside, side, attempt)
    add("wild responses", lambda: [Flag("wild_response", x) for x in [wild_response(fit)] if x])
    add("a response of 0 or 1", _of_the_response, seen)
    if estimate.tilt and estimate.tilt.why_none in ("slopes differ", "uneven"):
        found.append(Flag("untilted", advice.untilted(estimate.tilt.why_none), warns=False))
    if attempt.failed:
        found.append(Flag("unchecked", advice.unchecked(attempt.failed), warns=False))
    return [flag for flag in found if fit.kind.has(flag.code)]


def penalty_flags(fit: Fitted) -> list[Flag]:
    """The other checks are about intervals and R_hat, which such a fit does not have."""
    estimate = fit.estimate
    found = [Flag("not_converged", advice.not_converged())] * (not estimate.converged)
    if estimate.penalty and estimate.penalty.sets and not fit.dependence.kind:
        found.append(
            Flag("repeated_rows", penalty_summary.repeated_rows(estimate.penalty.sets), False)
        )
    found += [Flag("grid_edge", penalty_summary.no_help())] * estimate.at_edge
    found += [Flag(x.code, x.sentence) for x in fit.cautions if x.warns]
    return [*found, *_of_rows_aside(fit), *_of_the_response(fit)]


def _of_the_estimate(fit: Fitted, on_plane: int) -> Iterator[Flag]:
    estimate = fit.estimate
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        yield Flag("not_converged", fit.kind.advice.not_converged())
    if on_plane:
        yield Flag("exact_fit", exact_advice(fit.inspected, on_plane))
    if sentence := threshold_units(estimate):
        yield Flag("threshold_units", sentence)
    if sentence := few_beyond(fit):
        yield Flag("few_beyond", sentence)
    if checks.is_too_wide(estimate):
        yield Flag("unstable_risk", advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX))
    elif checks.has_unstable_risk(estimate):
        # The default rule's t distribution allows for it, as that of least squares does.
        handled = estimate.rule in ("stable", "none") and estimate.trace > 0
        sentence = advice.unstable_risk(estimate.trace, n, p, estimate.rule, handled)
        yield Flag("unstable_risk", sentence, not handled)
    if estimate.at_edge and not on_plane:
        yield Flag("grid_edge", advice.grid_edge(lowest=estimate.best == 0))


def _of_the_terms(fit: Fitted, skewed: bool) -> Iterator[Flag]:
    if sets := _confounded_terms(fit):
        yield Flag("confounded", advice.confounded(sets) + lost_reference(fit, sets))
    if sentence := _small_group_advice(fit, skewed):
        yield Flag("small_group", sentence)
    if fit.withheld:
        yield _withheld(fit)


def _of_the_response(fit: Fitted) -> Iterator[Flag]:
    held, response = fit.estimate.held, fit.response_values()
    if np.abs(response * (1 - response)).max() < 1e-9 < np.ptp(response):
        outside = held.mean(np.abs(fit.fitted_values() - 0.5) > 0.5 + 1e-9)
        sentence = fit.kind.advice.binary_response(outside)
        yield Flag("binary_response", sentence, warns=fit.tau is not None)


def wild_response(fit: Fitted) -> str:
    """Point to a value that decides a mean, and lies far beyond all others."""
    if fit.target != "mean":
        return ""
    fit = fit.inspected
    response = fit.response_values()
    rows = beyond_a_gap(response)
    rows = rows[np.abs(fit.estimate.held.resid[rows]) > np.abs(response[rows]) / 10]
    if not len(rows):
        return ""
    labels = [str(label) for label in fit.rows.index[rows]]
    return advice.wild_response(labels, fit.layout.response, response[rows[0]])


def _of_far_rows(beside: Consequences) -> Iterator[Flag]:
    if beside.pulled:
        fit = beside.fit
        sentence = fit.kind.advice.high_leverage(beside.pulled, not fit.absorbed)
        yield Flag(
            "high_leverage", " ".join([*(x.sentence for x in _of_rows_aside(fit)), sentence])
        )


def _of_rows_aside(fit: Fitted) -> Iterator[Flag]:
    if aside := fit.aside:
        j, labels = aside.column, [str(label) for label in aside.rows.index]
        move = Change(fit.layout.columns[j], fit.coefficients[j], aside.with_them, fit.errors[j])
        yield Flag("high_leverage", advice.set_aside(labels, move), warns=False)


def _of_the_mean(beside: Consequences) -> Iterator[Flag]:
    if beside.off_the_mean:
        yield Flag("not_the_mean", advice.not_the_mean(beside.off_the_mean))


def _of_the_noise(beside: Consequences, side: int, attempt: Attempts) -> Iterator[Flag]:
    fit, estimate = beside.fit, beside.fit.estimate
    noise = fit.cov.noise or NoiseCheck.of(fit.inspected.estimate, fit.probes).verdict
    if noise == "uneven":
        handled = fit.cov.kind in _AGNOSTIC
        sentence = advice.heteroskedastic(
            handled, fit.follows_spread, estimate.convex, bool(fit.absorbed)
        )
        yield Flag("heteroskedastic", sentence, not handled)
    if side:
        apart = attempt(
            "a difference from the mean", lambda: any(x.clear for x in beside.off_the_mean), True
        )
        one_law = noise != "uneven" and not apart and fit.target != "mean"
        offered = estimate.convex and fit.survey is None and fit.weights is None
        gain = promise(estimate) if one_law and offered and not estimate.tilt else 1.0
        sentence = advice.skewed_noise(
            side > 0, fit.target != "mean" and estimate.downweighted > 0, gain
        )
        yield Flag("skewed_noise", sentence, warns=False)


def _withheld(fit: Fitted) -> Flag:
    """Nobody reports the dummies of the clusters themselves, so those make only a note."""
    columns = set(fit.withheld)
    terms = [term for term in fit.layout.terms if columns.intersection(term.columns)]
    names = [term.name for term in terms] or [fit.layout.columns[j] for j in columns]
    dummies = all(
        len(columns.intersection(term.columns)) > 2 and _follows_the_groups(fit, term.name)
        for term in terms
    )
    return Flag("one_cluster", advice.withheld(listed(names)), warns=not (terms and dummies))


def _follows_the_groups(fit: Fitted, term: str) -> bool:
    """Is the term a factor each of whose levels lies in one group? Those on Dask are taken to."""
    if not isinstance(fit.groups, np.ndarray):
        return True
    ways = fit.groups.reshape(len(fit.groups), -1).T
    return any(
        len(np.unique(x.codes * (way.max() + 1) + way)) == len(np.unique(x.codes))
        for x in fit.layout.cells
        for way in ways
        if x.term == term
    )


def _confounded_terms(fit: Fitted) -> list[list[str]]:
    """Return each set of terms that an aliased column ties together."""
    names = {j: term.name for term in fit.layout.terms for j in term.columns}
    found: dict[tuple[str, ...], None] = {}
    for aliased, stand_ins in fit.estimate.basis.stand_ins():
        if slopes := [j for j in stand_ins if j in names]:
            members = sorted(j for j in (*slopes, aliased) if j in names)
            found[tuple(dict.fromkeys(names[j] for j in members))] = None
    return [list(terms) for terms in found if not any(set(terms) < set(x) for x in found)]


def _small_group_advice(fit: Fitted, skewed: bool) -> str:
    small = fit.survey.small_levels if fit.survey else _small_groups(fit)
    sentences = [fit.kind.advice.small_group(small)] if small else []
    if fit.cov.kind == "cluster" and fit.cov.df + 1 < checks.FEW_CLUSTERS:
        sentences.append(advice.few_clusters(int(fit.cov.df) + 1))
    if 0 < fit.periods < FEW_PERIODS:
        sentences.append(advice.few_periods(fit.periods))
    if skewed and fit.cov.kind not in _AGNOSTIC and math.isfinite(fit.estimate.threshold):
        sizes = {
            cells.term: np.median(np.bincount(cells.codes, fit.held_rows.draws))
            for cells in fit.layout.cells
        }
        if terms := [term for term, size in sizes.items() if size < FEW_ROWS_IF_SKEWED]:
            sentences.append(advice.skewed_in_small_levels(terms))
    return " ".join(sentences)


def exact_advice(fit: Fitted, on_plane: int) -> str:
    if fit.tau is not None:
        return exact_quantile_advice(fit, fit.tau)
    return _exact_fit_advice(fit.estimate, on_plane)


def _exact_fit_advice(fit: Estimate, on_plane: int) -> str:
    """Any p rows lie on a plane, so with p near n / 2 the MAD can collapse without ties."""
    if len(fit.basis.centre) >= fit.n:  # repeated rows alone kept the rank below n
        return advice.more_columns_than_rows(fit.n, len(fit.basis.centre))
    if fit.sampled and np.sort(fit.held.rows.together)[-fit.p :].sum() > fit.n / 3:
        return advice.dominant_weights()
    if fit.ties and fit.rule in RULES and math.isinf(fit.ties.handicap):
        return advice.grid_on_ties()
    if fit.rule == "classical" and 2 * (on_plane - fit.p) < fit.n - fit.p:
        return advice.collapsed_mad(fit.n, fit.p)
    return advice.exact_fit(on_plane, fit.n, tuned=fit.rule in RULES)


def _small_groups(fit: Fitted) -> list[str]:
    levels = [
        (cells.term, cells.labels[level])
        for cells in fit.layout.cells
        for level in np.flatnonzero(checks.small_levels(fit.estimate, cells.codes))
    ]
    return name_small(levels, pd.Series(unexplained_leverage(fit), index=fit.rows.index))


def name_small(levels: list[tuple[str, str]], unexplained: pd.Series) -> list[str]:
    """Name the small levels, and the rows that determine some other coefficient alone."""
    alone = unexplained.index[1 - unexplained.to_numpy() < ALONE / 1e4]
    return [f"{term} = {label}" for term, label in levels] + [f"row {label}" for label in alone]
