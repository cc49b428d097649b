"""The jackknife that leaves out one cluster at a time, to first order (CR3).

A cluster's score ``Q'psi`` is divided, direction by direction, by the share of the information
that the other clusters hold. Where they hold none, the scores can show nothing of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices, Mask
from robustm._core.algebra.rows import Additive
from robustm._core.uncertainty.shares import Shares

_LISTED = 1 / 300  # of a direction; clusters with less could change an interval by 0.4% at most
_CELLS = 2**22


class Batch(NamedTuple):
    """Clusters of one size, each decomposed as ``left @ diag(singular) @ right``."""

    members: Indices  # (clusters, rows)
    left: Array
    singular: Array
    right: Array
    alone: Mask  # the directions of which a cluster holds too much for its score to be used


def batches(q: Array, roots: Array, groups: Indices, most_share: float) -> Iterator[Batch]:
    """Decompose the clusters' rows of ``q * roots[:, None]``."""
    sizes = np.bincount(groups)
    order, ends = groups.argsort(kind="stable"), sizes.cumsum()
    for size in np.unique(sizes[sizes > 0]):
        members = order[ends[sizes == size][:, None] - np.arange(1, size + 1)]
        count = min(members.size * q.shape[1] // _CELLS + 1, len(members))
        for part in np.array_split(members, count):
            left, singular, right = _svd(q[part] * roots[part, None])
            yield Batch(part, left, singular, right, singular**2 > most_share)


def _svd(rows: Array) -> tuple[Array, Array, Array]:
    if rows.shape[1] > 1:
        return np.linalg.svd(rows, full_matrices=False)
    lengths = np.sqrt(np.einsum("gkp,gkp->gk", rows, rows))
    return np.ones((len(rows), 1, 1)), lengths, rows / np.maximum(lengths, 1e-300)[..., None]


@dataclass(frozen=True)
class Jackknife(Additive):
    meat: Array
    alone: list[Array]  # rows whose Gram matrix is the information that the meat leaves out
    listed: list[tuple[Array, float]]  # the directions and the scale of clusters that hold much
    others: Array
    other_count: int

    @classmethod
    def of(cls, batch: Batch, psi: Array, scales: Array | float = 1.0) -> "Jackknife":
        """`scales` are the rows' sampling weights, by which their variances grow."""
        members, left, singular, right, alone = batch
        p, room = right.shape[2], np.where(alone, np.inf, 1 - singular**2)
        loading = np.einsum("gik,gi->gk", left, psi[members]) * singular / room
        meat = linalg.add_gram(linalg.zeros_square(p), np.einsum("gk,gkp->gp", loading, right))
        odds, weights = singular**2 / room, np.broadcast_to(scales, len(psi))[members]
        scale = (weights**2).sum(axis=1) / weights.sum(axis=1)
        directions, real = right * np.sqrt(odds)[..., None], odds > 1e-14
        is_listed = odds.max(axis=1) * np.maximum(scale, 1.0) > _LISTED
        listed = [(directions[g, real[g]], float(scale[g])) for g in np.flatnonzero(is_listed)]
        real &= ~is_listed[:, None]
        others = (directions * np.sqrt(scale)[:, None, None])[real]
        return cls(
            meat,
            [right[alone] * singular[alone][:, None]],
            listed,
            linalg.add_gram(linalg.zeros_square(p), others),
            int(real.any(axis=1).sum()),
        )

    def shares(self) -> Shares:
        directions = [np.empty((0, len(self.meat))), *(rows for rows, _ in self.listed)]
        ends = np.cumsum([len(rows) for rows, _ in self.listed], dtype=np.intp)
        scales = np.array([scale for _, scale in self.listed])
        return Shares(np.concatenate(directions), ends, scales, self.others, self.other_count)
