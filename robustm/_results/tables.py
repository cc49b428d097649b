"""A fit as data frames, after R's broom."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._core.uncertainty import inference
from robustm._core.uncertainty.group_tests import LEAST_GROUPS
from robustm._results import absorbed
from robustm._results.fitted import Fitted


def tidy(fit: Fitted, alpha: float) -> pd.DataFrame:
    numbers = inferred(fit, fit.coefficients, fit.errors, fit.degrees, alpha)
    return pd.DataFrame({"term": list(fit.layout.columns), **numbers})


def records(fit: Fitted, alpha: float) -> list[dict[str, Any]]:
    """Return the rows of `tidy` as builtins."""
    numbers = inferred(fit, fit.coefficients, fit.errors, fit.degrees, alpha)
    rows = zip(fit.layout.columns, *(x.tolist() for x in numbers.values()), strict=True)
    return [dict(zip(("term", *numbers), row, strict=True)) for row in rows]


def inferred(
    fit: Fitted, estimates: Array, errors: Array, df: Array, alpha: float
) -> dict[str, Array]:
    """Return the numbers of `tidy` for any linear functions of the coefficients."""
    statistic = inference.t_statistics(fit.estimate, estimates, errors, df)
    half = inference.half_widths(errors, df, alpha)
    return {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistic,
        "p_value": inference.p_values(statistic, df),
        "conf_low": estimates - half,
        "conf_high": estimates + half,
    } | ({"df": df} if fit.cov.shares else {})


def overview(fit: Fitted) -> dict[str, Any]:
    """Return the facts of a fit that cost nothing to compute, as builtins."""
    estimate = fit.estimate
    return (
        ({} if fit.tau is None else {"tau": fit.tau})
        | {
            "loss": estimate.loss,
            "convex": estimate.convex,
            "rule": estimate.rule,
            "threshold": estimate.threshold,
            "scale": estimate.scale,
            "risk": estimate.risk,
            "risk_adjusted": estimate.risk_adjusted,
            "trace_v": estimate.trace,
            "nobs": estimate.n,
            "rank": estimate.p,
            "df_resid": max(estimate.n - estimate.p, 0),
            "df_inference": fit.cov.df,
            "cov_type": fit.cov.kind,
            "converged": estimate.converged,
            "n_missing": fit.rows.n_missing,
            "n_outside_subset": fit.rows.n_subset,
            "n_zero_weight": fit.rows.n_zero_weight,
        }
        | ({"n_lost_to_lags": fit.rows.n_lagged} if fit.rows.lags else {})
        | ({"n_set_aside": fit.aside.count} if fit.aside else {})
        | _of_the_penalty(fit)
        | ({"tilt": estimate.score.tilt} if estimate.tilt else {})
        | ({} if fit.survey is None else {"sample_rows": fit.survey.sample.estimate.n})
    )


def described(fit: Fitted) -> dict[str, Any]:
    """Return the overview, with the reasons for what was chosen."""
    ties, rows = fit.estimate.ties, fit.held_rows
    return (
        overview(fit)
        | _with_the_unit(fit, absorbed.described(fit))
        | ({} if fit.tau is None else {"exact": fit.estimate.exact})
        | {
            "row_weights": ""
            if rows.counts is None
            else "sampling"
            if rows.sampled
            else "frequency",
            "distinct_rows": rows.n if rows.counts is not None else fit.estimate.n,
            "target": fit.target,
            "tuned": _tuned(fit),
            "penalty": fit.estimate.penalty.kind if fit.estimate.penalty else "",
            "left_out_together": fit.estimate.penalty.sets if fit.estimate.penalty else 0,
            "predictors": len(fit.layout.columns) - (fit.layout.intercept is not None),
            "why_untilted": fit.estimate.tilt.why_none if fit.estimate.tilt else "",
            "periods": fit.periods,
            "own_df": bool(fit.cov.shares),
            "clusters": _cluster_counts(fit.informative),
            "clustered_by": fit.clustered_by,
            "panel": fit.panel and fit.panel._asdict(),
            "dependence": {
                name: getattr(fit.dependence, name)
                for name in ("kind", "names", "why", "may_drift", "searched", "untried")
            },
            "widened": fit.cov.widened,
            "invalid": fit.cov.invalid,
            "confounded": [fit.layout.columns[j] for j in fit.cov.confounded],
            "cov_reason": "mean"
            if fit.cov.automatic and fit.estimate.rule == "mean"
            else fit.cov.noise * fit.cov.automatic,
            "ties": ties
            and {"step": ties.step, "share": ties.share, "avoided": ties.handicap < np.inf},
        }
    )


def _with_the_unit(fit: Fitted, described: dict[str, Any]) -> dict[str, Any]:
    """Count a panel's unit among what is too few to cluster by, if it is."""
    unit = fit.panel.unit if fit.panel and fit.panel.units < LEAST_GROUPS else None
    if unit is None or not fit.cov.automatic or fit.dependence.kind:
        return described
    return described | {"too_few_to_cluster": sorted({*described["too_few_to_cluster"], unit})}


def _tuned(fit: Fitted) -> list[str]:
    """Name what had more than one value tried."""
    penalty, thresholds = fit.estimate.penalty, fit.estimate.untilted.curve.threshold
    tried = zip(
        ("threshold", "strength"), penalty.tried.T if penalty else [thresholds], strict=False
    )
    return [name for name, values in tried if (values != values[0]).any()]


def _cluster_counts(fit: Fitted) -> list[int]:
    if isinstance(fit.groups, np.ndarray):
        return np.atleast_1d(fit.groups.max(axis=0) + 1).tolist()
    return [] if fit.groups is None else [round(fit.cov.df) + 1]


def _of_the_penalty(fit: Fitted) -> dict[str, Any]:
    penalty = fit.estimate.penalty
    return {"strength": penalty.strength, "loo_error": fit.loo_error} if penalty else {}


def selected(fit: Fitted) -> list[str]:
    penalty = fit.estimate.penalty
    stays = fit.coefficients != 0 if penalty and penalty.path else ~np.isnan(fit.coefficients)
    return [fit.layout.columns[j] for j in np.flatnonzero(stays) if j != fit.layout.intercept]


def path(fit: Fitted) -> pd.DataFrame:
    if penalty := fit.estimate.penalty:
        tried = pd.DataFrame(
            penalty.tried, columns=["threshold", "strength", "loo_error"], copy=True
        )
        return tried.assign(
            chosen=(penalty.tried[:, :2] == (fit.estimate.threshold, penalty.strength)).all(axis=1)
        )
    tilt, own = fit.estimate.tilt, thresholds_tried(fit.estimate)
    if tilt is None or tilt.untilted is None:
        return own if tilt is None else own.assign(tilt=0.0)
    untilted = thresholds_tried(tilt.untilted).assign(chosen=False, tilt=0.0)
    return pd.concat([untilted, own.assign(tilt=fit.estimate.score.tilt)], ignore_index=True)


def thresholds_tried(estimate: Estimate) -> pd.DataFrame:
    curve = estimate.curve.exact()
    return pd.DataFrame(
        {
            "threshold": curve.threshold,
            "risk": curve.risk,
            "trace_v": curve.trace,
            "risk_steadied": curve.steady_risk,
            "downweighted": curve.beyond,
            "eligible": curve.allowed,
            "chosen": np.arange(len(curve.threshold)) == estimate.best,
            "converged": curve.converged,
        }
    )


def coef_path(fit: Fitted) -> pd.DataFrame:
    own, untilted = fit.estimate, fit.estimate.untilted
    if found := own.penalty and own.penalty.path:
        values = np.zeros((len(found.strengths), len(fit.layout.columns)))
        values[:, found.columns] = found.coefficients
        index = pd.Index(found.strengths, name="strength", copy=True)
        return pd.DataFrame(values, index, list(fit.layout.columns))
    curves = [untilted.curve.exact()] + [own.curve.exact()] * (untilted is not own)
    return pd.DataFrame(
        fit.spread(own.basis.coefficients(np.vstack([x.theta for x in curves]).T)).T,
        index=pd.Index(np.concatenate([x.threshold for x in curves]), name="threshold"),
        columns=list(fit.layout.columns),
    )


def cov_params(fit: Fitted) -> pd.DataFrame:
    fit.check_unpenalised()
    matrix = fit.spread(fit.spread(fit.cov.of(fit.transform)).T)
    withheld = np.isnan(fit.errors)
    matrix[withheld] = matrix[:, withheld] = np.nan
    names = list(fit.layout.columns)
    return pd.DataFrame(matrix, index=names, columns=names)
