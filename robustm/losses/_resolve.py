"""From what a user passes as ``loss=`` to a checked `Loss`."""

import sys
from typing import Any, NamedTuple

import numpy as np

from robustm._arguments import hint
from robustm._combinations import check_combination
from robustm.exceptions import InputError
from robustm.losses._assumptions import checked
from robustm.losses._builtin import fair, huber, log_cosh, pseudo_huber, squared
from robustm.losses._loss import Elementwise, Loss
from robustm.losses._redescending import bisquare, hampel, three_part

CLASSICAL_MULTIPLE = 1.345  # Huber's loss is 95% efficient there under normal noise
TILTED = "asymmetric_huber"


class ResolvedLoss(NamedTuple):
    loss: Loss
    multiple: float = CLASSICAL_MULTIPLE  # of the MAD, in the classical fit
    convex: bool = True
    options: tuple[str, ...] = ()  # as the table of combinations names them


BY_NAME = {
    **{loss.name: ResolvedLoss(loss) for loss in (huber, pseudo_huber, log_cosh, fair, squared)},
    TILTED: ResolvedLoss(huber, options=(TILTED,)),
    "bisquare": ResolvedLoss(bisquare, 4.685, convex=False),
    "hampel": ResolvedLoss(hampel, 2.0, convex=False),
}


def is_built_in(loss: Loss) -> bool:
    return loss.name in BY_NAME and BY_NAME[loss.name].loss is loss


def resolve_loss(loss: Any) -> ResolvedLoss:
    """As `resolve_known_loss`, for what needs the theory of R_hat."""
    resolved = resolve_known_loss(loss)
    if not resolved.convex:
        name = resolved.loss.name
        raise InputError(
            f"The {name} loss is not convex, so the theory of R_hat does not cover it. Fit it "
            f'with rlm(formula, data, loss="{name}"), or use rlm(formula, data, method="MM").'
        )
    return resolved


def resolve_known_loss(loss: Any) -> ResolvedLoss:
    """As `resolve_any_loss`, for what takes a loss of a known shape."""
    resolved = resolve_any_loss(loss)
    check_combination(*resolved.options, "rlm")
    return resolved


def resolve_any_loss(loss: Any) -> ResolvedLoss:
    """Accept a name, a `Loss` or a statsmodels ``RobustNorm``."""
    if isinstance(loss, str) and loss in BY_NAME:
        return BY_NAME[loss]
    if isinstance(loss, Loss):
        builtin = BY_NAME.get(loss.name)
        return builtin if builtin and builtin.loss == loss else ResolvedLoss(_own(loss))
    # Whoever holds a norm has imported its module, so there is no need to load it here.
    norms = sys.modules.get("statsmodels.robust.norms")
    if norms is not None and isinstance(loss, norms.RobustNorm):
        return _from_norm(loss, norms)
    if isinstance(loss, str) and loss.lower() in ("lad", "l1", "absolute", "median", "quantile"):
        raise InputError(
            f"For the loss {loss!r}, which fits the median or another quantile, use "
            "rq(formula, data, tau=0.5)."
        )
    raise InputError(
        f"Unknown loss {loss!r}.{hint(loss, list(BY_NAME))} Use one of {', '.join(BY_NAME)}, "
        "a robustm.losses.Loss, or an instance of a statsmodels RobustNorm."
    )


def _from_norm(norm: Any, norms: Any) -> ResolvedLoss:
    if type(norm) is norms.HuberT:
        return ResolvedLoss(huber, _constant(norm, norm.t))
    if type(norm) is norms.TukeyBiweight:
        return ResolvedLoss(bisquare, _constant(norm, norm.c), convex=False)
    if type(norm) is norms.Hampel:
        if not 0 < norm.a <= norm.b < norm.c < np.inf:
            raise InputError("The constants of Hampel must have 0 < a <= b < c.")
        return ResolvedLoss(three_part(norm.b / norm.a, norm.c / norm.a), norm.a, convex=False)
    if type(norm) is norms.LeastSquares:
        return ResolvedLoss(squared)
    # Any other norm has its constant built in, and is applied to residual / scale.
    loss = Loss(norm.rho, norm.psi, getattr(norm, "psi_deriv", None), name=type(norm).__name__)
    return ResolvedLoss(_own(loss), 1.0)


def _constant(norm: Any, value: float) -> float:
    if not 0 < value < np.inf:
        raise InputError(f"The constant of {type(norm).__name__} must be positive, not {value!r}.")
    return float(value)


def _own(loss: Loss) -> Loss:
    """Check a user's loss, and let its functions return booleans, integers or lists."""

    def as_floats(function: Elementwise) -> Elementwise:
        def call(u: Any) -> Any:
            # Formulas such as 1 / cosh(u)**2 overflow harmlessly at a far outlier.
            with np.errstate(over="ignore"):
                return np.asarray(function(u), dtype=float)

        return call

    slope = None if loss.psi_prime is None else as_floats(loss.psi_prime)
    return checked(Loss(as_floats(loss.rho), as_floats(loss.psi), slope, name=loss.name))
