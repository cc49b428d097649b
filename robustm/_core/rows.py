"""All that the core asks of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robustm._core import linalg
from robustm._core.linalg import Array, Indices

_BLOCK_CELLS = 2**18  # a block of rows that stays in the cache
_LEAST_BLOCK_ROWS = 1024  # fewer would leave level-3 BLAS short of work


def row_blocks(n: int, p: int) -> Iterator[slice]:
    """Cut n rows into blocks, so that temporaries stay small."""
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(p, 1))
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Rows:
    """A design with orthonormal columns, and its response.

    In these coordinates, called theta, the least-squares Hessian is the identity. The
    solver then behaves alike on every design with the same column space.
    """

    q: Array  # (n, p), C order
    y: Array  # (n,)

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
        """Return the upper triangle of ``Q.T @ diag(weights) @ Q``, for weights >= 0."""
        total = linalg.zeros_square(self.p)
        for block in row_blocks(self.n, self.p):
            total = linalg.add_gram(total, self.q[block] * np.sqrt(weights[block])[:, None])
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
        root = np.ascontiguousarray(root)
        blocks = row_blocks(self.n, self.p)
        return np.concatenate([linalg.row_squares(linalg.product(self.q[b], root)) for b in blocks])
