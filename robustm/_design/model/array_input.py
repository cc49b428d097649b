"""Read a matrix of predictors that was given without a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import blas

from robustm._design.data.checks import check_finite, read_column, require_numbers
from robustm._design.data.frames import as_frame, as_series, is_table
from robustm._design.data.vectors import NUMBER, Vector
from robustm._design.limits import check_size
from robustm._design.messages import quote
from robustm.exceptions import DataError


def as_matrix(X: Any, argument: str) -> np.ndarray | pd.DataFrame:
    """Return a frame if X has names or an index, and otherwise an array of one or two axes."""
    if isinstance(X, pd.Series):
        return X.to_frame("x1" if X.name is None else X.name)
    if is_table(X):
        return as_frame(X, argument)
    if hasattr(X, "toarray"):
        check_size(X.shape[0], X.shape[-1], "A sparse matrix has to be made dense.")
        return X.toarray()
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), np.nan, X.data)
    if hasattr(X, "to_pandas") or isinstance(X, pd.Index | pd.api.extensions.ExtensionArray):
        return as_series(X, argument).to_numpy()
    try:
        array = np.asarray(X)
    except ValueError:
        raise DataError(f"The rows of {argument} differ in length.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{argument} must be a matrix or one column; its shape is {array.shape}.")
    return array


def to_floats(X: np.ndarray | pd.DataFrame, names: Sequence[str], index: pd.Index) -> np.ndarray:
    """Return float64, without a copy if X already is."""
    dtypes = set(X.dtypes) if isinstance(X, pd.DataFrame) else {X.dtype}
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        if isinstance(X, pd.DataFrame):
            return X.to_numpy(dtype=np.float64)
        return X.astype(np.float64, copy=False)
    floats = np.empty(X.shape, order="F")
    for place, (_, column) in enumerate(pd.DataFrame(X).items()):
        name = names[place]
        role = f"Without a formula, which can code text and factors, the column {quote(name)}"
        floats[:, place] = require_numbers(read_column(column, name, index), name, index, role)
    return floats


def suspect_rows(X: np.ndarray) -> np.ndarray:
    """Return positions that include every row with NaN or infinity, using no n x p mask."""
    if X.flags.forc and 0 < X.size < 2**31 and np.isfinite(blas.ddot(*[X.ravel("K")] * 2)):
        return np.empty(0, np.intp)
    with np.errstate(all="ignore"):  # a product would set NumPy's threads spinning against SciPy's
        return np.flatnonzero(~np.isfinite(np.einsum("ij->i", X)))


def missing_masks(
    X: np.ndarray, suspects: np.ndarray, names: Sequence[str]
) -> list[tuple[str, np.ndarray]]:
    """Return the name and the mask of each column that has missing values."""
    places = np.flatnonzero(np.isnan(X[suspects]).any(axis=0)).tolist()
    return [(names[place], np.isnan(X[:, place])) for place in places]


def check_no_infinity(
    X: np.ndarray, suspects: np.ndarray, names: Sequence[str], index: pd.Index, used: np.ndarray
) -> None:
    found = np.argwhere(np.isinf(X[suspects[used[suspects]]]))
    if len(found):
        place = found[0, 1]
        check_finite(Vector(NUMBER, X[:, place]), names[place], index, used)
