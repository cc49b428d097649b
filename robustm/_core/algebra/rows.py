"""All that the core asks of the rows.

A table of any size is a `RowSource`: it applies a function to its blocks of `Rows`, and
combines the small results. `Rows`, a table in memory, is one too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from robustm._core.algebra import counted, linalg
from robustm._core.algebra.linalg import Array, Indices, Mask

_BLOCK_CELLS = 2**17  # a block of rows that stays in the cache
_LEAST_BLOCK_ROWS = 512  # fewer would leave level-3 BLAS short of work
_FEW_CELLS = 2**14  # not worth cutting
_CLEARLY_REGULAR = 2e-10  # an eigenvalue above any that the solver takes for 0


T = TypeVar("T")


class RowSource(Protocol):
    @property
    def n(self) -> int: ...

    @property
    def p(self) -> int: ...

    def over_blocks(self, function: Callable[["Rows"], T], combine: Callable[[T, T], T]) -> T: ...


def row_blocks(n: int, p: int) -> Iterator[slice]:
    """Cut n rows into four blocks or more, so that temporaries stay small."""
    p = max(p, 1)
    size = min(max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // p), max(n // 4, _FEW_CELLS // p) + 1)
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Additive:
    """Sums over some rows. Those over more rows come from adding field to field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, x.name) + getattr(other, x.name) for x in fields(self)))


@dataclass(frozen=True)
class Settled:
    """Rows known to keep their side of Huber's threshold, as the sums that then describe them."""

    gram: Array  # of the inliers; the upper triangle
    inner: Array  # sum of q * y over the inliers
    squares: float  # sum of y^2 over the inliers
    pull: Array  # sum of q * sign over the others
    inside: int
    beyond: int

    @classmethod
    def of_ridge(cls, diagonal: Array) -> Self:
        """A penalty acts as inliers would whose response is 0."""
        zeros = np.zeros(len(diagonal))
        return cls(np.asfortranarray(np.diag(diagonal)), zeros, 0.0, zeros, 0, 0)

    def gradient(self, theta: Array, threshold: float) -> Array:
        return self.inner - linalg.symmetric_times(self.gram, theta) + threshold * self.pull

    def curvature(self, direction: Array) -> float:
        return max(linalg.dot(direction, linalg.symmetric_times(self.gram, direction)), 0.0)

    def psi_squares(self, theta: Array, threshold: float) -> float:
        inliers = self.squares - 2 * linalg.dot(theta, self.inner) + self.curvature(theta)
        return max(inliers, 0.0) + threshold**2 * self.beyond


@dataclass(frozen=True)
class Rows:
    """A design with orthonormal columns, and its response.

    In these coordinates, called theta, the least-squares Hessian is the identity. The
    solver then behaves alike on every design with the same column space.

    With `counts`, each row is held once but enters every sum that many times, and it is these
    sums that make the columns orthonormal. Counts that are `sampled` have a mean of 1, and say
    how much of a population a row stands for: its copies are then a single draw of the noise.
    """

    q: Array  # (n, p), C order
    y: Array  # (n,)
    counts: Array | None = None
    sampled: bool = False
    ridge: Array | None = None  # the diagonal of a penalty, which Q'Q then needs to be the identity

    def __getitem__(self, which: slice | Indices | Mask) -> "Rows":
        return Rows(self.q[which], self.y[which], counted.among(self.counts, which), self.sampled)

    def over_blocks(self, function: Callable[["Rows"], T], combine: Callable[[T, T], T]) -> T:
        """Apply a function to each block of rows, and combine what it returns."""
        blocks = (self[b] for b in row_blocks(self.n, self.p))
        return reduce(combine, map(function, blocks))

    @property
    def n(self) -> int:
        return self.q.shape[0]

    @property
    def p(self) -> int:
        return self.q.shape[1]

    @cached_property
    def size(self) -> int:
        """The number of rows, with their copies."""
        return self.n if self.counts is None else round(self.counts.sum())

    @cached_property
    def constant(self) -> Array:
        """The theta that fits a column of ones best."""
        return self.regress(np.ones(self.n))

    @cached_property
    def any_dominates(self) -> bool:
        """Whether some row all but determines a coefficient, though not quite by itself."""
        hat = self.leverage()
        return bool((hat[hat > 0.9] < 1 - 1e-9).any())

    @property
    def together(self) -> Array | float:
        """How many copies of each row share one draw of the noise."""
        return self.counts if self.sampled and self.counts is not None else 1.0

    @property
    def draws(self) -> Array | None:
        """How many independent draws of the noise each row holds; None for one each."""
        return None if self.sampled else self.counts

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else values * self.counts

    def rooted(self, values: Array) -> Array:
        """Scale a value, or a row of values, for each row so that their squares are counted."""
        return values if self.counts is None else (values.T * np.sqrt(self.counts)).T

    def total(self, values: Array | Mask) -> float:
        if self.counts is None:
            return float(np.count_nonzero(values) if values.dtype == bool else values.sum())
        return linalg.dot(self.counts, values.astype(float, copy=False))

    def dot(self, left: Array, right: Array) -> float:
        return linalg.dot(self.counted(left), right)

    def fitted(self, theta: Array) -> Array:
        return linalg.times(self.q, theta)

    def resid(self, theta: Array) -> Array:
        return self.y - self.fitted(theta)

    def project(self, vector: Array) -> Array:
        """Return ``Q.T @ vector``."""
        return linalg.transposed_times(self.q, self.counted(vector))

    def regress(self, vector: Array) -> Array:
        """Return the theta of least squares."""
        return self.project(vector)

    def inverse(self, weights: Array) -> Any:
        """Return what `leverage` needs of the Gram matrix under these weights."""
        return linalg.inverse_root(self.hessian(weights))

    def hessian(self, weights: Array) -> Array:
        gram = self.gram(weights)
        if self.ridge is not None:
            gram.flat[:: self.p + 1] += self.ridge
        return gram

    def profiled(self, weights: Array) -> "Rows":
        """Return dense rows whose sandwich, with these weights in its bread, is that of the fit."""
        return self

    def overlap(self) -> Array:
        """Return the hat matrix between each row and the next."""
        return np.einsum("ij,ij->i", self.q[1:], self.q[:-1])

    def take(self, positions: Indices) -> Array:
        """Return rows whose Gram matrix is that of these rows and their copies."""
        if self.counts is None:
            return self.q.take(positions, axis=0)
        return self.q.take(positions, axis=0) * np.sqrt(self.counts[positions])[:, None]

    def gram(self, weights: Array) -> Array:
        """Return the upper triangle of ``Q.T @ diag(weights) @ Q``."""
        total, weights = linalg.zeros_square(self.q.shape[1]), self.counted(weights)
        for block in row_blocks(*self.q.shape):
            q, own = self.q[block], weights[block]
            if np.count_nonzero(own) < 0.8 * len(own):  # as under Huber's psi'
                used = own.nonzero()[0]
                q, own = q.take(used, axis=0), own[used]
            scaled = q * np.sqrt(np.abs(own))[:, None]
            total = linalg.add_gram(total, scaled)
            if own.min(initial=0.0) < 0:  # a redescending psi'; those rows were just added
                total = linalg.add_gram(total, scaled[own < 0], -2.0)
        return total

    def add_gram(self, total: Array, positions: Indices, sign: float = 1.0) -> Array:
        """Add or remove the Gram matrix of some rows, in place."""
        for block in row_blocks(len(positions), self.p):
            total = linalg.add_gram(total, self.take(positions[block]), sign)
        return total

    def spans(self, positions: Indices) -> bool:
        """Tell whether these rows clearly determine theta."""
        if len(positions) < self.p:
            return False
        stride = len(positions) // (self.p + self.p // 4 + 50)
        for some in (positions[::stride], positions) if stride > 1 else (positions,):
            factor = linalg.cholesky(self.add_gram(linalg.zeros_square(self.p), some))
            if factor is not None and linalg.smallest_eigenvalue(factor) > _CLEARLY_REGULAR:
                self.spanning_found[:] = [some]
                return True
        return False

    @cached_property
    def spanning_found(self) -> list[Indices]:
        """The rows by which `spans` last said so, if it has; they may serve another fit."""
        return []

    def leverage(self, root: Any = None) -> Array:
        """Return ``q_i' root root' q_i`` for each draw: the hat values, without a root."""
        if root is None:
            return linalg.row_squares(self.q) * self.together
        times_root = linalg.multiplier(root)
        parts = [linalg.row_squares(times_root(self.q[b])) for b in row_blocks(self.n, self.p)]
        return np.concatenate(parts) * self.together if parts else np.zeros(0)


def block_generator(block: Rows) -> np.random.Generator:
    """Return random numbers seeded by the block itself, so that a retried task draws the same."""
    return np.random.default_rng(np.append(block.y[:4], block.q[0, -1]).view(np.uint64))
