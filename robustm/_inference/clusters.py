"""Sandwiches over clusters, in one grouping or in two that cross.

What one cluster determines alone, as its own dummy, is profiled out: the sandwich is that of the
other directions, and these get R_hat's variance, for the little that is allowed to rest on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import svd

from robustm._core.algebra import ALONE, Array, Indices, linalg
from robustm._core.linearisation import Linearisation, Residuals
from robustm._core.rows.interface import Additive, ClusterDesign
from robustm._core.rows.kinds import cluster_design
from robustm._inference import sandwich
from robustm._inference.influence import Normals
from robustm._inference.jackknife import Jackknife, by_series, jackknife
from robustm._inference.shares import Shares
from robustm._inference.stratified import degrees_left, stratified_meat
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
    bread: Any  # a `Normal`
    own_rank: float


def clustered(fit: Linearisation, groups: Any, strata: Array | None = None) -> Clustered:
    """`groups` holds codes in one column or in two, or names a column of a Dask frame."""
    ways, normals = crossed(groups), Normals.of(fit)
    split = cluster_design(
        fit.residuals.rows, ways, lambda own: _bread(normals, fit.held, own)[0], strata is not None
    )
    found, meats = [], []
    for k, way in enumerate(ways):
        sums, count = fit.residuals.total_by_group(partial(_sums, normals, split, k, strata), way)
        if count < 2:
            raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
        meat = linalg.symmetric(sums.jackknife.meat) * (1 - (strata is None) / count)
        meats.append(split.in_basis(k, split.in_basis(k, meat).T))
        found += [(round(sums.own_rank), count, -k, sums)] * (k < 2)
    each = [sums.jackknife for *_, sums in found]
    directions = [split.in_basis(k, np.vstack(x.alone)) for k, x in enumerate(each)]
    alone = _spanning(np.vstack(directions))
    meat = joined([linalg.without(alone, linalg.without(alone, x).T) for x in meats])
    if not fit.convex:  # the meat is of the split's columns, which may hold absorbed levels
        seen = fit.held.on(split.columns(0, fit.held.rows))
        meat = sandwich.with_rejected(replace(fit, residuals=seen), meat)
    root, alone = split.root(max(found)[-1].bread, meat, alone, sandwich.floor(fit))
    root = np.column_stack([root, sandwich.stand_in_variance(fit) ** 0.5 * alone.T])
    shares = tuple(replace(x.shares(), to_own=split.to_own(k)) for k, x in enumerate(each))
    df = min(count for _, count, *_ in found) - 1.0
    if strata is not None:
        left = degrees_left(groups, strata)
        df, shares = left, (replace(shares[0], kept=left / df),)
    multiple, shown = (1.0, root) if fit.trace > 0 else (np.inf, None)
    return Clustered(df, multiple, shown, shares, alone)


def crossed(groups: Any) -> list[Any]:
    """Return one grouping, or two and their cells. Of two nested ones, the coarser says all."""
    if np.ndim(groups) < 2:
        return [groups]
    one, other = groups.T
    cells = np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]
    if cells.max() == max(one.max(), other.max()):
        return [one if one.max() < other.max() else other]
    return [one, other, cells]


def joined(meats: list[Array]) -> Array:
    """Return one meat, or ``one + other - cells`` (Cameron, Gelbach and Miller, JBES 29, 2011).

    That can be negative, or far below either one-way meat. So it is raised to their mean, in
    the directions where it is less.
    """
    one, *others = meats
    if not others:
        return one
    mean = (one + others[0]) / 2
    excess = linalg.square_root(mean - others[1])
    return mean + linalg.product_with_transposed(excess, excess)


def _spanning(rows: Array) -> Array:
    """Return orthonormal rows that span these, which are parts of unit vectors or rounding."""
    if not len(rows):
        return rows
    _, sizes, directions = svd(rows, full_matrices=False)
    return directions[sizes > 1e-6]


def _sums(
    normals: Normals,
    split: ClusterDesign,
    k: int,
    strata: Array | None,
    block: Residuals,
    groups: Indices,
) -> _Sums:
    if crossing := split.crossing(k):
        found, rows = by_series(crossing, block.psi, with_shares=k < 2), block.rows
    else:
        rows, presence = split.columns(k, block.rows), block.presence
        psi = split.scores(k, block.psi, block.hat) / np.where(presence > 0, presence, np.inf)
        found = jackknife(rows, psi, groups, presence)
        if strata is not None:
            found = replace(found, meat=stratified_meat(rows, psi, groups, strata, presence))
    if k > 1:  # the cells of two groupings need no bread
        return _Sums(found, None, 0.0)
    alone = np.vstack(found.alone)
    alone = rows.times(alone.T) if len(alone) else np.empty((rows.n, 0))
    return _Sums(found, *_bread(normals, block, partial(split.own, k, block.rows, alone)))


def _bread(
    normals: Normals, block: Residuals, own_under: Callable[[Array], Array]
) -> tuple[Any, float]:
    """Take the three leverages of `sandwich.blended`, in all and on the clusters' own directions.

    The bread discounts the rows that the fit pulls inside the threshold. Those that a cluster's
    own directions pull in are profiled out with them, and must not be discounted again.
    """
    rows, present = block.rows, block.presence**2
    if np.isinf(block.score.threshold):  # each row's curvature is 1
        return block.by_slope, rows.total(own_under(present) / rows.together)
    weights = np.array([present, block.slopes, block.weights])
    own = np.array([own_under(np.maximum(each, 0.0)) for each in weights])
    whole = np.array([block.hat / np.maximum(present, 1e-300), *normals.leverages(block)])
    room = 1 - weights * own
    hat, *others = np.divide(whole - own, room, out=np.zeros_like(own), where=room > ALONE)
    hat = np.where(own[0] > 0, np.clip(hat * present, 0.0, 1.0), block.hat)
    curvatures = sandwich.blended(block, hat, *np.maximum(others, 0.0))
    return rows.normal(curvatures), rows.total(own[0] * present / rows.together)
