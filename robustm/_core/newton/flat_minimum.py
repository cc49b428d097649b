"""One answer where Huber's loss has many minimisers.

If the inliers do not span the design, as with a level of two rows far apart, the loss is
flat over a polytope. Where the solver stops in it depends on where it started. Its analytic
centre does not, and for two rows is their midpoint, as with a median.
"""

from dataclasses import replace

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array
from robustm._core.newton.hessian import InlierHessian
from robustm._core.newton.solver import Solution, Solver

EDGE = 1e-9  # residuals this close to the threshold, in ratio, count as lying on it


def centred(solver: Solver, solution: Solution) -> Solution:
    """Return the central minimiser, which is `solution` itself if that is the only one."""
    hessian, threshold = solver.hessian, solution.threshold
    if not isinstance(hessian, InlierHessian) or not solution.converged:
        return solution
    inside = np.abs(solution.resid) < threshold * (1 - EDGE)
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
    moved = solution.resid - solver.rows.fitted(shift)
    central = solver.solve(threshold, solution.theta + shift, moved)
    return replace(central, steps=solution.steps) if central.converged else solution


def _analytic_centre(walls: Array, slack: Array, roots: Array) -> Array:
    """Maximise ``sum(roots**2 * log(slack - walls @ c))`` by Newton's method."""
    centre = np.zeros(walls.shape[1])
    for _ in range(200):
        scaled = walls / (slack / roots)[:, None]
        # Slacks span many orders of magnitude, which the normal equations would square.
        lengths = np.sqrt(linalg.row_squares(scaled.T)) + 1e-300
        step = np.linalg.lstsq(scaled / lengths, -roots, rcond=1e-15)[0] / lengths
        shrink = scaled @ step / roots
        if np.abs(shrink).max(initial=0.0) < 1e-10:
            break
        length = _barrier_step(shrink, roots**2)
        centre, slack = centre + length * step, slack * (1 - length * shrink)
    return centre


def _barrier_step(shrink: Array, counts: Array) -> float:
    """Go as far as the barrier keeps rising: from a wall, far beyond Newton's own step."""
    if np.abs(shrink).max() < 0.25 or shrink.max() <= 0:
        return 1.0
    lengths = 0.9 / shrink.max() * 0.5 ** np.arange(40)
    return float(lengths[(np.log1p(-np.outer(lengths, shrink)) @ counts).argmax()])
