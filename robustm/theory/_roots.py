"""Roots of the limit's equations, in the logarithms of alpha and kappa."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from robustm.losses._loss import Array

Equations = Callable[[Array], Array]

_DIFFERENCE = 1e-5
_LONGEST_STEP = 2.0


class NoRoot(Exception):
    """A search ended without a change of sign."""


def find_root(equations: Equations, start: Array) -> Array:
    """Try Newton's method, and fall back on a search that cannot miss."""
    root = _newton(equations, start)
    return _nested(equations, start) if root is None else root


def _newton(equations: Equations, point: Array) -> Array | None:
    residual = equations(point)
    for _ in range(25):
        moved = np.column_stack([equations(point + nudge) for nudge in _DIFFERENCE * np.eye(2)])
        jacobian = (moved - residual[:, None]) / _DIFFERENCE
        if not abs(np.linalg.det(jacobian)) > 1e-14:
            return None
        step = -np.linalg.solve(jacobian, residual)
        length = np.abs(step).max()
        if length < 1e-6:  # the error after this step is about its square
            return point + step
        point = point + step * min(1.0, _LONGEST_STEP / length)
        residual = equations(point)
    return None


def _nested(equations: Equations, start: Array) -> Array:
    """At any alpha the second equation rises with kappa; along its roots the first falls."""
    log_kappa = start[1]

    def matched(log_alpha: float) -> Array:
        nonlocal log_kappa
        log_kappa = rising_root(lambda k: equations(np.array([log_alpha, k]))[1], log_kappa)
        return np.array([log_alpha, log_kappa])

    return matched(rising_root(lambda a: -equations(matched(a))[0], start[0]))


def rising_root(function: Callable[[float], float], start: float, within: float = 1e-12) -> float:
    """Return where `function` crosses 0 from below, stepping out from `start` to bracket it."""
    direction = 1.0 if function(start) < 0 else -1.0
    for step in direction * np.minimum(0.5 * 2.0 ** np.arange(30), 4.0):
        if direction * function(start + step) >= 0:
            return float(brentq(function, start, start + step, xtol=within))
        start += step
    raise NoRoot
