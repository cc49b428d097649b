"""Rows that would predict each other, and so must be left out together when a penalty is tuned."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from robustm._core.algebra import Array, Indices, linalg, row_blocks
from robustm._core.linearisation import Residuals

# Set by tests/studies/replicates.py.
_LEAST_SETS = 8
_SETS_FOR_EACH = 10  # column; with more, a fit cannot follow them, and their copies do no harm
_SEARCHED, _LEAST_COLUMNS = 50, 5  # rows for each column, and columns, to look for near copies
_PROBES, _NEIGHBOURS = 48, 30
_GAP, _NEAR = 2.0, 0.4  # times the distance of the copies; of the distance between any two rows


def replicates(X: Array, y: Array, draws: Array | None) -> Indices | None:
    """Code the rows whose predictors are copies or near copies, if there are such and they matter.

    A factor's cells repeat their predictors too, but so will new rows. Those rows differ in their
    responses, and their columns are mostly one value.
    """
    spreads = X.std(axis=0)
    varies = spreads > 1e-12 * np.abs(X).max(axis=0)
    probes = np.random.default_rng(0).normal(size=(X.shape[1], _PROBES))
    probes *= (varies / np.where(varies, spreads, 1.0))[:, None]
    key = sum(column * weight for column, weight in zip(X.T, probes[:, 0], strict=True))
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > _SEARCHED * varies.sum():
        return None
    if varies.sum() >= _LEAST_COLUMNS and len(first) > _LEAST_SETS:
        codes = _near((X[first] - X.mean(axis=0)) @ probes)[codes]
    sizes = np.bincount(codes, draws)
    if sizes.max() < 2 or len(sizes) < _LEAST_SETS:
        return None
    measured = sum(np.unique(x, return_counts=True)[1].max() < len(x) / 2 for x in X[first].T)
    distinct = np.bincount(np.unique(np.c_[codes, y], axis=0)[:, 0].astype(np.intp))
    same_response = np.mean(distinct[sizes > 1] == 1) > 0.9
    return codes if same_response or len(sizes) <= _SETS_FOR_EACH * measured else None


def _near(points: Array) -> Indices:
    """Link each point to its nearest neighbours, if a clear gap lies behind them."""
    n, squares = len(points), linalg.row_squares(points)
    most, usual = min(_NEIGHBOURS, n // 4), 2 * np.median(squares)
    links, clear, slight = [], 0, 0
    for block in row_blocks(n, n):
        distances = squares[block, None] + squares - 2 * points[block] @ points.T
        nearest = np.argpartition(distances, most + 1, axis=1)[:, : most + 2]
        own = np.take_along_axis(distances, nearest, axis=1)
        order = own.argsort(axis=1)
        nearest, own = np.take_along_axis(nearest, order, axis=1), np.sort(own, axis=1)
        ends, gaps = (
            (own[:, 1:] > gap * own[:, :-1]) & (own[:, :-1] < _NEAR**2 * usual)
            for gap in (_GAP**2, _GAP)
        )
        clear, slight = clear + ends[:, 1:].sum(), slight + (gaps & ~ends)[:, 1:].sum()
        ends[:, 0] = True  # the point itself
        rows, places = np.nonzero(np.logical_or.accumulate(ends[:, ::-1], axis=1)[:, ::-1])
        links.append((np.arange(n)[block][rows], nearest[rows, places]))
    if clear < 3 * slight + 4:  # points along a curve leave gaps of all sizes by chance
        return np.arange(n)
    rows, others = map(np.concatenate, zip(*links, strict=True))
    graph = sparse.csr_array((np.ones(len(rows)), (rows, others)), (n, n))
    # Only links that both ends make count, or a lone row would join the nearest set.
    return connected_components(graph.multiply(graph.T), directed=False)[1].astype(np.intp)


def left_out(fit: Residuals, images: Array, sets: Indices, cramped: float) -> tuple[Array, Array]:
    """Return each row's residual after a Newton step without its set, and that set's room.

    ``images @ images.T`` is the hat matrix under psi'. The room is 1 less the set's leverage in
    its own strongest direction. No step uses less than `cramped` of the mean room.
    """
    rows, sizes, order = fit.rows, np.bincount(sets), sets.argsort(kind="stable")
    pulls, roots = rows.counted(fit.psi), np.sqrt(rows.counted(fit.slopes))
    batches, room = [], np.ones(rows.n)
    for size in np.unique(sizes[sizes > 0]):
        members = order[sizes[sets[order]] == size].reshape(-1, size)
        own = images[members]
        _, singular, axes = np.linalg.svd(own * roots[members, None], full_matrices=False)
        room[members] = 1 - singular[:, :1] ** 2
        batches.append((members, own, singular**2, axes))
    least, moves = max(cramped * room.mean(), 1e-9), np.empty(rows.n)
    for members, own, leverages, axes in batches:
        step = np.einsum("gm,gmr->gr", pulls[members], own)
        along = np.einsum("gkr,gr->gk", axes, step) * leverages / np.maximum(1 - leverages, least)
        step += np.einsum("gkr,gk->gr", axes, along)
        moves[members] = np.einsum("gmr,gr->gm", own, step)
    return fit.resid + moves, room / least
