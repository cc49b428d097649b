"""From the arguments that choose a loss and a threshold to the work that they ask for.

All is checked here, before any data is read.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from robustm import _arguments as arguments
from robustm._core.estimate import Estimate
from robustm._core.problems.problem import Problem
from robustm._core.problems.redescending import RedescendingProblem
from robustm._core.thresholds.tuning import RULES
from robustm._core.tilt import fit as tilt
from robustm._runtime import warn
from robustm.exceptions import InputError
from robustm.losses import Loss, bisquare, huber, squared
from robustm.losses._resolve import (
    BY_NAME,
    TILTED,
    ResolvedLoss,
    resolve_any_loss,
    resolve_loss,
    resolve_untilted,
)


class Recipe(NamedTuple):
    fit: Callable[[Any], Estimate]  # takes a Problem if `convex`, else a RedescendingProblem
    loss: Loss
    convex: bool = True
    penalised: bool = False  # then `fit` takes a RidgeProblem
    tilted: bool = False  # then it takes a MemoryProblem

    @property
    def name(self) -> str:
        return TILTED if self.tilted else self.loss.name


def tuned_recipe(
    loss: Any, grid: Any, rule: Any, penalty: Any = None, strength: Any = None
) -> Recipe:
    plain = grid is None and penalty is None and strength is None
    tilted = resolve_any_loss(loss).tilted
    arguments.check_choice("rule", rule, RULES)
    if tilted and plain and rule == "stable":
        return Recipe(tilt.tuned, huber, tilted=True)
    resolved = resolve_loss(loss)
    thresholds = None if grid is None else arguments.check_grid(grid)
    if resolved.loss is squared and grid is not None:
        raise InputError("The squared loss has no threshold, so it takes no grid.")
    _check_constant_unused(loss, resolved, "rlm_adaptive chooses the threshold")
    if penalty is not None:
        return _ridge_recipe(resolved.loss, thresholds, rule, penalty, strength)
    if strength is not None:
        raise InputError('strength needs penalty="ridge".')
    return Recipe(lambda problem: problem.tuned(resolved.loss, thresholds, rule), resolved.loss)


def _ridge_recipe(loss: Loss, grid: Any, rule: str, penalty: Any, strength: Any) -> Recipe:
    arguments.check_choice("penalty", penalty, ("ridge",))
    if rule != "stable":
        raise InputError("A ridge is tuned by leave-one-out error, not by R_hat; leave rule out.")
    if strength is not None and not (arguments.is_number(strength) and 0 < strength < math.inf):
        raise InputError(
            f"strength must be a positive, finite number, not {strength!r}. For no penalty, leave "
            "penalty out."
        )
    return Recipe(lambda problem: problem.tuned(loss, grid, strength), loss, penalised=True)


def untuned_recipe(loss: Any, threshold: Any, method: Any) -> Recipe:
    arguments.check_choice("method", method, ("M", "MM"))
    if method == "MM":
        return _mm_recipe(loss, threshold)
    resolved = resolve_untilted("huber" if loss is None else loss)
    chosen, multiple, convex, _ = resolved
    if threshold is None:
        return Recipe(lambda problem: problem.classical(chosen, multiple), chosen, convex)
    given = arguments.check_threshold(threshold)
    if chosen is squared:
        if given < float("inf"):
            raise InputError("The squared loss has no threshold; leave threshold out.")
        return Recipe(Problem.least_squares, squared)
    _check_constant_unused(loss, resolved, "threshold is given too")
    return Recipe(lambda problem: problem.fixed(chosen, given), chosen, convex)


def _mm_recipe(loss: Any, threshold: Any) -> Recipe:
    if loss is not None and resolve_any_loss(loss) != BY_NAME["bisquare"]:
        raise InputError('method="MM" uses the bisquare loss at 95% efficiency; leave loss out.')
    if threshold is not None:
        raise InputError('method="MM" takes its threshold from the S-estimate; leave it out.')
    return Recipe(RedescendingProblem.mm, bisquare, convex=False)


def _check_constant_unused(given: Any, resolved: ResolvedLoss, cause: str) -> None:
    usual = BY_NAME.get(resolved.loss.name)
    if usual and not isinstance(given, Loss) and resolved.multiple != usual.multiple:
        warn(
            f"The constant {resolved.multiple:g} of {type(given).__name__} has no effect: {cause}."
        )
