"""Do the slopes differ between the quantiles? The tests, and the reason for any that is missing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from robustm._core.algebra import Array, linalg
from robustm._display.numbers import listed
from robustm._estimators.quantile.joint import Joint
from robustm._estimators.quantile.words import ALL_SLOPES
from robustm._inference.intervals import Wald
from robustm._results.dependence.choice import choose_covariance
from robustm._results.fitted import Fitted


class Tests(NamedTuple):
    rows: list[dict[str, Any]]  # a term and the fields of its `WaldTest`; the last is of all terms
    notes: list[str]


def equal_slopes(fits: Mapping[float, Fitted]) -> Tests:
    first = next(iter(fits.values())).informative
    terms = [(term.name, first.restrictions(list(term.columns))) for term in first.layout.terms]
    terms.append((ALL_SLOPES, first.slope_restrictions()))
    terms = [(name, _blind_to_a_shift(first, rows)) for name, rows in terms]
    if len(fits) < 2 or not len(terms[-1][1]):
        return Tests([], [])
    if void := [f"{tau:.10g}" for tau, fit in fits.items() if not _has_errors(fit)]:
        tests = [Wald(math.nan, math.nan, len(x) * (len(fits) - 1), math.nan) for _, x in terms]
        notes = [
            f"There is no test, as there are no standard errors at tau = {listed(void)}. "
            "Fit the other quantiles alone."
        ]
    else:
        joint, notes = joint_of([fit.informative for fit in fits.values()])
        tests = [joint.equal(rows) for _, rows in terms]
        pairs = zip(terms, tests, strict=True)
        if missing := [name for (name, _), test in pairs if math.isnan(test.pvalue)]:
            notes.append(
                f"There is no test for {listed(missing)}: too few rows, groups or stretches of "
                "time stand behind so many differences, or other terms leave no slope to compare. "
                "With groups, compare fewer quantiles."
            )
    rows = [{"term": name, **x._asdict()} for (name, _), x in zip(terms, tests, strict=True)]
    return Tests(rows, notes)


def joint_of(fits: list[Fitted]) -> tuple[Joint, list[str]]:
    """``"auto"`` may find dependence at some quantiles only. The test allows for it in all."""
    lead = next((fit for fit in fits if fit.dependence.why), fits[0])
    shared = lead.dependence
    apart = [(x.dependence.kind, x.dependence.names) != (shared.kind, shared.names) for x in fits]
    covs = [
        choose_covariance(replace(fit, dependence=shared), "auto").cov if differs else fit.cov
        for fit, differs in zip(fits, apart, strict=True)
    ]
    groups = shared.groups if shared.time is None or lead.partitioned else shared.clusters
    note = "These tests allow for correlation over time at every quantile."
    if lead.clustered_by:
        note = f"These tests cluster every quantile by {lead.clustered_by}."
    return Joint.of([fit.estimate for fit in fits], covs, groups), [note] * any(apart)


def _has_errors(fit: Fitted) -> bool:
    return not (fit.cov.invalid or fit.estimate.exact) and 0 < fit.cov.multiple < math.inf


def _blind_to_a_shift(fit: Fitted, rows: Array) -> Array:
    """Without an intercept, a factor's levels carry it, and it always grows with tau."""
    if fit.layout.intercept is not None or fit.absorbed or not len(rows):
        return rows
    seen = fit.inspected
    held, rows = seen.held_rows, linalg.orthonormal_rows(rows)
    ones = np.ones(held.n) * seen.root_weights
    along = held.project(ones) / linalg.norm(held.rooted(ones))
    own = fit.in_sample(rows)
    shifts = linalg.times(own, along)
    if linalg.norm(along) < 1 - 1e-8 or linalg.norm(shifts) < 1e-8:
        return rows
    return null_space(shifts[None]).T @ rows
