"""The Huber fit with a ridge penalty, on which the paper's proof rests (its section 1.3)."""

from typing import NamedTuple

import numpy as np

from robustm.exceptions import RobustmError
from robustm.losses import huber
from robustm.losses._loss import Array

_MOST_STEPS = 200


class RidgeFit(NamedTuple):
    coef: Array
    psi: Array
    trace_v: float


def ridge_huber(X: Array, y: Array, penalty: float, start: Array) -> RidgeFit:
    """Minimise ``mean(rho(y - X b)) + penalty |b|^2 / 2`` at the threshold 1.

    The objective is piecewise quadratic, so Newton's method ends exactly.
    """
    n, p = X.shape
    weight, coef = n * penalty, start
    for _ in range(_MOST_STEPS):
        resid = y - X @ coef
        psi, inliers = huber.psi(resid), X[np.abs(resid) <= 1]
        hessian = inliers.T @ inliers + weight * np.eye(p)
        descent = X.T @ psi - weight * coef
        if np.linalg.norm(descent) <= 1e-10 * np.sqrt(n * p):
            # tr(V) = sum(d_i - d_i^2 h_i), and the inliers' h_i sum to p - weight tr(H^-1).
            trace = len(inliers) - p + weight * np.trace(np.linalg.inv(hessian))
            return RidgeFit(coef, psi, float(trace))
        step = np.linalg.solve(hessian, descent)
        coef = coef + _length(resid, X @ step, weight, coef, step) * step
    raise RobustmError(f"The ridge fit did not converge in {_MOST_STEPS} steps.")


def _length(resid: Array, shift: Array, weight: float, coef: Array, step: Array) -> float:
    """Return 1, or else the minimum along the step, by bisection on the slope."""

    def slope(length: float) -> float:
        pull = shift @ huber.psi(resid - length * shift)
        return float(weight * (coef + length * step) @ step - pull)

    low, high = 0.0, 1.0
    for _ in range(40 if slope(1.0) > 0 else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if slope(middle) > 0 else (middle, high)
    return high
