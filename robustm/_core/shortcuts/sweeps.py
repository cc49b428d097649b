"""One pass over the rows for Huber's fits at several thresholds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.rows import DenseRows

_FEW = 3  # thresholds, for which a matrix product costs more than it saves
_DESIGN_CELLS, _LEAST_BLOCK = 2**19, 256
_LEAST_RESIDUALS, _MOST_RESIDUALS = 2**13, 2**15  # held at a time


class Sweep(NamedTuple):
    """The fits are offsets from another, as sums of the response itself could cancel to nothing."""

    rows: DenseRows
    resid: Array  # of that other fit
    offsets: Array  # (k, p)
    thresholds: Array  # (k,)

    def gradients(
        self, bands: Array | None = None, resid: Array | None = None
    ) -> tuple[Array, Array]:
        """With `bands`, also return what `sums` would. A single fit can fill `resid`."""
        total, sums = np.zeros(self.offsets.shape), np.zeros((3, len(self.offsets)))
        for block, q, u in self._blocks():
            if resid is not None:
                np.multiply(u[0], self.thresholds[0], out=resid[block])
            if bands is not None:
                sums += _sums(np.abs(u), bands[:, None])
            u.clip(-1.0, 1.0, out=u)
            if len(u) > _FEW:
                blas.dgemm(1.0, q.T, u.T, 1.0, total.T, overwrite_c=1)
            else:
                for k in range(len(u)):
                    blas.dgemv(1.0, q.T, u[k], 1.0, total[k], overwrite_y=1)
        return total * self.thresholds[:, None], sums

    def sums(self, band: float) -> Array:
        """Return |psi / threshold|^2, and the rows within 1 - band and 1 + band thresholds."""
        return np.sum([_sums(np.abs(u, out=u), band) for *_, u in self._blocks()], axis=0)

    def inside_from(self, edge: float, among: Indices | None = None) -> Indices:
        """Return for each row the first fit from which on it is within `edge` thresholds."""
        count = len(self.thresholds)
        places = np.arange(1, count + 1, dtype=np.min_scalar_type(count))[:, None]
        beyond = (np.abs(u, out=u) > edge for *_, u in self._blocks(among))
        return np.concatenate([(each * places).max(axis=0) for each in beyond])

    def _blocks(
        self, among: Indices | None = None
    ) -> Iterator[tuple[slice | Indices, Array, Array]]:
        """Yield blocks that stay in the cache: their rows, Q, and residuals over thresholds."""
        n, p = self.rows.n, self.rows.p
        fits, inverse = len(self.offsets), 1 / self.thresholds[:, None]
        count, cells = n if among is None else len(among), max(n * p // 4, _LEAST_RESIDUALS)
        size = max(min(min(cells, _MOST_RESIDUALS) // fits, _DESIGN_CELLS // p), _LEAST_BLOCK)
        room, scaled = np.empty(min(size, count) * fits), self.offsets * inverse
        moved = np.count_nonzero(scaled)
        for start in range(0, count, size):
            block = slice(start, start + size) if among is None else among[start : start + size]
            q = self.rows.columns_at(block)
            u = np.multiply(inverse, self.resid[block], out=room[: len(q) * fits].reshape(fits, -1))
            if moved and fits > _FEW:
                blas.dgemm(-1.0, q.T, scaled.T, 1.0, u.T, trans_a=1, overwrite_c=1)
            elif moved:
                for k in range(fits):
                    blas.dgemv(-1.0, q.T, scaled[k], 1.0, u[k], trans=1, overwrite_y=1)
            yield block, q, u


def _sums(sizes: Array, band: Array | float) -> Array:
    inside = ((sizes < edge).view(np.uint8) for edge in (1 - band, 1 + band))
    fewest, most = (x.sum(axis=1, dtype=np.uint16) for x in inside)  # a block is no longer
    return np.array([linalg.row_squares(sizes.clip(0.0, 1.0, out=sizes)), fewest, most])
