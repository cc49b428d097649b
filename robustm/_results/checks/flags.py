"""The flags of a fit: warnings that the reader must act on, and notes of what is merely so."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._core.thresholds.tuning import RULES
from robustm._core.tilt.fit import promise
from robustm._core.uncertainty import series
from robustm._core.uncertainty.influence import ALONE
from robustm._core.uncertainty.noise import FEW_ROWS_IF_SKEWED, NoiseCheck
from robustm._display.numbers import listed
from robustm._display.wording import advice
from robustm._results.checks.consequences import Consequences, unexplained_leverage
from robustm._results.fitted import Fitted

_AGNOSTIC = ("uneven", "sandwich", "cluster", "HAC")  # these assume nothing of the noise's law
_GROWTH_THAT_MATTERS = 1.3  # of a variance: a 95% interval then covers 0.91


class Flag(NamedTuple):
    code: str
    sentence: str
    warns: bool = True


def flags(fit: Fitted, beside: Consequences) -> Iterator[Flag]:
    """Yield a flag for each failed check, the gravest first."""
    estimate, seen = fit.estimate, fit.inspected
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        yield Flag("not_converged", advice.not_converged())
    if on_plane := checks.rows_on_plane(seen.estimate):
        yield Flag("exact_fit", exact_fit_advice(seen.estimate, on_plane))
    if checks.is_too_wide(estimate):
        yield Flag("unstable_risk", advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX))
    elif checks.has_unstable_risk(estimate):
        # The default rule's t distribution allows for it, as that of least squares does.
        handled = estimate.rule in ("stable", "none") and estimate.trace > 0
        sentence = advice.unstable_risk(estimate.trace, n, p, estimate.rule, handled)
        yield Flag("unstable_risk", sentence, not handled)
    if estimate.at_edge and not on_plane:
        yield Flag("grid_edge", advice.grid_edge(lowest=estimate.best == 0))
    if sets := _confounded_terms(fit):
        yield Flag("confounded", advice.confounded(sets))
    # On a plane, the residuals are mostly rounding error.
    side = 0 if on_plane else checks.skew_side(seen.estimate, seen.influence)
    if sentence := _small_group_advice(fit, skewed=side != 0):
        yield Flag("small_group", sentence)
    if fit.withheld:
        yield _withheld(fit)
    if on_plane:
        return
    if flag := _serial_correlation(fit):
        yield flag
    if beside.pulled:
        yield Flag("high_leverage", advice.high_leverage(*beside.pulled, not fit.absorbed))
    if beside.off_the_mean:
        yield Flag("not_the_mean", advice.not_the_mean(beside.off_the_mean))
    noise = fit.cov.noise or NoiseCheck.of(seen.estimate).verdict
    if noise == "uneven":
        handled = fit.cov.kind in _AGNOSTIC
        sentence = advice.heteroskedastic(
            handled, fit.follows_spread, estimate.convex, bool(fit.absorbed)
        )
        yield Flag("heteroskedastic", sentence, not handled)
    if estimate.tilt and estimate.tilt.why_none in ("slopes differ", "uneven"):
        yield Flag("untilted", advice.untilted(estimate.tilt.why_none), warns=False)
    if side:
        one_law = noise != "uneven" and not beside.off_the_mean
        offered = estimate.convex and fit.survey is None and fit.weights is None
        gain = promise(estimate) if one_law and offered and not estimate.tilt else 1.0
        sentence = advice.skewed_noise(side > 0, estimate.downweighted > 0, one_law, gain)
        yield Flag("skewed_noise", sentence, warns=False)


def _withheld(fit: Fitted) -> Flag:
    """Nobody reports the dummies of the clusters themselves, so those make only a note."""
    columns = set(fit.withheld)
    terms = [term for term in fit.layout.terms if columns.intersection(term.columns)]
    names = [term.name for term in terms] or [fit.layout.columns[j] for j in columns]
    dummies = all(len(columns.intersection(term.columns)) > 2 for term in terms)
    return Flag("one_cluster", advice.withheld(listed(names)), warns=not (terms and dummies))


def _serial_correlation(fit: Fitted) -> Flag | None:
    """Warn if it shortens the interval of a slope, or of the intercept where that is all."""
    seen = fit.inspected
    if fit.cov.counts_clusters or fit.held_rows.counts is not None:
        return None
    found = series.serial_correlation(seen.estimate)
    fitted = seen.fitted_values()
    if found is None or series.is_sorted_by_response(
        fitted + seen.estimate.held.resid / seen.root_weights, fitted
    ):
        return None
    slopes = fit.estimate.basis.kept != fit.layout.intercept
    rows = fit.transform[slopes] if slopes.any() else fit.transform
    rows = rows if fit.survey is None else seen.estimate.basis.coordinates(rows)
    growth = float(series.variance_growth(seen.estimate, found, rows).max())
    matters = growth > _GROWTH_THAT_MATTERS
    return Flag("serial_correlation", advice.serial_correlation(found, growth, matters), matters)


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
    sentences = [advice.small_group(small)] if small else []
    if fit.cov.kind == "cluster" and fit.cov.df + 1 < checks.FEW_CLUSTERS:
        sentences.append(advice.few_clusters(int(fit.cov.df) + 1))
    if skewed and fit.cov.kind not in _AGNOSTIC and math.isfinite(fit.estimate.threshold):
        sizes = {
            cells.term: np.median(np.bincount(cells.codes, fit.held_rows.draws))
            for cells in fit.layout.cells
        }
        if terms := [term for term, size in sizes.items() if size < FEW_ROWS_IF_SKEWED]:
            sentences.append(advice.skewed_in_small_levels(terms))
    return " ".join(sentences)


def exact_fit_advice(fit: Estimate, on_plane: int) -> str:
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
