"""The steps that every entry point shares: design, problem, estimate, result."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from robustm import _arguments as arguments
from robustm._core.covariance import KINDS, covariance
from robustm._core.estimate import Estimate, Problem
from robustm._design import Design
from robustm._display import advice
from robustm._display.progress import progress_bar
from robustm._results.call import Call, as_code
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults
from robustm._runtime import caller_frame, warn
from robustm.exceptions import ConvergenceWarning, InputError
from robustm.losses import squared
from robustm.losses._resolve import CLASSICAL_MULTIPLE, resolve_loss

Recipe = Callable[[Problem], Estimate]

_DEFAULTS = {
    "loss": "huber",
    "rule": "stable",
    "method": "M",
    "missing": "drop",
    "cov_type": "rhat",
}


def tuned_recipe(loss: Any, grid: Any, rule: Any) -> Recipe:
    """Check the arguments of an adaptive fit, before any work is done."""
    resolved, multiple = resolve_loss(loss)
    arguments.check_choice("rule", rule, ("stable", "argmin"))
    thresholds = None if grid is None else arguments.check_grid(grid)
    if resolved is squared and grid is not None:
        raise InputError("The squared loss has no threshold, so it takes no grid.")
    _check_constant_unused(loss, resolved.name, multiple, "rlm_adaptive chooses the threshold")
    return lambda problem: problem.tuned(resolved, thresholds, rule)


def untuned_recipe(loss: Any, threshold: Any, method: Any) -> Recipe:
    """Check the arguments of a fit at a given or classical threshold."""
    resolved, multiple = resolve_loss(loss)
    arguments.check_choice("method", method, ("M",))
    if threshold is None:
        return lambda problem: problem.classical(resolved, multiple)
    given = arguments.check_threshold(threshold)
    if resolved is squared:
        if given < float("inf"):
            raise InputError("The squared loss has no threshold; leave threshold out.")
        return Problem.least_squares
    _check_constant_unused(loss, resolved.name, multiple, "threshold is given too")
    return lambda problem: problem.fixed(resolved, given)


def _check_constant_unused(loss: Any, name: str, multiple: float, cause: str) -> None:
    if name == "huber" and multiple != CLASSICAL_MULTIPLE and hasattr(loss, "t"):
        warn(f"The constant {multiple:g} of {type(loss).__name__} has no effect: {cause}.")


def formula_context(context: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use: those given, or else the caller's."""
    if context is None:
        frame, _ = caller_frame()
        return ChainMap(frame.f_locals, frame.f_globals)
    if not isinstance(context, Mapping):
        raise InputError(f"context must be a mapping of names, not {type(context).__name__}.")
    return context


def describe_call(function: str, formula: str | None, **keywords: Any) -> Call:
    positional = ("X", "y") if formula is None else (as_code(formula), "data")
    unusual = {
        name: value
        for name, value in keywords.items()
        if not (isinstance(value, str) and value == _DEFAULTS.get(name))
    }
    return Call(function, positional, {}).changed(**unusual)


@dataclass(frozen=True)
class Settings:
    """The options that apply once the design is built."""

    cov_type: str
    maxiter: int | None
    progress: bool | None

    @classmethod
    def checked(cls, cov_type: Any, groups: Any, maxiter: Any, progress: Any) -> "Settings":
        arguments.check_choice("cov_type", cov_type, KINDS)
        arguments.check_groups_used(cov_type, groups is not None)
        limit = None if maxiter is None else arguments.check_count("maxiter", maxiter)
        return cls(cov_type, limit, arguments.check_progress(progress))


def prepare(design: Design, settings: Settings) -> Problem:
    y = design.y if design.offset is None else design.y - design.offset
    names = (*design.layout.columns, design.layout.response)
    return Problem.of(design.X, y, design.weights, design.layout.intercept, names, settings.maxiter)


def run(design: Design, recipe: Recipe, settings: Settings, call: Call) -> RLMResults:
    problem = prepare(design, settings)
    with progress_bar(settings.progress, "robustm", "fits") as problem.on_point:
        estimate = recipe(problem)
    warn_if_unusable(estimate)
    return result(design, estimate, settings, call)


def result(design: Design, estimate: Estimate, settings: Settings, call: Call) -> RLMResults:
    cov = covariance(estimate, settings.cov_type, design.groups)
    weights, offset = (None if x is None else x.copy() for x in (design.weights, design.offset))
    return RLMResults(
        Fitted(
            call,
            estimate,
            cov,
            design.layout,
            design.rows,
            design.encoder,
            offset,
            weights,
            design.groups,
        )
    )


def warn_if_unusable(estimate: Estimate, prefix: str = "") -> None:
    """These cannot wait for the summary: whoever reads only `params` must hear of them."""
    n, p = estimate.rows.n, estimate.rows.p
    if not estimate.converged:
        warn(prefix + advice.not_converged(), ConvergenceWarning)
    elif estimate.exact:
        warn(prefix + advice.exact_fit(n - round(n * estimate.curve.beyond[estimate.best]), n))
    elif estimate.trace <= 0:
        warn(prefix + advice.unstable_risk(estimate.trace, n, p))
