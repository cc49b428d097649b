"""What is built on top of rows, in one way for dense ones and in another for absorbed ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustm._core.algebra import Array, Basis, Probes
from robustm._core.rows.absorbed.hessian import AbsorbedHessian
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.absorbed.split import AbsorbedClusterDesign, Part
from robustm._core.rows.absorbed.variance_regressors import AbsorbedVarianceRegressors
from robustm._core.rows.dense.hessian import InlierHessian, SmoothHessian
from robustm._core.rows.dense.rows import DenseRows
from robustm._core.rows.dense.variance_regressors import DenseVarianceRegressors
from robustm._core.rows.interface import ClusterDesign, Quadratic, Rows
from robustm.exceptions import InputError
from robustm.losses import Loss, huber

Regressors = DenseVarianceRegressors | AbsorbedVarianceRegressors


def hessian(rows: Rows, loss: Loss, quadratic: Quadratic | None) -> Any:
    if isinstance(rows, AbsorbedRows) and quadratic is None:
        return AbsorbedHessian(rows, loss)
    assert isinstance(rows, DenseRows)
    return InlierHessian(rows, quadratic) if loss is huber else SmoothHessian(rows, loss, quadratic)


def cluster_design(
    rows: Rows, ways: list[Any], bread: Callable[..., Any], written: bool = False
) -> ClusterDesign:
    """`bread` gives the sandwich's `Normal`, from `own` as a function of the weights.

    `written` asks for columns, and never a `Crossing`.
    """
    if isinstance(rows, AbsorbedRows):
        return AbsorbedClusterDesign(rows, ways, bread, written)
    return ClusterDesign()


def variance_regressors(rows: Rows, basis: Basis, probes: Probes, theta: Array) -> Regressors:
    if isinstance(rows, AbsorbedRows):
        return AbsorbedVarianceRegressors(rows, basis, probes, theta)
    return DenseVarianceRegressors(basis, probes, theta)


def written_out(rows: Rows) -> tuple[Rows, Array | None]:
    """Return the whole design as dense rows, and what takes a reported contrast to its theta."""
    if not isinstance(rows, AbsorbedRows):
        return rows, None
    whole = Part(rows, np.zeros(sum(rows.effects.sizes), dtype=bool))
    if not whole.exact:
        raise InputError(
            'cov_type="HAC" is not offered with so many absorbed levels. For units that are '
            "followed over time, pass groups=."
        )
    columns, reported = whole.columns(None), rows.reported_part.columns()
    return rows.dense.with_columns(columns), rows.effects.inner(reported, columns)
