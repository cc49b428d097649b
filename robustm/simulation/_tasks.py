"""One replication of each of the paper's experiments. All use Huber's loss."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from robustm._api.fit import rlm_adaptive_fit
from robustm._core.rows import DenseRows
from robustm._estimators.penalised.ridge import Spectrum, ridge_fit
from robustm._estimators.penalised.standardised import Standardised
from robustm.exceptions import RobustmError, RobustmWarning
from robustm.losses import huber
from robustm.losses._loss import Array
from robustm.simulation._data import Dataset, make_data

TUNING_RANGE = (1.0, 10.0)
_STEPS = 100  # of the paper's tuning grid, 10^(i / 100)
_SCALE_STEPS = range(0, 49, 8)  # the noise scales 10^(k / 100), from 1 to 3.02
_EXPONENTS = (0.25, 0.5, 1.0)


@functools.cache
def noise_named(name: str) -> Any:
    """Return t(2), or 3 floor(t(2)) for "discrete"."""
    if name == "t2":
        return stats.t(2)
    # The far tails are gathered at the ends: Huber's fit is blind to how far out an outlier is.
    floors = np.arange(-2000, 2000)
    masses = np.diff(stats.t(2).cdf(floors[1:]), prepend=0.0, append=1.0)
    return stats.rv_discrete(values=(3 * floors, masses))


def _fitted(data: Dataset, grid: Any) -> Any:
    with warnings.catch_warnings():
        # An infinite R_hat is a result, and the summaries count it.
        warnings.simplefilter("ignore", RobustmWarning)
        fit = rlm_adaptive_fit(
            data.X, data.y, grid=grid, rule="argmin", progress=False, leverage_points="keep"
        )
    if not fit.converged:
        raise RobustmError("A fit did not converge, so the experiment would not be valid.")
    return fit


def _risks(data: Dataset, grid: Any) -> tuple[Array, Array]:
    """Return R and R_hat along an ascending grid."""
    fit = _fitted(data, grid)
    return data.risk(fit.coef_path), fit.path["risk"].to_numpy()


def along_thresholds(rng: np.random.Generator, n: int, p: int, noise: str) -> dict[str, Any]:
    grid = np.geomspace(*TUNING_RANGE, 11)
    true, estimated = _risks(make_data(n, p, noise_named(noise), seed=rng), grid)
    return {"threshold": grid, "R": true, "R_hat": estimated}


def at_threshold_one(rng: np.random.Generator, n: int, p: int, design: str) -> dict[str, Any]:
    true, estimated = _risks(make_data(n, p, noise_named("t2"), design=design, seed=rng), [1.0])
    return {"R": true, "R_hat": estimated}


def tuned(rng: np.random.Generator, n: int, p: int) -> pd.DataFrame:
    """Tune at every noise scale from one path.

    The fit to sigma y at the threshold t is sigma times the fit to y at t / sigma. With sigma
    a power of the grid's ratio, each scale's 101 thresholds are a stretch of one longer grid.
    """
    most = _SCALE_STEPS[-1]
    grid = 10.0 ** (np.arange(-most, _STEPS + 1) / _STEPS)
    true, estimated = _risks(make_data(n, p, noise_named("t2"), seed=rng), grid)
    rows = []
    for steps in _SCALE_STEPS:
        sigma, first = 10.0 ** (steps / _STEPS), most - steps
        stretch = slice(first, first + _STEPS + 1)
        chosen = first + int(estimated[stretch].argmin())
        risks = sigma**2 * true[chosen], sigma**2 * true[stretch].min()
        rows.append((sigma, sigma * grid[chosen], *risks))
    return pd.DataFrame(rows, columns=["sigma", "threshold", "tuned", "oracle"])


def ridge_ratios(rng: np.random.Generator, n: int, p: int) -> pd.DataFrame:
    """Return |beta|^2, |psi|^2 and tr(V) under each penalty n^-c, over their values without."""
    data = make_data(n, p, noise_named("t2"), seed=rng)
    fit = _fitted(data, [1.0])
    coef, psi = fit.params.to_numpy(), huber.psi(fit.resid.to_numpy())
    plain = np.array([coef @ coef, psi @ psi, fit.trace_v])
    given = DenseRows(data.X, data.y)
    spectrum = Spectrum.of(given, Standardised.of(given, np.ones(n), None, standardise=False), None)
    rows, found = [], None
    for exponent in reversed(_EXPONENTS):  # from the weakest penalty, each starting the next
        found = ridge_fit(
            spectrum, huber, 1.0, n * n**-exponent, found
        )  # the paper's loss is a mean
        if not found.point.converged:
            raise RobustmError("The ridge fit did not converge.")
        coef = spectrum.basis(found.strength).coefficients(found.point.theta)
        rows.append(
            (exponent, *([coef @ coef, found.point.psi_squares, found.point.trace] / plain))
        )
    return pd.DataFrame(rows[::-1], columns=["c", "coef", "psi", "trace"])
