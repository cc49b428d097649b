"""Huber's fits at many close thresholds when there are many columns.

A Newton step reads the whole design and the inverse Hessian H for the sake of a dozen rows.
But along a stretch of the path only some k rows can change side, and then theta stays in the
span of H times those rows. The ordinary solver walks the stretch in these k coordinates, and
two matrix products check all its answers by their gradients on every row.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Indices
from robustm._core.algebra.rows import Rows, Settled
from robustm._core.newton.hessian import InlierHessian
from robustm._core.newton.solver import EDGE, TOLERANCE, Solution, Solver
from robustm.losses import huber

_LEAST_COLUMNS = 300
_LEAST_THRESHOLDS = 3
_COLUMNS_PER_CHANGE = 9  # longer stretches make the small problem too large to pay


def solve_stretch(solver: Solver, start: Solution, thresholds: list[float]) -> list[Solution]:
    """Return certified, unique fits for the first few thresholds, which lead away from `start`.

    The list is empty where this does not pay; the caller then takes an ordinary step.
    """
    hessian, rows = solver.hessian, solver.rows
    if not isinstance(hessian, InlierHessian) or rows.p < _LEAST_COLUMNS or not start.converged:
        return []
    if len(thresholds) < _LEAST_THRESHOLDS or rows.counts is not None:
        return []
    pull, tangent = solver.tangent(start)
    count, candidates = _plan(
        start, -rows.fitted(tangent), np.array(thresholds), rows.p // _COLUMNS_PER_CHANGE
    )
    if count < _LEAST_THRESHOLDS or hessian.inverse is None:
        return []
    if not rows.take(candidates).any():  # as beyond the last outlier, where ordinary steps are free
        return []
    small, lift = _reduced(rows, hessian.inverse, start, candidates, pull)
    steps = _walk(small, start.threshold, thresholds[:count])
    return _certified(rows, start, thresholds, lift(steps)) if len(steps) else []


def _walk(small: Solver, start: float, thresholds: list[float]) -> Array:
    """Solve the small problem at each threshold, for as long as its minimiser is unique."""
    visited, steps = [start], [np.zeros(small.rows.p)]
    for threshold in thresholds:
        guess = steps[-1]
        if len(steps) > 1:
            guess = guess + (guess - steps[-2]) * (threshold - visited[-1]) / (
                visited[-1] - visited[-2]
            )
        found = small.solve(threshold, guess)
        small.hessian.follow(found.resid, threshold)
        if not found.converged or small.hessian.singular:
            break
        visited.append(threshold)
        steps.append(found.theta)
    return np.array(steps[1:])


def _plan(start: Solution, drift: Array, thresholds: Array, most: int) -> tuple[int, Indices]:
    """Return how many thresholds see about `most` rows change side, and the rows to watch.

    Along the tangent, each row reaches the threshold after a known travel. The tangent errs by
    a fraction of the distance covered, so rows that come that close are watched too.
    """
    direction = np.sign(thresholds[0] - start.threshold)
    gap = np.abs(start.resid) - start.threshold
    closing = np.sign(gap) * direction * (1 - np.sign(start.resid) * drift)
    wobble = 0.8 * linalg.norm(drift) / np.sqrt(len(drift))
    travel = np.abs(gap) / np.maximum(closing + wobble, wobble / 2 + 1e-12)
    limit = np.partition(travel, 2 * most)[2 * most]
    count = int(np.count_nonzero(np.abs(thresholds - start.threshold) < limit))
    return count, np.flatnonzero(travel <= abs(thresholds[count - 1] - start.threshold))


def _reduced(
    rows: Rows, inverse: Array, start: Solution, candidates: Indices, pull: Array
) -> tuple[Solver, Callable[[Array], Array]]:
    """Return the small problem, and the map from rows of its coordinates to changes of theta.

    With B the candidates and the outliers' pull as rows, and ``B H B' = L L'``, the coordinates
    ``z`` give the change ``H B' L^-T z``. B acts on them as L, and the Hessian is the identity.
    """
    spanning = np.vstack([rows.take(candidates), pull / max(linalg.norm(pull), 1e-300)])
    image = linalg.times_symmetric(spanning, inverse)
    gram = linalg.product_with_transposed(image, spanning)
    pivoted, order, rank, _ = lapack.dpstrf(gram, lower=1, tol=1e-13 * gram.diagonal().max())
    pivoted = np.tril(pivoted)[:, :rank]
    factor = np.ascontiguousarray(pivoted[order.argsort()])

    def lift(steps: Array) -> Array:
        weights = np.zeros((len(steps), len(image)))
        solved = solve_triangular(
            pivoted[:rank], steps.T, trans="T", lower=True, check_finite=False
        )
        weights[:, order[:rank] - 1] = solved.T
        return linalg.product(weights, image)

    near = Rows(factor[:-1], start.resid[candidates])
    outside = np.abs(near.y) > start.threshold
    gram = near.add_gram(np.eye(rank, order="F"), np.flatnonzero(~outside), -1.0)
    others_pull = factor[-1] * linalg.norm(pull) - near.project(np.sign(near.y) * outside)
    # The whole gradient is 0 at the start, which gives the other inliers' part of it.
    inner = -near.project(start.psi[candidates]) - start.threshold * others_pull
    settled = Settled(gram, inner, start.psi_squares, others_pull, 0, 0)
    return Solver(near, huber, 50, settled), lift


def _certified(
    rows: Rows, start: Solution, thresholds: list[float], steps: Array
) -> list[Solution]:
    resids = start.resid - linalg.product_with_transposed(steps, rows.q)
    limits = np.array(thresholds[: len(steps)])[:, None]
    psis = resids.clip(-limits, limits)
    squares = linalg.row_squares(psis)
    optimal = linalg.row_squares(linalg.product(psis, rows.q)) <= TOLERANCE**2 * squares
    off_the_edge = (np.abs(np.abs(resids) / limits - 1) > EDGE).all(axis=1)
    return [
        Solution(thresholds[k], start.theta + steps[k], resids[k], psis[k], squares[k], True, 0)
        for k in range(int(np.logical_and.accumulate(optimal & off_the_edge).sum()))
    ]
