"""The choice of a mixed fit's threshold. Its constants were set by tests/studies/mixed.py."""

import math

import numpy as np

from robustm._core.algebra import Array
from robustm._estimators.mixed.estimate import MixedEstimate, Model
from robustm._estimators.mixed.problem import EXACT, Fit
from robustm.losses import Loss

_MULTIPLES = np.array([0.75, 1.06, 1.5, 2.1, 3.0])  # of the size of the residuals
_LEAST_GAIN = 0.5  # standard errors
_MOST_TIED = 0.5  # of the rows, on one value of the response


def tuned(model: Model, loss: Loss, grid: Array | None, y: Array) -> MixedEstimate:
    """Keep REML unless clipping clearly gains. `y` is the response without weights."""
    problem, thresholds = model.problem, [] if grid is None else grid[np.isfinite(grid)].tolist()
    if grid is None and (step := _step(y)) < math.inf:
        spread = problem.spread(problem.classical.components)
        roots = np.median(np.abs(model.rows.y[y != 0] / y[y != 0]))
        thresholds = [x for x in (spread * _MULTIPLES).tolist() if x > step * roots]
    fits = problem.along(loss, thresholds)
    if grid is None or math.isinf(grid[-1]):
        fits.append(problem.squares)
    n, p = model.rows.n, model.rows.p
    risks = np.array([fit.variance for fit in fits]) * p / (n - p)
    judged, finite = risks.copy(), len(thresholds)
    if grid is None and finite > 2:
        judged[:finite] = np.exp(_smoothed(np.log(risks[:finite].clip(1e-300, 1e300))))
    best = int(judged[: max(finite, 1)].argmin())
    if 0 < finite < len(fits) and not _gains(fits[best], fits[-1], judged[best] / judged[-1]):
        best = finite
    if best < finite:
        fits[best] = problem.refined(fits[best], EXACT)
    return model.record(fits, "stable", best, judged)


def _step(y: Array) -> float:
    """Return the least threshold that reaches past ties; infinite if clipping would find only them."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 3 or counts.max() > _MOST_TIED * len(y):
        return math.inf
    common = values[counts > max(len(y) / 20, 2)]
    return float(np.median(np.diff(common))) if len(common) > 1 else 0.0


def _smoothed(values: Array) -> Array:
    places = np.arange(len(values))
    return np.polyval(np.polyfit(places, values, 2 if len(values) > 3 else 1), places)


def _gains(robust: Fit, squares: Fit, ratio: float) -> bool:
    """Set the ratio of their variances against its noise, by the delta method."""
    if not squares.psi.any():
        return False
    pulls = [x.psi**2 / (x.psi @ x.psi) - 2 * x.slopes / x.slopes.sum() for x in (robust, squares)]
    error = float(np.std(pulls[0] - pulls[1])) * math.sqrt(len(robust.psi))
    return -math.log(max(ratio, 1e-300)) > _LEAST_GAIN * error
