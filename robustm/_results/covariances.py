"""The same fit under another covariance."""

from dataclasses import replace
from typing import Any

from robustm._arguments import check_cov_type
from robustm._combinations import check_combination
from robustm._core.uncertainty.covariance import KINDS, chosen_covariance
from robustm._design import group_codes, times
from robustm._results import absorbed
from robustm._results.fitted import Fitted
from robustm._results.panel import unit_to_cluster_by
from robustm._results.series import times_for


def with_covariance(fit: Fitted, asked: Any, groups: Any, time: Any) -> Fitted:
    fit.check_unpenalised()
    inherits = isinstance(asked, str) and groups is None and time is None
    keeping_groups = ("cluster",) if fit.cov.automatic else ("auto", "cluster")
    kept: dict[str, Any] = {
        "groups": fit.groups if inherits and asked in keeping_groups else None,
        "time": fit.time if inherits and asked in ("auto", "HAC") else None,
    }
    if inherits and fit.panel and fit.panel.unit:
        groups = fit.panel.unit if asked == "cluster" and kept["groups"] is None else None
        time = fit.panel.time if asked == "HAC" and kept["time"] is None else None
    given = {"groups": groups, "time": time}
    in_use = [name for name in kept if kept[name] is not None or given[name] is not None]
    if fit.held_rows.counts is not None:
        in_use.append("sampling_weights" if fit.held_rows.sampled else "freq_weights")
    kind = check_cov_type(asked, in_use, KINDS)
    if kind == "HAC" and fit.survey is not None:
        check_combination("Dask", 'cov_type="HAC"')
    codes = kept["groups"]
    if groups is not None:
        codes = group_codes(groups, fit.rows) if fit.survey is None else groups
    moments = kept["time"] if time is None else times(time, fit.rows)
    moments = times_for(kind, moments, fit.rows, absorbed.factors(fit))
    call = fit.call.changed(cov_type=kind, **{x: given[x] for x in given if kept[x] is None})
    if kept["groups"] is not None and fit.clustered_by:
        call = call.changed(groups=fit.clustered_by)
    if unit := unit_to_cluster_by(fit.panel) if kind == "auto" else "":
        kind, codes = "cluster", group_codes(unit, fit.rows)
    drawn = fit.drawn._replace(groups=codes, time=moments)
    cov, codes = chosen_covariance(fit.estimate, kind, drawn)
    cov = replace(cov, noise=cov.noise or fit.cov.noise, automatic=cov.automatic or bool(unit))
    return replace(fit, call=call, cov=cov, groups=codes, time=moments)
