"""A table of responses as numbers, with its rows paired with those of the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column, require_numbers
from robustm._design.data.frames import as_frame, is_table
from robustm._design.messages import listing, quote
from robustm._runtime import warn
from robustm.exceptions import DataError, InputError


class Responses(NamedTuple):
    names: pd.Index
    values: np.ndarray  # (rows, m), which may be the caller's own; NaN for a missing cell
    places: np.ndarray  # the row of `values` for each row of the data

    @property
    def unmatched(self) -> int:
        return len(self.values) - len(self.places)


def read_responses(given: Any, data: pd.DataFrame) -> Responses:
    """Pair the rows by index for a pandas frame, and by position for what has no index."""
    frame = _as_table(given)
    if not frame.shape[1]:
        raise DataError("responses has no columns.")
    labelled = isinstance(given, pd.DataFrame)
    _check_orientation(frame, data, labelled)
    places = _by_label(frame.index, data) if labelled else _by_position(frame, data)
    return Responses(frame.columns.to_flat_index(), _numbers(frame), places)


def _as_table(given: Any) -> pd.DataFrame:
    if is_table(given) or isinstance(given, str):
        return as_frame(given, "responses")
    if isinstance(given, np.ndarray) and given.ndim == 2:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        return pd.DataFrame(np.asarray(given), copy=False)
    raise InputError(
        "responses must be a table or a 2-D array, with a row for each row of the data and a "
        f"column for each response, not {type(given).__name__}. For columns of the data, pass "
        'data[names], or write "cbind(a, b) ~ x".'
    )


def _check_orientation(frame: pd.DataFrame, data: pd.DataFrame, labelled: bool) -> None:
    (rows, columns), index = frame.shape, data.index
    if labelled and index.dtype.kind not in "iuf":
        turned = index.isin(frame.columns).sum() > index.isin(frame.index).sum()
        turned |= columns == len(data) != rows and not index.isin(frame.index).any()
    else:  # numbers are also what a table without labels has, so they prove little
        named = labelled and not isinstance(frame.index, pd.RangeIndex)
        turned = columns == len(data) != rows and not (named and index.isin(frame.index).all())
    if not turned and labelled and not index.isin(frame.index).all():
        turned = _column_holding(frame.columns, data) is not None
    if turned:
        raise DataError(
            f"responses seems to be the wrong way round: it has {rows:,} rows and {columns:,} "
            f"columns, and its columns match the {len(data):,} rows of the data. It needs a row "
            "for each sample and a column for each response, so pass responses.T."
        )


def _column_holding(labels: pd.Index, data: pd.DataFrame) -> Any:
    """Return the name of a column of the data that identifies its rows by these labels."""
    if labels.dtype.kind in "iuf" or labels.nlevels > 1:
        return None
    texts = (x for x in data.items() if x[1].dtype.kind in "OU")
    return next((name for name, x in texts if x.isin(labels).all() and x.is_unique), None)


def _by_position(frame: pd.DataFrame, data: pd.DataFrame) -> np.ndarray:
    if len(frame) != len(data):
        raise DataError(f"responses has {len(frame):,} rows, but the data has {len(data):,}.")
    return np.arange(len(data))


def _by_label(labels: pd.Index, data: pd.DataFrame) -> np.ndarray:
    index = data.index
    if labels.equals(index):
        return np.arange(len(index))
    for what, each in (("responses", labels), ("the data", index)):
        if each.has_duplicates:
            raise DataError(
                f"The index of {what} repeats {quote(each[each.duplicated()][0])}, so the rows "
                "cannot be paired by it. Make it unique, or pass responses.to_numpy() to pair by "
                "position."
            )
    places = labels.to_flat_index().get_indexer(index.to_flat_index())
    if (places < 0).any():
        holder = _column_holding(labels, data)
        advice = (
            "Give both the same labels, leave those rows out of the data, or pass "
            "responses.to_numpy() to pair by position."
            if holder is None
            else f"The column {quote(holder)} has its labels, so pass data.set_index({holder!r})."
        )
        raise DataError(
            f"Rows are paired by index, but responses has no row for {(places < 0).sum():,} of the "
            f"data's {len(index):,}: {listing(index[places < 0].tolist(), 3)}. {advice}"
        )
    if len(labels) > len(index):
        if isinstance(labels, pd.RangeIndex):
            raise DataError(
                f"responses has {len(labels):,} rows and no labels, but the data has "
                f"{len(index):,}, so they cannot be paired safely. It needs a row for each sample. "
                "If the data was cut from a table of as many rows, pass responses.loc[data.index]."
            )
        warn(
            f"responses has {len(labels) - len(index):,} rows that the data lacks, which are left "
            f"out: {listing(labels[~labels.isin(index)].tolist(), 3)}."
        )
    return places


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    kinds = frame.dtypes.to_numpy()
    plain = {x for x in set(kinds) if isinstance(x, np.dtype) and x.kind in "fiub"}
    if len(plain) == len(set(kinds)):
        return frame.to_numpy(dtype=None if len(plain) == 1 else float)
    values = np.empty(frame.shape, order="F")
    for place, (label, column) in enumerate(frame.items()):
        if column.dtype in plain:
            values[:, place] = column.to_numpy()
        elif column.isna().all():
            values[:, place] = np.nan
        else:
            vector = read_column(column, str(label), frame.index)
            role = f"The response {quote(label)}"
            values[:, place] = require_numbers(vector, str(label), frame.index, role)
    return values
