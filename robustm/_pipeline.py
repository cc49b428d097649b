"""The steps that every entry point shares: design, problem, estimate, result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from robustm._combinations import check_combination
from robustm._core.algebra import Indices
from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._core.leverage.screen import bad_points
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import Problem
from robustm._core.rows.arrays import Arrays
from robustm._core.selectors.refits import like
from robustm._core.uncertainty.covariance import INDEPENDENT, NONE, covariance
from robustm._core.uncertainty.dependence import Dependence
from robustm._core.uncertainty.noise import NoiseCheck
from robustm._dask import is_dask_frame
from robustm._dask.table import PartitionedTable
from robustm._design import Design, RowsUsed, array_design, build_design, group_codes, names_of
from robustm._design.model.references import reference_columns
from robustm._display.progress import progress_bar
from robustm._recipes import Recipe
from robustm._request import Request
from robustm._results import absorbed
from robustm._results.call import Call
from robustm._results.checks.flags import exact_advice, name_small, wild_response
from robustm._results.dependence.choice import choose_covariance
from robustm._results.fitted import Fitted, Survey, probes_of
from robustm._results.results import RLMResults
from robustm._results.set_aside import SetAside
from robustm._runtime import counting_fits, warn
from robustm.exceptions import ConvergenceWarning


class Prepared(Protocol):
    """Data made ready for any number of fits."""

    sets_aside: bool = False

    def estimate(self, recipe: Recipe) -> Estimate: ...

    def fitted(self, estimate: Estimate, call: Call) -> Fitted: ...


def fit_one(request: Request, recipe: Recipe) -> RLMResults:
    return run(prepare(request, [recipe]), recipe, request, request.call)


def prepare(request: Request, recipes: list[Recipe]) -> Prepared:
    given, options = request.given, request.row_options
    on_dask = is_dask_frame(given.get("data"))
    for recipe in recipes:
        check_combination(*request.options, *recipe.options, *["Dask"] * on_dask)
    if "X" in given:
        return in_memory(array_design(given["X"], given["y"], **options), request, recipes)
    formula, data, options["context"] = given["formula"], given["data"], request.context
    if on_dask:
        searched = request.cov_type == "auto" and options["groups"] is None
        table = PartitionedTable(formula, data, options, searched)
        whole = OnDask(table, options["groups"])
        if not (found := request.sets_aside and table.bad_points()):
            return whole
        rest, labels = table.without(found.rule)
        none = np.empty(0)
        rows = RowsUsed(
            labels, np.arange(len(labels)), len(labels), 0, 0, 0, pd.DataFrame(index=labels)
        )
        aside = SetAside(rows, len(rows.index), none, none, none, none, found.column, np.nan)
        return WithoutBadPoints(OnDask(rest, options["groups"]), whole, aside)
    return in_memory(build_design(formula, data, **options), request, recipes)


def in_memory(design: Design, request: Request, recipes: list[Recipe]) -> Prepared:
    whole = InMemory(design, request, recipes)
    for caution in design.cautions:
        if caution.urgent:
            warn(caution.sentence)
    if not request.sets_aside:
        return whole
    arrays, recipe, bad = _arrays(design, request), recipes[0], np.zeros(len(design.y), bool)
    kept = arrays.informative()

    def penalised(given: Arrays) -> Estimate:
        return recipe.select(recipe.prepare(given, request.maxiter), None)

    fitter = penalised if request.given.get("penalty") else None
    if (found := bad_points(arrays if kept is None else arrays.among(kept), fitter)) is None:
        return whole
    bad[slice(None) if kept is None else kept], column = found.rows, found.column
    rest, them = (design.among(rows) for rows in (~bad, bad))
    count = bad.sum() if them.frequencies is None else them.frequencies.sum()
    offset = np.zeros(len(them.y)) if them.offset is None else them.offset
    weights = np.ones(len(them.y)) if them.weights is None else them.weights
    # So far they are fitted by their offsets alone.
    aside = SetAside(
        them.rows, int(count), them.X, offset, them.y - offset, weights, column, np.nan
    )
    codes = [codes for _, codes in them.absorbed]
    return WithoutBadPoints(InMemory(rest, request, recipes), whole, aside, codes)


class WithoutBadPoints:
    """Fits the other rows, and then all of them, to say what the bad points would do."""

    sets_aside = True

    def __init__(
        self, rest: Prepared, whole: Prepared, aside: SetAside, codes: Sequence[Indices] = ()
    ) -> None:
        self._rest, self._whole, self._aside, self._codes = rest, whole, aside, codes

    def estimate(self, recipe: Recipe) -> Estimate:
        kept, column = self._whole.estimate(recipe), self._aside.column
        slopes = dict(zip(kept.basis.kept, kept.basis.coefficients(kept.theta), strict=True))
        self._aside = replace(self._aside, with_them=float(slopes.get(column, np.nan)))
        return self._rest.estimate(recipe)

    def fitted(self, estimate: Estimate, call: Call) -> Fitted:
        fit, aside = self._rest.fitted(estimate, call), self._aside
        if len(aside.X):
            linear = aside.X @ np.nan_to_num(fit.coefficients)
            for effects, codes in zip(
                absorbed.fixed_effects(fit).values(), self._codes, strict=True
            ):
                linear += effects.to_numpy()[codes]
            aside = replace(aside, fitted=aside.fitted + linear, resid=aside.resid - linear)
        return replace(fit, aside=aside)


def run(
    data: Prepared, recipe: Recipe, request: Request, call: Call, label: str = ""
) -> RLMResults:
    title = f"With {label}" if label else "robustm"
    with progress_bar(request.progress, title, "fits") as advance, counting_fits(advance):
        estimate = data.estimate(recipe)
    fitted = choose_covariance(data.fitted(estimate, call), request.cov_type)
    _warn_if_unusable(fitted.informative, f"{title}: " if label else "")
    return RLMResults(fitted)


class InMemory:
    """Rows that are alone in an absorbed level would pass for rows without noise, so they wait."""

    sets_aside = False

    def __init__(self, design: Design, request: Request, recipes: list[Recipe]) -> None:
        uneven = design.weights is not None and np.ptp(design.weights) > 0
        options = ["absorbed effects"] * bool(design.absorbed) + ["unequal weights"] * bool(uneven)
        for recipe in recipes:
            check_combination(*request.options, *recipe.options, *options)
        arrays = _arrays(design, request)
        kept = arrays.informative()
        self._with_singles = None if kept is None else (arrays, kept)
        arrays = arrays if kept is None else arrays.among(kept)
        makers = dict.fromkeys(recipe.prepare for recipe in recipes)
        self._problems: dict[Any, Any] = {make: make(arrays, request.maxiter) for make in makers}
        design = _with_units_counted(design, kept)
        # The problem has its own copy of X, so this one can go before the work starts.
        self._design = replace(design, X=design.X[:0].copy())
        self._probes, self._names = (
            probes_of(design.encoder),
            names_of(request.given["groups"], request.given["time"]),
        )

    def estimate(self, recipe: Recipe) -> Estimate:
        estimate = recipe.select(self._problems[recipe.prepare], self._probes)
        estimate = checks.noting_a_plane(estimate, estimate)
        if self._with_singles is None:
            return estimate
        arrays, kept = self._with_singles
        return estimate.with_single_rows(arrays.beside(estimate.held.rows, kept), kept)

    def fitted(self, estimate: Estimate, call: Call) -> Fitted:
        design = self._design
        weights, offset, time = (
            None if x is None else x.copy() for x in (design.weights, design.offset, design.time)
        )
        given = Dependence(design.groups, time, self._names)
        parts = (design.layout, design.rows, design.encoder, offset, weights, given)
        factors = tuple(factor for factor, _ in design.absorbed)
        return Fitted(call, estimate, NONE, *parts, None, factors, design.panel, design.cautions)


def _with_units_counted(design: Design, kept: np.ndarray | None) -> Design:
    if design.panel is None or design.panel.unit is None:
        return design
    codes = group_codes(design.panel.unit, design.rows)
    units = len(np.unique(codes if kept is None else codes[kept]))
    return replace(design, panel=design.panel._replace(units=units))


def _arrays(design: Design, request: Request) -> Arrays:
    y = design.y if design.offset is None else design.y - design.offset
    layout, sampled = design.layout, design.sampling_weights is not None
    counts = design.sampling_weights if sampled else design.frequencies
    names, factors = (*layout.columns, layout.response), tuple(x for _, x in design.absorbed)
    arrays = Arrays(design.X, y, names, layout.intercept, design.weights, counts, sampled, factors)
    arrays = arrays._replace(derived=layout.derived)
    if not request.given.get("penalty"):
        return arrays
    free = layout.places(request.given.get("unpenalized") or [])
    sets = Dependence(design.groups, design.time).clusters
    if sets is not None and sets.ndim > 1:
        check_combination("penalty", "two-way groups")
    references = reference_columns(design.encoder, free)
    return arrays._replace(unpenalised=tuple(free), references=references, sets=sets)


class OnDask:
    sets_aside = False

    def __init__(self, table: PartitionedTable, groups: str | None) -> None:
        self._table, self._problem = table, table.problem()
        self._probes = probes_of(table.design.encoder)
        self._given = Dependence(groups, names=names_of(groups, None))

    def estimate(self, recipe: Recipe) -> Estimate:
        weights = self._table.sample.responses.weights
        if weights is not None and np.ptp(weights) > 0:
            check_combination(*recipe.options, "unequal weights")
        return recipe.select(self._problem, self._probes)

    def fitted(self, estimate: Estimate, call: Call) -> Fitted:
        table = self._table
        design, sample = table.design, table.sample
        on_sample = like(estimate, self._sample_problem, estimate.score.loss)
        estimate, weights = checks.noting_a_plane(estimate, on_sample), sample.responses.weights
        shared = (design.layout, table.sample_used(), design.encoder, sample.offset, weights)
        plain = "sandwich" if estimate.quantile else "rhat"
        inspected = Fitted(call, on_sample, covariance(on_sample, plain), *shared, INDEPENDENT)
        small = name_small(table.small_levels(), sample.notable)
        far = checks.leverage_points(estimate.n, estimate.p, sample.notable.to_numpy())
        labels = [str(label) for label in sample.notable.index[far]]
        survey = Survey(inspected, small, labels, table.squares.risk)
        # The flags want this verdict, and a stored fit could no longer reach the rows.
        cov = replace(NONE, noise=NoiseCheck.of(estimate, self._probes).verdict)
        return Fitted(call, estimate, cov, *shared, self._given, survey)

    @cached_property
    def _sample_problem(self) -> Problem:
        return MemoryProblem(*self._table.sample.responses.rows.rebased())


def _warn_if_unusable(fit: Fitted, prefix: str) -> None:
    """These cannot wait for the summary: whoever reads only `params` must hear of them."""
    estimate, advice = fit.estimate, fit.kind.advice
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        warn(prefix + advice.not_converged(), ConvergenceWarning)
    elif estimate.exact:
        warn(prefix + exact_advice(fit, n - round(n * estimate.downweighted)))
    elif estimate.trace <= 0 and not estimate.penalty:
        warn(prefix + advice.unstable_risk(estimate.trace, n, p, estimate.rule))
    elif checks.is_too_wide(estimate):
        warn(prefix + advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX))
    elif estimate.rule == "mean" and (sentence := wild_response(fit)):
        warn(prefix + sentence)
