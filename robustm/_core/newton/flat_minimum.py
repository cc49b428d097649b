"""One answer where Huber's loss has many minimisers.

If the inliers do not span the design, as with a level of two rows far apart, the loss is
flat over a polytope. Where the solver stops in it depends on where it started. Its analytic
centre does not, and for two rows is their midpoint, as with a median.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.linalg import Array
from robustm._core.newton.hessian import InlierHessian
from robustm._core.newton.solver import EDGE, Solution, Solver
from robustm.losses import huber

_MOST_DENSE_WORK = 2e8


def centred(solver: Solver, solution: Solution) -> Solution:
    """Return the central minimiser, which is `solution` itself if that is the only one."""
    rows, threshold = solver.rows, solution.threshold
    if solver.loss is not huber or isinstance(rows, AbsorbedRows) or not solution.converged:
        return solution
    inside = np.abs(solution.resid) < threshold * (1 - EDGE)
    cheaper = not solver.has_hessian and solver.settled is None  # than building the Hessian
    if cheaper and rows.spans(np.flatnonzero(inside)):
        return solution
    hessian = solver.hessian
    assert isinstance(hessian, InlierHessian)
    hessian.move_to(inside)
    free = hessian.null_space()
    if not free.shape[1]:
        return solution
    outside = (~inside).nonzero()[0]
    moves = solver.rows.take(outside) @ free
    if linalg.row_squares(moves).sum() < free.shape[1] - 1e-6:
        return solution  # some walls of the polytope are among the settled rows
    touched = linalg.row_squares(moves) > 1e-16
    resid, counts = solution.resid[outside[touched]], solver.rows.counts
    roots = np.ones(len(resid)) if counts is None else np.sqrt(counts[outside[touched]])
    walls = moves[touched] * (np.sign(resid) / roots)[:, None]
    slack = np.maximum(np.abs(resid) - threshold, 0.0) + 1e-3 * EDGE * threshold
    shift = linalg.times(free, _analytic_centre(walls, slack, roots))
    return _moved(solver, solution, shift)


def centred_with_effects(solver: Solver, solution: Solution) -> Solution:
    """Do as `centred` for absorbed effects, whose polytope has many sparse directions."""
    rows, threshold = solver.rows, solution.threshold
    assert isinstance(rows, AbsorbedRows)
    outside = np.abs(solution.resid) >= threshold * (1 - EDGE)
    if solver.loss is not huber or not solution.converged or not outside.any():
        return solution
    directions, moves = rows.inverse((~outside).astype(float)).free_moves()
    if not moves.nnz:
        return solution
    walls = sparse.diags_array(np.sign(solution.resid)) @ moves
    slack = np.maximum(np.abs(solution.resid) - threshold, 0.0) + 1e-3 * EDGE * threshold
    roots, centre = rows.rooted(np.ones(rows.n)), np.zeros(moves.shape[1])
    shared = abs(walls).T @ (np.diff(walls.indptr) > 1).astype(float) > 0
    for which in filter(len, (np.flatnonzero(shared), np.flatnonzero(~shared))):
        some = sparse.csr_array(walls[:, which])
        touched = np.flatnonzero(np.diff(some.indptr))
        some, start = some[touched], np.zeros(len(which))
        if some.nnz == len(touched):  # each direction is a problem of its own
            start = _midpoints(some, slack[touched])
        elif len(which) ** 2 * len(touched) < _MOST_DENSE_WORK:
            some = some.toarray()
        centre[which] = start + _analytic_centre(
            some, slack[touched] - some @ start, roots[touched]
        )
    central = _moved(solver, solution, directions @ centre)
    # Three large factors may hide a direction that no row feels, along which theta can run off.
    gaps = [np.abs(rows.resid(x.theta) - x.resid).max() for x in (central, solution)]
    return central if gaps[0] <= 100 * gaps[1] + 1e-9 * threshold else solution


def _midpoints(walls: sparse.csr_array, slack: Array) -> Array:
    reach, ends = slack / walls.data, np.full((2, walls.shape[1]), np.inf)
    np.minimum.at(ends, ((reach < 0).astype(np.intp), walls.indices), np.abs(reach))
    return (
        np.where(np.isfinite(ends).all(axis=0), ends[0], 0.0) / 2
        - np.nan_to_num(ends[1], posinf=0.0) / 2
    )


def _moved(solver: Solver, solution: Solution, shift: Array) -> Solution:
    moved = solution.resid - solver.rows.fitted(shift)
    central = solver.solve(solution.threshold, solution.theta + shift, moved)
    return replace(central, steps=solution.steps) if central.converged else solution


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
