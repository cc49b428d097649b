"""The orthonormal design that all responses share, and its products for a block of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, Indices, Mask

NULL = 1e-9  # an eigenvalue of Q'Q on some of the rows, below which they leave a direction open

_BLOCK = 2**16  # numbers in one working array, so that several stay in the cache
_LARGEST = 2**20  # numbers in a block's stack of matrices
_MOST_PRODUCTS = 2**22  # numbers in the table of each row's products of columns


class Normals(NamedTuple):
    """Q' diag(w) Q for each row w of some weights, with the levels eliminated."""

    sizes: Array  # (b, levels) the diagonal
    means: Array  # (b, k, levels) of the other columns
    within: Array  # (b, k, k) what the levels leave of those

    def solve(self, gradients: Array, ridge: Array | float = 0.0) -> Array:
        """`ridge` is a stack of matrices, or a multiple of the identity."""
        own, other = np.split(gradients, [self.sizes.shape[1]], axis=1)
        within = self.within + (ridge if np.ndim(ridge) else ridge * np.eye(other.shape[1]))
        found = solved(within, other - np.einsum("bkg,bg->bk", self.means, own))
        own = _ratios(own, self.sizes) - np.einsum("bkg,bk->bg", self.means, found)
        return np.concatenate([own, found], axis=1)

    def open_directions(self, doubtful: Mask) -> Array:
        """Return the projection on what is left undetermined of the other columns."""
        found = np.zeros_like(self.within)
        values, vectors = np.linalg.eigh(self.within[doubtful])
        vectors *= (values <= NULL)[:, None, :]
        found[doubtful] = vectors @ vectors.transpose(0, 2, 1)
        return found

    def about(self, means: Array) -> Array:
        """Return the other columns' Gram matrix, when they are taken about other means."""
        gaps = means - self.means
        return self.within + np.einsum("bjg,bkg->bjk", gaps * self.sizes[:, None], gaps)


@dataclass(frozen=True, eq=False)
class Frame:
    """The first `levels` columns are those of a factor, so each row has only one of them."""

    q: Array  # (n, p)
    levels: int = 0

    @property
    def n(self) -> int:
        return self.q.shape[0]

    @property
    def p(self) -> int:
        return self.q.shape[1]

    @cached_property
    def dense(self) -> Array:
        """The other k columns."""
        return np.ascontiguousarray(self.q[:, self.levels :])

    @cached_property
    def codes(self) -> Indices:
        return np.abs(self.q[:, : self.levels]).argmax(axis=1)

    @cached_property
    def entries(self) -> Array:
        """Each row's, in the column of its level."""
        return self.q[np.arange(self.n), self.codes]

    @cached_property
    def written_out(self) -> "Frame":
        return Frame(self.q)

    def blocks(self, count: int, depth: int = 1) -> Iterator[slice]:
        """Cut `count` responses into blocks, for work on `depth` numbers in each cell."""
        k = self.p - self.levels
        squares = k**2 if self._products is not None and not self.levels else self.n * k
        return blocks_of(count, self.n, max(squares, self.n * depth))

    def project(self, values: Array) -> Array:
        if not self.levels:
            return values @ self.q
        return np.concatenate([(self._indicators @ values.T).T, values @ self.dense], axis=1)

    def fitted(self, theta: Array) -> Array:
        found = np.dot(theta[:, self.levels :], self.dense.T)
        if self.levels:
            found += theta.take(self.codes, axis=1) * self.entries
        return found

    def normals(self, given: Array | Mask) -> Normals:
        weights, k = np.asarray(given, float), self.p - self.levels
        if self._products is None:
            gram = (self.dense.T * weights[:, None, :]) @ self.dense
        else:
            gram = (weights @ self._products).reshape(len(weights), k, k)
        if not self.levels:
            return Normals(weights[:, :0], gram[:, :, :0], gram)
        sums = np.ascontiguousarray((self._level_products @ weights.T).T)
        sums = sums.reshape(len(weights), k + 1, self.levels)
        means = _ratios(sums[:, 1:], sums[:, :1])
        return Normals(sums[:, 0], means, gram - np.einsum("bjg,bkg->bjk", means, sums[:, 1:]))

    def columns(self, normals: Normals) -> Array:
        """Return the other columns less their means in each level: (n, k) or (b, n, k)."""
        if not self.levels:
            return self.q
        return self.dense - (normals.means.take(self.codes, axis=2) * self.entries).swapaxes(1, 2)

    def leverages(self, normals: Normals, inverses: Array) -> Array:
        """Return the diagonal of Q M Q', given the other columns' part of each inverse M."""
        if self._products is not None and not self.levels:
            return inverses.reshape(-1, self.p**2) @ self._products.T
        columns = self.columns(normals)
        found = (columns @ inverses * columns).sum(axis=2)
        if self.levels:
            found += _ratios(self.entries**2, normals.sizes.take(self.codes, axis=1))
        return found

    def ranks(self, rows: Mask) -> Array:
        """Return the rank of each set of rows."""
        found = np.full(len(rows), float(self.p))
        doubtful = np.flatnonzero(self.may_lose_rank(rows))
        sizes, _, within = self.normals(rows[doubtful])
        found[doubtful] = (sizes > 0).sum(axis=1) + (np.linalg.eigvalsh(within) > NULL).sum(axis=1)
        return found

    def information(self, seen: Mask) -> tuple[Normals, Array]:
        """Return Q'Q on each set of rows, and its open directions, whose sum has an inverse."""
        normals = self.normals(seen)
        return normals, normals.open_directions(self.may_lose_rank(seen))

    def hats(self, seen: Mask) -> Array:
        """Return the hat values of least squares on each set of rows."""
        found, some = np.tile(self.hat, (len(seen), 1)), ~seen.all(axis=1)
        normals, free = self.information(seen[some])
        found[some] = self.leverages(normals, np.linalg.inv(normals.within + free) - free)
        return found

    def least_squares(self, y: Array, seen: Mask) -> Array:
        """Return theta, given 0 in each missing cell."""
        theta, some = self.project(y), ~seen.all(axis=1)
        if some.any():
            normals, free = self.information(seen[some])
            theta[some] = normals.solve(theta[some], free)
        return theta

    def resid(self, y: Array, theta: Array, seen: Mask) -> Array:
        return (y - self.fitted(theta)) * seen

    def may_lose_rank(self, rows: Mask) -> Mask:
        """The rows left out take no more from any eigenvalue than the sum of their hat values."""
        return ~rows @ self.hat > 1 - 1e3 * NULL

    @cached_property
    def hat(self) -> Array:
        return dots(self.q, self.q)

    @cached_property
    def _products(self) -> Array | None:
        if self.n * (self.p - self.levels) ** 2 > _MOST_PRODUCTS:
            return None
        return (self.dense[:, :, None] * self.dense[:, None, :]).reshape(self.n, -1)

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        return sparse.csr_array((self.entries, (self.codes, np.arange(self.n))))

    @cached_property
    def _level_products(self) -> sparse.csr_array:
        columns = self.entries, *self.dense.T
        return sparse.csr_array(sparse.vstack([self._indicators * x for x in columns]))


def _ratios(values: Array, sizes: Array) -> Array:
    """A level without rows gets 0."""
    return values / np.where(sizes > 0, sizes, np.inf)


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
