"""A robust start, and the scale of the noise that anchors every grid.

The scale is Huber's Proposal 2: the threshold t of the Huber fit for which
``sum(min(r^2 / t^2, 1)) = share * (n - p)``. That sum falls monotonically in t, so the answer
is unique and owes nothing to the start. It ignores how far out an outlier lies, and unlike
the MAD of the residuals it does not collapse as p/n grows.

The share is 0.657, which is what normal noise gives when half the rows lie inside t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from robustm._core.algebra import Array, counted, linalg
from robustm._core.newton import Solution, Solver, centred

NORMAL_MAD = 0.6744897501960817

Rounding = Callable[[Array], float]  # theta -> the size of the rounding error in its residuals
Implied = Callable[[Array, float], float]  # residuals and their threshold -> the one they imply
# From theta, its residuals and a threshold, to the fit at the threshold that implies itself.
HeadStart = Callable[[Array, Array, float, Implied], Solution | None]


@dataclass(frozen=True)
class Anchor:
    scale: float
    pilot: Solution  # the Huber fit behind the scale: a safe start for any other
    exact: Solution | None  # the fit through most of the rows, if they lie on one plane
    tied: bool  # whether so many rows lie on one plane that the scale comes from the others

    @classmethod
    def of(cls, pilot: Solution, gamma: float, tied: bool, exact: Solution | None) -> "Anchor":
        return cls(pilot.threshold * _normal_scale_per_threshold(gamma), pilot, exact, tied)


def find_anchor(
    solver: Solver, rounding: Rounding, head_start: HeadStart = lambda *_: None
) -> Anchor:
    """Estimate the scale. If ties make it 0, estimate it from the rows that are not tied."""
    rows = solver.rows
    n, p = rows.size, rows.p
    pilot, collapsed = proposal_2(solver, _first_fit(solver, rounding, head_start), n - p, rounding)
    exact = None
    if collapsed:
        untied = np.abs(pilot.resid) > pilot.threshold
        # An exact fit: at least half of the n - p rows that it need not pass through lie on it.
        exact = pilot if 2 * rows.total(untied) <= n - p else None
        if untied.any():
            size = counted.median(np.abs(pilot.resid[untied]), counted.among(rows.counts, untied))
            restart = solver.solve(size, pilot.theta)
            pilot, _ = proposal_2(solver, restart, rows.total(untied), rounding)
    # In a flat minimum, the rows inside an uncentred fit would depend on their order.
    return Anchor.of(centred(solver, pilot), p / n, collapsed, exact)


def pilot_off_ties(solver: Solver, start: Solution, df: float, least: float) -> Solution:
    """Solve Proposal 2 for the `df` rows that are not heaped, going no lower than `least`."""
    pilot, _ = proposal_2(solver, start, df, lambda _: least / 2)
    return pilot if pilot.threshold > least else solver.solve(least, pilot.theta)


def least_threshold(rounding: Rounding, theta: Array) -> float:
    """Return the smallest threshold that means anything; a fit of all zeros has no units."""
    return max(rounding(theta), 1e-140)


def _first_fit(solver: Solver, rounding: Rounding, head_start: HeadStart) -> Solution:
    """Start from least squares on a clipped response, which no outlier can drag far."""
    rows = solver.rows
    middle = counted.median(rows.y, rows.counts)
    reach = 8 * counted.median(np.abs(rows.y - middle), rows.counts)
    theta = rows.regress(np.clip(rows.y, middle - reach, middle + reach))
    resid = rows.resid(theta)
    floor = least_threshold(rounding, theta)
    sizes = np.abs(resid)
    sizes = sizes[sizes > floor]
    threshold = 1.5 * counted.median(sizes, None) if len(sizes) else floor
    implied = partial(_implied, _clipped_mean_square(NORMAL_MAD) * (rows.size - rows.p))
    found = head_start(theta, resid, threshold, implied)
    if found and found.threshold > 1000 * floor:  # or it may be the scale of rounding errors
        return found
    return solver.solve(threshold, theta, resid)


def _implied(target: float, resid: Array, threshold: float) -> float:
    """Return the threshold that would solve Proposal 2 if the residuals stayed put."""
    psi = resid.clip(-threshold, threshold)
    beyond, squares = np.count_nonzero(psi != resid), linalg.dot(psi, psi)
    if beyond > 0.95 * target:
        return math.sqrt(squares / target) * 1.2
    return math.sqrt(max(squares - beyond * threshold**2, 0.0) / (target - beyond))


def proposal_2(
    solver: Solver, fit: Solution, df: float, rounding: Rounding
) -> tuple[Solution, bool]:
    """Solve for the threshold; also tell whether it collapsed to the rounding error.

    While no row changes side, the inliers' residuals are ``a + t b`` with a and b orthogonal,
    so the sum is ``|a|^2 / t^2 + |b|^2 + outliers``, which gives the next t in closed form.
    """
    target = _clipped_mean_square(NORMAL_MAD) * df
    low, high = 0.0, math.inf
    for _ in range(200):
        t, floor = fit.threshold, least_threshold(rounding, fit.theta)
        if t > 2 * floor and math.isclose(fit.psi_squares, target * t**2, rel_tol=1e-11):
            break
        if fit.psi_squares > target * t**2:
            low = t
        elif t <= 2 * floor:
            return fit, True
        else:
            high = t
        pull, tangent = solver.tangent(fit)
        constant = linalg.dot(pull, tangent) + solver.beyond(np.abs(fit.resid) > t)
        falling, room = max(fit.psi_squares - constant * t**2, 0.0), target - constant
        proposed = math.sqrt(falling / room) if room > 0 else 2 * t
        if abs(proposed - t) <= 1e-11 * t or high - low <= 1e-11 * t:
            break
        proposed = max(proposed, 1e-4 * t, floor)
        if not low < proposed < high:
            proposed = 2 * low if math.isinf(high) else math.sqrt(max(low, high / 4) * high)
        step = proposed - t
        # After a long fall, the old residuals' rounding would swamp the new ones.
        resid = fit.resid - step * solver.rows.fitted(tangent) if proposed > t / 100 else None
        fit = solver.solve(proposed, fit.theta + step * tangent, resid)
    return fit, False


def _clipped_mean_square(cut: float) -> float:
    """Return E min(Z^2 / cut^2, 1) for a standard normal Z."""
    inside = math.erf(cut / math.sqrt(2))
    density = math.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi)
    return (inside - 2 * cut * density) / cut**2 + 1 - inside


@lru_cache(maxsize=256)
def _normal_scale_per_threshold(gamma: float) -> float:
    """Return the factor that makes the scale estimate sigma under normal noise at p/n = gamma.

    In the limit, psi / t is ``clip(Z, -cut, cut) / cut``, which fixes `cut`. The paper's two
    equations then give t / sigma, through the share `inside` of inliers.
    """
    target = _clipped_mean_square(NORMAL_MAD) * (1 - gamma)
    low, cut = NORMAL_MAD, 1 / math.sqrt(target)
    for _ in range(60):
        middle = (low + cut) / 2
        low, cut = (middle, cut) if _clipped_mean_square(middle) > target else (low, middle)
    inside = math.erf(cut / math.sqrt(2))
    return math.sqrt(1 - gamma * target * cut**2 / inside**2) / (cut * (1 - gamma / inside))
