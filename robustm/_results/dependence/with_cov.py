"""The same fit under another covariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustm._arguments import check_cov_type, given
from robustm._combinations import check_combination
from robustm._design import group_codes, names_of, times
from robustm._inference.covariance import KINDS
from robustm._inference.dependence import Dependence
from robustm._results.dependence.choice import choose_covariance
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError


def with_covariance(fit: Fitted, asked: Any, groups: Any, time: Any) -> Fitted:
    fit.check_intervals()
    had, inherits = fit.dependence, isinstance(asked, str) and groups is None and time is None
    keeps = inherits and bool(had.kind) and asked in ("auto", had.kind)
    if inherits and not keeps and fit.panel and fit.panel.unit:
        groups = fit.panel.unit if asked == "cluster" else None
        time = fit.panel.time if asked == "HAC" else None
    in_use = given(groups=had.groups, time=had.time) if keeps else given(groups=groups, time=time)
    if had.strata is not None and groups is not None:
        raise InputError(
            "This fit's groups are the sampled units of its survey's design. For others, fit again."
        )
    if fit.held_rows.counts is not None:
        in_use.append("sampling_weights" if fit.held_rows.sampled else "freq_weights")
    check_cov_type(asked, in_use, KINDS)
    if fit.partitioned is not None and (asked == "HAC" or time is not None):
        check_combination("Dask", 'cov_type="HAC"')
    call, dependence = fit.call.changed(cov_type=asked), had
    if not keeps:
        call = call.changed(groups=groups, time=time, strata=None, fpc=None)
        groups, time = (_less_those_aside(fit, x) for x in (groups, time))
        dependence = Dependence(
            groups
            if groups is None or fit.partitioned is not None
            else group_codes(groups, fit.rows),
            None if time is None else times(time, fit.rows),
            names_of(groups, time),
        )
    elif asked != "auto":  # what was found is now pinned
        dependence = Dependence(had.groups, had.time, had.names, strata=had.strata)
        if had.why and had.kind == "cluster":
            call = call.changed(groups=had.names[0] if len(had.names) == 1 else list(had.names))
        elif had.why and had.names:
            call = call.changed(time=had.names[0] if len(had.names) == 1 else had.time)
    return choose_covariance(replace(fit, call=call, dependence=dependence), asked)


def _less_those_aside(fit: Fitted, given: Any) -> Any:
    """Values for the rows of `augment` include those of the rows that were set aside."""
    if fit.aside is None or fit.partitioned is not None or not hasattr(given, "shape"):
        return given
    positions = np.sort(np.r_[fit.rows.positions, fit.aside.rows.positions])
    return given[np.isin(positions, fit.rows.positions)] if len(given) == len(positions) else given
