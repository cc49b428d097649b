"""The averages of a fit with sunab()."""

import numpy as np

from robustm._arguments import check_choice
from robustm._core.algebra import Array, Indices, linalg
from robustm._core.estimate import Estimate
from robustm._design import Layout, Staggered
from robustm._design.data.vectors import as_level
from robustm._inference.covariance import Covariance
from robustm._inference.lone_cells import with_lone_cells
from robustm.exceptions import InputError

AGGREGATES = ("att", "period", "cohort")


def cells_of(layout: Layout) -> Indices:
    """Return each row's."""
    assert layout.staggered
    return next(x.codes for x in layout.cells if x.term == layout.staggered.term).astype(np.intp)


def with_borrowed_noise(
    estimate: Estimate, cov: Covariance, groups: Indices, term: Staggered, cells: Indices
) -> Covariance:
    return with_lone_cells(estimate, cov, groups, term.cohort[cells], term.period[cells])


def aggregate(
    estimate: Estimate, cov: Covariance, term: Staggered | None, by: str
) -> tuple[list[str], Array, Array, Array]:
    """Return the names, estimates, standard errors and degrees of freedom."""
    if term is None:
        raise InputError("aggregate() needs a term sunab(cohort, period) in the formula.")
    check_choice("aggregate", by, AGGREGATES)
    after = term.since >= 0
    names, groups = ["ATT"], after[None]
    if by == "period":
        names, groups = (
            [f"{term.name}::{as_level(x)}" for x in term.times],
            term.since == term.times[:, None],
        )
    elif by == "cohort":
        treated = np.unique(term.cohort[after])
        names, groups = (
            [f"cohort::{term.cohorts[k]}" for k in treated],
            after & (term.cohort == treated[:, None]),
        )
    basis, means = estimate.basis, term.means(groups)
    matrix = np.pad(means, [(0, 0), (len(basis.centre) - means.shape[1], 0)])
    rows, known = np.ascontiguousarray(basis.coordinates(matrix)), basis.determines(matrix)
    found = linalg.times(rows, estimate.theta), cov.errors(rows), cov.degrees(rows)
    values, errors, df = (np.where(known, x, np.nan) for x in found)
    return names, values, errors, df
