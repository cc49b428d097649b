"""The times of a series that was given none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Indices
from robustm._design import AbsorbedFactor, RowsUsed, spare_columns
from robustm._design.messages import quote
from robustm.exceptions import InputError

_SEASONS = (4, 7, 12, 24)
_MOST_COLUMNS = 100


def row_times(rows: RowsUsed, absorbed: Sequence[tuple[AbsorbedFactor, Indices]]) -> Array:
    """Without times, a series goes by the rows' places in the table, so dropped ones leave gaps."""
    for factor, codes in absorbed:
        if not _is_calendar(factor, codes) and (period := _crossing(rows, codes)):
            raise InputError(
                f"The values of {quote(period)} start again in each level of {quote(factor.name)}, "
                'as in a panel, but cov_type="HAC" would take all rows for one series. Pass their '
                "times as time=; times that repeat get Driscoll-Kraay errors."
            )
    return rows.positions.astype(float)


def _is_calendar(factor: AbsorbedFactor, codes: Indices) -> bool:
    """The months of one series cross its years as a panel's units cross its periods."""
    size, labels = len(factor.cells), factor.labels
    if size in _SEASONS and np.mean(codes[size:] == codes[:-size]) > 0.5:
        return bool(np.mean(codes[1:] == codes[:-1]) < 0.5)
    years = pd.to_numeric(labels.get_level_values(0), errors="coerce")
    return bool(((years > 1500) & (years < 2200)).all() and (np.diff(codes) >= 0).all())


def _crossing(rows: RowsUsed, codes: Indices) -> str:
    """Name a column of which each level has most values, and each once. Distinct dates rule."""
    found = []
    for name in rows.names[:_MOST_COLUMNS]:
        column = rows.column(name)
        if column.dtype.kind == "M" and column.is_monotonic_increasing and column.is_unique:
            return ""
        if spare_columns.crosses(column, codes):
            found.append(name)
    return found[0] if found else ""
