"""A fit as data frames, after R's broom."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._core import inference
from robustm._core.influence import robustness_weights
from robustm._results.fitted import Fitted
from robustm.exceptions import DataError


def tidy(fit: Fitted, alpha: float) -> pd.DataFrame:
    statistic = fit.t_values()
    half = inference.half_widths(fit.errors, fit.cov.df, alpha)
    return pd.DataFrame(
        {
            "term": list(fit.layout.columns),
            "estimate": fit.coefficients,
            "std_error": fit.errors,
            "statistic": statistic,
            "p_value": inference.p_values(statistic, fit.cov.df),
            "conf_low": fit.coefficients - half,
            "conf_high": fit.coefficients + half,
        }
    )


def overview(fit: Fitted) -> dict[str, Any]:
    """Return the facts of a fit that cost nothing to compute, as builtins."""
    estimate = fit.estimate
    return {
        "loss": estimate.loss,
        "rule": estimate.rule,
        "threshold": estimate.threshold,
        "scale": estimate.scale,
        "risk": estimate.risk,
        "risk_adjusted": estimate.risk_adjusted,
        "trace_v": estimate.trace,
        "nobs": estimate.rows.n,
        "rank": estimate.rows.p,
        "df_resid": estimate.rows.n - estimate.rows.p,
        "df_inference": fit.cov.df,
        "cov_type": fit.cov.kind,
        "converged": estimate.converged,
        "n_missing": fit.rows.n_missing,
        "n_outside_subset": fit.rows.n_subset,
        "n_zero_weight": fit.rows.n_zero_weight,
    }


def augment(fit: Fitted) -> pd.DataFrame:
    estimate, rows, frame = fit.estimate, fit.influence, fit.rows.frame()
    added = {
        ".fitted": fit.fitted_values(),
        ".resid": estimate.resid / fit.root_weights,
        ".weight": robustness_weights(estimate),
        ".leverage": rows.leverage,
        ".loo_resid": rows.loo_resid / fit.root_weights,
        ".influence": rows.cooks_distance,
        ".outlier": rows.outliers(10 * estimate.rounding),
    }
    if taken := [name for name in added if name in frame.columns]:
        raise DataError(f"The data already has a column {taken[0]!r}; rename it, and fit again.")
    return frame.assign(**{name: np.array(values) for name, values in added.items()})


def path(fit: Fitted) -> pd.DataFrame:
    curve = fit.estimate.curve
    return pd.DataFrame(
        {
            "threshold": curve.threshold,
            "risk": curve.risk,
            "trace_v": curve.trace,
            "risk_steadied": curve.steady_risk,
            "downweighted": curve.beyond,
            "eligible": curve.allowed,
            "chosen": np.arange(len(curve.threshold)) == fit.estimate.best,
            "converged": curve.converged,
        }
    )


def coef_path(fit: Fitted) -> pd.DataFrame:
    curve = fit.estimate.curve
    return pd.DataFrame(
        fit.spread(fit.estimate.basis.coefficients(curve.theta.T)).T,
        index=pd.Index(curve.threshold, name="threshold", copy=True),
        columns=list(fit.layout.columns),
    )


def cov_params(fit: Fitted) -> pd.DataFrame:
    shape = fit.cov.shape_of(fit.transform)
    matrix = np.multiply(shape, fit.cov.multiple, out=np.zeros_like(shape), where=shape != 0)
    names = list(fit.layout.columns)
    return pd.DataFrame(fit.spread(fit.spread(matrix).T), index=names, columns=names)
