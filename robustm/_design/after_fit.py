"""Groups and weights that are given to a finished fit, for `with_cov` and `predict`."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column
from robustm._design.data.frames import Table, as_frame, as_series, check_same_index, is_table
from robustm._design.data.vectors import as_factor
from robustm._design.messages import first, quote
from robustm._design.model.selection import (
    RowsUsed,
    check_weights,
    codes_of,
    is_label,
    read_weights,
)
from robustm.exceptions import DataError


def group_codes(groups: Any, rows: RowsUsed) -> np.ndarray:
    """Return the codes 0 to G - 1 of the rows that a finished fit used.

    `groups` names a column of the fitted data, or has a value for each row of that data or
    for each row used.
    """
    if is_label(groups):
        series = Table(rows._source, "the data kept with the fit").column(str(groups))
    else:
        series = as_series(groups, "groups")
    if len(series) not in (rows.n_input, len(rows.index)):
        raise DataError(
            f"groups has {len(series):,} values, but the data has {rows.n_input:,} rows, "
            f"of which the fit used {len(rows.index):,}."
        )
    if len(series) != len(rows.index):
        series = series.take(rows.positions)
    if isinstance(groups, pd.Series | pd.DataFrame):
        check_same_index(series.index, rows.index, "groups")
    factor = as_factor(read_column(series, "groups", rows.index))
    if factor.absent().any():
        raise DataError(
            f"The group is missing in row {quote(rows.index[first(factor.absent())])}, which the "
            "fit used. Fill it in, or fit again with groups=, which leaves such rows out."
        )
    return codes_of(factor)


def new_weights(weights: Any, newdata: Any, index: pd.Index | None = None) -> np.ndarray:
    """Return a positive weight for each row of `newdata`, from a column name, number or array.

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
    values = read_weights(weights, Table(frame, "the new data"))
    check_weights(values, ~(values > 0) | np.isinf(values), True, frame.index, "positive")
    return values.copy()
