"""Least squares on absorbed effects, under any weights.

The largest factor's block of the Gram matrix is diagonal, so it is eliminated level by level.
What is left for the other factors, a Schur complement, is in `schur.py`.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.rows.effects.indicators import Indicators
from robustm._core.rows.effects.schur import DenseSchur, SparseSchur

TIGHT = 1e-12  # the tolerance of a solve by iteration
_PROBES, _PROBE_SEED = 96, 2020
_CELLS = 2**22


class Gram:
    """The Gram matrix under some weights, ready to solve with. It may well be singular.

    Solutions are then one of many, which all give the same fit to the rows that have weight.
    """

    def __init__(self, effects: Indicators, weights: Array, may_iterate: bool = False) -> None:
        self.effects, self.weights = effects, weights
        counted, main, others = effects.counted(weights), effects.main, effects.others
        self._main = effects.parts[main]
        diagonal = effects.diagonal(main, counted)
        self._inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 1e-14)
        self._schur: DenseSchur | SparseSchur | None = None
        if not others:
            return
        dense = effects.is_exact and not (may_iterate and effects.is_sparse)
        blocks = [effects.block(main, k, counted, dense) for k in others]
        grid = [[effects.block(a, b, counted, dense) for b in others] for a in others]
        if all(isinstance(block, np.ndarray) for row in grid for block in row):
            rest: Any = np.block(grid)
        else:
            rest = sparse.block_array([list(map(sparse.csr_array, row)) for row in grid])
        if all(isinstance(block, np.ndarray) for block in blocks):
            self._cross = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
            self._means = self._cross * self._inverse[:, None]
        else:
            self._cross = sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
            self._means = sparse.diags_array(self._inverse) @ self._cross
        schur = rest - _inner(self._cross, self._means)
        self._schur = (DenseSchur if dense else SparseSchur)(schur, rest.diagonal())

    def solve(self, sums: Array, tolerance: float = TIGHT) -> Array:
        """Solve for one right-hand side, or for each column of a matrix."""
        found = np.empty_like(sums)
        found[self._main] = (sums[self._main].T * self._inverse).T
        if self._schur is not None:
            rest = self.effects.rest
            left = sums[rest] - _inner(self._means, sums[self._main])
            found[rest] = others = self._schur.solve(left, tolerance)
            found[self._main] -= _product(self._means, others)
        return found

    def regress(self, values: Array) -> Array:
        if (self.weights == 1).all():
            return self.solve(self.effects.project(values))
        return self.solve(self.effects.project_weighted(values, self.weights))

    def residuals(self, values: Array) -> Array:
        fitted = self.effects.matrix @ self.regress(values)
        return np.subtract(values, fitted, out=fitted)

    @cached_property
    def rank(self) -> int:
        first = int(np.count_nonzero(self._inverse))
        if not isinstance(self._schur, SparseSchur):
            return first + (self._schur.rank if self._schur else 0)
        # Exact for two factors. A further one may repeat more than any single earlier one shows.
        order, sizes = [self.effects.main, *self.effects.others], self.effects.sizes
        for k, b in enumerate(order[1:], 1):
            first += sizes[b] - max(
                len(np.unique(self._components(a, b)[sizes[a] :])) for a in order[:k]
            )
        return first

    def _components(self, a: int, b: int) -> Indices:
        """Label the levels of two factors, in turn, by the rows with weight that connect them."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        effects, size = self.effects, self.effects.sizes[a] + self.effects.sizes[b]
        used = (self.weights > 0) & (effects.entries[a] != 0) & (effects.entries[b] != 0)
        ends = effects.codes[a][used], effects.codes[b][used] + effects.sizes[a]
        graph = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
        return connected_components(graph, directed=False)[1]

    def null_space(self, plain: "Gram | None" = None) -> sparse.csc_array:
        """Return columns that span the coefficients which no row with weight can feel.

        Given `plain`, the Gram matrix of all rows, leave out what no row at all can feel.
        """
        effects, size = self.effects, sum(self.effects.sizes)
        main, empty = np.arange(size)[self._main], self._inverse == 0

        def placed(levels: Indices) -> sparse.csc_array:
            parts = np.ones(len(levels)), levels, np.arange(len(levels) + 1)
            return sparse.csc_array(parts, shape=(size, len(levels)))

        if self._schur is None:
            return placed(main[empty])
        rest = self._free_rest()
        rest = _beyond(rest, plain._free_rest()) if plain else rest
        if not rest.shape[1]:
            return placed(main[empty])
        following = sparse.csr_array(self._means @ rest)
        if empty.any():  # such a level follows as by least squares, so that moves do not overlap
            means = sparse.csr_array((plain or self)._means @ rest)
            following += sparse.diags_array(empty.astype(float)) @ means
        lifted = placed(effects.rest) @ rest - placed(main) @ following
        lifted.data[np.abs(lifted.data) < 1e-9] = 0.0
        lifted.eliminate_zeros()
        return sparse.hstack([placed(main[empty]), lifted], format="csc")

    def _free_rest(self) -> sparse.csc_array:
        if isinstance(self._schur, DenseSchur):
            return self._schur.null_space()
        # Move together each set of a factor's levels that the largest factor connects.
        effects, blocks = self.effects, []
        for b in effects.others:
            labels = self._components(effects.main, b)[effects.sizes[effects.main] :]
            scales = effects.scales[effects.parts[b]]
            places = np.arange(len(labels)), np.unique(labels, return_inverse=True)[1]
            blocks.append(sparse.csc_array((1 / np.where(scales > 0, scales, 1.0), places)))
        return sparse.csc_array(sparse.block_diag(blocks))

    def leverage(self, rows: sparse.csr_array | None = None) -> Array:
        """Return ``s' G^-1 s`` for the effects' own rows s, or for some from `of_levels`."""
        effects, own = self.effects, rows is None
        if rows is None:
            rows, main = effects.matrix, effects.main
            first = effects.entries[main] ** 2 * self._inverse[effects.codes[main]]
        else:
            first = rows.power(2) @ self._spread(self._inverse, self._main)
        if self._schur is None:
            return first
        if isinstance(self._schur, SparseSchur):
            return first + self._probed(rows, 1 - self.weights * first if own else None)
        root, step = self._schur.inverse_root(), max(_CELLS // max(rows.shape), 4)
        # Multiplying out the square is far quicker, but could cancel if the root were large.
        fits = max(effects.sizes) * len(root) <= 8 * max(_CELLS, effects.n)
        if own and fits and 0 < np.abs(root).max(initial=0) < 300:
            return first + self._multiplied_out(linalg.outer(root))
        for start in range(0, root.shape[1], step):
            first += linalg.row_squares(rows @ self._lifted(root[:, start : start + step]))
        return first

    def _multiplied_out(self, inverse: Array) -> Array:
        """Return the other factors' part of the leverages, given the Schur complement's inverse."""
        effects, others = self.effects, self.effects.others
        codes, entries = effects.codes[effects.main], effects.entries[effects.main]
        starts = np.cumsum([0, *(effects.sizes[k] for k in others[:-1])])
        each = [
            (effects.codes[k] + x, effects.entries[k]) for k, x in zip(others, starts, strict=True)
        ]
        images, width = _product(self._means, inverse), len(inverse)
        total = (self._means * images).sum(axis=1)[codes] * entries**2
        for places, own in each:
            pairs = sum(inverse.take(places * width + at) * x for at, x in each)
            total += own * (pairs - 2 * entries * images.take(codes * width + places))
        return total

    def _spread(self, values: Array, places: slice | Indices) -> Array:
        full = np.zeros((sum(self.effects.sizes), *values.shape[1:]))
        full[places] = values
        return full

    def _lifted(self, rest: Array) -> Array:
        """Add to coefficients of the other factors those of the largest that best undo them."""
        full = self._spread(rest, self.effects.rest)
        full[self._main] = -_product(self._means, rest)
        return full

    def _probed(self, rows: sparse.csr_array, room: Array | None) -> Array:
        """Estimate the other factors' part from fits to random signs.

        What a fit leaves of a row's sign estimates the rest of its `room`. The ratio of the two is
        far steadier near a leverage of 1 (Kline, Saggio and Solvsten, Econometrica 88, 2020).
        """
        assert self._schur is not None
        effects, generator = self.effects, np.random.default_rng(_PROBE_SEED)
        roots = np.sqrt(effects.counted(self.weights))[:, None]
        fitted, left = np.zeros(rows.shape[0]), np.zeros(effects.n)
        step = int(np.clip(_CELLS // effects.n, 4, _PROBES))
        for _ in range(_PROBES // step):
            signs = 1.0 - 2 * generator.integers(2, size=(effects.n, step), dtype=np.int8)
            sums = effects.matrix.T @ (signs * roots)
            rest = self._schur.solve(sums[effects.rest] - self._means.T @ sums[self._main], 1e-4)
            part = rows @ self._lifted(rest)
            fitted += linalg.row_squares(part)
            if room is not None:
                part += rows @ self._spread(sums[self._main] * self._inverse[:, None], self._main)
                left += linalg.row_squares(signs - part * roots)
        if room is None or effects.counts is not None:
            return fitted / (_PROBES // step * step)
        return fitted * np.maximum(room, 0.0) / np.maximum(self.weights * fitted + left, 1e-300)


def _inner(left: Any, right: Any) -> Any:
    """Return ``left.T @ right``. Dense products avoid NumPy's BLAS, whose threads slow SciPy's."""
    if sparse.issparse(left) or not right.size:
        return left.T @ right
    return (linalg.inner if right.ndim == 2 else linalg.transposed_times)(left, right)


def _product(left: Any, right: Array) -> Array:
    if sparse.issparse(left) or not right.size:
        return left @ right
    return (linalg.product if right.ndim == 2 else linalg.times)(left, right)


def _beyond(free: sparse.csc_array, idle: sparse.csc_array) -> sparse.csc_array:
    """Drop a column of `free` for each of `idle`, which they span; the widest, to stay sparse."""
    if not idle.shape[1]:
        return free
    by_level = sparse.csr_array(free)
    sole = np.flatnonzero(np.diff(by_level.indptr) == 1)
    own = np.zeros(free.shape[1], np.intp)  # for each column, a level that only it moves
    own[by_level.indices[by_level.indptr[sole]]] = sole
    parts = sparse.csr_array(idle)[own]
    widths = np.diff(free.indptr) / np.maximum(abs(parts).sum(axis=1), 1e-300)
    parts = sparse.csr_array(sparse.diags_array(widths) @ parts)
    if np.diff(parts.indptr).max() <= 1:
        dropped = abs(parts).argmax(axis=0)
    else:
        dropped = qr(parts.toarray().T, mode="r", pivoting=True)[1][: idle.shape[1]]
    return free[:, np.delete(np.arange(free.shape[1]), dropped)]
