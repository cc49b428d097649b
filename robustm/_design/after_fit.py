"""Groups, times and weights that are given to a finished fit, for `with_cov` and `predict`."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column
from robustm._design.data.frames import Table, as_frame, as_series, check_same_index, is_table
from robustm._design.data.vectors import Vector, as_factor
from robustm._design.expressions.evaluate import Evaluator
from robustm._design.messages import first, quote
from robustm._design.model.row_options import (
    check_weights,
    codes_of,
    groupings,
    is_label,
    read_weights,
    times_of,
)
from robustm._design.model.selection import RowsUsed
from robustm.exceptions import DataError


def group_codes(groups: Any, rows: RowsUsed) -> np.ndarray:
    """Return the codes 0 to G - 1 of the rows that a fit used, as two columns for two ways."""
    ways = groupings(groups, len(rows.index))
    return codes_of([as_factor(_on_rows_used(way, rows, "groups")) for way in ways])


def times(time: Any, rows: RowsUsed) -> np.ndarray:
    return times_of(_on_rows_used(time, rows, "time"), rows.index)


def _on_rows_used(given: Any, rows: RowsUsed, argument: str) -> Vector:
    """Read a column of the fitted data, or a value for each row of it or for each row used."""
    if is_label(given) and rows.n_unstored and str(given) not in rows._table:
        raise DataError(
            f"A stored fit keeps only the columns that its model uses, and {quote(given)} is not "
            f"among them. Pass its values as {argument}=."
        )
    if is_label(given):
        series = Table(rows._source, "the data kept with the fit").column(str(given))
    else:
        series = as_series(given, argument)
    if len(series) not in (rows.n_input, len(rows.index)):
        raise DataError(
            f"{argument} has {len(series):,} values, but the data has {rows.n_input:,} rows, "
            f"of which the fit used {len(rows.index):,}."
        )
    if len(series) != len(rows.index):
        series = series.take(rows.positions)
    if isinstance(given, pd.Series | pd.DataFrame):
        check_same_index(series.index, rows.index, argument)
    vector = read_column(series, argument, rows.index)
    if vector.absent().any():
        raise DataError(
            f"The {argument.removesuffix('s')} is missing in row "
            f"{quote(rows.index[first(vector.absent())])}, which the fit used. Fill it in, or fit "
            f"again with {argument}=, which leaves such rows out."
        )
    return vector


def new_weights(weights: Any, newdata: Any, index: pd.Index | None = None) -> np.ndarray:
    """Return a positive weight for each row of `newdata`, from text, a number or an array.

    `index` is that of the encoded rows. It settles whether an array of one axis was a column or
    a single row.
    """
    if is_table(newdata):
        frame = as_frame(newdata, "newdata")
    elif index is not None and len(index) != len(newdata):
        frame = pd.DataFrame(index=index)
    elif isinstance(newdata, pd.Series):
        frame = pd.DataFrame(index=newdata.index)
    else:
        labelled = isinstance(weights, pd.Series) and len(weights) == len(newdata)
        frame = pd.DataFrame(index=weights.index if labelled else range(len(newdata)))
    if isinstance(weights, int | float | np.number):
        weights = np.full(len(frame), weights)
    table = Table(frame, "the new data")
    values = read_weights(weights, table, Evaluator(table, None).condition, "weights")
    check_weights(values, True, frame.index, "weights", zero=False)
    return values.copy()
