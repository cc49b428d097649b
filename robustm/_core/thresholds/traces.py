"""tr(V) where V is no projection, with its degrees of freedom: about tr(V)^2 / tr(V^2).

A smooth loss spreads the same trace over more rows than Huber's, which makes it less noisy.
"""

import math

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.newton import Solution, Solver
from robustm._core.rows import Rows

_PROBE_SEED = 2025
_PROBE_SIZE = 1e-4  # of the threshold, or of a typical psi if that is smaller


def v_diagonal(slopes: Array, leverage: Array, least: float = 0.0) -> Array:
    """Return each row's part of tr(V), from psi' and its leverage under that."""
    return slopes * np.maximum(1 - slopes * leverage, least)


def sampled(rows: Rows, psi: Array, slopes: Array) -> tuple[float, float]:
    """Return tr(V) over the root of the design effect, so that R_hat keeps its formula.

    The error of a fit under sampling weights w goes by the sum of (w psi)^2, not of w psi^2.
    """
    diagonal = v_diagonal(slopes, rows.normal(slopes).leverage(rows))
    of_square = rows.dot(rows.together * np.abs(slopes), np.abs(diagonal))
    trace, df = with_df(rows.total(diagonal), of_square, rows.size, rows.p)
    squares = rows.dot(psi, psi)
    effect = rows.dot(rows.together * psi, psi) / squares if squares else 1.0
    return trace / math.sqrt(effect), df


def with_df(
    trace: float, of_square: float, n: int, p: int, noise: float = 1e-9
) -> tuple[float, float]:
    """With p rows inside and the rest far out, the terms cancel and only `noise` is left."""
    return (trace, min(trace**2 / of_square, n - p)) if trace > noise * p else (0.0, 0.0)


def probed(solver: Solver, solution: Solution) -> tuple[float, float]:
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
    return with_df(trace, of_square, rows.n, rows.p, noise=1e-4)
