"""The two expectations of the limit's equations, over U = sd Z + (an atom of the noise).

With x = prox[kappa rho](U), the difference e = U - x is kappa psi(x). Stein's lemma turns
E[e Z] into alpha E[e'], where e' = kappa psi'(x) / (1 + kappa psi'(x)). Everything here is in
units of the threshold.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from robustm.losses import Loss, huber
from robustm.losses._loss import Array
from robustm.losses._scaled import slope_at
from robustm.theory._quadrature import Atoms, gauss_rule, normal_rule, resolved_panels

_WINDOW = 7.5  # standard deviations, outside which a normal has a mass of 6e-14
_ORDER = 8
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Means(NamedTuple):
    square: float  # E[e^2]
    slope: float  # E[e']


Expectation = Callable[[Atoms, int, float, float], Means]  # of atoms, fineness, sd and kappa


def expectation_for(loss: Loss) -> Expectation:
    return _huber_means if loss is huber else partial(_general_means, loss, _bends(loss))


def corners(loss: Loss, kappa: float) -> Array:
    """Return the two values of U about which e levels off."""
    signs = np.array([-1.0, 1.0])
    return signs + kappa * loss.psi(1e8 * signs)


def _huber_means(atoms: Atoms, fineness: int, sd: float, kappa: float) -> Means:
    """Here e is kappa / (1 + kappa) times U clipped at 1 + kappa, so Z integrates out."""
    corner = (1 + kappa) / sd
    centre = np.minimum(np.abs(atoms.points) / sd, corner + 40)
    low, high = -corner - centre, corner - centre
    below = ndtr(low)
    inside = ndtr(high) - below
    edges = (centre - corner) * _bell(low) - (centre + corner) * _bell(high)
    clipped = (centre**2 + 1) * inside + edges + corner**2 * (below + ndtr(-high))
    share = kappa / (1 + kappa)
    return Means((share * sd) ** 2 * _mean(atoms, clipped), share * _mean(atoms, inside))


def _bell(z: Array) -> Array:
    return np.exp(-z * z / 2) / _ROOT_TWO_PI


def _mean(atoms: Atoms, values: Array) -> float:
    return float((atoms.weights * values).sum())


def _bends(loss: Loss) -> Array:
    """Return the edges between which psi is smooth; they close in on any kink."""
    powers = 2.0 ** np.arange(-1, 40)
    edges = np.concatenate([-powers[::-1], [0.0], powers])
    slope = partial(_slope, loss)
    panels = resolved_panels(edges, slope, lambda low, high: loss.psi(high) - loss.psi(low), 5)
    return np.sort(panels.low)


def _slope(loss: Loss, x: Array) -> Array:
    return slope_at(loss, x.ravel(), 1.0).reshape(x.shape)


def _general_means(
    loss: Loss, bends: Array, atoms: Atoms, fineness: int, sd: float, kappa: float
) -> Means:
    points, weights = atoms
    near = np.abs(points) < 40 * fineness * sd
    rules = [_far_rule(loss, Atoms(points[~near], weights[~near]), fineness, sd, kappa)]
    if near.any():
        rules.append(_near_rule(loss, bends, Atoms(points[near], weights[near]), sd, kappa))
    rule = Atoms(*map(np.concatenate, zip(*rules, strict=True)))
    stiffness = kappa * _slope(loss, rule.points)
    square = _mean(rule, (kappa * loss.psi(rule.points)) ** 2)
    return Means(square, _mean(rule, stiffness / (1 + stiffness)))


def _far_rule(loss: Loss, atoms: Atoms, fineness: int, sd: float, kappa: float) -> Atoms:
    """Return the law of x for atoms so far out that e hardly bends within sd of them."""
    normal = normal_rule(fineness + 1)
    u = np.add.outer(atoms.points, sd * normal.points).ravel()
    return Atoms(prox(loss, u, kappa), np.outer(atoms.weights, normal.weights).ravel())


def _near_rule(loss: Loss, bends: Array, atoms: Atoms, sd: float, kappa: float) -> Atoms:
    """Return the law of x, on panels over which both psi and the density of U are smooth."""
    first, last = atoms.points.min() / sd - _WINDOW, atoms.points.max() / sd + _WINDOW
    cells = prox(loss, 2 * sd * np.arange(math.floor(first / 2), math.ceil(last / 2) + 1), kappa)
    edges = np.union1d(cells, bends[(cells[0] < bends) & (bends < cells[-1])])
    x, widths = (part.ravel() for part in gauss_rule(edges[:-1], edges[1:], _ORDER))
    density = _density((x + kappa * loss.psi(x)) / sd, Atoms(atoms.points / sd, atoms.weights))
    return Atoms(x, widths * (1 + kappa * _slope(loss, x)) * density / sd)


def _density(u: Array, atoms: Atoms) -> Array:
    """Return the density of Z + atom at ascending u, by blocks that see only nearby atoms."""
    density = np.empty_like(u)
    for start in range(0, len(u), 8 * _ORDER):
        block = u[start : start + 8 * _ORDER]
        seen = (block[0] - _WINDOW < atoms.points) & (atoms.points < block[-1] + _WINDOW)
        bells = _bell(block[:, None] - atoms.points[seen])
        density[start : start + len(block)] = (bells * atoms.weights[seen]).sum(axis=1)
    return density


def prox(loss: Loss, u: Array, kappa: float) -> Array:
    """Solve ``x + kappa psi(x) = u`` by Newton's method, bisecting where a step is no good."""
    low, high = np.minimum(u, 0.0), np.maximum(u, 0.0)
    # psi is increasing and has a slope of at most 1, so both of these lie between 0 and x.
    x = np.sign(u) * np.maximum(np.abs(u) / (1 + kappa), np.abs(u) - kappa * np.abs(loss.psi(u)))
    previous = np.full_like(u, np.inf)
    for _ in range(300):
        excess = x + kappa * loss.psi(x) - u
        unsolved = np.abs(excess) > 1e-13 * np.abs(u)
        if not unsolved.any():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        newton = x - excess / (1 + kappa * _slope(loss, x))
        good = (low <= newton) & (newton <= high) & (np.abs(excess) < 0.9 * previous)
        x = np.where(unsolved, np.where(good, newton, (low + high) / 2), x)
        previous = np.abs(excess)
    return x
