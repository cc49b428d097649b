"""The risk estimate R_hat = p |psi|^2 / tr(V)^2, where V = d psi / d y is never formed."""

import math
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.linalg import Array
from robustm._core.algebra.rows import Rows
from robustm._core.newton.hessian import InlierHessian, SmoothHessian
from robustm._core.newton.solver import EDGE, Solution, Solver
from robustm.losses import Loss, huber
from robustm.losses._scaled import slope_at

_PROBE_SEED = 2025
_PROBE_SIZE = 1e-4  # of the threshold, or of a typical psi if that is smaller


class Trace(NamedTuple):
    """tr(V), and the degrees of freedom behind it: about tr(V)^2 / tr(V^2).

    The two are equal for Huber's loss and least squares, whose V is a projection. A smooth
    loss spreads the same trace over more rows, which makes it less noisy.
    """

    value: float
    df: float


def risk_estimate(psi_squares: float, trace: float, p: int) -> float:
    """Return R_hat, which is infinite where tr(V) is not positive."""
    return p * psi_squares / trace**2 if trace > 0 else math.inf


def slopes(loss: Loss, resid: Array, threshold: float) -> Array:
    """Return psi' at the residuals. A row on Huber's threshold is an inlier, however it rounds."""
    return slope_at(loss, resid, threshold * (1 + EDGE if loss is huber else 1))


def trace_v(solver: Solver, solution: Solution) -> Trace:
    """Return tr(V), in closed form where the loss has a psi'."""
    rows = solver.rows
    if rows.sampled:
        return sampled_trace(
            rows, solution.psi, slopes(solver.loss, solution.resid, solution.threshold)
        )
    if math.isinf(solution.threshold):
        return Trace(float(rows.size - rows.p), float(rows.size - rows.p))
    if isinstance(hessian := solver.hessian, InlierHessian):
        inside = np.abs(solution.resid) <= solution.threshold * (1 + EDGE)
        hessian.move_to(inside)
        inliers = rows.total(inside) + (solver.settled.inside if solver.settled else 0)
        count = float(inliers - rows.p + hessian.null_space().shape[1])
        return Trace(count, count)
    if solver.loss.psi_prime is None and rows.counts is None:  # copies cannot be probed apart
        return _monte_carlo_trace(solver, solution)
    d = slopes(solver.loss, solution.resid, solution.threshold)
    if isinstance(hessian, SmoothHessian):
        hessian.rebuild(d)
        return _smooth_trace(rows, d, rows.leverage(hessian.inverse_root()))
    if solver.loss is not huber:
        return _smooth_trace(rows, d, rows.leverage(rows.inverse(d)))
    assert isinstance(rows, AbsorbedRows)
    count = rows.total(d) - rows.rank(d)
    return Trace(count, count)


def _smooth_trace(rows: Rows, d: Array, leverage: Array) -> Trace:
    diagonal = d * np.maximum(1 - d * leverage, 0.0)
    return trace_of(rows.total(diagonal), rows.dot(d, diagonal), rows.size, rows.p)


def sampled_trace(rows: Rows, psi: Array, d: Array) -> Trace:
    """Return tr(V) over the root of the design effect, so that R_hat keeps its formula.

    The error of a fit under sampling weights w goes by the sum of (w psi)^2, not of w psi^2.
    """
    diagonal = d * np.maximum(1 - d * rows.leverage(rows.inverse(d)), 0.0)
    of_square = rows.dot(rows.together * np.abs(d), np.abs(diagonal))
    trace, df = trace_of(rows.total(diagonal), of_square, rows.size, rows.p)
    squares = rows.dot(psi, psi)
    effect = rows.dot(rows.together * psi, psi) / squares if squares else 1.0
    return Trace(trace / math.sqrt(effect), df)


def trace_of(trace: float, of_square: float, n: int, p: int, noise: float = 1e-9) -> Trace:
    """With p rows inside and the rest far out, the terms cancel and only `noise` is left."""
    return Trace(trace, min(trace**2 / of_square, n - p)) if trace > noise * p else Trace(0.0, 0.0)


def _monte_carlo_trace(solver: Solver, solution: Solution) -> Trace:
    """Average ``z'(psi(y + eps z) - psi(y)) / eps`` over random signs z.

    One probe has a variance of at most 2 tr(V), so these many give a relative error of
    about 1%, far below the sampling error of R_hat.
    """
    rows = solver.rows
    probes = min(max(math.ceil(20_000 / (rows.n - rows.p)), 2), 200)
    size = _PROBE_SIZE * min(solution.threshold, linalg.norm(solution.psi) / math.sqrt(rows.n))
    size = size or _PROBE_SIZE * solution.threshold
    # Signs are dealt by the rank of the residual, so that the order of the rows cannot matter.
    ranks = solution.resid.argsort().argsort()
    generator = np.random.default_rng(_PROBE_SEED)
    trace = of_square = 0.0
    for _ in range(probes):
        signs = generator.choice([-1.0, 1.0], rows.n)[ranks]
        moved = solver.solve(solution.threshold, solution.theta, solution.resid + size * signs)
        image = (moved.psi - solution.psi) / size
        trace += linalg.dot(signs, image) / probes
        of_square += linalg.dot(image, image) / probes
    return trace_of(trace, of_square, rows.n, rows.p, noise=1e-4)
