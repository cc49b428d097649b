"""Losses whose psi returns to 0. They are not convex, so the theory of R_hat leaves them out."""

import numpy as np

from robustm.losses._loss import Array, Loss


def _room(u: Array) -> Array:
    return 1.0 - np.minimum(np.abs(u), 1.0) ** 2


def _bisquare_rho(u: Array) -> Array:
    square = np.minimum(np.abs(u), 1.0) ** 2
    return square * (3 + square * (square - 3)) / 6


def _bisquare_psi(u: Array) -> Array:
    return u * _room(u) ** 2


def _bisquare_psi_prime(u: Array) -> Array:
    room = _room(u)
    return room * (5 * room - 4)


def three_part(flat_until: float, zero_from: float) -> Loss:
    """Return Hampel's loss: psi rises until 1, stays level, and then falls to 0."""
    fall = zero_from - flat_until

    def rho(u: Array) -> Array:
        size = np.abs(u)
        inner, outer = np.minimum(size, 1.0), np.clip(size - flat_until, 0.0, fall)
        return inner * (np.minimum(size, flat_until) - inner / 2) + outer * (1 - outer / fall / 2)

    def psi(u: Array) -> Array:
        size = np.abs(u)
        return np.copysign(np.minimum(size, np.clip((zero_from - size) / fall, 0.0, 1.0)), u)

    def psi_prime(u: Array) -> Array:
        size = np.abs(u)
        return (size <= 1) - ((size > flat_until) & (size < zero_from)) / fall

    return Loss(rho, psi, psi_prime, name="hampel")


bisquare = Loss(_bisquare_rho, _bisquare_psi, _bisquare_psi_prime, name="bisquare")
hampel = three_part(2.0, 4.0)
