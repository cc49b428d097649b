"""The steps that every entry point shares: design, problem, estimate, result."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from robustm import _arguments as arguments
from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import Problem
from robustm._core.problems.redescending import RedescendingProblem
from robustm._core.uncertainty.covariance import KINDS, covariance
from robustm._core.uncertainty.noise import NoiseCheck
from robustm._dask import is_dask_frame
from robustm._dask.table import PartitionedTable
from robustm._design import Design, build_design
from robustm._display.progress import progress_bar
from robustm._display.wording import advice
from robustm._recipes import Recipe
from robustm._results.call import Call
from robustm._results.checks.flags import exact_fit_advice, name_small
from robustm._results.fitted import Fitted, Survey
from robustm._results.results import RLMResults
from robustm._runtime import caller_frame, warn
from robustm.exceptions import ConvergenceWarning, InputError


@dataclass(frozen=True)
class Settings:
    """The options that apply once the design is built."""

    cov_type: str | None  # None is R_hat's, or "weighted" for a loss that is not convex
    maxiter: int | None
    progress: bool | None

    @classmethod
    def checked(cls, cov_type: Any, groups: Any, maxiter: Any, progress: Any) -> "Settings":
        if cov_type is not None or groups is not None:
            asked = "auto" if cov_type is None else cov_type
            cov_type = arguments.check_cov_type(asked, groups is not None, KINDS)
        limit = None if maxiter is None else arguments.check_count("maxiter", maxiter)
        return cls(cov_type, limit, arguments.check_progress(progress))

    def cov_type_of(self, estimate: Estimate) -> str:
        return self.cov_type or ("rhat" if estimate.convex else "weighted")


class Prepared(Protocol):
    """Data made ready for any number of fits."""

    def problem(self, convex: bool) -> Problem | RedescendingProblem: ...

    def fitted(self, recipe: Recipe, estimate: Estimate, cov_type: str, call: Call) -> Fitted: ...


def prepare(
    formula: str,
    data: Any,
    rows: Mapping[str, Any],
    context: Any,
    settings: Settings,
    recipes: list[Recipe],
) -> Prepared:
    options = {**rows, "context": _formula_context(context)}
    if not is_dask_frame(data):
        return InMemory(build_design(formula, data, **options), settings, recipes)
    if not all(recipe.convex for recipe in recipes):
        raise InputError(
            "A loss that is not convex needs all rows in memory, so it is not offered on a Dask "
            "frame. Use a convex loss, or fit a sample."
        )
    if any(recipe.loss.psi_prime is None for recipe in recipes):
        raise InputError("The Monte Carlo trace is not offered on a Dask frame; give a psi_prime.")
    if settings.maxiter is not None:
        raise InputError("maxiter is not offered on a Dask frame; leave it out.")
    return OnDask(PartitionedTable(formula, data, options), rows["groups"])


def run(
    data: Prepared, recipe: Recipe, settings: Settings, call: Call, prefix: str = ""
) -> RLMResults:
    problem = data.problem(recipe.convex)
    label = prefix.strip(": ") or "robustm"
    with progress_bar(settings.progress, label, "fits") as problem.on_point:
        estimate = recipe.fit(problem)
    fitted = data.fitted(recipe, estimate, settings.cov_type_of(estimate), call)
    _warn_if_unusable(fitted.estimate, prefix)
    return RLMResults(fitted)


class InMemory:
    def __init__(self, design: Design, settings: Settings, recipes: list[Recipe]) -> None:
        y = design.y if design.offset is None else design.y - design.offset
        layout = design.layout
        names = (*layout.columns, layout.response)
        parts = (design.X, y, design.weights, layout.intercept, names, settings.maxiter)
        self._problems = {
            convex: MemoryProblem.of(*parts) if convex else RedescendingProblem(*parts)
            for convex in {recipe.convex for recipe in recipes}
        }
        # The problem has its own copy of X, so this one can go before the work starts.
        self._design = replace(design, X=design.X[:0].copy())

    def problem(self, convex: bool) -> Problem | RedescendingProblem:
        return self._problems[convex]

    def fitted(self, recipe: Recipe, estimate: Estimate, cov_type: str, call: Call) -> Fitted:
        design, estimate = self._design, checks.noting_a_plane(estimate, estimate)
        cov = covariance(estimate, cov_type, design.groups)
        weights, offset = (None if x is None else x.copy() for x in (design.weights, design.offset))
        parts = (design.layout, design.rows, design.encoder, offset, weights, design.groups)
        return Fitted(call, estimate, cov, *parts)


class OnDask:
    def __init__(self, table: PartitionedTable, groups: str | None) -> None:
        self._table, self._groups = table, groups
        self._problem = table.problem()

    def problem(self, convex: bool) -> Problem:
        return self._problem

    def fitted(self, recipe: Recipe, estimate: Estimate, cov_type: str, call: Call) -> Fitted:
        table = self._table
        design, sample = table.design, table.sample
        on_sample = self._sample_problem.fixed(recipe.loss, estimate.threshold)
        estimate, weights = checks.noting_a_plane(estimate, on_sample), sample.responses.weights
        shared = (design.layout, table.sample_used(), design.encoder, sample.offset, weights)
        inspected = Fitted(call, on_sample, covariance(on_sample, "rhat"), *shared, None)
        small = name_small(table.small_levels(), sample.notable)
        far = checks.leverage_points(estimate.n, estimate.p, sample.notable.to_numpy())
        labels = [str(label) for label in sample.notable.index[far]]
        survey = Survey(inspected, small, labels, table.squares.risk)
        cov = covariance(estimate, cov_type, self._groups)
        # The flags want this verdict, and a stored fit could no longer reach the rows.
        cov = replace(cov, noise=cov.noise or NoiseCheck.of(estimate).verdict)
        return Fitted(call, estimate, cov, *shared, self._groups, survey)

    @cached_property
    def _sample_problem(self) -> Problem:
        return MemoryProblem.of_rows(self._table.sample.responses.rows)


def _formula_context(context: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use: those given, or else the caller's."""
    if context is None:
        frame, _ = caller_frame()
        return ChainMap(frame.f_locals, frame.f_globals)
    if not isinstance(context, Mapping):
        raise InputError(f"context must be a mapping of names, not {type(context).__name__}.")
    return context


def _warn_if_unusable(estimate: Estimate, prefix: str) -> None:
    """These cannot wait for the summary: whoever reads only `params` must hear of them."""
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        warn(prefix + advice.not_converged(), ConvergenceWarning)
    elif estimate.exact:
        warn(prefix + exact_fit_advice(estimate, n - round(n * estimate.downweighted)))
    elif estimate.trace <= 0:
        warn(prefix + advice.unstable_risk(estimate.trace, n, p, estimate.rule))
    elif checks.is_too_wide(estimate):
        warn(prefix + advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX))
