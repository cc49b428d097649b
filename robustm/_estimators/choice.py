"""From the arguments that choose a loss and a threshold to the estimator that they ask for.

All is checked here, before any data is read.
"""

import math
from typing import Any

from robustm import _arguments as arguments
from robustm._combinations import check_combination
from robustm._core.thresholds.tuning import RULES
from robustm._estimators.m_estimate.estimator import MEstimator, Tuned, Untuned
from robustm._estimators.mean.estimator import Mean
from robustm._estimators.penalised.estimator import Penalised
from robustm._estimators.redescending.estimator import MM, Redescending
from robustm._estimators.tilted.estimator import Tilted
from robustm._runtime import warn
from robustm.losses import Loss, bisquare, huber, squared
from robustm.losses._resolve import (
    BY_NAME,
    ResolvedLoss,
    resolve_any_loss,
    resolve_known_loss,
    resolve_loss,
)

TARGETS = ("typical", "mean")


def tuned(
    loss: Any,
    grid: Any = None,
    rule: Any = "stable",
    penalty: Any = None,
    strength: Any = None,
    unpenalized: Any = None,
    target: Any = "typical",
    **_: Any,
) -> MEstimator:
    arguments.check_choice("rule", rule, RULES)
    shrinks = arguments.given(penalty=penalty, strength=strength, unpenalized=unpenalized) or None
    options = _options(loss, grid=grid, rule=None if rule == "stable" else rule, penalty=shrinks)
    arguments.check_choice("target", target, TARGETS)
    if target == "mean":
        other = "squared" not in options and resolve_any_loss(loss) != BY_NAME["huber"]
        check_combination(Mean.option, *options, *["another loss"] * other)
        if "squared" not in options:
            return Mean(options)
    if Tilted.option in options:
        return Tilted(options)
    resolved = resolve_loss(loss)
    given = None if grid is None else arguments.check_grid(grid)
    _check_constant_unused(loss, resolved, "rlm_adaptive chooses the threshold")
    if shrinks:
        return Penalised(options, resolved.loss, penalty, given, strength, unpenalized or ())
    return Tuned(options, resolved.loss, given, rule)


def untuned(loss: Any, threshold: Any, method: Any) -> MEstimator:
    arguments.check_choice("method", method, ("M", "MM"))
    if method == "MM":
        other = None if loss is None or resolve_any_loss(loss) == BY_NAME["bisquare"] else loss
        check_combination(MM.option, *arguments.given(loss=other, threshold=threshold))
        return MM((Redescending.option,), bisquare)
    loss = huber if loss is None else loss
    given = None if threshold is None else arguments.check_threshold(threshold)
    options = _options(loss, threshold=None if given == math.inf else given)
    chosen, multiple, convex, _ = resolved = resolve_known_loss(loss)
    if (given := None if chosen is squared else given) is not None:
        _check_constant_unused(loss, resolved, "threshold is given too")
    return (Untuned if convex else Redescending)(options, chosen, given, multiple)


def _options(loss: Any, **others: Any) -> tuple[str, ...]:
    resolved = resolve_any_loss(loss)
    kinds = {
        "squared": resolved.loss is squared,
        Redescending.option: not resolved.convex,
        "a loss without psi_prime": resolved.loss.psi_prime is None,
    }
    options = (
        *resolved.options,
        *(kind for kind, holds in kinds.items() if holds),
        *arguments.given(**others),
    )
    check_combination(*options)
    return options


def _check_constant_unused(given: Any, resolved: ResolvedLoss, cause: str) -> None:
    usual = BY_NAME.get(resolved.loss.name)
    if usual and not isinstance(given, Loss) and resolved.multiple != usual.multiple:
        warn(
            f"The constant {resolved.multiple:g} of {type(given).__name__} has no effect: {cause}."
        )
