"""From the arguments that choose a loss and a threshold to the work that they ask for.

All is checked here, before any data is read.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from robustm import _arguments as arguments
from robustm._combinations import check_combination
from robustm._core.algebra import Probes
from robustm._core.estimate import Estimate
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.rows.arrays import Arrays
from robustm._core.selectors import mean, quantile, thresholds, tilt
from robustm._core.selectors.lasso import LassoProblem
from robustm._core.selectors.redescending import RedescendingProblem
from robustm._core.selectors.ridge import RidgeProblem
from robustm._core.thresholds.tuning import RULES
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

TARGETS = ("typical", "mean")
PENALTIES: dict[str, Any] = {"ridge": RidgeProblem, "lasso": LassoProblem}
_NOT_CONVEX = "a loss that is not convex"


class Recipe(NamedTuple):
    name: str
    options: tuple[str, ...]  # as the table of combinations names them
    select: Callable[[Any, Probes | None], Estimate]  # takes what `prepare` returns
    prepare: Callable[[Arrays, int | None], Any] = MemoryProblem.of

    @property
    def convex(self) -> bool:
        return _NOT_CONVEX not in self.options


def tuned_recipe(
    loss: Any,
    grid: Any,
    rule: Any,
    penalty: Any = None,
    strength: Any = None,
    target: Any = "typical",
) -> Recipe:
    arguments.check_choice("rule", rule, RULES)
    asked = strength if penalty is None else penalty
    options = _options(loss, grid=grid, rule=None if rule == "stable" else rule, penalty=asked)
    arguments.check_choice("target", target, TARGETS)
    if target == "mean" and "squared" in options:
        check_combination('target="mean"', *options)
    elif target == "mean":
        other = resolve_any_loss(loss) != BY_NAME["huber"]
        check_combination('target="mean"', *options, *["another loss"] * other)
        return Recipe(huber.name, options, lambda problem, _: mean.lightly_clipped(problem))
    if TILTED in options:
        return Recipe(TILTED, options, tilt.tuned)
    resolved = resolve_loss(loss)
    chosen, given = resolved.loss, None if grid is None else arguments.check_grid(grid)
    _check_constant_unused(loss, resolved, "rlm_adaptive chooses the threshold")
    if asked is None:
        return Recipe(chosen.name, options, lambda x, _: thresholds.tuned(x, chosen, given, rule))
    _check_penalty(penalty, strength)
    return Recipe(
        chosen.name, options, lambda x, _: x.tuned(chosen, given, strength), PENALTIES[penalty]
    )


def _check_penalty(penalty: Any, strength: Any) -> None:
    if penalty is None:
        raise InputError('strength needs penalty="ridge" or penalty="lasso".')
    arguments.check_choice("penalty", penalty, tuple(PENALTIES))
    if strength is not None and not (arguments.is_number(strength) and 0 < strength < math.inf):
        raise InputError(
            f"strength must be a positive, finite number, not {strength!r}. For no penalty, leave "
            "penalty out."
        )


def untuned_recipe(loss: Any, threshold: Any, method: Any) -> Recipe:
    arguments.check_choice("method", method, ("M", "MM"))
    if method == "MM":
        other = None if loss is None or resolve_any_loss(loss) == BY_NAME["bisquare"] else loss
        check_combination("MM", *arguments.given(loss=other, threshold=threshold))
        return Recipe(bisquare.name, ("MM", _NOT_CONVEX), lambda x, _: x.mm(), RedescendingProblem)
    loss = huber if loss is None else loss
    given = None if threshold is None else arguments.check_threshold(threshold)
    options = _options(loss, threshold=None if given == math.inf else given)
    chosen, multiple, convex, _ = resolved = resolve_untilted(loss)
    fits: Any = thresholds if convex else RedescendingProblem
    prepare = MemoryProblem.of if convex else RedescendingProblem
    if given is None or chosen is squared:
        return Recipe(
            chosen.name, options, lambda x, _: fits.classical(x, chosen, multiple), prepare
        )
    _check_constant_unused(loss, resolved, "threshold is given too")
    return Recipe(chosen.name, options, lambda x, _: fits.fixed(x, chosen, given), prepare)


def quantile_recipe(tau: Any) -> Recipe:
    if not (arguments.is_number(tau) and 0 < tau < 1):
        raise InputError(
            f"tau must lie strictly between 0 and 1, such as 0.5 for the median, not {tau!r}."
        )
    return Recipe("quantile", (), lambda problem, _: quantile.smoothed(problem, float(tau)))


def _options(loss: Any, **others: Any) -> tuple[str, ...]:
    resolved = resolve_any_loss(loss)
    kinds = {
        TILTED: resolved.tilted,
        "squared": resolved.loss is squared,
        _NOT_CONVEX: not resolved.convex,
        "a loss without psi_prime": resolved.loss.psi_prime is None,
    }
    options = (*(kind for kind, holds in kinds.items() if holds), *arguments.given(**others))
    check_combination(*options)
    return options


def _check_constant_unused(given: Any, resolved: ResolvedLoss, cause: str) -> None:
    usual = BY_NAME.get(resolved.loss.name)
    if usual and not isinstance(given, Loss) and resolved.multiple != usual.multiple:
        warn(
            f"The constant {resolved.multiple:g} of {type(given).__name__} has no effect: {cause}."
        )
