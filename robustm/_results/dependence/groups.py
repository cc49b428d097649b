"""The search for columns that group the rows, in a way that the intervals must allow for."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Indices
from robustm._core.estimate import Estimate
from robustm._core.rows.effects import Effects
from robustm._design import FormulaEncoder, spare_columns
from robustm._inference.dependence import Dependence, Grouped
from robustm._inference.group_tests import LEAST_GROUPS, factor_to_cluster_by, within_levels
from robustm._inference.grouping import GROWTH_THAT_MATTERS, GroupingTest, is_nested, restates
from robustm._leverage.far_rows import spread_rows
from robustm._results import absorbed
from robustm._results.fitted import Fitted

# The chances of a false alarm, set by tests/studies/default_intervals.py.
_CHANCE = 0.001  # over all the columns tried
_CHANCE_IF_FITTED = 0.025  # for a factor of the model, which is a suspect beforehand
_CHANCE_IF_ASSIGNED = 0.05  # and for labels by which a predictor was assigned, a graver one
_LEAST_FURTHER = 10  # levels of a second grouping; fewer would leave no degrees of freedom
_MANY = 15
MOST_COLUMNS = 500
_MOST_ESTIMATES = 10
_FIRST_LOOK = 1_000_000  # cells; the columns that look clearest there are tested on all rows
_FINALISTS = 5


class _Candidate(NamedTuple):
    name: str
    column: pd.Series
    is_term: bool


class _Found(NamedTuple):
    grouped: Grouped
    codes: Indices
    usable: bool  # whether to cluster by it


class GroupSearch:
    """`noise` is the fit of the rows in memory, whose residuals are tested."""

    def __init__(self, fit: Fitted, noise: Estimate) -> None:
        self._fit, self._noise = fit, noise
        self._labels: dict[str, spare_columns.Labels] = {}

    def beyond(self, known: Dependence) -> Dependence:
        """Add the clearest grouping, and then any that it leaves: a coarser or a crossing one."""
        fit, names, codes = self._fit, known.names, known.groups
        if codes is None and (k := factor_to_cluster_by(self._noise, fit.probes)) is not None:
            names, codes = (fit.absorbed[k].name,), self._noise.factors[k]
        left, ways = self.left_by(codes, names), dict.fromkeys(names, codes)
        tried = set(names)  # or two columns with the same labels would replace each other for ever
        while first := next((x for x in left if x.usable and x.grouped.name not in tried), None):
            tried.add(first.grouped.name)
            # It takes the place of any grouping that is nested in it.
            ways = {k: x for k, x in ways.items() if not is_nested(x, first.codes)}
            ways[first.grouped.name] = first.codes
            if len(ways) > (2 if fit.partitioned is None else 1):
                break
            names = tuple(ways)
            codes = np.column_stack([*ways.values()]) if len(ways) > 1 else first.codes
            left = self.left_by(codes, names)
        return Dependence(
            names[0] if names and fit.partitioned is not None else codes,
            names=names,
            why=known.why if names == known.names else "found",
            unsettled=tuple(x.grouped for x in left),
            untried=max(len(self._all_candidates) - MOST_COLUMNS, 0) + fit.rows.n_unstored,
        )

    def left_by(self, clusters: Indices | None, names: tuple[str, ...]) -> list[_Found]:
        """Return the groupings that these clusters do not allow for, the likeliest unit first."""
        candidates = [x for x in self._candidates if x.name not in names]
        ways = [clusters] if clusters is None or clusters.ndim == 1 else list(clusters.T)
        first, *others = (
            [*self._among_absorbed(way, names), *self._among_columns(candidates, way)]
            for way in ways
        )
        left = [{x.grouped.name for x in each} for each in others]
        return [x for x in first if all(x.grouped.name in each for each in left)]

    def _among_absorbed(self, clusters: Indices | None, names: tuple[str, ...]) -> list[_Found]:
        fit, found = self._fit, []
        for k, (factor, codes) in enumerate(absorbed.factors(fit)):
            if factor.name in names:
                continue
            excess = within_levels(self._noise, fit.probes, k, clusters)
            chance = _CHANCE if names else _CHANCE_IF_FITTED
            clear = (excess.pvalue * len(excess.z) < chance) & (excess.growth > GROWTH_THAT_MATTERS)
            if clear.any():
                levels, column = int(codes.max() + 1), _column_behind(fit, factor.variables, codes)
                grouped = Grouped(factor.name, column, levels, float(excess.growth[clear].max()))
                usable = levels >= _LEAST_FURTHER
                found.append((excess.z[clear].max(), _Found(grouped, codes, usable)))
        return [each for _, each in sorted(found, key=lambda x: -x[0])]

    def _among_columns(
        self, candidates: list[_Candidate], clusters: Indices | None
    ) -> list[_Found]:
        found, count = [], min(len(self._all_candidates), MOST_COLUMNS)
        for name, column, is_term in candidates:
            if name not in self._labels:
                self._labels[name] = spare_columns.labels_of(column)
            labels = self._labels[name]
            values = None if is_term else labels.values
            if not LEAST_GROUPS <= labels.levels <= len(column) / 1.1 or _weighs(self._fit, column):
                continue
            grouping = self._test.beyond(clusters, labels.codes)(
                labels.codes, labels.levels, values
            )
            if not grouping:
                continue
            chance = _CHANCE_IF_FITTED if is_term else _CHANCE / count
            if grouping.pvalue < (_CHANCE_IF_ASSIGNED if grouping.assigned else chance):
                if restates(self._response, labels.codes, values is not None):
                    continue
                # A few levels may be a predictor that was left out, and a term would lose its
                # own intervals. So those must show that they are the units of the table.
                evident = not is_term and (grouping.assigned or labels.levels >= _MANY)
                is_unit = evident or self._has_units(labels.codes)
                if not (is_unit or is_term):
                    continue
                enough = clusters is None or grouping.assigned or labels.levels >= _LEAST_FURTHER
                usable = enough and is_unit
                grouped = Grouped(name, name, labels.levels, float(grouping.growth))
                rank = grouping.pvalue < chance, round(grouping.closeness, 9)
                found.append((rank, _Found(grouped, labels.codes, usable)))
        return [each for _, each in sorted(found, key=lambda x: x[0], reverse=True)]

    def _has_units(self, codes: Indices) -> bool:
        """Is each level measured once at every value of some other column, such as the year?"""
        rows = self._fit.rows
        columns = map(rows.column, rows.names[:MOST_COLUMNS])
        return any(spare_columns.crosses(column, codes) for column in columns)

    @cached_property
    def _response(self) -> Array:
        return self._noise.held.rows.y / self._fit.inspected.root_weights

    @cached_property
    def _candidates(self) -> list[_Candidate]:
        candidates, n = self._all_candidates[:MOST_COLUMNS], len(self._fit.rows.index)
        if len(candidates) <= _FINALISTS or len(candidates) * n <= _FIRST_LOOK:
            return candidates
        some = spread_rows(n, max(_FIRST_LOOK // len(candidates), 2000))
        first = partial(_first_look, self._test.on(some), some, self._response[some])
        return sorted(candidates, key=first, reverse=True)[:_FINALISTS]

    @cached_property
    def _all_candidates(self) -> list[_Candidate]:
        return list(_candidates(self._fit))

    @cached_property
    def _test(self) -> GroupingTest:
        """Judge by the slopes of the narrowest terms, as nobody reports the dummies of units."""
        fit, rows = self._fit, self._noise.held.rows
        places = {column: place for place, column in enumerate(fit.estimate.basis.kept.tolist())}
        terms = sorted(fit.layout.terms, key=lambda term: len(term.columns))
        terms = [x for x in terms if len(x.columns) < LEAST_GROUPS - 1] or terms[:1]
        slopes = [places[j] for term in terms for j in term.columns if j in places]
        cells = [x.codes.astype(np.intp) for x in fit.layout.cells if len(x.labels) >= LEAST_GROUPS]
        factors, roots = [*cells, *rows.factors], fit.inspected.weights
        roots = None if roots is None else np.sqrt(roots)
        fitted = Effects.of(factors, roots, rows.counts) if factors else None
        if len(slopes) > _MOST_ESTIMATES:  # a treatment is as likely to come last as first
            slopes = slopes[: _MOST_ESTIMATES // 2] + slopes[-_MOST_ESTIMATES // 2 :]
        chosen = slopes or [0]
        contrasts, columns = fit.in_sample(fit.transform[chosen]), fit.design_columns(chosen)
        share = self._noise.n / fit.estimate.n
        return GroupingTest.of(self._noise, contrasts, columns, fitted, share)


def _first_look(test: GroupingTest, some: Indices, response: Array, candidate: _Candidate) -> float:
    codes, levels, values = spare_columns.labels_of(candidate.column.take(some))
    values = None if candidate.is_term else values
    if levels < LEAST_GROUPS or restates(response, codes, values is not None):
        return 0.0
    found = test(codes, levels, values)
    return found.z + 1e3 * found.assigned if found else 0.0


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


def _weighs(fit: Fitted, column: pd.Series) -> bool:
    """Rows with equal weights are no group."""
    given = [x for x in (fit.inspected.weights, fit.held_rows.counts) if x is not None]
    if not given or column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(float, na_value=np.nan)
    return any(np.allclose(values * x[0], x * values[0], atol=0) for x in given)


def _column_behind(fit: Fitted, variables: list, codes: Indices) -> str:
    """Name the column whose values are a factor's levels, if there is one."""
    names = spare_columns.columns_read(variables)
    if len(names) != 1 or (name := names.pop()) not in fit.rows.names:
        return ""
    return name if fit.rows.column(name).nunique() == np.count_nonzero(np.bincount(codes)) else ""
