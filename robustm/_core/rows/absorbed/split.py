"""The design as groupings see it, when effects are absorbed.

A level that lies within one cluster is that cluster's own direction, and is profiled out by sums.
The other levels are held as a `Crossing`, or join the dense columns; both are exact. Without room
for either, the jackknife allows for them approximately, through their leverages.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.rows.absorbed.crossing import Crossing
from robustm._core.rows.absorbed.normal import AbsorbedNormal
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.effects import Effects
from robustm._core.rows.effects.gram import Gram
from robustm._core.rows.interface import ClusterDesign, Rows

_MOST_CELLS, _MOST_LEVELS = 25_000_000, 1000
_LEAST_ROWS, _CELLS_A_ROW, _MOST_DENSE, _MOST_SHARE = 5000, 8, 30, 0.8  # for a `Crossing`


def has_room(effects: Effects, local: Mask) -> bool:
    return bool(np.count_nonzero(~local) <= min(_MOST_CELLS / effects.n, _MOST_LEVELS))


class Part:
    """The design as its `local` levels, and dense columns for what they leave of the rest."""

    def __init__(self, rows: AbsorbedRows, local: Mask) -> None:
        self._rows, self.local, self.exact = rows, local, has_room(rows.effects, local)
        effects = rows.effects
        used = [k for k, part in enumerate(effects.parts) if local[part].any()] or [0]
        self.effects = replace(
            effects,
            codes=tuple(effects.codes[k] for k in used),
            sizes=tuple(effects.sizes[k] for k in used),
            kept=np.concatenate([local[effects.parts[k]] for k in used]),
        )

    def crossing(self, groups: Indices) -> Crossing | None:
        """Return the columns unwritten, if that is quicker and no cluster holds much of any."""
        rows, width = self._rows, np.count_nonzero(~self.local)
        plain = rows.counts is None and rows.effects.weights is None and rows.reported is None
        cells = width * max(int(groups.max()) + 1, sum(self.effects.sizes))
        room = min(_CELLS_A_ROW * rows.n + 2**20, _MOST_CELLS)
        fits = 0 < width <= _MOST_LEVELS and cells <= room
        if not (plain and fits and rows.n >= _LEAST_ROWS and rows.dense.p <= _MOST_DENSE):
            return None
        found = Crossing(rows.columns(), rows.effects, self.local, self.effects, groups)
        return found if found.shares.max() < _MOST_SHARE else None

    def columns(self, pulls: Array | None) -> Array:
        """Without room, return only what spans the rows' `pulls` on the reported estimates."""
        if pulls is not None and not self.exact:
            plain, lengths = self.effects.plain, np.sqrt(linalg.row_squares(pulls.T))
            left = self._rows.dense.with_columns(plain.residuals(pulls / lengths))
            return left.times(linalg.whitening(left.gram(plain.weights))[0])
        if self.local.all():
            return self._rows.columns()
        others = self._rows.effects.matrix[:, np.flatnonzero(~self.local)]
        root, k = self.effects.whitening(others)[0], self._rows.dense.p
        found = np.empty((self._rows.n, k + root.shape[1]))
        found[:, :k] = self._rows.columns()
        for some in linalg.row_blocks(root.shape[1], self._rows.n, least=32):
            found[:, k:][:, some] = self.effects.plain.residuals(others @ root[:, some])
        return found


class AbsorbedClusterDesign(ClusterDesign):
    def __init__(
        self, rows: AbsorbedRows, ways: list[Indices], bread: Callable[..., Any], written: bool
    ) -> None:
        self._rows, self._ways, self._inner = rows, ways, rows.effects.inner
        self._reported = rows.reported_part.columns()
        self._parts = parts = [Part(rows, rows.effects.within(way)) for way in ways]
        self._common = parts[0] if len(ways) == 1 else Part(rows, parts[0].local | parts[1].local)
        self._crossings = [
            None if written else x.crossing(way) for x, way in zip(parts, ways, strict=True)
        ]
        # A cell of one row needs only its leverage, and the columns in which the meats meet.
        cells = len(ways) > 2 and ways[2].max() + 1 == rows.n >= _LEAST_ROWS and self._common.exact
        plain = rows.counts is None and rows.effects.weights is None
        self._by_row = 2 if cells and plain and rows.leverage().max() < _MOST_SHARE else None
        listed = [k for k, x in enumerate(self._crossings) if not x and k != self._by_row]
        pulls = None
        if not all(parts[k].exact for k in listed) or (len(ways) > 1 and not self._common.exact):
            finest = max(range(len(ways[:2])), key=lambda k: parts[k].effects.plain.rank)
            own = partial(self.own, finest, rows, np.empty((rows.n, 0)))
            pulls = bread(own).pulls(self._reported)
        self._basis: Any = (len(ways) == 1 and self._crossings[0]) or self._common.columns(pulls)
        self._columns: list[Any] = [
            self._basis
            if x is self._common or k == self._by_row
            else self._crossings[k] or x.columns(pulls)
            for k, x in enumerate(parts)
        ]

    def _along(self, own: Any, columns: Array) -> Array:
        return own.coordinates(columns) if isinstance(own, Crossing) else self._inner(own, columns)

    def crossing(self, k: int) -> Crossing | None:
        return None if k == self._by_row else self._crossings[k]

    def columns(self, k: int, rows: Rows) -> Rows:
        return rows.dense.with_columns(self._columns[k])

    def scores(self, k: int, psi: Array, hat: Array) -> Array:
        """Return psi, as the jackknife would enlarge it for the levels that found no room.

        The rows that a cluster shares with such a level are taken for one direction, of which the
        cluster holds the sum of their leverages.
        """
        rows, effects, part = self._rows, self._rows.effects, self._parts[k]
        if k == self._by_row:
            return psi * (1 - linalg.row_squares(self._basis)) / (1 - hat)
        if part.exact:
            return psi
        j = int(np.argmax([np.count_nonzero(~part.local[some]) for some in effects.parts]))
        pairs = self._ways[k] * effects.sizes[j] + effects.codes[j]
        cells = np.unique(pairs, return_inverse=True)[1]

        def total(values: Array) -> Array:
            return np.asarray(np.bincount(cells, rows.counted(values))[cells], dtype=float)

        own = effects.weighted(part.effects.plain.leverage())
        left = hat / rows.together - own - effects.weighted(linalg.row_squares(self._columns[k]))
        share = np.clip(total(left) / np.maximum(1 - total(own), 1e-3), 0.0, 0.9)
        entries = effects.entries[j]
        mean = total(entries * psi) / total(effects.weighted(entries**2))
        return psi + effects.weighted(entries) * mean * share / (1 - share)

    def own(self, k: int, rows: Rows, alone: Array, weights: Array) -> Array:
        local = self._parts[k].effects
        if not alone.size:
            return Gram(local, weights).leverage() * rows.together
        return replace(self._rows, _q=alone, effects=local).normal(weights).leverage(rows)

    def in_basis(self, k: int, directions: Array) -> Array:
        own = self._columns[k]
        if own is self._basis:
            return directions
        return linalg.product(directions, self._along(own, self._basis))

    def to_own(self, k: int) -> Array:
        return np.ascontiguousarray(self._along(self._columns[k], self._reported).T)

    def root(
        self, bread: AbsorbedNormal, meat: Array, alone: Array, floor: float
    ) -> tuple[Array, Array]:
        shown, local = self._reported, self._common.effects
        pulls = linalg.without(alone, self._along(self._basis, bread.pulls(shown, floor)))
        sums, along = local.project(local.weighted(shown)), alone @ self._along(self._basis, shown)
        unshown = linalg.square_root(sums.T @ local.plain.solve(sums) + along.T @ along).T
        real = linalg.row_squares(unshown) > 1e-12
        return linalg.inner(pulls, linalg.square_root(meat)), unshown[real]
