"""The risk estimate R_hat = p |psi|^2 / tr(V)^2, where V = d psi / d y is never formed."""

import math

import numpy as np

from robustm._core import linalg
from robustm._core.flat import EDGE
from robustm._core.hessian import InlierHessian, SmoothHessian
from robustm._core.linalg import Array
from robustm._core.solver import Solution, Solver
from robustm.losses import Loss, huber
from robustm.losses._scaled import slope_at

_PROBE_SEED = 2025
_PROBE_SIZE = 1e-4  # of the threshold, or of a typical psi if that is smaller


def risk_estimate(psi_squares: float, trace: float, p: int) -> float:
    """Return R_hat, which is infinite where tr(V) is not positive."""
    return p * psi_squares / trace**2 if trace > 0 else math.inf


def slopes(loss: Loss, solution: Solution) -> Array:
    """Return psi' at the residuals. A row on Huber's threshold is an inlier, however it rounds."""
    widening = 1 + EDGE if loss is huber else 1
    return slope_at(loss, solution.resid, solution.threshold * widening)


def trace_v(solver: Solver, solution: Solution) -> float:
    """Return tr(V), in closed form where the loss has a psi'."""
    rows, hessian = solver.rows, solver.hessian
    if math.isinf(solution.threshold):
        return float(rows.n - rows.p)
    if isinstance(hessian, InlierHessian):
        inside = np.abs(solution.resid) <= solution.threshold * (1 + EDGE)
        hessian.move_to(inside)
        return float(np.count_nonzero(inside) - rows.p + hessian.null_space().shape[1])
    if solver.loss.psi_prime is None:
        return _monte_carlo_trace(solver, solution)
    return _smooth_trace(solver, hessian, slopes(solver.loss, solution))


def _smooth_trace(solver: Solver, hessian: SmoothHessian, d: Array) -> float:
    rows = solver.rows
    leverage = rows.leverage(linalg.inverse_root(hessian.rebuild(d)))
    trace = float(np.sum(d * (1 - d * leverage)))
    # With p rows inside and the rest far out, the terms cancel and only rounding is left.
    return trace if trace > 1e-9 * rows.p else 0.0


def _monte_carlo_trace(solver: Solver, solution: Solution) -> float:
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
    total = 0.0
    for _ in range(probes):
        signs = generator.choice([-1.0, 1.0], rows.n)[ranks]
        moved = solver.solve(solution.threshold, solution.theta, solution.resid + size * signs)
        total += linalg.dot(signs, moved.psi - solution.psi) / size
    mean = total / probes
    return mean if mean > 1e-4 * rows.p else 0.0
