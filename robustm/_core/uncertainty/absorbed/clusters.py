"""Clusters and series, when effects are absorbed.

A level that lies within one cluster is that cluster's own direction, and is profiled out by sums.
The other levels join the dense columns if there is room, which is exact. If not, the jackknife
allows for them approximately, through their leverages.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.effects import Effects, Gram
from robustm._core.algebra.linalg import Array, Indices, Mask
from robustm._core.estimate import Estimate, Residuals
from robustm._core.uncertainty import clusters, sandwich
from robustm._core.uncertainty.clusters import Clustered
from robustm._core.uncertainty.influence import hessian_roots
from robustm._core.uncertainty.jackknife import jackknife
from robustm._core.uncertainty.series import autocorrelated
from robustm.exceptions import InputError

_MOST_CELLS, _MOST_LEVELS = 25_000_000, 1000


def is_exact(effects: Effects, groups: Any) -> bool:
    return all(_has_room(effects, effects.within(way)) for way in clusters.crossed(groups))


def _has_room(effects: Effects, local: Mask) -> bool:
    return bool(np.count_nonzero(~local) <= min(_MOST_CELLS / effects.n, _MOST_LEVELS))


class _Split:
    """The design as its `local` levels, and dense columns for what they leave of the rest."""

    def __init__(self, rows: AbsorbedRows, local: Mask) -> None:
        self._rows, self.local, self.exact = rows, local, _has_room(rows.effects, local)
        effects = rows.effects
        used = [k for k, part in enumerate(effects.parts) if local[part].any()] or [0]
        self.effects = replace(
            effects,
            codes=tuple(effects.codes[k] for k in used),
            sizes=tuple(effects.sizes[k] for k in used),
            kept=np.concatenate([local[effects.parts[k]] for k in used]),
        )

    def columns(self, pulls: Array | None = None) -> Array:
        """Without room, return only what spans the rows' `pulls` on the reported estimates."""
        if self.exact:
            return self._dense
        assert pulls is not None
        return self._orthonormal(pulls / np.sqrt(linalg.row_squares(pulls.T)))

    @cached_property
    def _dense(self) -> Array:
        others = self._rows.effects.matrix[:, np.flatnonzero(~self.local)].toarray()
        return np.hstack([self._rows.q, self._orthonormal(others)]) if others.size else self._rows.q

    def _orthonormal(self, columns: Array) -> Array:
        left = replace(self._rows.dense, q=self.effects.plain.residuals(columns))
        values, vectors = linalg.eigen(left.gram(np.ones(left.n)))
        kept = values > linalg.NULL_EIGENVALUE
        return left.q @ (vectors[:, kept] / np.sqrt(values[kept]))


def _inner(rows: AbsorbedRows, left: Array, right: Array) -> Array:
    return linalg.inner(rows.effects.counted(left), right)


def clustered(fit: Estimate, groups: Indices) -> Clustered:
    held, ways = fit.held, clusters.crossed(groups)
    rows, counts = held.rows, [clusters.counted(int(way.max()) + 1) for way in ways]
    assert isinstance(rows, AbsorbedRows)
    local = [rows.effects.within(way) for way in ways]
    splits = [_Split(rows, mask) for mask in local]
    common = splits[0] if len(ways) == 1 else _Split(rows, local[0] | local[1])
    whole = np.array([rows.leverage(), *map(rows.leverage, hessian_roots(fit))])
    pulls = None
    if not all(split.exact for split in splits):
        finest = max(splits[:2], key=lambda split: split.effects.plain.rank)
        pulls = _pulls(held, whole, finest.effects, rows.q[:, :0])
    basis = common.columns(pulls)
    meats, shares, alone = [], [], []
    for split, way, count in zip(splits, ways, counts, strict=True):
        columns = basis if split is common else split.columns(pulls)
        found = jackknife(replace(rows.dense, q=columns), _scores(held, split, columns, way), way)
        to_basis = _inner(rows, basis, columns)
        meats.append(to_basis @ linalg.symmetric(found.meat) @ to_basis.T * (count - 1) / count)
        shares.append(replace(found.shares(), to_own=_inner(rows, rows.shown, columns)))
        alone.append(columns @ np.concatenate(found.alone).T)
    first = max(
        range(len(ways[:2])),
        key=lambda k: (splits[k].effects.plain.rank + alone[k].shape[1], counts[k]),
    )
    if pulls is None or alone[first].size:
        pulls = _pulls(held, whole, splits[first].effects, alone[first])
    also = clusters.spanning(
        np.vstack([_inner(rows, x, basis) if x.size else basis[:0] for x in alone[:2]])
    )
    bread = clusters.without(also, _inner(rows, basis, pulls)).T
    root = bread @ linalg.square_root(clusters.joined(meats, also))
    unshown = _unshown(rows, common.effects, basis @ also.T)
    root = np.column_stack([root, sandwich.stand_in_variance(fit) ** 0.5 * unshown.T])
    multiple, df = 1.0 if fit.trace > 0 else np.inf, min(counts[:2]) - 1.0
    return Clustered(df, multiple, root, tuple(shares[:2]), unshown)


def _scores(held: Residuals, split: _Split, columns: Array, groups: Indices) -> Array:
    """Return psi, as the jackknife would enlarge it for the levels that found no room.

    The rows that a cluster shares with such a level are taken for one direction, of which the
    cluster holds the sum of their leverages.
    """
    rows = held.rows
    if split.exact:
        return held.psi
    assert isinstance(rows, AbsorbedRows)
    effects, own = rows.effects, split.effects.plain.leverage()
    k = int(np.argmax([np.count_nonzero(~split.local[part]) for part in effects.parts]))
    cells = np.unique(groups * effects.sizes[k] + effects.codes[k], return_inverse=True)[1]

    def total(values: Array) -> Array:
        return np.asarray(np.bincount(cells, rows.counted(values))[cells], dtype=float)

    left = held.hat / rows.together - own - linalg.row_squares(columns)
    share = np.clip(total(left) / np.maximum(1 - total(own), 1e-3), 0.0, 0.9)
    entries = effects.entries[k]
    return held.psi + entries * total(entries * held.psi) / total(entries**2) * share / (1 - share)


def _pulls(held: Residuals, whole: Array, local: Effects, alone: Array) -> Array:
    """Return each row's pull under the bread, given all that single clusters determine."""
    rows, own = held.rows, np.zeros_like(whole)
    assert isinstance(rows, AbsorbedRows)
    for leverages, weights in zip(own, (np.ones(rows.n), held.slopes, held.weights), strict=True):
        if alone.size:
            leverages[:] = replace(rows, q=alone, effects=local).inverse(weights).leverage
        else:
            leverages[:] = Gram(local, weights).leverage()
    curvatures = clusters.profiled_curvatures(held, whole, own * rows.together)
    return rows.inverse(curvatures).pulls(rows.shown)


def _unshown(rows: AbsorbedRows, local: Effects, alone: Array) -> Array:
    """Return rows whose Gram matrix is what single clusters determine of the reported columns."""
    shown, sums = rows.shown, local.project(rows.shown)
    gram = sums.T @ local.plain.solve(sums)
    if alone.size:
        gram += _inner(rows, shown, alone) @ _inner(rows, alone, shown)
    root = linalg.square_root(gram).T
    return root[linalg.row_squares(root) > 1e-12]


def in_series(fit: Estimate, time: Array) -> Clustered:
    rows = fit.held.rows
    assert isinstance(rows, AbsorbedRows)
    split = _Split(rows, np.zeros(sum(rows.effects.sizes), dtype=bool))
    if not split.exact:
        raise InputError(
            'cov_type="HAC" is not offered with so many absorbed levels. For units that are '
            "followed over time, pass groups=."
        )
    dense = replace(fit.held, rows=replace(rows.dense, q=split.columns()))
    found = autocorrelated(replace(fit, residuals=dense), time)
    to_dense = _inner(rows, rows.shown, split.columns())
    (own,) = found.shares
    assert own.to_own is not None
    shares = (replace(own, to_own=to_dense @ own.to_own),)
    return found._replace(root=None if found.root is None else to_dense @ found.root, shares=shares)
