"""The built-in losses, written so that neither tiny nor huge arguments lose digits."""

import numpy as np

from robustm.losses._loss import Array, Loss


def _huber_rho(u: Array) -> Array:
    inner = np.minimum(np.abs(u), 1.0)
    return inner * (np.abs(u) - inner / 2)


def _huber_psi(u: Array) -> Array:
    return np.minimum(np.maximum(u, -1.0), 1.0)


def _huber_psi_prime(u: Array) -> Array:
    return (np.abs(u) <= 1.0).astype(float)


def _root_one_plus_square(u: Array) -> Array:
    # Several times faster than hypot; beyond 1e8 the 1 is lost to rounding anyway.
    size = np.abs(u)
    return np.maximum(np.sqrt(1.0 + np.minimum(size, 1e8) ** 2), size)


def _pseudo_huber_rho(u: Array) -> Array:
    return u * (u / (_root_one_plus_square(u) + 1.0))


def _pseudo_huber_psi(u: Array) -> Array:
    return u / _root_one_plus_square(u)


def _pseudo_huber_psi_prime(u: Array) -> Array:
    inverse = 1.0 / _root_one_plus_square(u)
    return inverse * inverse * inverse


def _log_cosh_rho(u: Array) -> Array:
    # Beyond 20, cosh is exp / 2 to the last digit.
    inner = np.minimum(np.abs(u), 20.0)
    return np.log1p(2 * np.sinh(inner / 2) ** 2) + (np.abs(u) - inner)


def _log_cosh_psi_prime(u: Array) -> Array:
    decay = np.exp(-2 * np.abs(u))
    return 4 * decay / (1 + decay) ** 2


def _fair_rho(u: Array) -> Array:
    size = np.abs(u)
    tiny = np.minimum(size, 1e-4)
    series = tiny**2 * (1 / 2 - tiny / 3 + tiny**2 / 4)
    return np.where(size < 1e-4, series, size - np.log1p(size))


def _fair_psi(u: Array) -> Array:
    return u / (1.0 + np.abs(u))


def _fair_psi_prime(u: Array) -> Array:
    return (1.0 / (1.0 + np.abs(u))) ** 2


def _squared_rho(u: Array) -> Array:
    return np.square(u) / 2


def _squared_psi_prime(u: Array) -> Array:
    return np.ones(np.shape(u))


huber = Loss(_huber_rho, _huber_psi, _huber_psi_prime, name="huber")
pseudo_huber = Loss(
    _pseudo_huber_rho, _pseudo_huber_psi, _pseudo_huber_psi_prime, name="pseudo_huber"
)
log_cosh = Loss(_log_cosh_rho, np.tanh, _log_cosh_psi_prime, name="log_cosh")
fair = Loss(_fair_rho, _fair_psi, _fair_psi_prime, name="fair")
squared = Loss(_squared_rho, np.positive, _squared_psi_prime, name="squared")
