"""The jackknife that leaves out one cluster at a time, to first order (CR3).

A cluster's score ``Q'psi`` is divided, direction by direction, by the share of the information
that the other clusters hold. Where they hold none, the scores can show nothing of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import ALONE, Array, Indices, Mask, linalg, row_blocks
from robustm._core.rows import Additive, DenseRows, Rows
from robustm._core.rows.absorbed.crossing import Crossing
from robustm._inference.shares import Shares

_LISTED = 1 / 300  # of a direction; clusters with less could change an interval by 0.4% at most
_SLIGHT = 1e-3  # of all directions together
_MANY = 5000  # clusters; with fewer, decomposing them all costs little
_TOLERANCE, _FOR_DEGREES = 1e-11, 1e-7
_CELLS = 2**22


class Batch(NamedTuple):
    """Clusters of one size, each decomposed as ``left @ diag(singular) @ right``."""

    members: Indices  # (clusters, rows)
    left: Array
    singular: Array
    right: Array
    alone: Mask  # the directions of which a cluster holds too much for its score to be used


def batches(
    q: Array, roots: Array, groups: Indices, most_share: float, among: Mask | bool = True
) -> Iterator[Batch]:
    """Decompose the clusters' rows of ``q * roots[:, None]``."""
    sizes = np.bincount(groups)
    order, ends = groups.argsort(kind="stable"), sizes.cumsum()
    for size in np.unique(sizes[among & (sizes > 0)]):
        members = order[ends[among & (sizes == size)][:, None] - np.arange(1, size + 1)]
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
        rest = (directions * np.sqrt(scale)[:, None, None])[real]
        others = linalg.add_gram(linalg.zeros_square(p), rest)
        left_out = right[alone] * singular[alone][:, None]
        return cls(meat, [left_out], listed, others, int(real.any(axis=1).sum()))

    def shares(self) -> Shares:
        directions = [np.empty((0, len(self.meat))), *(rows for rows, _ in self.listed)]
        ends = np.cumsum([len(rows) for rows, _ in self.listed], dtype=np.intp)
        scales = np.array([scale for _, scale in self.listed])
        return Shares(np.concatenate(directions), ends, scales, self.others, self.other_count)


def jackknife(rows: Rows, psi: Array, groups: Indices, presence: Array) -> Jackknife:
    roots, psi = rows.rooted(np.ones(rows.n)) * presence, rows.rooted(psi)
    held = np.bincount(groups, rows.row_squares() * roots**2)
    together = np.broadcast_to(rows.together, rows.n)
    scales = np.bincount(groups, together**2) / np.bincount(groups, together)
    is_slight = (held * np.maximum(scales, 1.0) < _SLIGHT) & (len(held) > _MANY)
    total = _of_slight(rows, roots * is_slight[groups], psi, groups, scales)
    for batch in batches(rows.columns(), roots, groups, 1 - ALONE, ~is_slight):
        total += Jackknife.of(batch, psi, rows.together)
    return total


def _of_slight(rows: Rows, roots: Array, psi: Array, groups: Indices, scales: Array) -> Jackknife:
    """Sum the series for the division, whose third term is the last that counts."""
    q, meat, others = rows.columns(), linalg.zeros_square(rows.p), linalg.zeros_square(rows.p)
    if roots.any():
        adjusted = psi.copy()
        for last in (False, False, True):
            scores = linalg.group_sums(q, adjusted * roots, groups)
            for b in () if last else row_blocks(*q.shape):
                adjusted[b] = psi[b] + roots[b] * np.einsum("ij,ij->i", q[b], scores[groups[b]])
        meat = linalg.add_gram(meat, scores)
        others = DenseRows(q, psi).gram(roots**2 * scales[groups])
    count = int(np.count_nonzero(np.bincount(groups, roots**2 * linalg.row_squares(q)) > 1e-14))
    return Jackknife(meat, [q[:0]], [], others, count)


def by_series(columns: Crossing, psi: Array, with_shares: bool) -> Jackknife:
    """Where no cluster holds much of any direction, the division is a series that soon ends."""
    k, rank, ratio = columns.dense.shape[1], columns.rank, float(columns.shares.max())

    def divided(values: Array, tolerance: float = _TOLERANCE) -> Array:
        term = total = columns.sums(values)
        while linalg.norm(term.ravel()) * ratio > tolerance * linalg.norm(total.ravel()):
            term = columns.sums(columns.fitted(term))
            total = total + term
        return total

    meat, others = (
        linalg.add_gram(linalg.zeros_square(rank), divided(psi)),
        linalg.zeros_square(rank),
    )
    if not with_shares:
        return Jackknife(meat, [meat[:0]], [], others, 0)
    shares, listed = columns.shares, []
    if ratio > _LISTED / (1 + _LISTED):  # that bound was loose, as it took a trace
        own = np.stack([columns.dense_sums(x.copy()) for x in columns.dense.T], axis=1)
        shares = columns.level_shares + np.linalg.eigvalsh(own)[:, -1]
    is_listed, others[:k, :k] = shares / (1 - shares) > _LISTED, np.eye(k)
    if is_listed.any():
        images = np.stack([divided(x.copy(), _FOR_DEGREES) for x in columns.dense.T], axis=1)
        others[:k, :k] = images[~is_listed, :, :k].sum(axis=0)
        listed = [(rows, 1.0) for rows in _directions(images[is_listed]) if len(rows)]
    count = int(np.count_nonzero(~is_listed & (shares > 1e-14)))
    return Jackknife(meat, [meat[:0]], listed, others, count)


def _directions(images: Array) -> list[Array]:
    """Return for each cluster orthogonal rows D, such that D'D begins with its rows of `images`.

    Contrasts lie along the dense columns, so they need no more of that matrix.
    """
    values, vectors = np.linalg.eigh(images[:, :, : images.shape[1]])
    scales = (values > 1e-14) / np.sqrt(np.maximum(values, 1e-14))
    rows = (vectors * scales[:, None]).swapaxes(1, 2) @ images
    lengths, turns = np.linalg.eigh(rows @ rows.swapaxes(1, 2))
    return [x[real] for x, real in zip(turns.swapaxes(1, 2) @ rows, lengths > 1e-14, strict=True)]
