"""The orthonormal design that all responses share, and its products for a block of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustm._core.algebra import Array, Mask

NULL = 1e-9  # an eigenvalue of Q'Q on some of the rows, below which they leave a direction open

_BLOCK = 2**16  # numbers in one working array, so that several stay in the cache
_LARGEST = 2**20  # numbers in a block's stack of matrices
_MOST_PRODUCTS = 2**22  # numbers in the table of each row's products of columns


@dataclass(frozen=True, eq=False)
class Frame:
    q: Array  # (n, p)

    @property
    def n(self) -> int:
        return self.q.shape[0]

    @property
    def p(self) -> int:
        return self.q.shape[1]

    def blocks(self, count: int, depth: int = 1) -> Iterator[slice]:
        """Cut `count` responses into blocks, for work on `depth` numbers in each cell."""
        squares = self.p**2 if self._products is not None else self.n * self.p
        return blocks_of(count, self.n, max(squares, self.n * depth))

    def gram(self, weights: Array) -> Array:
        """Return Q' diag(w) Q for each row w of `weights`."""
        if self._products is None:
            return (self.q.T * weights[:, None, :]) @ self.q
        return (weights @ self._products).reshape(-1, self.p, self.p)

    def leverages(self, inverses: Array) -> Array:
        """Return the diagonal of Q M Q' for each matrix M."""
        if self._products is None:
            return np.einsum("bij,ij->bi", self.q @ inverses, self.q)
        return inverses.reshape(-1, self.p**2) @ self._products.T

    def ranks(self, rows: Mask) -> Array:
        """Return the rank of each set of rows."""
        found = np.full(len(rows), float(self.p))
        doubtful = np.flatnonzero(self.may_lose_rank(rows))
        values = np.linalg.eigvalsh(self.gram(rows[doubtful].astype(float)))
        found[doubtful] = (values > NULL).sum(axis=1)
        return found

    def open_directions(self, rows: Mask) -> Array:
        """Return the projection on what each set of rows leaves undetermined."""
        found = np.zeros((len(rows), self.p, self.p))
        doubtful = np.flatnonzero(self.may_lose_rank(rows))
        values, vectors = np.linalg.eigh(self.gram(rows[doubtful].astype(float)))
        vectors *= (values <= NULL)[:, None, :]
        found[doubtful] = vectors @ vectors.transpose(0, 2, 1)
        return found

    def information(self, seen: Mask) -> tuple[Array, Array]:
        """Return Q'Q on each set of rows, and its open directions, whose sum has an inverse."""
        return self.gram(seen.astype(float)), self.open_directions(seen)

    def hats(self, seen: Mask) -> Array:
        """Return the hat values of least squares on each set of rows."""
        found, some = np.tile(self.hat, (len(seen), 1)), ~seen.all(axis=1)
        gram, free = self.information(seen[some])
        found[some] = self.leverages(np.linalg.inv(gram + free) - free)
        return found

    def least_squares(self, y: Array, seen: Mask) -> Array:
        """Return theta, given 0 in each missing cell."""
        theta, some = y @ self.q, ~seen.all(axis=1)
        if some.any():
            theta[some] = solved(np.add(*self.information(seen[some])), theta[some])
        return theta

    def resid(self, y: Array, theta: Array, seen: Mask) -> Array:
        return (y - theta @ self.q.T) * seen

    def may_lose_rank(self, rows: Mask) -> Mask:
        """The rows left out take no more from any eigenvalue than the sum of their hat values."""
        return ~rows @ self.hat > 1 - 1e3 * NULL

    @cached_property
    def hat(self) -> Array:
        return dots(self.q, self.q)

    @cached_property
    def _products(self) -> Array | None:
        if self.n * self.p**2 > _MOST_PRODUCTS:
            return None
        return (self.q[:, :, None] * self.q[:, None, :]).reshape(self.n, -1)


def blocks_of(count: int, n: int, stacked: int = 1) -> Iterator[slice]:
    size = max(min(_BLOCK // n, _LARGEST // stacked), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def left_open(rows: Array, free: Array) -> Mask:
    """Tell which functions of theta move along the directions that `free` projects on."""
    return ((rows @ free) * rows).sum(axis=-1) > 1e-12 * dots(rows, rows)


def solved(matrices: Array, vectors: Array, ridge: float = 0.0) -> Array:
    """Solve each system. The matrices are overwritten."""
    np.einsum("bii->bi", matrices)[...] += ridge
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0], dtype=float)
