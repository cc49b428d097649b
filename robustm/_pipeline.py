"""The steps that every entry point shares: design, problem, estimate, result."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._core.problems.absorbed import AbsorbedProblem
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import Problem
from robustm._core.problems.redescending import RedescendingProblem
from robustm._core.problems.ridge import RidgeProblem
from robustm._core.uncertainty.covariance import Drawn, chosen_covariance, covariance
from robustm._core.uncertainty.noise import NoiseCheck
from robustm._dask import is_dask_frame
from robustm._dask.table import PartitionedTable
from robustm._design import Design, array_design, build_design
from robustm._display.progress import progress_bar
from robustm._display.wording import advice
from robustm._recipes import Recipe
from robustm._request import Request
from robustm._results.call import Call
from robustm._results.checks.flags import exact_fit_advice, name_small
from robustm._results.fitted import NO_SERIES_ON_DASK, Fitted, Survey, probes_of
from robustm._results.results import RLMResults
from robustm._results.series import times_for
from robustm._runtime import warn
from robustm.exceptions import ConvergenceWarning, InputError
from robustm.losses._resolve import TILTED

AnyProblem = Problem | RedescendingProblem | RidgeProblem


class Prepared(Protocol):
    """Data made ready for any number of fits."""

    def problem(self, recipe: Recipe) -> AnyProblem: ...

    def fitted(self, recipe: Recipe, estimate: Estimate, cov_type: str, call: Call) -> Fitted: ...


def fit_one(request: Request, recipe: Recipe) -> RLMResults:
    return run(prepare(request, [recipe]), recipe, request, request.call)


def prepare(request: Request, recipes: list[Recipe]) -> Prepared:
    given, options = request.given, request.row_options
    if "X" in given:
        return InMemory(array_design(given["X"], given["y"], **options), request, recipes)
    formula, data, options["context"] = given["formula"], given["data"], request.context
    if not is_dask_frame(data):
        return InMemory(build_design(formula, data, **options), request, recipes)
    _check_offered_on_dask(request, recipes)
    return OnDask(PartitionedTable(formula, data, options), options["groups"])


def _check_offered_on_dask(request: Request, recipes: list[Recipe]) -> None:
    if not all(recipe.convex for recipe in recipes):
        raise InputError(
            "A loss that is not convex needs all rows in memory, so it is not offered on a Dask "
            "frame. Use a convex loss, or fit a sample."
        )
    if any(recipe.loss.psi_prime is None for recipe in recipes):
        raise InputError("The Monte Carlo trace is not offered on a Dask frame; give a psi_prime.")
    if any(recipe.penalised for recipe in recipes):
        raise InputError("A ridge is not offered on a Dask frame.")
    if any(recipe.tilted for recipe in recipes):
        raise InputError(f"The {TILTED} loss is not offered on a Dask frame.")
    if request.cov_type == "HAC":
        raise InputError(NO_SERIES_ON_DASK)
    if request.maxiter is not None:
        raise InputError("maxiter is not offered on a Dask frame; leave it out.")


def _check_suits_a_tilt(design: Design) -> None:
    if design.absorbed:
        raise InputError(
            f"The {TILTED} loss is not offered with absorbed effects; write the factors as terms."
        )
    if design.weights is not None and design.weights.min() < design.weights.max():
        raise InputError(
            f"The {TILTED} loss is not offered with precision weights: where the noise's spread "
            "varies, a tilt changes what the slopes estimate."
        )


def run(
    data: Prepared, recipe: Recipe, request: Request, call: Call, label: str = ""
) -> RLMResults:
    problem = data.problem(recipe)
    title = f"With {label}" if label else "robustm"
    with progress_bar(request.progress, title, "fits") as problem.on_point:
        estimate = recipe.fit(problem)
    cov_type = request.cov_type or ("rhat" if estimate.convex else "weighted")
    fitted = data.fitted(recipe, estimate, cov_type, call)
    _warn_if_unusable(fitted.estimate.informative, f"{title}: " if label else "")
    return RLMResults(fitted)


class InMemory:
    def __init__(self, design: Design, request: Request, recipes: list[Recipe]) -> None:
        y = design.y if design.offset is None else design.y - design.offset
        layout = design.layout
        names = (*layout.columns, layout.response)
        sampled = design.sampling_weights is not None
        counts = design.sampling_weights if sampled else design.frequencies
        rest = (names, request.maxiter, counts, sampled)
        if any(recipe.tilted for recipe in recipes):
            _check_suits_a_tilt(design)
        self._problems: dict[tuple[bool, bool], AnyProblem] = {}
        for convex, penalised in {(recipe.convex, recipe.penalised) for recipe in recipes}:
            make = (
                RidgeProblem if penalised else MemoryProblem.of if convex else RedescendingProblem
            )
            if not design.absorbed:
                problem = make(design.X, y, design.weights, layout.intercept, *rest)
            elif convex and not penalised:
                codes = [codes for _, codes in design.absorbed]
                problem = AbsorbedProblem.with_effects(design.X, y, design.weights, codes, *rest)
            else:
                what = "A ridge" if penalised else "A loss that is not convex, as in MM,"
                raise InputError(
                    f"{what} is not offered with absorbed effects; write the factors as terms."
                )
            self._problems[convex, penalised] = problem
        # The problem has its own copy of X, so this one can go before the work starts.
        self._design = replace(design, X=design.X[:0].copy())

    def problem(self, recipe: Recipe) -> AnyProblem:
        return self._problems[recipe.convex, recipe.penalised]

    def fitted(self, recipe: Recipe, estimate: Estimate, cov_type: str, call: Call) -> Fitted:
        design, estimate = self._design, checks.noting_a_plane(estimate, estimate)
        if isinstance(problem := self.problem(recipe), AbsorbedProblem):
            estimate = problem.on_all_rows(estimate)
        time = times_for(cov_type, design.time, design.rows, design.absorbed)
        drawn = Drawn(design.groups, time, probes_of(design.encoder))
        cov, groups = chosen_covariance(estimate, cov_type, drawn)
        weights, offset = (None if x is None else x.copy() for x in (design.weights, design.offset))
        parts = (design.layout, design.rows, design.encoder, offset, weights, groups)
        return Fitted(
            call,
            estimate,
            cov,
            *parts,
            time=time,
            absorbed=tuple(factor for factor, _ in design.absorbed),
        )


class OnDask:
    def __init__(self, table: PartitionedTable, groups: str | None) -> None:
        self._table, self._groups = table, groups
        self._problem = table.problem()

    def problem(self, recipe: Recipe) -> Problem:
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
        drawn = Drawn(self._groups, None, probes_of(design.encoder))
        cov = covariance(estimate, cov_type, drawn)
        # The flags want this verdict, and a stored fit could no longer reach the rows.
        cov = replace(cov, noise=cov.noise or NoiseCheck.of(estimate, drawn.probes).verdict)
        return Fitted(call, estimate, cov, *shared, self._groups, survey)

    @cached_property
    def _sample_problem(self) -> Problem:
        return MemoryProblem.of_rows(self._table.sample.responses.rows)


def _warn_if_unusable(estimate: Estimate, prefix: str) -> None:
    """These cannot wait for the summary: whoever reads only `params` must hear of them."""
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        warn(prefix + advice.not_converged(), ConvergenceWarning)
    elif estimate.exact:
        warn(prefix + exact_fit_advice(estimate, n - round(n * estimate.downweighted)))
    elif estimate.trace <= 0 and not estimate.penalty:
        warn(prefix + advice.unstable_risk(estimate.trace, n, p, estimate.rule))
    elif checks.is_too_wide(estimate):
        warn(prefix + advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX))
