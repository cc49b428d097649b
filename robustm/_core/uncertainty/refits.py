"""Leave-one-out residuals by real refits, for the few rows at which one Newton step is poor."""

from dataclasses import replace

import numpy as np

from robustm._core.algebra.linalg import Array
from robustm._core.estimate import Estimate, Residuals
from robustm._core.newton.solver import Solver
from robustm._core.uncertainty.influence import Influence
from robustm.losses import Loss

_MOST_REFITS = 20


def refined(fit: Estimate, loss: Loss, rows: Influence) -> Array:
    """Refit without each row whose leverage is over a half, and over twice the mean."""
    found, hat = rows.loo_resid.copy(), np.where(np.isnan(rows.loo_resid), 0.0, rows.leverage)
    if not np.allclose(
        Residuals.of(fit.held.rows, loss, fit.threshold, fit.held.resid).psi, fit.held.psi, atol=0
    ):
        return found  # a user's loss, which only has a built-in one's name
    for i in np.argsort(-hat)[:_MOST_REFITS]:
        if hat[i] > max(0.5, 2 * fit.p / fit.n):
            found[i] = np.nan_to_num(_left_out(fit, loss, i, hat[i]), nan=found[i])
    return found


def _left_out(fit: Estimate, loss: Loss, i: int, hat: float) -> float:
    rows = fit.held.rows
    counts = np.ones(rows.n) if rows.counts is None else rows.counts.astype(float)
    counts[i] = 0 if rows.sampled else counts[i] - 1
    # Stretching along the row itself makes the columns orthonormal on the others.
    along = rows.q[i] / np.linalg.norm(rows.q[i])
    q = rows.q + np.outer(rows.q @ along, along * ((1 - hat) ** -0.5 - 1))
    rest = replace(rows, q=q, counts=None if rows.counts is None else counts)[counts > 0]
    start = rest.project(rest.y - fit.held.resid[counts > 0])
    solution = Solver(rest, loss).solve(fit.threshold, start)
    return float(rows.y[i] - q[i] @ solution.theta) if solution.converged else np.nan
