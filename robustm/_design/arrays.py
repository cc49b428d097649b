"""The design of a fit on arrays, as R's lm.fit takes them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column, require_numbers
from robustm._design.data.frames import Table, along, shared_index
from robustm._design.expressions.evaluate import Evaluator
from robustm._design.limits import check_size
from robustm._design.messages import quote
from robustm._design.model import array_input
from robustm._design.model.cells import binary_cells
from robustm._design.model.encoders import ArrayEncoder
from robustm._design.model.records import Design, Layout, Term
from robustm._design.model.row_options import RowOptions
from robustm._design.model.selection import Response, select_rows
from robustm.exceptions import DataError


def array_design(X: Any, y: Any, **options: Any) -> Design:
    """Check X and y and choose their rows. No intercept is added.

    Parameters
    ----------
    X : (n, p) or (n,) array, or a frame, whose names and index are kept.
        It is not copied if it is float64 and no row is dropped.
    y : (n,) array
    **options : the fields of `RowOptions`. A name refers to a column of X.
    """
    row_options = RowOptions(**options)
    matrix = array_input.as_matrix(X, "X")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    names = _names(matrix)
    check_size(0, len(names), "Use fewer columns.")
    index = shared_index(matrix if isinstance(X, pd.Series | pd.DataFrame) else None, y)
    index = row_options.index() if index is None else index
    if index is None or len(index) != len(matrix):
        index = pd.RangeIndex(len(matrix))
    floats = array_input.to_floats(matrix, names, index)
    response = _read_response(y, index)

    suspects = array_input.suspect_rows(floats)
    gaps = array_input.missing_masks(floats, suspects, names)
    table = Table(pd.DataFrame(floats, index, pd.Index(names, dtype=object), copy=False), "X")
    chosen = select_rows(table, response, gaps, row_options, Evaluator(table, None).condition)
    array_input.check_no_infinity(floats, suspects, names, index, chosen.used)
    floats = floats if len(chosen.positions) == len(floats) else floats[chosen.positions]
    return Design.on_rows(
        chosen,
        pd.DataFrame(index=index),
        X=floats,
        offset=None,
        layout=_layout(floats, names, response.name),
        encoder=ArrayEncoder(tuple(names), named=_has_names(X, matrix)),
    )


def _read_response(y: Any, index: pd.Index) -> Response:
    series = along(y, index, "y")
    name = "y" if series.name is None else str(series.name)
    vector = read_column(series, name, index)
    require_numbers(vector, name, index, "The response")
    return Response(name, vector)


def _has_names(X: Any, matrix: np.ndarray | pd.DataFrame) -> bool:
    return isinstance(matrix, pd.DataFrame) and not (isinstance(X, pd.Series) and X.name is None)


def _names(matrix: np.ndarray | pd.DataFrame) -> list[str]:
    if not matrix.shape[1]:
        raise DataError("X has no columns. For a location alone, pass a column of ones.")
    if isinstance(matrix, np.ndarray):
        return [f"x{column + 1}" for column in range(matrix.shape[1])]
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
