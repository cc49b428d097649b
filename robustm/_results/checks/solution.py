"""Checks of the solution itself: did it converge, and do its inliers show any noise?"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.estimate import Estimate
from robustm._core.rows.interface import Normal, Rows
from robustm._core.thresholds.tuning import RULES
from robustm._results.checks.check import Check, Inspection
from robustm._results.fitted import Fitted

_MANY_COLUMNS = 100  # from which a Gram matrix is dear, and the checks share one


class NotConverged(Check):
    code, what = "not_converged", "convergence"
    reason = "the solver did not converge"
    remedy = "raise maxiter or use larger thresholds"

    def voids(self, fit: Fitted) -> bool:
        return not fit.estimate.converged

    def urgent(self, fit: Fitted) -> str:
        return self.voids(fit) * (
            "The solver reached its iteration limit before the optimum, so do not report these "
            f"numbers; {self.remedy}."
        )


class ExactFit(Check):
    code, what = "exact_fit", "an exact fit"
    reason = "the rows that count lie exactly on the fit"

    def voids(self, fit: Fitted) -> bool:
        return fit.estimate.exact

    def urgent(self, fit: Fitted) -> str:
        n, beyond = fit.estimate.n, fit.estimate.downweighted
        return self.explain(fit, n - round(n * beyond)) if self.voids(fit) else ""

    def test(self, seen: Inspection) -> str:
        seen.on_plane = rows_on_plane(seen.fit.inspected.estimate)
        return self.explain(seen.fit.inspected, seen.on_plane) if seen.on_plane else ""

    def explain(self, whole: Fitted, on_plane: int) -> str:
        """Any p rows lie on a plane, so with p near n / 2 the MAD can collapse without ties."""
        fit = whole.estimate
        n, p, columns = fit.n, fit.p, len(fit.basis.centre)
        if columns >= n:  # repeated rows alone kept the rank below n
            return (
                f"With {columns:,} columns for {n:,} rows, the fit passes exactly through the "
                'rows, and has no intervals. Use fewer terms, or rlm_adaptive with penalty="ridge".'
            )
        if fit.sampled and np.sort(fit.held.rows.together)[-p:].sum() > n / 3:
            return (
                "A few rows hold over a third of the sampling weight, and the fit passes through "
                "them, so it has no intervals or tests; check the largest weights, or use "
                'loss="squared".'
            )
        if fit.ties and fit.rule in RULES and math.isinf(fit.ties.handicap):
            return (
                "Every threshold of the grid is too low to reach past the ties in the response, so "
                "the fit sits on them, and has no intervals or tests; leave the grid out, or raise "
                "it."
            )
        if fit.rule == "classical" and 2 * (on_plane - p) < n - p:
            return (
                f"With p = {p:,} of n = {n:,} rows fitted exactly, the MAD and the classical "
                "threshold have collapsed to 0, so there are no intervals or tests; use "
                "rlm_adaptive."
            )
        if on_plane == n:
            return (
                "Every row lies exactly on the fit, so there is no noise to base intervals on; "
                "check whether the response is constant or computed from the predictors."
            )
        return (
            f"{on_plane:,} of {n:,} rows lie exactly on one plane, so there are no intervals or "
            "tests; check whether the response is computed from the predictors, and if it only has "
            f"few distinct values, use {'rlm_adaptive or ' * (fit.rule not in RULES)}"
            'loss="squared".'
        )


def noting_a_plane(fit: Estimate, seen: Estimate) -> Estimate:
    """Mark the fit as exact if the inliers of `seen`, itself or a sample of it, lie on a plane."""
    # With many columns the check is dear, and tuning would have slid to its lowest threshold.
    possible = math.isfinite(fit.threshold) and (fit.best == 0 or len(fit.theta) < _MANY_COLUMNS)
    return replace(fit, exact=True) if possible and rows_on_plane(seen) else fit


def rows_on_plane(fit: Estimate) -> int:
    """Count the rows inside the threshold, if they all lie on one plane; else return 0.

    The residuals of those rows then only reflect the threshold, and so does R_hat.
    """
    inside, draws = fit.inside, fit.held.rows.draws
    count = int(inside.sum() if draws is None else draws @ inside)
    if fit.exact:
        return count
    held, positions = fit.held, np.flatnonzero(inside)
    if count <= fit.p + 1:
        return 0
    if held.mean(held.slopes * ~inside) > held.mean(held.slopes) / 5:
        return 0  # a smooth loss also learns from the rows beyond its threshold
    if len(fit.theta) >= _MANY_COLUMNS and np.array_equal(held.slopes, inside):
        off_plane = partial(_off_plane, fit, held.rows, held.resid, held.slopes)
        if held.roughly_by_slope and off_plane(held.roughly_by_slope)[0] > 1e5:
            return 0
        distance, rank = off_plane(held.by_slope)
    else:
        few = _few(held.rows, positions)
        if 0 < len(few) < len(positions) and _off_own_plane(fit, few)[0] > 1e3:
            return 0
        distance, rank = _off_own_plane(fit, positions)
    return count if distance <= 1 and count - rank > 1 else 0


def _few(rows: Rows, positions: Indices) -> Indices:
    """Return some of these rows, nearly always enough to rule out that all lie on a plane."""
    if rows.effects:
        return positions[rows.factors[rows.effects.main][positions] < 1000]
    return positions[:: max(len(positions) // (rows.p + rows.p // 8 + 40), 1)]


def _off_own_plane(fit: Estimate, positions: Indices) -> tuple[float, int]:
    rows, every = fit.held.rows[positions], np.ones(len(positions))
    return _off_plane(fit, rows, fit.held.resid[positions], every, rows.normal(every))


def _off_plane(
    fit: Estimate, rows: Rows, resid: Array, used: Array, normal: Normal
) -> tuple[float, int]:
    """Return how far the used rows are from their own plane, in rounding errors, and their rank."""
    resid = resid * used
    left = resid - used * rows.fitted(normal.solve(rows.project(resid)))
    rounding = 1e-7 * linalg.norm(rows.rooted(resid)), fit.rounding * rows.total(used) ** 0.5
    return linalg.norm(rows.rooted(left)) / max(*rounding, 1e-300), normal.rank
