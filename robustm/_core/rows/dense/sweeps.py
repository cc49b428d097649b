"""Passes over the rows for Huber's fits: at several thresholds, or at one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.rows.dense.rows import DenseRows

_FEW = 4  # thresholds, for which a matrix product costs more than it saves
# From so many columns, residuals are stored row by row, which speeds BLAS more than it slows NumPy.
_WIDE = 200
_NARROW = 16  # columns, below which BLAS is quicker with the design as its first factor
_DESIGN_BYTES = 2**22
_LONG_BLOCK = 4096  # rows; NumPy is three times slower to broadcast along fewer
_MOST_RESIDUALS = 2**15  # held at a time
_GEMM, _GEMV = {"d": blas.dgemm, "f": blas.sgemm}, {"d": blas.dgemv, "f": blas.sgemv}


class Sweep(NamedTuple):
    """The fits are offsets from another, as sums of the response itself could cancel to nothing.

    The pass is made in the precision of `resid`.
    """

    rows: DenseRows
    resid: np.ndarray  # of that other fit
    offsets: Array  # (k, p)
    thresholds: Array  # (k,)

    def gradients(self, bands: Array | None = None) -> tuple[Array, Array]:
        """With `bands`, also return what `sums` would."""
        kind, few = self.resid.dtype.char, len(self.offsets) <= _FEW
        narrow = self.rows.p < _NARROW
        total = np.zeros(self.offsets.shape, kind, "C" if few or narrow else "F")
        sums = np.zeros((3, len(total)))
        edges = None if bands is None else (1 + np.outer([-1, 1], bands)[..., None]).astype(kind)
        for _, q, u in self._blocks():
            if edges is not None:
                sums[1:] += _counts(np.abs(u), edges)
            u.clip(-1.0, 1.0, out=u)
            if edges is not None:
                sums[0] += linalg.row_squares(u)
            if few:
                for k in range(len(u)):
                    _GEMV[kind](1.0, q.T, u[k], 1.0, total[k], overwrite_y=1)
            elif narrow:
                _GEMM[kind](1.0, q.T, u.T, 1.0, total.T, overwrite_c=1)
            else:
                left, flipped = (u, 0) if u.flags.f_contiguous else (u.T, 1)
                _GEMM[kind](1.0, left, q.T, 1.0, total, trans_a=flipped, trans_b=1, overwrite_c=1)
        found = np.multiply(total, self.thresholds[:, None], order="C")
        return found if kind == "f" else self.rows.from_stored(found), sums

    def sums(self, band: float) -> Array:
        """Return |psi / threshold|^2, and the rows within 1 - band and 1 + band thresholds."""
        return np.sum([sums_of(np.abs(u, out=u), band) for *_, u in self._blocks()], axis=0)

    def inside_from(self, edge: float, among: Indices | None = None) -> Indices:
        """Return for each row the first fit from which on it is within `edge` thresholds."""
        count = len(self.thresholds)
        places = np.arange(1, count + 1, dtype=np.min_scalar_type(count))[:, None]
        beyond = (np.abs(u, out=u) > edge for *_, u in self._blocks(among))
        return np.concatenate([(each * places).max(axis=0) for each in beyond])

    def _blocks(
        self, among: Indices | None = None
    ) -> Iterator[tuple[slice | Indices, np.ndarray, np.ndarray]]:
        """Yield blocks that stay in the cache: their rows, Q or X, and scaled residuals."""
        rows, kind, fits = self.rows, self.resid.dtype.char, len(self.offsets)
        inverse = 1 / self.thresholds[:, None]
        stored, scaled = rows.single if kind == "f" else rows._q, self.offsets * inverse
        scaled = scaled.astype(kind) if kind == "f" else rows.to_stored(scaled)
        count = rows.n if among is None else len(among)
        size = _block_size(stored, fits)
        room, inverse = np.empty(min(size, count) * fits, kind), inverse.astype(kind)
        moved, by_row = np.count_nonzero(scaled), fits > _FEW and rows.p >= _WIDE
        for start in range(0, count, size):
            block = slice(start, start + size) if among is None else among[start : start + size]
            q = stored[block]
            u = room[: len(q) * fits].reshape(fits, -1, order="F" if by_row else "C")
            np.multiply(inverse, self.resid[block], out=u)
            if moved and by_row:
                _GEMM[kind](-1.0, scaled.T, q.T, 1.0, u, trans_a=1, overwrite_c=1)
            elif moved and fits > _FEW:
                _GEMM[kind](-1.0, q.T, scaled.T, 1.0, u.T, trans_a=1, overwrite_c=1)
            elif moved:
                for k in range(fits):
                    _GEMV[kind](-1.0, q.T, scaled[k], 1.0, u[k], trans=1, overwrite_y=1)
            yield block, q, u


class Origin:
    """The last fit whose gradient is known exactly. Passes for one other fit set out from it."""

    def __init__(self, rows: DenseRows, resid: Array) -> None:
        """This overwrites `resid`."""
        self._rows, self._resid, self._room = rows, resid, np.empty(rows.n)
        self._psi, self._gradient = np.zeros(rows.n), np.zeros(rows.p)

    def gradient(self, offset: Array, threshold: float, exact: bool) -> tuple[Array, Array]:
        """Return it with the residuals, until the next call. An `exact` pass moves the origin."""
        if not exact:
            return self._gradient + self._rough_change(offset, threshold), self._room
        rows, total = self._rows, np.zeros(self._rows.p)
        coefficients = rows.to_stored(offset)
        for block in _cached_blocks(rows._q):
            q, resid, psi = rows._q[block].T, self._resid[block], self._psi[block]
            blas.dgemv(-1.0, q, coefficients, 1.0, resid, trans=1, overwrite_y=1)
            blas.dgemv(1.0, q, resid.clip(-threshold, threshold, psi), 1.0, total, overwrite_y=1)
        self._gradient = rows.from_stored(total)
        return self._gradient, self._resid

    def _rough_change(self, offset: Array, threshold: float) -> Array:
        single, total = self._rows.single, np.zeros(len(offset))
        offset = offset.astype(np.float32)
        for block in _cached_blocks(single):
            q, resid = single[block].T, self._room[block]
            move = blas.sgemv(1.0, q, offset, trans=1)
            psi = np.subtract(self._resid[block], move, out=resid).clip(-threshold, threshold)
            total += blas.sgemv(1.0, q, np.subtract(psi, self._psi[block], out=move))
        return total


def _block_size(stored: np.ndarray, fits: int) -> int:
    by_residuals = max(_MOST_RESIDUALS * 8 // stored.itemsize // fits, _LONG_BLOCK)
    return max(min(by_residuals, _DESIGN_BYTES // stored[0].nbytes), 256)


def _cached_blocks(stored: np.ndarray) -> Iterator[slice]:
    size = _block_size(stored, 2)
    return (slice(start, start + size) for start in range(0, len(stored), size))


def sums_of(sizes: Array, band: float) -> Array:
    """`sizes` has a row of absolute residuals over the threshold for each fit."""
    counts = _counts(sizes, np.array([1 - band, 1 + band]))
    return np.array([linalg.row_squares(sizes.clip(0.0, 1.0, out=sizes)), *counts])


def _counts(sizes: Array, edges: Array) -> list[Any]:
    if sizes.shape[1] > 10_000:  # where a call for each row is the quicker
        return [[*map(np.count_nonzero, sizes < edge)] for edge in edges]
    return [(sizes < edge).view(np.uint8).sum(axis=1, dtype=np.uint16) for edge in edges]
