"""Numerical checks of a user's loss against assumptions 1 and 3 of the paper."""

import numpy as np

from robustm.exceptions import InputError
from robustm.losses._loss import Array, Elementwise, Loss

_POSITIVE = np.geomspace(1e-6, 1e8, 1401) * 1.0001234  # off the round numbers where kinks lie
_POINTS = np.concatenate([-_POSITIVE[::-1], [0.0], _POSITIVE])
_ZERO = len(_POSITIVE)


class _Violation(Exception):
    """One assumption fails; the text says which."""


def checked(loss: Loss) -> Loss:
    """Return `loss` scaled to a steepest slope of 1, or raise naming the failed assumption."""
    try:
        with np.errstate(all="ignore"):
            steepest = _check(loss)
    except _Violation as violation:
        raise InputError(f"The loss {loss.name!r} cannot be used: {violation}.") from violation
    return loss if abs(steepest - 1) < 1e-4 else _divided(loss, steepest)


def _check(loss: Loss) -> float:
    psi = _values(loss.psi, "psi", _POINTS)
    slopes = np.diff(psi) / np.diff(_POINTS)
    _check_shape(psi)
    _check_lipschitz(loss, slopes)
    _check_curved_or_saturated(psi, slopes)
    _check_derivative(loss.rho, loss.psi, "rho", "psi")
    if loss.psi_prime is not None:
        _check_derivative(loss.psi, loss.psi_prime, "psi", "psi_prime")
    _check_smooth_in_threshold(loss)
    return float(slopes.max())


def _values(function: Elementwise, name: str, points: Array) -> Array:
    try:
        values = np.asarray(function(points.copy()), dtype=float)
    except Exception as error:
        raise _Violation(f"{name} must take a NumPy array, but raised {error!r}") from error
    if values.shape != points.shape:
        raise _Violation(f"{name} must return one value for each element of an array")
    if not np.isfinite(values).all():
        raise _Violation(f"{name} is not finite at {points[~np.isfinite(values)][0]:.3g}")
    return values


def _check_shape(psi: Array) -> None:
    falls = np.diff(psi) < -1e-9 * np.abs(psi[1:])
    if falls.any():
        where = min(_POINTS[1:][falls], key=abs)
        raise _Violation(f"rho must be convex, but psi falls near {where:.3g}")
    if psi[_ZERO - 1] >= 0 or psi[_ZERO + 1] <= 0:
        raise _Violation("rho must be least at 0 alone, so psi must change its sign exactly there")
    two_decades = 200
    for far, nearer in ((0, two_decades), (-1, -1 - two_decades)):
        if abs(psi[far]) > 1.02 * abs(psi[nearer]):
            raise _Violation(f"psi must be bounded, but still grows at {_POINTS[far]:.3g}")


def _check_lipschitz(loss: Loss, slopes: Array) -> None:
    """Zoom in on every interval: a jump or a cusp keeps getting steeper."""
    low, high = _POINTS[:-1], _POINTS[1:]
    at_low, at_high = _values(loss.psi, "psi", low), _values(loss.psi, "psi", high)
    for _ in range(14):
        middle = (low + high) / 2
        at_middle = _values(loss.psi, "psi", middle)
        left = at_middle - at_low >= at_high - at_middle
        low, at_low = np.where(left, low, middle), np.where(left, at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left, at_middle, at_high)
    zoomed = (at_high - at_low) / (high - low)
    if zoomed.max() > 1.5 * slopes.max():
        raise _Violation(
            "rho must be differentiable and psi Lipschitz, but psi jumps or turns vertical "
            f"near {round(low[zoomed.argmax()], 6) + 0.0:.3g}"
        )


def _check_curved_or_saturated(psi: Array, slopes: Array) -> None:
    margin = (psi[1:] / np.abs(psi).max()) ** 2 + slopes / slopes.max()
    if margin.min() < 1e-4:
        raise _Violation(
            "psi^2 / max(psi^2) + psi' must be bounded away from 0, but psi is both small and "
            f"flat near {round(_POINTS[1:][margin.argmin()], 4) + 0.0:.3g}"
        )


def _check_derivative(
    function: Elementwise, derivative: Elementwise, name: str, derivative_name: str
) -> None:
    points = _POINTS[(np.abs(_POINTS) > 1e-2) & (np.abs(_POINTS) < 1e2)]
    step = 1e-5 * np.abs(points)
    rise = _values(function, name, points + step) - _values(function, name, points - step)
    claimed = _values(derivative, derivative_name, points)
    wrong = np.abs(rise / (2 * step) - claimed) > 1e-4 * np.abs(claimed).max()
    # A kink can spoil the difference at the one point beside it, but not at two in a row.
    wrong = wrong[1:] & wrong[:-1]
    if wrong.any():
        raise _Violation(
            f"{derivative_name} must be the derivative of {name}, but is not near "
            f"{min(points[1:][wrong], key=abs):.3g}"
        )


def _check_smooth_in_threshold(loss: Loss) -> None:
    """With psi bounded, psi(u) - u psi'(u) is bounded exactly when u psi'(u) is."""
    if loss.psi_prime is None:
        return
    bound = np.abs(_values(loss.psi, "psi", _POINTS)).max()
    product = np.abs(_POINTS * np.nan_to_num(loss.psi_prime(_POINTS.copy()), nan=np.inf))
    if product.max() > 1e3 * bound:
        raise _Violation(
            "psi(u) - u psi'(u) must be bounded, but is huge or undefined at "
            f"{_POINTS[product.argmax()]:.3g}"
        )


def _divided(loss: Loss, divisor: float) -> Loss:
    def scaled(function: Elementwise) -> Elementwise:
        return lambda u: function(u) / divisor

    slope = None if loss.psi_prime is None else scaled(loss.psi_prime)
    return Loss(scaled(loss.rho), scaled(loss.psi), slope, name=loss.name)
