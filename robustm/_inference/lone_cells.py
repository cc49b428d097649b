"""The noise of a cohort's cells that lie in one cluster, which their own residuals cannot show.

As Conley and Taber do (Review of Economics and Statistics 93, 2011), it is borrowed from the other
clusters: a change from one period to another is taken to vary as much here as it does there.
"""

from dataclasses import replace

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.linearisation import Linearisation
from robustm._inference.covariance import Covariance

_CLIPPED = 0.99  # so that one typing mistake elsewhere does not become a lone unit's noise


def with_lone_cells(
    fit: Linearisation, cov: Covariance, groups: Indices, cohort: Indices, period: Indices
) -> Covariance:
    """Take these cells out of what is withheld. The arguments have a code for each row."""
    if cov.alone is None or cov.root is None or groups.ndim > 1:
        return cov
    rows, periods = fit.held.rows, int(period.max()) + 1
    paths, path = np.unique(cohort * (groups.max() + 1) + groups, return_inverse=True)
    cohorts, place, shape = (
        paths // (groups.max() + 1),
        path * periods + period,
        (len(paths), periods),
    )
    counts = rows.counted(np.ones(rows.n))
    sizes = np.bincount(place, counts, len(paths) * periods).reshape(shape)
    seen = sizes > 0
    fellows = linalg.group_sums(seen.astype(float), np.ones(len(paths)), cohorts)[cohorts]
    lone, donors = seen & (fellows == 1), seen & (fellows > 1)
    if not lone.any() or not donors.any():
        return cov
    totals = np.bincount(place, counts * fit.held.resid, sizes.size).reshape(shape)
    resid = np.divide(
        totals,
        sizes * np.sqrt((fellows - 1).clip(0) / fellows.clip(1)),
        out=0 * totals,
        where=donors,
    )
    changes = _variogram(resid, donors)
    columns, parts, spanned = rows.reported_part.columns(), [], []
    for k in np.flatnonzero(lone.any(axis=1)):
        own, held = np.flatnonzero(path == k), seen[k]
        pulls = (period[own] == np.flatnonzero(held)[:, None]) @ (columns[own] * counts[own, None])
        single = lone[k, held]
        spanned.append(pulls[single])
        pulls[~single] = -pulls[single].sum(axis=0) / max(np.count_nonzero(~single), 1)
        centring = np.eye(len(pulls)) - 1 / len(pulls)
        parts.append(
            pulls.T @ linalg.square_root(-centring @ changes[np.ix_(held, held)] @ centring / 2)
        )
    left = _beyond(cov.alone, np.vstack(spanned))
    shown = cov.root[:, : -len(cov.alone)]
    root = np.hstack(
        [shown, *parts, left.T * linalg.norm(cov.root[:, -1]) / linalg.norm(cov.alone[-1])]
    )
    return replace(cov, root=root, alone=left if len(left) else None)


def _variogram(resid: Array, known: Mask) -> Array:
    """Return the mean squared change between each two periods; the largest, where none is seen."""
    most = np.quantile(np.abs(resid[known]), _CLIPPED, method="lower")
    resid, present = resid.clip(-most, most), 1.0 * known
    squares, pairs = (resid**2).T @ present, present.T @ present
    changes = (squares + squares.T - 2 * resid.T @ resid) / np.maximum(pairs, 1)
    return np.where((pairs > 1) | np.eye(len(pairs), dtype=bool), changes, changes.max())


def _beyond(rows: Array, others: Array) -> Array:
    """Return what some rows hold beyond the span of others."""
    _, sizes, span = np.linalg.svd(others, full_matrices=False)
    left = linalg.without(span[sizes > 1e-7 * sizes[0]], rows.T).T
    return left[linalg.row_squares(left) > 1e-8]
