"""The steps that every entry point shares: design, problem, estimate, result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from robustm._dask import is_dask_frame
from robustm._dask.table import PartitionedTable
from robustm._design import Design, RowsUsed, array_design, build_design
from robustm._design.limits import check_work
from robustm._display.progress import progress_bar
from robustm._fitting.prepared import (
    InMemory,
    OnDask,
    Prepared,
    WithoutBadPoints,
    arrays_of,
    suited,
)
from robustm._fitting.request import Request
from robustm._results.call import Call
from robustm._results.dependence.choice import choose_covariance
from robustm._results.estimator import Estimator
from robustm._results.results import RLMResults
from robustm._results.set_aside import SetAside
from robustm._runtime import counting_fits, warn
from robustm.exceptions import ConvergenceWarning, RobustmWarning


def fit_one(request: Request, estimator: Estimator) -> RLMResults:
    return run(prepare(request, [estimator]), estimator, request, request.call)


def prepare(request: Request, estimators: Sequence[Estimator]) -> Prepared:
    given, options = request.given, request.row_options
    on_dask = is_dask_frame(given.get("data"))
    for estimator in estimators:
        estimator.check(*request.options, *["Dask"] * on_dask)
    if "X" in given:
        return in_memory(array_design(given["X"], given["y"], **options), request, estimators)
    formula, data, options["context"] = given["formula"], given["data"], request.context
    if on_dask:
        searched = request.cov_type == "auto" and options["groups"] is None
        table = PartitionedTable(formula, data, options, searched)
        whole = OnDask(table, options["groups"])
        if not (found := _sets_aside(request, estimators) and table.bad_points()):
            return whole
        rest, labels = table.without(found.rule)
        none = np.empty(0)
        rows = RowsUsed(
            labels, np.arange(len(labels)), len(labels), 0, 0, 0, pd.DataFrame(index=labels)
        )
        aside = SetAside(rows, len(rows.index), none, none, none, none, found.column, np.nan)
        return WithoutBadPoints(OnDask(rest, options["groups"]), whole, aside)
    return in_memory(build_design(formula, data, **options), request, estimators)


def _sets_aside(request: Request, estimators: Sequence[Estimator]) -> bool:
    asked = request.given.get("leverage_points") == "auto"
    return asked and not all(x.keeps_every_row or "squared" in x.options for x in estimators)


def in_memory(design: Design, request: Request, estimators: Sequence[Estimator]) -> Prepared:
    check_work(len(design.X), design.X.shape[1], max(x.designs_held for x in estimators))
    whole = InMemory(design, request, estimators)
    for caution in design.cautions:
        if caution.urgent:
            warn(caution.sentence)
    if not _sets_aside(request, estimators):
        return whole
    estimator = suited(estimators[0], design)
    if (found := estimator.bad_points(arrays_of(design), design, request.maxiter)) is None:
        whole.screened = True
        return whole
    bad, column = found.rows, found.column
    rest, them = (design.among(rows) for rows in (~bad, bad))
    count = bad.sum() if them.frequencies is None else them.frequencies.sum()
    offset = np.zeros(len(them.y)) if them.offset is None else them.offset
    weights = np.ones(len(them.y)) if them.weights is None else them.weights
    # So far they are fitted by their offsets alone.
    aside = SetAside(
        them.rows, int(count), them.X, offset, them.y - offset, weights, column, np.nan
    )
    codes = [codes for _, codes in them.absorbed]
    return WithoutBadPoints(InMemory(rest, request, estimators), whole, aside, codes)


def run(
    data: Prepared, estimator: Estimator, request: Request, call: Call, label: str = ""
) -> RLMResults:
    title = f"With {label}" if label else "robustm"
    with progress_bar(request.progress, title, "fits") as advance, counting_fits(advance):
        fitted = data.fit(estimator, call)
    fitted = choose_covariance(fitted, request.cov_type)
    urgent = (check.urgent(fitted.informative) for check in fitted.estimator.checks)
    if sentence := next(filter(None, urgent), ""):
        category = RobustmWarning if fitted.estimate.converged else ConvergenceWarning
        warn(f"{title}: " * bool(label) + sentence, category)
    return RLMResults(fitted)
