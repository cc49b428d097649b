"""Sandwiches over clusters, in one grouping or in two that cross.

What one cluster determines alone, as its own dummy, is profiled out: the sandwich is that of the
other directions, and these get R_hat's variance, for the little that is allowed to rest on them.
"""

import operator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices
from robustm._core.algebra.rows import Additive
from robustm._core.estimate import Estimate, Residuals
from robustm._core.uncertainty import sandwich
from robustm._core.uncertainty.influence import ALONE, hessian_roots
from robustm._core.uncertainty.jackknife import Batch, Jackknife, batches
from robustm._core.uncertainty.shares import Shares
from robustm.exceptions import DataError

_NO_INLIER = 1e-9  # the curvature given to a cluster's own direction, which may have none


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
    both = _crossed(groups)
    ways = [_way(fit, work, codes) for codes in both[:2]]
    alone = np.concatenate([way.alone for way in ways])
    if len(ways) > 1 and len(alone):
        alone = orth(alone.T, rcond=1e-6).T
    every = [*ways, *(_way(fit, work, cells) for cells in both[2:])]
    meats = [_without(alone, _without(alone, linalg.symmetric(way.meat)).T) for way in every]
    meat = _two_way(*meats) if len(ways) > 1 else meats[0]
    hessian = max(ways, key=lambda way: (len(way.alone), way.clusters)).hessian
    multiple, root = sandwich.around(fit, meat, linalg.add_gram(hessian, alone * _NO_INLIER**0.5))
    if root is not None and len(alone):
        own = sandwich.stand_in_variance(fit) ** 0.5 * alone.T
        root = np.column_stack([_without(alone, root), own])
    df = min(way.clusters for way in ways) - 1.0
    return Clustered(df, multiple, root, tuple(way.shares for way in ways), alone)


def _crossed(groups: Any) -> list[Any]:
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
    if count < 2:
        raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
    found = sums.jackknife
    meat = found.meat * (count - 1) / count
    return _Way(count, meat, sums.hessian, found.shares(), np.concatenate(found.alone))


def _two_way(one: Array, other: Array, cells: Array) -> Array:
    """Return ``one + other - cells`` (Cameron, Gelbach and Miller, JBES 29, 2011), made valid.

    That can be negative, or far below either one-way meat. So it is raised to their mean, in
    the directions where it is less.
    """
    mean = (one + other) / 2
    values, vectors = linalg.eigen(mean - cells)
    return mean + linalg.product(vectors * np.maximum(values, 0.0), vectors.T)


def _without(alone: Array, matrix: Array) -> Array:
    """Take these directions out of a matrix's columns."""
    return matrix - linalg.product(alone.T, linalg.product(alone, matrix)) if len(alone) else matrix


def _sums(roots: list[Array], block: Residuals, groups: Indices) -> _Sums:
    rows, presence = block.rows, block.presence
    psi = rows.rooted(np.divide(block.psi, presence, out=np.zeros(rows.n), where=presence > 0))
    weights = np.array([presence**2, block.slopes, block.weights])
    own, parts = np.zeros((3, rows.n)), list[Jackknife]()
    for batch in batches(rows.q, rows.rooted(presence), groups, 1 - ALONE):
        parts = [reduce(operator.add, parts, Jackknife.of(batch, psi, rows.together))]
        _add_own_leverages(own, batch, weights, presence)
    own *= rows.together / rows.counted(np.ones(rows.n))
    # The bread discounts the rows that the fit pulls inside the threshold. Those that a cluster's
    # own directions pull in are profiled out with them, and must not be discounted again.
    whole = np.array([block.hat / np.maximum(presence**2, 1e-300), *map(rows.leverage, roots)])
    room = 1 - weights * own
    hat, *others = np.divide(whole - own, room, out=np.zeros_like(own), where=room > ALONE)
    hat = np.where(own[0] > 0, np.clip(hat * presence**2, 0.0, 1.0), block.hat)
    return _Sums(parts[0], rows.gram(sandwich.blended(block, hat, *np.maximum(others, 0.0))))


def _add_own_leverages(own: Array, batch: Batch, weights: Array, presence: Array) -> None:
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
