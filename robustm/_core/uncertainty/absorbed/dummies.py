"""The dummies that absorbed factors would have as terms, so that the noise gets the same check."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.effects import Effects
from robustm._core.algebra.linalg import Array, Indices, Mask

_MOST_CELLS = 20_000_000


class Dummies(NamedTuple):
    """Under treatment contrasts after an intercept, less the aliased ones."""

    effects: Effects
    kept: Indices  # of the levels
    dropped: Indices
    relations: Array | None  # (dropped, levels + 1): each dropped dummy by the rest and a constant

    @classmethod
    def of(cls, effects: Effects) -> "Dummies":
        levels = np.arange(sum(effects.sizes))
        firsts = np.array([part.start for part in effects.parts])
        count = len(levels) - effects.plain.rank + 1
        if count * count * len(levels) > 10 * _MOST_CELLS:
            return cls(effects, np.delete(levels, firsts), firsts, None)
        null = effects.plain.null_space().toarray().T * effects.scales
        relations = np.zeros((len(null) + 1, len(levels) + 1))
        relations[:-1, :-1], relations[-1, effects.parts[0]], relations[-1, -1] = null, 1.0, -1.0
        order, dropped = np.r_[firsts, levels[::-1]], []
        for k in range(len(relations)):  # Gauss and Jordan's elimination, from the last level back
            relations[k:] /= np.abs(relations[k:]).max(axis=1, keepdims=True)
            dropped.append(order[(np.abs(relations[k:]).max(axis=0) > 1e-7)[order].argmax()])
            pivot = k + int(np.abs(relations[k:, dropped[-1]]).argmax())
            relations[[k, pivot]] = relations[[pivot, k]]
            row = relations[k] / relations[k, dropped[-1]]
            relations -= np.outer(relations[:, dropped[-1]], row)
            relations[k] = row
        return cls(effects, np.delete(levels, dropped), np.array(dropped), relations)

    def centred_sums(self, values: Array, power: int) -> Array:
        """Sum `values` times a power of each centred dummy's size."""
        effects = self.effects
        roots = np.ones(effects.n) if effects.roots is None else effects.roots
        share = effects.by_level(roots**2) / effects.counted(roots**2).sum()
        inside = effects.by_level(values * roots**power)
        outside = inside[effects.parts[0]].sum() - inside
        return ((1 - share) ** power * inside + share**power * outside)[self.kept]

    def weights(
        self, rows: AbsorbedRows, slopes: Array, kept: Indices, which: Mask
    ) -> Array | None:
        """Return the least-squares weights of some dummies, if there is room.

        `slopes` holds those of the `kept` columns of the design.
        """
        effects, columns = self.effects, self.kept[which]
        if self.relations is None or not 0 < len(columns) * effects.n <= _MOST_CELLS:
            return None
        functions = np.zeros((self.relations.shape[1], len(columns)))
        functions[columns, np.arange(len(columns))] = 1.0
        functions[self.dropped] = -self.relations[:, columns]
        functions = functions[:-1] * effects.scales[:, None]
        found = effects.matrix @ effects.plain.solve(functions)
        found -= linalg.product(slopes, rows.loadings[:, kept].T @ functions)
        return found

    def explained(self, rows: AbsorbedRows, columns: Array, which: Mask, values: Array) -> float:
        """Return the sum of squares that a constant, these columns and some dummies explain."""
        effects = self.effects
        kept = np.isin(np.arange(sum(effects.sizes) + 1), [*self.kept[which], sum(effects.sizes)])
        codes = (*effects.codes, np.zeros(effects.n, np.intp))
        some = replace(effects, codes=codes, sizes=(*effects.sizes, 1), kept=kept)
        sums = some.project(values)
        total = linalg.dot(sums, some.plain.solve(sums))
        if columns.size:
            left = replace(rows.dense, q=some.plain.residuals(columns))
            left.q[:] /= np.sqrt(linalg.row_squares(left.rooted(left.q).T))
            along = linalg.inverse_root(left.gram(np.ones(rows.n))).T @ left.project(values)
            total += linalg.dot(along, along)
        return total
