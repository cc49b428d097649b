"""A loss applied to residuals at a threshold; an infinite one is least squares."""

import math

import numpy as np

from robustm.losses._builtin import huber
from robustm.losses._loss import Array, Loss


def psi_at(loss: Loss, resid: Array, threshold: float) -> Array:
    """Return ``threshold * psi(resid / threshold)``."""
    if math.isinf(threshold):
        return resid
    if loss is huber:
        return resid.clip(-threshold, threshold)
    return threshold * loss.psi(resid / threshold)


def slope_at(loss: Loss, resid: Array, threshold: float) -> Array:
    """Return the derivative of `psi_at`, by central differences if the loss has none."""
    if math.isinf(threshold):
        return np.ones_like(resid)
    if loss is huber:
        return (np.abs(resid) <= threshold).astype(float)
    u = resid / threshold
    if loss.psi_prime is not None:
        return loss.psi_prime(u)
    step = 1e-6 * (1.0 + np.abs(u))
    return np.clip((loss.psi(u + step) - loss.psi(u - step)) / (2 * step), 0.0, 1.0)


def weight_of(psi: Array, resid: Array) -> Array:
    """Return ``psi / resid``, and 1 for a residual of 0."""
    return np.divide(psi, resid, out=np.ones_like(resid), where=resid != 0)
