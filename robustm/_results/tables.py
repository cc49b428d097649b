"""A fit as data frames, after R's broom."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._inference import intervals
from robustm._inference.group_tests import LEAST_GROUPS
from robustm._results import absorbed, staggered
from robustm._results.fitted import Fitted


def tidy(fit: Fitted, alpha: float) -> pd.DataFrame:
    return pd.DataFrame({"term": list(fit.layout.shown), **_shown(fit, alpha)})


def _shown(fit: Fitted, alpha: float) -> dict[str, Array]:
    numbers = inferred(fit, fit.coefficients, fit.errors, fit.degrees, alpha)
    return {name: x[: len(fit.layout.shown)] for name, x in numbers.items()}


def aggregate(fit: Fitted, by: str, alpha: float) -> pd.DataFrame:
    names, values, errors, df = staggered.aggregate(fit.estimate, fit.cov, fit.layout.staggered, by)
    return pd.DataFrame({"term": names, **inferred(fit, values, errors, df, alpha)})


def records(fit: Fitted, alpha: float) -> list[dict[str, Any]]:
    """Return the rows of `tidy` as builtins."""
    numbers = _shown(fit, alpha)
    rows = zip(fit.layout.shown, *(x.tolist() for x in numbers.values()), strict=True)
    return [dict(zip(("term", *numbers), row, strict=True)) for row in rows]


def inferred(
    fit: Fitted, estimates: Array, errors: Array, df: Array, alpha: float
) -> dict[str, Array]:
    """Return the numbers of `tidy` for any linear functions of the coefficients."""
    statistic = intervals.t_statistics(fit.estimate, estimates, errors, df)
    half = intervals.half_widths(errors, df, alpha)
    return {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistic,
        "p_value": intervals.p_values(statistic, df),
        "conf_low": estimates - half,
        "conf_high": estimates + half,
    } | ({"df": df} if fit.cov.shares else {})


def overview(fit: Fitted) -> dict[str, Any]:
    """Return the facts of a fit that cost nothing to compute, as builtins."""
    estimate, rows = fit.estimate, fit.rows
    sizes = {
        "nobs": estimate.n,
        "rank": estimate.p,
        "df_resid": max(estimate.n - estimate.p, 0),
        "df_inference": fit.cov.df,
        "cov_type": fit.cov.kind,
        "converged": estimate.converged,
        "n_missing": rows.n_missing,
        "n_outside_subset": rows.n_subset,
        "n_zero_weight": rows.n_zero_weight,
    }
    sizes |= {"n_lost_to_lags": rows.n_lagged} if rows.lags else {}
    sizes |= {"n_set_aside": fit.aside.count} if fit.aside else {}
    sample = {"sample_rows": fit.inspected.estimate.n} if fit.partitioned else {}
    return fit.estimator.overview(fit, sizes) | sample


def described(fit: Fitted) -> dict[str, Any]:
    """Return the overview, with the reasons for what was chosen."""
    ties, rows = fit.estimate.ties, fit.held_rows
    return (
        overview(fit)
        | _with_the_unit(fit, absorbed.described(fit))
        | fit.estimator.described(fit)
        | {
            "row_weights": ""
            if rows.counts is None
            else "sampling"
            if rows.sampled
            else "frequency",
            "distinct_rows": rows.n if rows.counts is not None else fit.estimate.n,
            "formula": fit.call.formula,
            "response": fit.layout.response,
            "version": fit.version,
            "best_of_several": fit.call.suffix == ".best",
            "precision_weights": fit.weights is not None,
            "staggered": bool(fit.layout.staggered),
            "cov_chosen": fit.cov.automatic,
            "target": fit.target,
            "periods": fit.periods,
            "own_df": bool(fit.cov.shares),
            "clusters": _cluster_counts(fit.informative),
            "strata": _strata(fit.informative.dependence.strata),
            "clustered_by": fit.clustered_by,
            "panel": fit.panel and fit.panel._asdict(),
            "dependence": {
                name: getattr(fit.dependence, name)
                for name in ("kind", "names", "why", "may_drift", "searched", "untried")
            },
            "widened": fit.cov.widened,
            "invalid": fit.cov.invalid,
            "why_invalid": fit.why_invalid,
            "confounded": [fit.layout.columns[j] for j in fit.shown_of(fit.cov.confounded)],
            "cov_reason": "mean"
            if fit.cov.automatic and not fit.estimate.pools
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


def _strata(strata: Any) -> dict[str, Any] | None:
    if strata is None:
        return None
    each = strata[np.unique(strata["code"], return_index=True)[1]]
    lone = int(np.count_nonzero((each["units"] == 1) & (each["share"] < 1)))
    return {"count": len(each), "lone": lone, "fpc": bool(each["share"].any())}


def _cluster_counts(fit: Fitted) -> list[int]:
    if isinstance(fit.groups, np.ndarray):
        return np.atleast_1d(fit.groups.max(axis=0) + 1).tolist()
    return [] if fit.groups is None else [round(fit.cov.df) + 1]


def cov_params(fit: Fitted) -> pd.DataFrame:
    fit.check_intervals()
    matrix = fit.spread(fit.spread(fit.cov.of(fit.transform)).T)
    withheld = np.isnan(fit.errors)
    matrix[withheld] = matrix[:, withheld] = np.nan
    names = list(fit.layout.shown)
    return pd.DataFrame(matrix[: len(names), : len(names)], index=names, columns=names)
