"""The search for a column that groups the rows, and that the intervals do not allow for."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Indices
from robustm._core.checks.far_rows import spread_rows
from robustm._core.checks.grouping import GROWTH_THAT_MATTERS, GroupingTest, restates
from robustm._core.rows.absorbed.effects import Effects
from robustm._core.uncertainty.dependence import LEAST_GROUPS, within_levels
from robustm._design import FormulaEncoder, spare_columns
from robustm._display.wording.advice import Grouped
from robustm._results import absorbed
from robustm._results.checks.unchecked import Unchecked
from robustm._results.fitted import Fitted

# Set by tests/studies/grouped.py.
_CHANCE = 0.001  # of a false alarm, over all the columns tried
_CHANCE_IF_FITTED = 0.025  # for a factor of the model, which is a suspect beforehand
_MOST_ESTIMATES, _MOST_COLUMNS = 10, 500
_FIRST_LOOK = 1_000_000  # cells; the columns that look clearest there are tested on all rows
_FINALISTS = 5


class _Candidate(NamedTuple):
    name: str
    column: pd.Series
    is_term: bool


def forgotten_group(fit: Fitted) -> Grouped | None:
    """Whoever passes `groups` has said how the rows were drawn."""
    if (fit.groups is not None and not fit.cov.automatic) or fit.estimate.trace <= 0:
        return None
    return _among_absorbed(fit) or _among_columns(fit)


def _among_absorbed(fit: Fitted) -> Grouped | None:
    found = []
    for k, (factor, codes) in enumerate(absorbed.factors(fit)):
        if factor.name == fit.clustered_by:
            continue
        excess = within_levels(fit.estimate, fit.drawn.probes, k, fit.dependent_groups)
        chance = _CHANCE if fit.clustered_by else _CHANCE_IF_FITTED
        clear = (excess.pvalue * len(excess.z) < chance) & (excess.growth > GROWTH_THAT_MATTERS)
        if clear.any():
            column = _column_behind(fit, factor.variables, codes)
            grouped = _grouped(
                fit, factor.name, column, codes.max() + 1, excess.growth[clear].max()
            )
            found.append((excess.z[clear].max(), grouped))
    return max(found)[1] if found else None


def _among_columns(fit: Fitted) -> Grouped | None:
    if fit.survey is not None or not (candidates := list(_candidates(fit))):
        return None
    untried, candidates = len(candidates) - _MOST_COLUMNS, candidates[:_MOST_COLUMNS]
    test, count, n = _test(fit), len(candidates), len(fit.rows.index)
    response = test.rows.y / fit.root_weights
    if count > _FINALISTS and count * n > _FIRST_LOOK:
        some = spread_rows(n, max(_FIRST_LOOK // count, 2000))
        first = partial(_first_look, test.on(some), some, response[some])
        candidates = sorted(candidates, key=first, reverse=True)[:_FINALISTS]
    found = []
    for name, column, is_term in candidates:
        codes, levels, is_ordered = spare_columns.labels_of(column)
        is_ordered &= not is_term
        if LEAST_GROUPS <= levels <= fit.estimate.n / 1.5 and not restates(
            response, codes, is_ordered
        ):
            grouping = test(codes, is_ordered, GROWTH_THAT_MATTERS)
            if grouping and grouping.pvalue < (_CHANCE_IF_FITTED if is_term else _CHANCE / count):
                found.append(
                    (grouping.closeness, _grouped(fit, name, name, levels, grouping.growth))
                )
    if untried > 0 and not found:
        raise Unchecked(f"only the first {_MOST_COLUMNS} of the unused columns were tried")
    ranked = [grouped for _, grouped in sorted(found, key=lambda x: -round(x[0], 9))]
    return ranked[0]._replace(others=[x.name for x in ranked[1:]]) if found else None


def _first_look(test: GroupingTest, some: Indices, response: Array, candidate: _Candidate) -> float:
    """Groups are smaller in a sample, so any growth will do."""
    codes, levels, is_ordered = spare_columns.labels_of(candidate.column.take(some))
    is_ordered &= not candidate.is_term
    if levels < LEAST_GROUPS or restates(response, codes, is_ordered):
        return 0.0
    found = test(codes, is_ordered, 0.0)
    return found.z if found else 0.0


def _candidates(fit: Fitted) -> Iterator[_Candidate]:
    """Yield the columns behind factors of the model, and the unused ones that may be labels."""
    if not isinstance(fit.encoder, FormulaEncoder) or fit.call.formula is None:
        return
    variables = list(fit.encoder.variables.values())
    cells = {x.term: x.codes for x in fit.layout.cells if len(x.labels) >= LEAST_GROUPS}
    terms = {_column_behind(fit, [x], cells[x["name"]]) for x in variables if x["name"] in cells}
    variables += [
        x for factor in fit.absorbed for x in factor.variables if len(factor.variables) == 1
    ]
    used = spare_columns.columns_read(variables) | spare_columns.response_columns(fit.call.formula)
    for name in fit.rows.names:
        if name in terms or name not in used:
            column = fit.rows.column(name)
            if name in terms or spare_columns.may_be_labels(column):
                yield _Candidate(name, column, name in terms)


def _column_behind(fit: Fitted, variables: list, codes: Indices) -> str:
    """Name the column whose values are a factor's levels, if there is one."""
    names = spare_columns.columns_read(variables)
    if len(names) != 1 or (name := names.pop()) not in fit.rows.names:
        return ""
    return name if fit.rows.column(name).nunique() == np.count_nonzero(np.bincount(codes)) else ""


def _test(fit: Fitted) -> GroupingTest:
    """Judge by the slopes of the narrowest terms, as nobody reports the dummies of units."""
    rows, kept = fit.held_rows, fit.estimate.basis.kept.tolist()
    places = {column: place for place, column in enumerate(kept)}
    terms = sorted(fit.layout.terms, key=lambda term: len(term.columns))
    terms = [x for x in terms if len(x.columns) < LEAST_GROUPS - 1] or terms[:1]
    slopes = [places[j] for term in terms for j in term.columns if j in places]
    factors = [x.codes.astype(np.intp) for x in fit.layout.cells if len(x.labels) >= LEAST_GROUPS]
    factors += rows.factors
    roots = None if fit.weights is None else np.sqrt(fit.weights)
    fitted = Effects.of(factors, roots, rows.counts) if factors else None
    chosen = slopes[:_MOST_ESTIMATES] or [0]
    columns = fit.design_columns(chosen)
    return GroupingTest.of(
        fit.estimate, fit.transform[chosen], columns, fitted, fit.dependent_groups
    )


def _grouped(fit: Fitted, name: str, column: str, levels: int, growth: float) -> Grouped:
    too_few = levels < LEAST_GROUPS
    return Grouped(name, column, int(levels), float(growth), too_few, fit.clustered_by, [])
