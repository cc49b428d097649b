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


def centred_sums(effects: Effects, values: Array, power: int) -> Array:
    """Sum `values` times a power of the size of each level's centred dummy."""
    roots = np.ones(effects.n) if effects.roots is None else effects.roots
    share = effects.by_level(roots**2) / effects.counted(roots**2).sum()
    inside = effects.by_level(values * roots**power)
    outside = inside[effects.parts[0]].sum() - inside
    return (1 - share) ** power * inside + share**power * outside


def explained(rows: AbsorbedRows, columns: Array, levels: Mask, values: Array) -> tuple[float, int]:
    """Return the sum of squares that these columns and levels explain, and their df."""
    effects = rows.effects
    codes = (*effects.codes, np.zeros(effects.n, np.intp))
    some = replace(effects, codes=codes, sizes=(*effects.sizes, 1), kept=np.r_[levels, True])
    sums = some.project(values)
    total, df = linalg.dot(sums, some.plain.solve(sums)), some.plain.rank - 1
    if columns.size:
        lengths = np.sqrt(linalg.row_squares(rows.rooted(columns).T))
        left = replace(rows.dense, q=some.plain.residuals(columns / lengths))
        root = linalg.inverse_root(left.gram(np.ones(rows.n)))
        along = root.T @ left.project(values)
        total += linalg.dot(along, along)
        df += int(np.count_nonzero(linalg.row_squares(root.T)))
    return total, df
