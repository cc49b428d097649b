"""The design of a fit on arrays, as R's lm.fit takes them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.checks import check_finite, read_column, require_numbers
from robustm._design.data.frames import Table, along, shared_index
from robustm._design.expressions.evaluate import Evaluator
from robustm._design.limits import check_size
from robustm._design.messages import quote
from robustm._design.model import array_input
from robustm._design.model.cells import binary_cells
from robustm._design.model.encoders import ArrayEncoder
from robustm._design.model.records import Design, Layout, Term
from robustm._design.model.selection import select_rows
from robustm.exceptions import DataError


def array_design(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    groups: Any = None,
) -> Design:
    """Check X and y and choose their rows. No intercept is added.

    Parameters
    ----------
    X : (n, p) or (n,) array, or a frame, whose names and index are kept.
        It is not copied if it is float64 and no row is dropped.
    y : (n,) array
    weights, subset, missing, groups
        As in `build_design`; a name refers to a column of X.
    """
    matrix = array_input.as_matrix(X, "X")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    names = _names(matrix)
    check_size(0, len(names), "Use fewer columns.")
    index = shared_index(matrix if isinstance(X, pd.Series | pd.DataFrame) else None, y)
    index = shared_index(weights, subset, groups) if index is None else index
    if index is None or len(index) != len(matrix):
        index = pd.RangeIndex(len(matrix))
    floats = array_input.to_floats(matrix, names, index)
    series = along(y, index, "y")
    response_name = "y" if series.name is None else str(series.name)
    response = read_column(series, response_name, index)
    values = require_numbers(response, response_name, index, "The response")

    suspects = array_input.suspect_rows(floats)
    table = Table(pd.DataFrame(floats, index=index, columns=names, copy=False), "X")
    chosen = select_rows(
        table,
        [(response_name, response.missing()), *array_input.missing_masks(floats, suspects, names)],
        weights=weights,
        subset=subset,
        missing=missing,
        groups=groups,
        evaluate=Evaluator(table, None).condition,
        source=pd.DataFrame(index=index),
    )
    check_finite(response, response_name, index, chosen.used)
    array_input.check_no_infinity(floats, suspects, names, index, chosen.used)
    positions = chosen.rows.positions
    floats = floats if len(positions) == len(floats) else floats[positions]
    return Design(
        X=floats,
        y=values[positions],
        offset=None,
        weights=chosen.weights,
        groups=chosen.groups,
        rows=chosen.rows,
        layout=_layout(floats, names, response_name),
        encoder=ArrayEncoder(tuple(names), named=_has_names(X, matrix)),
    )


def _has_names(X: Any, matrix: np.ndarray | pd.DataFrame) -> bool:
    return isinstance(matrix, pd.DataFrame) and not (isinstance(X, pd.Series) and X.name is None)


def _names(matrix: np.ndarray | pd.DataFrame) -> list[str]:
    if not matrix.shape[1]:
        raise DataError("X has no columns. For a location alone, pass a column of ones.")
    if isinstance(matrix, np.ndarray):
        return array_input.default_names(matrix.shape[1])
    names = Table(matrix).names
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(f"More than one column of X is named {quote(name)}. Rename them.")
    return names


def _layout(X: np.ndarray, names: list[str], response: str) -> Layout:
    candidates = np.flatnonzero((X[:16] == X[0]).all(axis=0) & (X[0] != 0))
    intercept = next((int(j) for j in candidates if (X[:, j] == X[0, j]).all()), None)
    terms = [Term(name, (j,), frozenset([name])) for j, name in enumerate(names) if j != intercept]
    return Layout(response, tuple(names), intercept, tuple(terms), tuple(binary_cells(X, terms)))
