"""What a fit says of each row: pandas objects, or lazy Dask ones if that is what it was given."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import Residuals, pooled_variance
from robustm._dask.outputs import Columns, per_row
from robustm._dask.partitions import PartitionedResiduals
from robustm._inference.influence import Influence, Normals, cooks_distance, influence
from robustm._results import absorbed
from robustm._results.fitted import Fitted
from robustm.exceptions import DataError

ALL_COLUMNS = (".fitted", ".resid", ".weight", ".leverage", ".loo_resid", ".influence", ".outlier")


def column(fit: Fitted, name: str) -> Any:
    """Return ".fitted", ".resid" or ".weight" as a Series."""
    if fit.partitioned is not None:
        return per_row(_partitioned(fit), _basics)[name].rename(None)
    own = fit.by_row(_basics(fit.estimate.held, fit.fitted_values(), fit.root_weights)[name])
    if aside := fit.aside:
        return aside.joined(own, pd.Series(of_those_aside(fit)[name], aside.rows.index), fit.rows)
    return own


def of_those_aside(fit: Fitted) -> dict[str, Any]:
    """The fit has not seen them. Their leverage is that which each would have if it were added."""
    aside, basis = fit.aside, fit.estimate.basis
    assert aside is not None
    X, nothing = aside.X, np.zeros(len(aside.X))
    if fit.absorbed:
        X = absorbed.split(
            fit, X, absorbed.levels_of(fit, aside.rows.with_lags(), nothing == 0)[0]
        )[0]
    size = linalg.row_squares(basis.coordinates(X)) * aside.weights
    values = (
        aside.fitted,
        aside.resid,
        nothing,
        size / (1 + size),
        aside.resid,
        nothing,
        nothing == 0,
    )
    return dict(zip(ALL_COLUMNS, values, strict=True))


def augment(fit: Fitted) -> Any:
    estimate = fit.estimate
    data = fit.rows.frame() if fit.partitioned is None else _partitioned(fit).table.frame
    if taken := [name for name in fit.estimator.columns if name in data.columns]:
        raise DataError(f"The data already has a column {taken[0]!r}; rename it, and fit again.")
    columns: Columns = _plain
    if ".influence" in fit.estimator.columns:
        known = fit.influence if fit.partitioned is None else None
        columns = partial(
            _all, Normals.of(estimate), known, pooled_variance(estimate), fit.outlying_size
        )
    if fit.partitioned is not None:
        return per_row(_partitioned(fit), columns, with_data=True)
    own = data.assign(**columns(estimate.held, fit.fitted_values(), fit.root_weights))
    if aside := fit.aside:
        return aside.joined(own, aside.rows.frame().assign(**of_those_aside(fit)), fit.rows)
    return own


def _partitioned(fit: Fitted) -> PartitionedResiduals:
    source = fit.estimate.residuals
    if not isinstance(source, PartitionedResiduals):
        source.total(Residuals.moments)  # raises, with the reason
    assert isinstance(source, PartitionedResiduals)
    return source


def _basics(block: Residuals, fitted: Array, roots: Array | float) -> dict[str, np.ndarray]:
    return {".fitted": fitted, ".resid": block.resid / roots, ".weight": block.weights}


def _plain(block: Residuals, fitted: Array, roots: Array | float) -> dict[str, np.ndarray]:
    return {".fitted": fitted, ".resid": block.resid / roots, ".leverage": block.full_hat}


def _all(
    normals: Normals,
    known: Influence | None,
    variance: float,
    outlying: float,
    block: Residuals,
    fitted: Array,
    roots: Array | float,
) -> dict[str, np.ndarray]:
    rows = known or influence(block, normals)
    return _basics(block, fitted, roots) | {
        ".leverage": block.full_hat,
        ".loo_resid": rows.loo_resid / roots,
        ".influence": cooks_distance(block, normals, variance),
        ".outlier": np.abs(rows.studentised) > outlying,
    }
