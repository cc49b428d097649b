"""Passes over the rows for Huber's fits: at several thresholds, or at one."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.rows.dense.rows import DenseRows

_FEW = 4  # thresholds, for which a matrix product costs more than it saves
_WIDE = 200  # columns, from which residuals stored row by row speed BLAS more than they slow NumPy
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
        kind = self.resid.dtype.char
        total = np.zeros(self.offsets.shape, kind, _order(*self.offsets.shape, linalg.NARROW))
        sums = np.zeros((3, len(total)))
        edges = None if bands is None else (1 + np.outer([-1, 1], bands)[..., None]).astype(kind)
        for _, q, u in self._blocks():
            if edges is not None:
                sums[1:] += _counts(np.abs(u), edges)
            u.clip(-1.0, 1.0, out=u)
            if edges is not None:
                sums[0] += linalg.row_squares(u)
            _add_product(1.0, u, q, total)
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
        moved, order = np.count_nonzero(scaled), _order(fits, rows.p, _WIDE)
        for start in range(0, count, size):
            block = slice(start, start + size) if among is None else among[start : start + size]
            q = _contiguous(stored[block])
            u = room[: len(q) * fits].reshape(fits, -1, order=order)
            np.multiply(inverse, self.resid[block], out=u)
            if moved:
                _add_product(-1.0, scaled, q.T, u)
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
            q, resid, psi = rows._q[block], self._resid[block], self._psi[block]
            _add_times(-1.0, q, coefficients, resid)
            _add_times(1.0, q.T, resid.clip(-threshold, threshold, psi), total)
        self._gradient = rows.from_stored(total)
        return self._gradient, self._resid

    def _rough_change(self, offset: Array, threshold: float) -> Array:
        single, total = self._rows.single, np.zeros(len(offset), np.float32)
        offset = offset.astype(np.float32)
        for block in _cached_blocks(single):
            q, resid = _contiguous(single[block]), self._room[block]
            _add_times(1.0, q, offset, move := np.zeros(len(q), np.float32))
            psi = np.subtract(self._resid[block], move, out=resid).clip(-threshold, threshold)
            _add_times(1.0, q.T, np.subtract(psi, self._psi[block], out=move), total)
        return total


def _order(fits: int, columns: int, least: int) -> Literal["C", "F"]:
    return "F" if fits > _FEW and columns >= least else "C"


def _contiguous(block: np.ndarray) -> np.ndarray:
    return block if block.flags.forc else np.asfortranarray(block)


def _as_fortran(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return it or its transpose, whichever BLAS takes without a copy; and if it is the latter."""
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def _add_times(sign: float, matrix: np.ndarray, vector: np.ndarray, total: np.ndarray) -> None:
    matrix, flipped = _as_fortran(matrix)
    _GEMV[total.dtype.char](sign, matrix, vector, 1.0, total, trans=flipped, overwrite_y=1)


def _add_product(sign: float, left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    if len(left) <= _FEW:
        for own, sums in zip(left, total, strict=True):
            _add_times(sign, right.T, own, sums)
        return
    if not total.flags.f_contiguous:
        left, right, total = right.T, left.T, total.T
    (left, one), (right, other) = _as_fortran(left), _as_fortran(right)
    _GEMM[total.dtype.char](sign, left, right, 1.0, total, one, other, overwrite_c=1)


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
