"""One answer where Huber's loss has many minimisers.

If the inliers do not span the design, as with a level of two rows far apart, the loss is
flat over a polytope. Where the solver stops in it depends on where it started. Its analytic
centre does not, and for two rows is their midpoint, as with a median.
"""

from typing import Any

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, linalg
from robustm._core.newton.solver import Solution, Solver
from robustm._core.rows import DenseRows
from robustm._core.score import EDGE
from robustm.losses import huber

_MOST_DENSE_WORK = 2e8
_FARTHEST = 1e8
_ON_A_WALL = 1e-7  # the solver's tolerance may leave a row this far short of the threshold


def centred(solver: Solver, solution: Solution, at_any_cost: bool = False) -> Solution:
    """Return the central minimiser, which is `solution` itself if that is the only one."""
    rows, threshold = solver.rows, solution.threshold
    wanted = at_any_cost or not rows.effects  # with those, it costs too much for every fit
    if not (wanted and solver.score.loss is huber and solution.converged):
        return solution
    inside = np.abs(solution.resid) < threshold * (1 - _ON_A_WALL)
    cheaper = not solver.has_hessian and solver.quadratic is None  # than building the Hessian
    if inside.all() or (cheaper and isinstance(rows, DenseRows) and rows.spans(inside)):
        return solution
    if (free := solver.hessian.free_moves(inside)) is None:
        return solution
    walls = sparse.diags_array(np.sign(solution.resid)) @ free[1]
    slack = np.maximum(np.abs(solution.resid) - threshold, 0.0) + 1e-3 * EDGE * threshold
    shift = free[0] @ centre(walls, slack, rows.rooted(np.ones(rows.n)))
    if linalg.norm(shift) > _FARTHEST * threshold:  # halfway to 1e20, no other digits are left
        return solution
    central = solver.solve(threshold, solution.theta + shift, solution.resid - rows.fitted(shift))
    # Three large factors may hide a direction that no row feels, along which theta can run off.
    gaps = [np.abs(rows.resid(x.theta) - x.resid).max() for x in (central, solution)]
    sound = central.converged and gaps[0] <= 100 * gaps[1] + 1e-9 * threshold
    return central if sound else solution


def centre(walls: Any, slack: Array, roots: Array) -> Array:
    """Return the analytic centre of ``walls @ c < slack``."""
    if not sparse.issparse(walls):
        touched = np.flatnonzero(linalg.row_squares(walls) * roots**2 > 1e-16)
        return _analytic_centre(walls[touched], slack[touched], roots[touched])
    found = np.zeros(walls.shape[1])
    shared = abs(walls).T @ (np.diff(walls.indptr) > 1).astype(float) > 0
    for which in filter(len, (np.flatnonzero(shared), np.flatnonzero(~shared))):
        some = sparse.csr_array(walls[:, which])
        touched = np.flatnonzero(np.diff(some.indptr))
        some, start = some[touched], np.zeros(len(which))
        if some.nnz == len(touched):  # each direction is a problem of its own
            start = _midpoints(some, slack[touched])
        elif len(which) ** 2 * len(touched) < _MOST_DENSE_WORK:
            some = some.toarray()
        left = slack[touched] - some @ start
        found[which] = start + _analytic_centre(some, left, roots[touched])
    return found


def _midpoints(walls: sparse.csr_array, slack: Array) -> Array:
    reach, ends = slack / walls.data, np.full((2, walls.shape[1]), np.inf)
    np.minimum.at(ends, ((reach < 0).astype(np.intp), walls.indices), np.abs(reach))
    ahead = np.where(np.isfinite(ends).all(axis=0), ends[0], 0.0)
    return (ahead - np.nan_to_num(ends[1], posinf=0.0)) / 2


def _analytic_centre(walls: Any, slack: Array, roots: Array) -> Array:
    """Maximise ``sum(roots**2 * log(slack - walls @ c))`` by Newton's method."""
    centre = np.zeros(walls.shape[1])
    for _ in range(200):
        step = (_sparse_step if sparse.issparse(walls) else _step)(walls, roots / slack, roots)
        shrink = walls @ step / slack
        if np.abs(shrink).max(initial=0.0) < 1e-10:
            break
        length = _barrier_step(shrink, roots**2)
        centre, slack = centre + length * step, slack * (1 - length * shrink)
    return centre


def _step(walls: Array, scales: Array, roots: Array) -> Array:
    scaled = walls * scales[:, None]
    # Slacks span many orders of magnitude, which the normal equations would square.
    lengths = np.sqrt(linalg.row_squares(scaled.T)) + 1e-300
    return np.linalg.lstsq(scaled / lengths, -roots, rcond=1e-15)[0] / lengths


def _sparse_step(walls: Any, scales: Array, roots: Array) -> Array:
    from scipy.sparse.linalg import splu

    if walls.nnz == walls.shape[0]:  # each direction is a problem of its own
        entries, width = walls.data * scales, walls.shape[1]
        pulls, bends = (np.bincount(walls.indices, entries * x, width) for x in (roots, entries))
        return -pulls / (bends + 1e-300)
    scaled = sparse.diags_array(scales) @ walls
    lengths = np.sqrt(scaled.power(2).sum(axis=0)) + 1e-300
    scaled = scaled @ sparse.diags_array(1 / lengths)
    normal = sparse.csc_array(scaled.T @ scaled + 1e-12 * sparse.eye_array(len(lengths)))
    factor = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return -factor.solve(scaled.T @ roots) / lengths


def _barrier_step(shrink: Array, counts: Array) -> float:
    """Go as far as the barrier keeps rising: from a wall, far beyond Newton's own step."""
    if np.abs(shrink).max() < 0.25 or shrink.max() <= 0:
        return 1.0
    lengths = 0.9 / shrink.max() * 0.5 ** np.arange(40)
    return float(lengths[(np.log1p(-np.outer(lengths, shrink)) @ counts).argmax()])
