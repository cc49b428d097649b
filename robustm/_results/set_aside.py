"""The bad leverage points that a fit set aside, and their return to its outputs for each row."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._design import RowsUsed

Rows = TypeVar("Rows", pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class SetAside:
    """For a Dask frame the arrays are empty, and `rows` has only the labels."""

    rows: RowsUsed
    count: int  # with frequency weights, their sum
    X: Array
    fitted: Array
    resid: Array
    weights: Array  # precisions
    column: int  # whose slope they would move most
    with_them: float  # that slope

    def joined(self, own: Rows, theirs: Rows, rows: RowsUsed) -> Rows:
        """Put their values among those of the fitted `rows`, in the table's order."""
        order = np.r_[rows.positions, self.rows.positions].argsort()
        return pd.concat([own, theirs]).take(order)
