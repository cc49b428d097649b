"""The columns that cross clusters, held as levels and never written out row by row.

They are the dense columns, and the absorbed levels that span several clusters, less what the
levels within one cluster explain. Together they are orthonormal; call them Q.
"""

from functools import cached_property
from typing import Any

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.rows.effects import Effects


class Crossing:
    def __init__(
        self, dense: Array, effects: Effects, local: Mask, within: Effects, groups: Indices
    ) -> None:
        """`within` holds the effects' `local` levels, which each lie in one group."""
        self.dense, self._within, self._groups = dense, within, groups
        self.count, self._width = int(groups.max()) + 1, int(np.count_nonzero(~local))
        self._crossing, self._matrix = np.flatnonzero(~local), effects.matrix
        places = np.maximum((~local).cumsum() - 1, 0)
        # For each factor, each row's cell in a table of groups by levels, and its entry there.
        self._cells = [
            (groups * self._width + places[part][codes], entries * ~local[part][codes])
            for part, codes, entries in zip(
                effects.parts, effects.codes, effects.entries, strict=True
            )
            if not local[part].all()
        ]
        self._root, values = within.whitening(effects.matrix[:, self._crossing])
        self._stretch = len(self._cells) / values.min(initial=np.inf)

    @property
    def rank(self) -> int:
        return self.dense.shape[1] + self._root.shape[1]

    @cached_property
    def level_shares(self) -> Array:
        """For each group, a bound on its share of any direction among the levels."""
        return self._by_cell(None).max(axis=1) * self._stretch

    @cached_property
    def shares(self) -> Array:
        """For each group, a bound on its share of any direction at all."""
        return self.level_shares + np.bincount(self._groups, linalg.row_squares(self.dense))

    def coordinates(self, columns: Array) -> Array:
        """Return ``Q' columns``."""
        left = (self._matrix.T @ self._within.plain.residuals(columns))[self._crossing]
        return np.vstack([linalg.inner(self.dense, columns), linalg.inner(self._root, left)])

    def dense_sums(self, values: Array) -> Array:
        return linalg.group_sums(self.dense, values, self._groups)

    def sums(self, values: Array) -> Array:
        """Return ``Q' values`` over the rows of each group."""
        levels = self._by_cell(self._within.plain.residuals(values))
        return np.hstack([self.dense_sums(values), linalg.product(levels, self._root)])

    def fitted(self, coordinates: Array) -> Array:
        """Multiply each group's rows of Q by its own coordinates."""
        k = self.dense.shape[1]
        effects = linalg.product_with_transposed(coordinates[:, k:], self._root).ravel()
        levels: Any = sum(effects[cells] * entries for cells, entries in self._cells)
        fitted, own = self._within.plain.residuals(levels), np.ascontiguousarray(coordinates[:, :k])
        for b in linalg.row_blocks(*self.dense.shape):
            fitted[b] += np.einsum("ij,ij->i", self.dense[b], own.take(self._groups[b], axis=0))
        return fitted

    def _by_cell(self, values: Array | None) -> Array:
        """Sum the entries times the values; or without those, times themselves."""
        size = self.count * self._width
        parts = (
            np.bincount(at, x * (x if values is None else values), size) for at, x in self._cells
        )
        return np.reshape(sum(parts), (self.count, self._width))
