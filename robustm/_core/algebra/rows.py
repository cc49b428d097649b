"""All that the core asks of the rows.

A table of any size is a `RowSource`: it applies a function to its blocks of `Rows`, and
combines the small results. `Rows`, a table in memory, is one too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Protocol, TypeVar

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices

_BLOCK_CELLS = 2**17  # a block of rows that stays in the cache
_LEAST_BLOCK_ROWS = 1024  # fewer would leave level-3 BLAS short of work


T = TypeVar("T")


class RowSource(Protocol):
    @property
    def n(self) -> int: ...

    @property
    def p(self) -> int: ...

    def over_blocks(self, function: Callable[["Rows"], T], combine: Callable[[T, T], T]) -> T: ...


def row_blocks(n: int, p: int) -> Iterator[slice]:
    """Cut n rows into blocks, so that temporaries stay small."""
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(p, 1))
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Settled:
    """Rows known to keep their side of Huber's threshold, as the sums that then describe them."""

    gram: Array  # of the inliers; the upper triangle
    inner: Array  # sum of q * y over the inliers
    squares: float  # sum of y^2 over the inliers
    pull: Array  # sum of q * sign over the others
    inside: int
    beyond: int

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
    """

    q: Array  # (n, p), C order
    y: Array  # (n,)

    def over_blocks(self, function: Callable[["Rows"], T], combine: Callable[[T, T], T]) -> T:
        """Apply a function to each block of rows, and combine what it returns."""
        blocks = (Rows(self.q[b], self.y[b]) for b in row_blocks(self.n, self.p))
        return reduce(combine, map(function, blocks))

    @property
    def n(self) -> int:
        return self.q.shape[0]

    @property
    def p(self) -> int:
        return self.q.shape[1]

    def fitted(self, theta: Array) -> Array:
        return linalg.times(self.q, theta)

    def resid(self, theta: Array) -> Array:
        return self.y - self.fitted(theta)

    def project(self, vector: Array) -> Array:
        """Return ``Q.T @ vector``."""
        return linalg.transposed_times(self.q, vector)

    def take(self, positions: Indices) -> Array:
        return self.q.take(positions, axis=0)

    def gram(self, weights: Array) -> Array:
        """Return the upper triangle of ``Q.T @ diag(weights) @ Q``."""
        total = linalg.zeros_square(self.p)
        for block in row_blocks(self.n, self.p):
            scaled = self.q[block] * np.sqrt(np.abs(weights[block]))[:, None]
            total = linalg.add_gram(total, scaled)
            # A redescending psi' is negative in places; those rows were just added.
            total = linalg.add_gram(total, scaled[weights[block] < 0], -2.0)
        return total

    def add_gram(self, total: Array, positions: Indices, sign: float = 1.0) -> Array:
        """Add or remove the Gram matrix of some rows, in place."""
        for block in row_blocks(len(positions), self.p):
            total = linalg.add_gram(total, self.take(positions[block]), sign)
        return total

    def leverage(self, root: Array | None = None) -> Array:
        """Return ``q_i' root root' q_i`` for each row: the hat values, without a root."""
        if root is None:
            return linalg.row_squares(self.q)
        times_root = linalg.multiplier(root)
        parts = [linalg.row_squares(times_root(self.q[b])) for b in row_blocks(self.n, self.p)]
        return np.concatenate(parts) if parts else np.zeros(0)


def block_generator(block: Rows) -> np.random.Generator:
    """Return random numbers seeded by the block itself, so that a retried task draws the same."""
    return np.random.default_rng(np.append(block.y[:4], block.q[0, -1]).view(np.uint64))
