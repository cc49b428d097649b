"""The choice of a mixed fit's threshold. Its constants were set by tests/studies/mixed.py.

R_hat sees only the rows' own noise. Real groups also differ in ways that the model leaves out, and
hard clipping then costs more than R_hat says it gains, so the rule leans to large thresholds.
"""

import math

import numpy as np

from robustm._core.algebra import Array
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._estimators.mixed.estimate import MixedEstimate, Model
from robustm._estimators.mixed.problem import EXACT, Fit
from robustm.losses import Loss

_MULTIPLES = np.array([1.5, 2.1, 3.0])  # of the size of the residuals
_AS_GOOD = 1.03  # times the least R_hat
_LEAST_GAIN = 0.5  # standard errors of R_hat
_HEAVY = 0.7  # of REML's R_hat; only a greater gain is worth the least multiple
_MOST_TIED = 0.5  # of the rows, on one value of the response


def tuned(model: Model, loss: Loss, grid: Array | None, arrays: Arrays) -> MixedEstimate:
    """Keep REML unless clipping clearly gains."""
    problem, thresholds = model.problem, [] if grid is None else grid[np.isfinite(grid)].tolist()
    if grid is None and (step := _step(arrays.y)) < math.inf:
        step *= 1.0 if arrays.roots is None else float(np.median(arrays.roots))
        spread = problem.spread(problem.classical.components)
        thresholds = (max(spread, step / _MULTIPLES[0]) * _MULTIPLES).tolist()
    fits, finite = problem.along(loss, thresholds), len(thresholds)
    if grid is None or math.isinf(grid[-1]):
        fits.append(problem.at(Score(loss), EXACT))
    variances = np.array([fit.variance for fit in fits[: max(finite, 1)]])
    best = int(np.flatnonzero(variances <= _AS_GOOD * variances.min())[-1])
    if 0 < finite < len(fits):
        if not _gains(fits[int(variances.argmin())], fits[-1]):
            best = finite
        elif grid is None and variances[0] > _HEAVY * fits[-1].variance:
            best = max(best, 1)
    if best < finite:
        fits[best] = problem.refined(fits[best], EXACT)
    return model.record(fits, "stable", best)


def _step(y: Array) -> float:
    """Return the least threshold that reaches past ties; infinite if they are all that it finds."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 3 or counts.max() > _MOST_TIED * len(y):
        return math.inf
    common = values[counts > max(len(y) / 20, 2)]
    return float(np.median(np.diff(common))) if len(common) > 1 else 0.0


def _gains(robust: Fit, squares: Fit) -> bool:
    """Set the ratio of their variances against its noise, by the delta method."""
    if not (squares.psi.any() and robust.variance < math.inf):
        return False
    pulls = [x.psi**2 / (x.psi @ x.psi) - 2 * x.slopes / x.slopes.sum() for x in (robust, squares)]
    error = float(np.std(pulls[0] - pulls[1])) * math.sqrt(len(robust.psi))
    return robust.variance < squares.variance * math.exp(-_LEAST_GAIN * error)
