"""Fill the design matrix in place, by the same plan for the fit and for predictions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustm._design.messages import first, quote, row_name
from robustm.exceptions import DataError

# A variable's number, and for a factor the indicators or the matrix of its `Coding`.
Source = tuple[int, np.ndarray | None, np.ndarray | None]
Product = tuple[tuple[int, int], ...]


class Plan(NamedTuple):
    """Each column is a product of (source, column of that source) pairs; none gives ones."""

    sources: Sequence[Source]
    products: Sequence[Product]
    names: Sequence[str]


def fill(
    plan: Plan, values: Mapping[int, np.ndarray], positions: np.ndarray, index: pd.Index
) -> np.ndarray:
    """Return the matrix of the rows at `positions`.

    `values` holds each variable's finite numbers or level codes, either for those rows or for
    all of `index`. Selecting rows one column at a time avoids a second copy of the data.
    """
    X = np.empty((len(positions), len(plan.products)), order="F")
    for place, product in enumerate(plan.products):
        out = X[:, place]
        parts = (_column(plan.sources[number], j, values, positions) for number, j in product)
        out[:] = next(parts, 1.0)
        if len(product) > 1:
            with np.errstate(over="ignore", invalid="ignore"):
                for part in parts:
                    out *= part
            if not np.isfinite(out).all():
                row = row_name(index, int(positions[first(~np.isfinite(out))]))
                raise DataError(
                    f"{quote(plan.names[place])} is infinite in {row}: the product overflows. "
                    "Rescale its variables."
                )
    return X


def _column(
    source: Source, j: int, values: Mapping[int, np.ndarray], positions: np.ndarray
) -> np.ndarray:
    own = values[source[0]]
    return source_column(source, j, own, None if len(own) == len(positions) else positions)


def source_column(
    source: Source, j: int, values: np.ndarray, positions: np.ndarray | None = None
) -> np.ndarray:
    """Return column j of a source, given its variable's numbers or codes."""
    _, indicators, matrix = source
    column = values if values.ndim == 1 else values[:, j]
    if positions is not None:
        column = column[positions]
    if indicators is not None:
        return column == int(indicators[j])
    return column if matrix is None else matrix[:, j][column]
