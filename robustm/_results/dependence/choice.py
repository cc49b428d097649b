"""The choice of a fit's covariance. Every entry point and `with_cov` make it here."""

from dataclasses import replace

import numpy as np

from robustm._design import group_codes
from robustm._inference.covariance import Covariance, covariance, of_independent_rows
from robustm._inference.dependence import Dependence
from robustm._inference.group_tests import LEAST_GROUPS
from robustm._inference.power import PowerLaw
from robustm._results import absorbed, staggered
from robustm._results.dependence.groups import GroupSearch
from robustm._results.dependence.row_order import row_times
from robustm._results.dependence.series import SeriesSearch
from robustm._results.fitted import Fitted


def choose_covariance(fit: Fitted, asked: str) -> Fitted:
    """Give a fit its covariance, and the record of why. It comes with what the caller said."""
    given, law = fit.dependence, None
    if fit.estimator.no_intervals:
        return fit
    if own := fit.estimator.with_own_covariance(fit, asked):
        return with_invalid_withheld(own)
    if asked == "HAC" and given.time is None:
        fit = replace(fit, dependence=Dependence(time=row_times(fit.rows, absorbed.factors(fit))))
    elif asked == "auto" and not given.kind:
        law = PowerLaw.if_needed(fit.informative.inspected.estimate)
        fit = replace(fit, dependence=search(fit, law))
    elif asked == "auto" and given.time is not None and not given.why:
        fit = replace(fit, dependence=SeriesSearch(fit.informative).along(given))
    kind = (fit.dependence.kind or ("power" if law else "")) if asked == "auto" else asked
    fit.estimator.check_cov_type(kind)
    cov = _covariance(fit.informative, kind)
    if (term := fit.layout.staggered) and kind == "cluster":
        kept = fit.informative
        cells = staggered.cells_of(kept.layout)
        cov = staggered.with_borrowed_noise(kept.estimate, cov, kept.dependence.groups, term, cells)
    automatic = asked == "auto" and bool(fit.dependence.why or not fit.dependence.kind)
    cov = replace(cov, noise=cov.noise or fit.cov.noise, automatic=automatic)
    return with_invalid_withheld(replace(fit, cov=cov))


def with_invalid_withheld(fit: Fitted) -> Fitted:
    """Mark in the covariance what has no valid interval."""
    invalid = next((x.code for x in fit.estimator.checks if x.voids(fit.informative)), "")
    return replace(fit, cov=replace(fit.cov, invalid=invalid, confounded=tuple(fit.unestimable)))


def search(whole: Fitted, law: PowerLaw | None = None) -> Dependence:
    """Find how the rows depend on each other: along a time column, in groups, or in their order."""
    fit, found = whole.informative, Dependence()
    noise = fit.inspected.estimate
    if fit.panel and fit.panel.unit and fit.panel.units >= LEAST_GROUPS:  # who names one means it
        found = Dependence(group_codes(fit.panel.unit, fit.rows), None, (fit.panel.unit,), "panel")
    elif (term := fit.layout.staggered) and term.unit:
        codes = {x.term: x.codes for x in fit.layout.cells} | {
            x.name: y for x, y in absorbed.factors(fit)
        }
        units = np.unique(codes[term.unit], return_inverse=True)[1]
        found = Dependence(units, None, (term.unit,), "panel")
    if not noise.exact and noise.trace > 0:
        known = found
        noise = law.evened(noise) if law else noise
        series = SeriesSearch(fit, noise)
        found = found if found.kind else series.by_a_clock()
        found = found if found.time is not None else GroupSearch(fit, noise).beyond(found)
        found = series.instead_of(found)
        if fit.layout.staggered and np.ndim(found.groups) != 1:  # each effect lies in one period
            found = known
    return replace(_with_single_rows(found, whole), searched=True)


def _with_single_rows(found: Dependence, fit: Fitted) -> Dependence:
    """A row that is alone in an absorbed level enters no sum, so any group or time will do."""
    if fit.informative is fit:
        return found
    nearest = (fit.informative_rows.cumsum() - 1).clip(0)
    groups, time = (None if x is None else x[nearest] for x in (found.groups, found.time))
    return replace(found, groups=groups, time=time)


def _covariance(fit: Fitted, kind: str) -> Covariance:
    if not kind:
        return of_independent_rows(fit.estimate, fit.probes)
    if fit.partitioned is None or kind not in ("HAC", "power"):
        return covariance(fit.estimate, kind, fit.dependence, fit.probes)
    # These need rows in memory. The sample's estimate is less precise than the whole table's.
    sample = fit.inspected.estimate
    return covariance(sample, kind, fit.dependence).taken_to(fit.in_sample(np.eye(fit.estimate.p)))
