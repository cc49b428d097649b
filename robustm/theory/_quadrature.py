"""Quadrature rules: a distribution as finitely many weighted points."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustm.losses._loss import Array, Elementwise

_MOST_ROUNDS = 14
_MOST_UNRESOLVED = 2000


class Atoms(NamedTuple):
    """Points, and weights that sum to 1."""

    points: Array
    weights: Array

    def quantiles(self, levels: Array) -> Array:
        order = np.argsort(self.points)
        cumulative = np.cumsum(self.weights[order])
        return self.points[order[np.searchsorted(cumulative, levels * cumulative[-1])]]


@functools.cache
def _legendre(order: int) -> Atoms:
    points, weights = np.polynomial.legendre.leggauss(order)
    return Atoms((points + 1) / 2, weights / 2)


@functools.cache
def normal_rule(order: int) -> Atoms:
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    return Atoms(points, weights / weights.sum())


def gauss_rule(low: Array, high: Array, order: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes and weights of panels, each of shape (panels, order)."""
    rule, width = _legendre(order), (high - low)[:, None]
    return low[:, None] + width * rule.points, width * rule.weights


class Panels(NamedTuple):
    low: Array
    nodes: Array  # (panels, order)
    weights: Array  # the density included


def resolved_panels(
    edges: Array, density: Elementwise, mass: Callable[[Array, Array], Array], order: int
) -> Panels:
    """Split panels until the quadrature of `density` gives their known `mass`.

    This finds jumps, poles and narrow modes without being told where they are.
    """
    low, high = edges[:-1], edges[1:]
    done = []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        nodes, widths = gauss_rule(low, high, order)
        weights = widths * np.nan_to_num(density(nodes), posinf=0.0)
        known = mass(low, high)
        wrong = np.abs(weights.sum(axis=1) - known) > 1e-7 * known + 1e-10
        if not (wrong.any() and rounds_left and wrong.sum() < _MOST_UNRESOLVED):
            # What is left is a sliver around a pole, where only the mass matters.
            weights[wrong] = known[wrong, None] * _legendre(order).weights
            done.append((low, nodes, weights))
            break
        done.append((low[~wrong], nodes[~wrong], weights[~wrong]))
        quarters = np.linspace(low[wrong], high[wrong], 5, axis=1)
        low, high = quarters[:, :-1].ravel(), quarters[:, 1:].ravel()
    return Panels(*map(np.concatenate, zip(*done, strict=True)))


def graded_edges(corners: Array, width: float, fineness: int) -> Array:
    """Return edges that lie close together within `width` of 0 and of each corner.

    Further away, their spacing grows in proportion to the distance.
    """

    def around(centre: float, reach: float) -> Array:
        count = math.ceil(4 * fineness * math.asinh(reach / (2 * width)))
        return centre + 2 * width * np.sinh(np.arange(-count, count + 1) / (4 * fineness))

    # At a million thresholds, every bounded psi has long reached its bound.
    outer = around(0.0, 1e6 * max(width, np.abs(corners).max()))
    inner = [around(corner, abs(corner) / 2) for corner in corners if abs(corner) > 2 * width]
    return np.unique(np.concatenate([outer, *inner]))


def condensed(atoms: Atoms, edges: Array, fineness: int) -> Atoms:
    """Replace the atoms between each two edges by two with the same first three moments."""
    if len(atoms.points) <= 400 * fineness:
        return atoms
    own = atoms.quantiles(np.linspace(0, 1, 32 * fineness + 1))
    edges = np.union1d(edges, own)
    bins = np.searchsorted(edges, atoms.points, side="right") - 1
    masses = np.bincount(bins, atoms.weights)
    shares = atoms.weights / masses[bins]
    means = np.bincount(bins, shares * atoms.points)
    # In units of the bin, so that a cube cannot overflow.
    units = np.append(np.diff(edges), 1.0)[: len(masses)]
    offsets = np.where(bins < len(edges) - 1, (atoms.points - means[bins]) / units[bins], 0.0)
    squares = shares * offsets * offsets
    variances, thirds = np.bincount(bins, squares), np.bincount(bins, squares * offsets)
    spread = variances > 1e-24
    lean = np.divide(thirds, 2 * variances, out=np.zeros_like(thirds), where=spread)
    half_gap = np.sqrt(lean**2 + variances)
    upper = (1 - np.divide(lean, half_gap, out=np.zeros_like(lean), where=spread)) / 2
    points = np.concatenate([means + units * (lean - half_gap), means + units * (lean + half_gap)])
    return weighted(points, np.concatenate([masses * (1 - upper), masses * upper]))


def weighted(points: Array, weights: Array) -> Atoms:
    """Return the points that have any weight, with the weights' rounding error divided out."""
    kept = weights > 1e-300
    return Atoms(points[kept], weights[kept] / weights.sum())
