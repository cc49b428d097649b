"""Passes over the rows for Huber's fits: at several thresholds, or at one."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from robustm._core.algebra import Array, Indices, Single, linalg
from robustm._core.rows.dense.rows import DenseRows

_FEW = 4  # thresholds, for which a matrix product costs more than it saves
_TILE = 4  # thresholds; BLAS takes longer over a part of these than over all
_FOLD = 64  # rows that are laid side by side, as NumPy is slow along a short axis
_DESIGN_BYTES, _RESIDUAL_BYTES = 2**22, 2**18  # held at a time
_GEMM = {"d": blas.dgemm, "f": blas.sgemm}


class Sweep(NamedTuple):
    """The fits are offsets from another, as sums of the response itself could cancel to nothing.

    The pass is made in the precision of `resid`.
    """

    rows: DenseRows
    resid: np.ndarray  # of that other fit
    offsets: Array  # (k, p)
    thresholds: Array  # (k,)

    @property
    def by_row(self) -> bool:
        """Whether each row's residuals lie together, which speeds BLAS and slows NumPy."""
        return len(self.thresholds) > _FEW and self.rows.p >= linalg.NARROW

    def gradients(self, bands: Array | None = None) -> tuple[Array, Array]:
        """With `bands`, also return what `sums` would."""
        count, tiled = len(self.thresholds), self._tiled()
        kind, tally = self.resid.dtype.char, _Tally(tiled, bands)
        total = np.zeros(tiled.offsets.shape, kind, "F" if self.by_row else "C")
        for q, u in tiled._blocks(by_row=self.by_row):
            tally.clip(u)
            _add_product(1.0, u, q, total)
        found = np.multiply(total[:count], self.thresholds[:, None], order="C")
        return found if kind == "f" else self.rows.from_stored(found), tally.sums()[:, :count]

    def sums(self, band: float) -> Array:
        """Return |psi / threshold|^2, and the rows within 1 - band and 1 + band thresholds."""
        tally = _Tally(self, np.array([band]))
        for _, u in self._blocks(by_row=self.by_row):
            tally.clip(u)
        return tally.sums()

    def inside_from(self, edge: float, among: Indices | None = None) -> Indices:
        """Return for each row the first fit from which on it is within `edge` thresholds."""
        count = len(self.thresholds)
        places = np.arange(1, count + 1, dtype=np.min_scalar_type(count))[:, None]
        beyond = (np.abs(u, out=u) > edge for _, u in self._blocks(among))
        return np.concatenate([(each * places).max(axis=0) for each in beyond])

    def _tiled(self) -> "Sweep":
        if not self.by_row:
            return self
        count = len(self.thresholds)
        again = np.arange(count + -count % _TILE) % count
        return Sweep(self.rows, self.resid, self.offsets[again], self.thresholds[again])

    def _blocks(
        self, among: Indices | None = None, by_row: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks that stay in the cache: their rows of Q or X, and scaled residuals."""
        rows, kind, fits = self.rows, self.resid.dtype.char, len(self.offsets)
        inverse = 1 / self.thresholds[:, None]
        stored, scaled = rows.single if kind == "f" else rows._q, self.offsets * inverse
        scaled = scaled.astype(kind) if kind == "f" else rows.to_stored(scaled)
        count, size = rows.n if among is None else len(among), _block_size(stored, fits)
        room, inverse = np.empty(min(size, count) * fits, kind), inverse.astype(kind)
        moved, folded = np.count_nonzero(scaled), count - count % _FOLD * by_row
        for start, stop in pairwise(sorted({*range(0, folded, size), folded, count})):
            block = slice(start, stop) if among is None else among[start:stop]
            q = _contiguous(stored[block])
            u = room[: len(q) * fits].reshape(fits, -1, order="F" if by_row else "C")
            if by_row:
                _GEMM[kind](1.0, inverse, self.resid[None, block], 0.0, u, overwrite_c=1)
            else:
                np.multiply(inverse, self.resid[block], out=u)
            if moved:
                _add_product(-1.0, scaled, q.T, u)
            yield q, u


class _Tally:
    """Clips a sweep's blocks to psi. Given bands, it keeps the sums of `Sweep.sums`."""

    def __init__(self, sweep: Sweep, bands: Array | None) -> None:
        self._fits = fits = len(sweep.thresholds)
        self._folds = sweep.by_row
        self._sums = np.zeros((3, fits * (_FOLD if self._folds else 1)))
        self._edges = None
        if bands is not None:
            bands = bands[np.arange(self._sums.shape[1]) % fits % len(bands)]
            self._edges = np.array([1 - bands, 1 + bands], sweep.resid.dtype)

    def clip(self, u: np.ndarray) -> None:
        if self._edges is None:
            u.clip(-1.0, 1.0, out=u)
        elif not self._folds:
            sizes = np.abs(u)
            self._sums[1:] += [[*map(np.count_nonzero, sizes < x[:, None])] for x in self._edges]
            self._sums[0] += linalg.row_squares(u.clip(-1.0, 1.0, out=u))
        else:
            width = min(u.size, self._sums.shape[1])
            sums, u = self._sums[:, :width], u.T.reshape(-1, width)
            inside = np.abs(u) < self._edges[:, None, :width]
            sums[1:] += np.add.reduce(inside.view(np.uint8), axis=1, dtype=np.uint8)
            sums[0] += np.einsum("ij,ij->j", u.clip(-1.0, 1.0, out=u), u)

    def sums(self) -> Array:
        return np.einsum("ijk->ik", self._sums.reshape(3, -1, self._fits))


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
            linalg.add_times(-1.0, q, coefficients, resid)
            linalg.add_times(1.0, q.T, resid.clip(-threshold, threshold, psi), total)
        self._gradient = rows.from_stored(total)
        return self._gradient, self._resid

    def _rough_change(self, offset: Array, threshold: float) -> Single:
        single, total = self._rows.single, np.zeros(len(offset), np.float32)
        offset = offset.astype(np.float32)
        for block in _cached_blocks(single):
            q, resid = _contiguous(single[block]), self._room[block]
            move = linalg.add_times(1.0, q, offset)
            psi = np.subtract(self._resid[block], move, out=resid).clip(-threshold, threshold)
            linalg.add_times(1.0, q.T, np.subtract(psi, self._psi[block], out=move), total)
        return total


def _contiguous(block: np.ndarray) -> np.ndarray:
    return block if block.flags.forc else np.asfortranarray(block)


def _add_product(sign: float, left: np.ndarray, right: np.ndarray, total: np.ndarray) -> None:
    if len(left) <= _FEW:
        for own, sums in zip(left, total, strict=True):
            linalg.add_times(sign, right.T, own, sums)
        return
    if not total.flags.f_contiguous:
        left, right, total = right.T, left.T, total.T
    (left, one), (right, other) = linalg.as_fortran(left), linalg.as_fortran(right)
    _GEMM[total.dtype.char](sign, left, right, 1.0, total, one, other, overwrite_c=1)


def _block_size(stored: np.ndarray, fits: int) -> int:
    """For a sweep by row, it is a number of folds that a byte can count."""
    size = min(_RESIDUAL_BYTES // stored.itemsize // fits, _DESIGN_BYTES // stored[0].nbytes)
    least = 4096 if stored.shape[1] < linalg.NARROW else 256  # NumPy broadcasts slowly along fewer
    return max(size - size % _FOLD, least)


def _cached_blocks(stored: np.ndarray) -> Iterator[slice]:
    size = _block_size(stored, 2)
    return (slice(start, start + size) for start in range(0, len(stored), size))
