"""Leave-one-out residuals by real refits, for the few rows at which one Newton step is poor."""

import numpy as np

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._core.newton import Solver
from robustm._inference.influence import Influence

_MOST_REFITS = 20


def refined(fit: Estimate, rows: Influence) -> Array:
    """Refit without each row whose leverage is over a half, and over twice the mean."""
    found, hat = rows.loo_resid.copy(), np.where(np.isnan(rows.loo_resid), 0.0, rows.leverage)
    for i in np.argsort(-hat)[:_MOST_REFITS]:
        if hat[i] > max(0.5, 2 * fit.p / fit.n):
            found[i] = np.nan_to_num(_left_out(fit, i), nan=found[i])
    return found


def _left_out(fit: Estimate, i: int) -> float:
    rows = fit.held.rows
    counts = np.ones(rows.n) if rows.counts is None else rows.counts.astype(float)
    counts[i] = 0 if rows.sampled else counts[i] - 1
    rest, coordinates = fit.objective.among(counts > 0, None if rows.counts is None else counts)
    start = rest.rows.regress(rest.rows.y - fit.held.resid[counts > 0])
    solution = Solver(rest).solve(fit.threshold, start)
    fitted = (coordinates.of(rows.columns_at(np.array([i]))) @ solution.theta).item()
    return float(rows.y[i] - fitted) if solution.converged else np.nan
