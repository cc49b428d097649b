"""A treatment that starts in several periods, where two-way effects may mix up its effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.rows.arrays import Arrays
from robustm._design import FormulaEncoder, Staggered
from robustm._design.data.vectors import NUMBER, Vector
from robustm._design.expressions.cohorts import sunab
from robustm._design.model.records import Term
from robustm._design.model.staggered import is_constant_within
from robustm._display.numbers import counted, listed, resolved
from robustm._inference.covariance import covariance
from robustm._inference.dependence import Dependence
from robustm._inference.group_tests import LEAST_GROUPS
from robustm._inference.intervals import half_widths
from robustm._results import absorbed, staggered
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.checks.unchecked import Unchecked
from robustm._results.fitted import Fitted
from robustm.exceptions import DataError

_WORTH_A_NOTE = 0.7  # of its half-width, if it also lies outside the fit's own interval
_MOST_CELLS = 2e7  # of the design that the staggered estimate needs


class _Factor(NamedTuple):
    name: str
    variable: dict[str, Any]
    codes: Indices


class _Adoption(NamedTuple):
    term: Term
    unit: _Factor
    period: _Factor
    start: Array  # of each row's unit, as a code of the period; infinite if it has none


class StaggeredAdoption(Check):
    code, what = "staggered_adoption", "staggered adoption"
    doubt = "the treatment starts in several periods, and its coefficient is not its average effect"

    def test(self, seen: Inspection) -> str:
        fit = seen.fit
        if fit.layout.staggered:
            return _of_lone_cohorts(fit, fit.layout.staggered)
        if fit.estimate.exact or not (found := next(_adoptions(fit), None)):
            return ""
        kept, subset = _comparable(fit, found)
        value, error, half = _average_effect(fit, found, kept)
        own = fit.coefficients[found.term.columns[0]]
        gap, reach = (
            abs(value - own),
            half_widths(fit.errors, fit.degrees, 0.05)[found.term.columns[0]],
        )
        if not gap > min(half, max(reach, _WORTH_A_NOTE * half)):
            return ""
        low, high, average, mixed = (
            resolved(x, error) for x in (value - half, value + half, value, own)
        )
        return (str if gap > half else Note)(
            f"{found.term.name} starts in several periods, so its coefficient of {mixed} uses "
            f"treated units as controls. The average effect on the treated is {average}, with 95% "
            f"interval {low} to {high}. For that, fit {_formula(fit, found)}{subset}."
        )


def _of_lone_cohorts(fit: Fitted, term: Staggered) -> str:
    if fit.cov.kind != "cluster" or np.ndim(fit.dependence.groups) != 1:
        return ""
    cohorts = term.cohort[staggered.cells_of(fit.layout)]
    sizes = pd.Series(fit.groups).groupby(cohorts).nunique()
    if not (lone := [str(term.cohorts[k]) for k in sizes.index[sizes == 1]]):
        return ""
    return Note(
        f"A single unit stands behind {counted(len(lone), 'cohort')} ({listed(lone, 5)}). The fit "
        "cannot resist its outliers, and the intervals take it to be as noisy as the other units."
    )


def _factors(fit: Fitted) -> list[_Factor]:
    assert isinstance(fit.encoder, FormulaEncoder)
    variables = {x["name"]: x for x in fit.encoder.variables.values() if x["levels"]}
    found = [
        _Factor(x.term, variables[x.term], x.codes.astype(np.intp))
        for x in fit.layout.cells
        if x.term in variables
    ]
    return found + [
        _Factor(x.name, x.variables[0], y)
        for x, y in absorbed.factors(fit)
        if len(x.variables) == 1
    ]


def _adoptions(fit: Fitted) -> Iterator[_Adoption]:
    """Find a column of 0 and 1 that, in each unit, turns to 1 at most once and stays there."""
    if type(fit.encoder) is not FormulaEncoder or fit.partitioned:  # nor with random effects
        return
    factors, kept = _factors(fit), fit.estimate.basis.kept.tolist()
    periods = [
        x for x in factors if len(x.variable["levels"]) > 2 and _are_times(x.variable["levels"])
    ]
    units = [x for x in factors if len(x.variable["levels"]) >= LEAST_GROUPS]
    if not (pairs := [(x, y) for x in units for y in periods if x is not y]):
        return
    for term in fit.layout.terms:
        crossed = any(term.variables < other.variables for other in fit.layout.terms)
        if crossed or len(term.columns) > 1 or term.columns[0] not in kept:
            continue
        column = fit.design_columns([kept.index(term.columns[0])])[:, 0]
        column -= column.min()
        if np.abs(column * (1 - column)).max() > 1e-6:
            continue
        for unit, period in pairs:
            starts = pd.Series(np.where(column > 0.5, period.codes, np.inf)).groupby(unit.codes)
            start = starts.transform("min").to_numpy()
            changes = np.isfinite(start) & (period.codes < start)
            if ((period.codes >= start) == (column > 0.5)).all() and len(set(start[changes])) > 1:
                yield _Adoption(term, unit, period, start)


def _are_times(levels: tuple[Any, ...]) -> bool:
    return all(not isinstance(x, str) or x[:4].isdigit() for x in levels) and list(
        levels
    ) == sorted(levels)


def _treated(fit: Fitted, term: Term) -> str:
    """Write the condition that the term is 1."""
    assert isinstance(fit.encoder, FormulaEncoder)
    plan, parts = fit.encoder.plan, []
    for source, j in plan.products[term.columns[0]]:
        number, coded, _ = plan.sources[source]
        variable = fit.encoder.variables[number]
        level = 1 if coded is None else variable["levels"][coded[j]]
        parts.append(f"{variable['name']} == {_quoted(level)}")
    return " & ".join(parts)


def _quoted(level: Any) -> str:
    return f'"{level}"' if isinstance(level, str) else str(level)


def _bare(factor: _Factor) -> str:
    inner = factor.name.partition("(")[2].removesuffix(")")
    return (
        inner
        if factor.name.startswith(("factor(", "C(", "as.factor(")) and "," not in inner
        else factor.name
    )


def _comparable(fit: Fitted, found: _Adoption) -> tuple[Mask, str]:
    """Leave out units that are treated from their first row on, and periods without controls."""
    periods, kept, conditions = found.period.codes, np.ones(len(found.start), bool), []
    if not (
        later := found.start
        > pd.Series(periods).groupby(found.unit.codes).transform("min").to_numpy()
    ).all():
        kept &= later
        conditions.append(f"ave({_treated(fit, found.term)}, {_bare(found.unit)}) < 1")
    if np.isfinite(last := found.start[kept].max()):
        kept &= periods < last
        conditions.append(
            f"{_bare(found.period)} < {_quoted(found.period.variable['levels'][int(last)])}"
        )
    also = ", beside your own" * ("subset" in fit.call.keywords)
    return kept, f" with subset='{' & '.join(conditions)}'{also}" * bool(conditions)


def _formula(fit: Fitted, found: _Adoption) -> str:
    assert isinstance(fit.encoder, FormulaEncoder)
    period, unit = _bare(found.period), _bare(found.unit)
    start = f"ave(ifelse({_treated(fit, found.term)}, {period}, NA), {unit}, FUN=min)"
    others = [x.name for x in fit.layout.terms if x is not found.term]
    others += [fit.encoder.variables[k]["name"] for k in fit.encoder.offsets]
    bar = f" | {' + '.join(x.name for x in fit.absorbed)}" * bool(fit.absorbed)
    return f"{fit.layout.response} ~ {' + '.join([f'sunab({start}, {period})', *others])}{bar}"


def _average_effect(fit: Fitted, found: _Adoption, kept: Mask) -> tuple[float, float, float]:
    """Return the estimate, its standard error, and half the width of its interval."""
    rows, layout, columns = fit.held_rows, fit.layout, fit.estimate.basis.kept.tolist()
    levels = found.period.variable["levels"]
    times = (
        np.arange(len(levels), dtype=float)
        if isinstance(levels[0], str)
        else np.array(levels, float)
    )
    start = np.r_[times, np.nan][np.minimum(found.start[kept], len(times)).astype(int)]
    cells = sunab(Vector(NUMBER, start), Vector(NUMBER, times[found.period.codes[kept]]), state={})
    if len(cells.levels) * len(cells) > _MOST_CELLS:
        raise Unchecked(f"the table is too large to refit here. Try {_formula(fit, found)}")
    places = [k for k, j in enumerate(columns) if j != found.term.columns[0]]
    X = fit.design_columns(places) if places else np.empty((rows.n, 0))
    intercept = None if fit.absorbed or layout.intercept is None else 0
    given = fit.weights, rows.counts, rows.sampled, fit.estimate.factors
    arrays = Arrays(X, rows.y / fit.root_weights, (), intercept, *given).among(kept)
    weights = np.ones(len(cells)) * (1 if arrays.weights is None else arrays.weights)
    weights = weights if arrays.counts is None else weights * arrays.counts
    factors = {x.name: x.codes[kept] for x in (found.unit, found.period)}
    try:
        term = Staggered.of("sunab()", ("cohort", "period"), cells, weights, factors)
    except DataError:
        raise Unchecked(f"some cohorts lack the rows for it. Try {_formula(fit, found)}") from None
    X = np.hstack([arrays.X, np.asarray(term.coding().matrix)[cells.values]])
    recoded = tuple(np.unique(x, return_inverse=True)[1] for x in arrays.factors)
    arrays = arrays._replace(X=X, names=[""] * (X.shape[1] + 1), factors=recoded)
    paired = arrays.informative()
    paired = np.ones(len(X), bool) if paired is None else paired
    estimate = fit.estimator.estimate(
        fit.estimator.prepare(arrays.among(paired), cast(Any, None), None), None
    )
    own = fit.dependence.groups
    coarser = np.ndim(own) == 1 and is_constant_within(own, found.unit.codes)
    groups = (own if coarser else found.unit.codes)[kept][paired]
    groups = np.unique(groups, return_inverse=True)[1]
    cov = covariance(estimate, "cluster", Dependence(groups))
    cov = staggered.with_borrowed_noise(estimate, cov, groups, term, cells.values[paired])
    _, values, errors, df = staggered.aggregate(estimate, cov, term, "att")
    return float(values[0]), float(errors[0]), float(half_widths(errors, df, 0.05)[0])
