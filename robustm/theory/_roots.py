"""Roots of the limit's equations, in the logarithms of alpha and kappa."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, root

from robustm.losses._loss import Array

Equations = Callable[[Array], Array]

_OPTIONS = {"xtol": 1e-9, "eps": 1e-12, "factor": 1.5, "diag": (1, 1), "maxfev": 75}


class NoRoot(Exception):
    """A search ended without a change of sign."""


def find_root(equations: Equations, start: Array) -> Array:
    """Try Powell's hybrid method, and fall back on a search that cannot miss."""
    found = _hybrid(equations, start)
    return _nested(equations, start) if found is None else found


def _hybrid(equations: Equations, start: Array) -> Array | None:
    # MINPACK's steps and tolerance are relative to the point, so put the start at (1, 1).
    # It stops at once on an exact 0, and the rounding spares it steps that gain nothing.
    at = functools.cache(lambda *point: equations(start + point - 1).round(12))
    found = root(lambda point: at(*point), np.ones(2), method="hybr", options=_OPTIONS)
    return start + found.x - 1 if np.abs(found.fun).max() < 1e-9 else None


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
