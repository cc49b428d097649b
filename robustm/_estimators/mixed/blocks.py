"""Henderson's mixed-model equations for nested factors, solved by eliminating one level at a time.

The columns are ordered from the finest factor's Z to the coarsest's, and then X. Eliminating a
group's effects changes only the groups that hold it, so the work is linear in the rows. Every array
has its rows or groups on the last axis, where NumPy's loops are long.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from robustm._core.algebra import Array, Indices


@dataclass(frozen=True)
class Level:
    """One factor's columns, on rows that are sorted so that each group is a run."""

    z: Array  # (q, n)
    starts: Indices  # of the runs

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.starts, append=self.z.shape[1])

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def on_rows(self, values: Array) -> Array:
        return values.repeat(self.sizes, axis=-1)


class Cross(NamedTuple):
    """Weighted cross-products."""

    blocks: list[Array]  # (q, m, groups): each level's Z with itself and all later columns
    dense: Array  # of the columns after the last Z


@dataclass(frozen=True)
class Nest:
    levels: Sequence[Level]  # the finest first
    x: Array  # (p, n)

    @cached_property
    def parents(self) -> list[list[Indices]]:
        """For each level and each coarser one, where the latter's groups start among its own."""
        return [
            [level.starts.searchsorted(outer.starts) for outer in self.levels[k + 1 :]]
            for k, level in enumerate(self.levels)
        ]

    def scaled(self, factors: Sequence[Array]) -> Self:
        """Return the same model in effects v, where a group's b is its level's factor times v."""
        pairs = zip(self.levels, factors, strict=True)
        return replace(self, levels=[replace(x, z=factor.T @ x.z) for x, factor in pairs])

    def fitted(self, theta: Array | None, effects: Sequence[Array]) -> Array:
        """`theta` is (p, ...), and each level's effects (q, ..., groups); coarser ones may lack."""
        total = (
            np.zeros((*effects[0].shape[1:-1], self.x.shape[1]))
            if theta is None
            else theta.T @ self.x
        )
        for level, values in zip(self.levels, effects, strict=False):
            for z, each in zip(level.z, values, strict=True):
                total += z * level.on_rows(each)
        return total

    def cross(self, last: Array, weights: Array | None = None) -> Cross:
        """The `last` column follows X, and has its weights in it already."""
        columns = [*(z for level in self.levels for z in level.z), *self.x]
        weighted = [*(columns if weights is None else (x * weights for x in columns)), last]
        blocks, at = [], 0
        for level in self.levels:
            blocks.append(np.array([[level.sums(z * x) for x in weighted[at:]] for z in level.z]))
            at += len(level.z)
        top = self.x @ np.array(weighted[at:]).T
        return Cross(blocks, np.vstack([top, np.r_[top[:, -1], last @ last]]))


class Elimination:
    """The equations with the effects eliminated, whose covariance is each factor times its own
    transpose, in units of the noise's variance.
    """

    def __init__(self, nest: Nest, cross: Cross, factors: Sequence[Array]) -> None:
        self._nest, self._factors, self.log_det = nest, factors, 0.0
        self.blocks, self.dense = [x.copy() for x in cross.blocks], cross.dense.copy()
        self.variances: list[Array] = []  # of each group's effects, given all later coefficients
        self.slopes: list[Array] = []  # the regressions of the later columns on each group's Z
        for k, (block, factor) in enumerate(zip(self.blocks, factors, strict=True)):
            q = len(factor)
            inverse, log_det = _inverse(_around(factor.T, block[:, :q]) + np.eye(q)[..., None])
            variance, later = _around(factor, inverse), block[:, q:]
            slopes = np.einsum("ijg,jmg->img", variance, later)
            self.log_det += log_det
            self.variances.append(variance)
            self.slopes.append(slopes)
            for outer, starts in zip(self.blocks[k + 1 :], nest.parents[k], strict=True):
                taken = np.einsum("iag,img->amg", later[:, : len(outer)], slopes)
                outer -= np.add.reduceat(taken, starts, axis=-1)
                later, slopes = later[:, len(outer) :], slopes[:, len(outer) :]
            self.dense -= (later @ slopes.swapaxes(1, 2)).sum(axis=0)

    def effects(self, combinations: Array) -> list[Array]:
        """Return the effects, (q, r, groups), that best fit r combinations of the dense columns."""
        found: list[Array] = []
        for k in reversed(range(len(self.slopes))):
            found.insert(0, self._pulled(k, self.slopes[k], combinations, found))
        return found

    def spreads(self) -> list[list[Array]]:
        """Return, for each level, how all levels' effects move with its groups' own errors.

        Those of the finer levels make up for them. Each has the shape of `effects`.
        """
        found = []
        for k, variance in enumerate(self.variances):
            moves = [_root(variance)]
            for j in reversed(range(k)):
                moves.insert(0, self._pulled(j, self.slopes[j], None, moves))
            found.append(moves)
        return found

    def hat_trace(self, root: Array) -> float:
        """Count the coefficients, each effect by as much as its prior leaves to the data."""
        inverses, trace = [np.linalg.pinv(x, 1e-9) for x in self._factors], float(root.shape[1])
        for inverse, factor, variance in zip(inverses, self._factors, self.variances, strict=True):
            trace += np.trace(inverse @ factor) * variance.shape[-1]
        for moves in (self.effects(root), *self.spreads()):
            for inverse, each in zip(inverses, moves, strict=False):
                trace -= np.square(inverse @ each.reshape(len(each), -1)).sum()
        return trace

    def gradients(self, adjoint: Array) -> list[Array]:
        """Differentiate ``log_det + tr(adjoint' dense adjoint)`` in each level's covariance."""
        found, moves, spreads = [], self.effects(adjoint), self.spreads()
        for k, block in enumerate(self.blocks):
            q, variance = len(block), self.variances[k]
            own, later = block[:, :q], block[:, q:]
            free = np.eye(q)[..., None] - np.einsum("ijg,jkg->ikg", own, variance)
            images = [self._pulled(k, later, adjoint, moves[k + 1 :])]
            images += [self._pulled(k, later, None, each[k + 1 :]) for each in spreads[k + 1 :]]
            scores = np.einsum("ijg,jrg->irg", free, np.hstack(images)).reshape(q, -1)
            found.append(np.einsum("ijg,jkg->ik", free, own) - scores @ scores.T)
        return found

    def _pulled(self, k: int, rows: Array, dense: Array | None, outer: Sequence[Array]) -> Array:
        """Multiply level k's `rows` by the dense coefficients, less the coarser levels' effects."""
        total: Array | float = 0.0 if dense is None else dense.T @ rows[:, -len(dense) :]
        at = 0
        for effects, starts in zip(outer, self._nest.parents[k], strict=False):
            inherited = effects.repeat(np.diff(starts, append=rows.shape[-1]), axis=-1)
            total -= np.einsum("iag,arg->irg", rows[:, at : at + len(effects)], inherited)
            at += len(effects)
        return np.asarray(total)


def _around(outer: Array, blocks: Array) -> Array:
    """Return ``outer @ block @ outer.T`` for each block."""
    return outer @ (outer @ blocks.reshape(len(outer), -1)).reshape(blocks.shape)


def _inverse(blocks: Array) -> tuple[Array, float]:
    """Sweep positive definite blocks in place; also sum the logs of their determinants."""
    log_det = 0.0
    for j in range(len(blocks)):
        pivot, column = np.maximum(blocks[j, j], 1.0), blocks[:, j].copy()
        log_det += float(np.log(pivot).sum())
        blocks -= column[:, None] * (column / pivot)
        blocks[j], blocks[:, j], blocks[j, j] = column / pivot, column / pivot, -1 / pivot
    return -blocks, log_det


def _root(blocks: Array) -> Array:
    """Return the Cholesky factors of semidefinite blocks."""
    rest, root = blocks.copy(), np.zeros_like(blocks)
    for j in range(len(blocks)):
        pivot = np.where(rest[j, j] > 1e-13 * blocks[j, j], rest[j, j], np.inf)
        root[:, j] = rest[:, j] / np.sqrt(np.maximum(pivot, 1e-300))
        rest -= root[:, j, None] * root[None, :, j]
    return root
