"""Sandwiches over clusters, in one grouping or in two that cross.

What one cluster determines alone, as its own dummy, is profiled out: the sandwich is that of the
other directions, and these get R_hat's variance, for the little that is allowed to rest on them.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices
from robustm._core.algebra.rows import Additive
from robustm._core.estimate import Estimate, Residuals
from robustm._core.uncertainty import sandwich
from robustm._core.uncertainty.influence import ALONE, hessian_roots
from robustm._core.uncertainty.jackknife import Batch, Jackknife, jackknife
from robustm._core.uncertainty.shares import Shares
from robustm.exceptions import DataError


class Clustered(NamedTuple):
    df: float
    multiple: float
    root: Array | None
    shares: tuple[Shares, ...]  # one for each grouping
    alone: Array  # orthonormal rows: the directions that single clusters determine


@dataclass(frozen=True)
class _Sums(Additive):
    jackknife: Jackknife
    hessian: Array


class _Way(NamedTuple):
    clusters: int
    meat: Array
    hessian: Array
    shares: Shares
    alone: Array


def clustered(fit: Estimate, groups: Any) -> Clustered:
    """`groups` holds codes in one column or in two, or names a column of a Dask frame."""
    work = partial(_sums, hessian_roots(fit))
    both = crossed(groups)
    ways = [_way(fit, work, codes) for codes in both[:2]]
    alone = np.concatenate([way.alone for way in ways])
    alone = spanning(alone) if len(ways) > 1 else alone
    every = [*ways, *(_way(fit, work, cells) for cells in both[2:])]
    meat = joined([linalg.symmetric(way.meat) for way in every], alone)
    hessian = max(ways, key=lambda way: (len(way.alone), way.clusters)).hessian
    if len(alone):  # those with no inlier have no curvature, and any will do in its place
        flat = linalg.null_space(alone @ linalg.symmetric(hessian) @ alone.T)
        hessian = linalg.add_gram(hessian, flat.T @ alone)
    multiple, root = sandwich.around(fit, meat, hessian)
    if root is not None and len(alone):
        own = sandwich.stand_in_variance(fit) ** 0.5 * alone.T
        root = np.column_stack([without(alone, root), own])
    df = min(way.clusters for way in ways) - 1.0
    return Clustered(df, multiple, root, tuple(way.shares for way in ways), alone)


def crossed(groups: Any) -> list[Any]:
    """Return one grouping, or two and their cells. Of two nested ones, the coarser says all."""
    if np.ndim(groups) < 2:
        return [groups]
    one, other = groups.T
    cells = np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]
    if cells.max() == max(one.max(), other.max()):
        return [one if one.max() < other.max() else other]
    return [one, other, cells]


def _way(fit: Estimate, work: Any, groups: Any) -> _Way:
    sums, count = fit.residuals.total_by_group(work, groups)
    found = sums.jackknife
    meat = found.meat * (counted(count) - 1) / count
    return _Way(count, meat, sums.hessian, found.shares(), np.concatenate(found.alone))


def counted(clusters: int) -> int:
    if clusters < 2:
        raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
    return clusters


def joined(meats: list[Array], alone: Array) -> Array:
    """Return one meat, or ``one + other - cells`` (Cameron, Gelbach and Miller, JBES 29, 2011).

    That can be negative, or far below either one-way meat. So it is raised to their mean, in
    the directions where it is less.
    """
    one, *others = (without(alone, without(alone, meat).T) for meat in meats)
    if not others:
        return one
    mean = (one + others[0]) / 2
    excess = linalg.square_root(mean - others[1])
    return mean + linalg.product_with_transposed(excess, excess)


def spanning(rows: Array) -> Array:
    """Return orthonormal rows that span these, which are parts of unit vectors or rounding."""
    if not len(rows):
        return rows
    _, sizes, directions = svd(rows, full_matrices=False)
    return directions[sizes > 1e-6]


def without(alone: Array, matrix: Array) -> Array:
    """Take these directions out of a matrix's columns."""
    return matrix - linalg.product(alone.T, linalg.product(alone, matrix)) if len(alone) else matrix


def _sums(roots: list[Array], block: Residuals, groups: Indices) -> _Sums:
    rows, presence = block.rows, block.presence
    psi = np.divide(block.psi, presence, out=np.zeros(rows.n), where=presence > 0)
    weights, own = np.array([presence**2, block.slopes, block.weights]), np.zeros((3, rows.n))
    found = jackknife(
        rows, psi, groups, presence, partial(_add_own_leverages, own, weights, presence)
    )
    own *= rows.together / rows.counted(np.ones(rows.n))
    whole = np.array([block.hat / np.maximum(presence**2, 1e-300), *map(rows.leverage, roots)])
    return _Sums(found, rows.gram(profiled_curvatures(block, whole, own)))


def profiled_curvatures(block: Residuals, whole: Array, own: Array) -> Array:
    """Take the three leverages of `sandwich.blended`, in all and on the clusters' own directions.

    The bread discounts the rows that the fit pulls inside the threshold. Those that a cluster's
    own directions pull in are profiled out with them, and must not be discounted again.
    """
    presence = block.presence
    room = 1 - np.array([presence**2, block.slopes, block.weights]) * own
    hat, *others = np.divide(whole - own, room, out=np.zeros_like(own), where=room > ALONE)
    hat = np.where(own[0] > 0, np.clip(hat * presence**2, 0.0, 1.0), block.hat)
    return sandwich.blended(block, hat, *np.maximum(others, 0.0))


def _add_own_leverages(own: Array, weights: Array, presence: Array, batch: Batch) -> None:
    """Note each row's leverage on its cluster's own directions, under each of the weights."""
    some = batch.alone.any(axis=1)
    if not some.any():
        return
    members, width = batch.members[some], batch.alone.sum(axis=1).max()
    left = (batch.left * batch.alone[:, None])[some, :, :width]  # they come first, being largest
    left /= np.where(presence > 0, presence, np.inf)[members, None]
    for leverages, each in zip(own, weights, strict=True):
        gram = np.einsum("gi,gik,gil->gkl", np.maximum(each[members], 0.0), left, left)
        inverse = np.linalg.pinv(gram, 1e-9, hermitian=True)
        leverages[members] = np.einsum("gik,gik->gi", left @ inverse, left)
