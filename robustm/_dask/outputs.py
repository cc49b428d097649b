"""Per-row outputs as lazy Dask objects."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._core.linearisation import Residuals
from robustm._dask import meta_of
from robustm._dask.partitions import BlockResiduals, PartitionedResiduals, Reader

# From a block's residuals, its fitted values and its root weights, to named columns.
Columns = Callable[[Residuals, Array, Array | float], dict[str, np.ndarray]]
_IF_SET_ASIDE = {".weight": 0.0, ".influence": 0.0, ".outlier": True, ".loo_resid": None}


def per_row(source: PartitionedResiduals, columns: Columns, with_data: bool = False) -> Any:
    """Return a lazy frame of these columns on the rows used, perhaps beside the data's own."""
    frame, reader = source.table.frame, source.table.reader
    frame = frame if with_data else frame[list(reader.coder.columns)]
    work = partial(_per_row, reader, source.under, columns, with_data)
    return frame.map_partitions(work, meta=work(meta_of(frame)))


def _per_row(
    reader: Reader,
    under: BlockResiduals,
    columns: Columns,
    with_data: bool,
    partition: pd.DataFrame,
) -> pd.DataFrame:
    part = reader.coder.keeping_all()(partition)
    rows, roots = reader.rows(part), 1.0 if part.weights is None else np.sqrt(part.weights)
    offset = 0.0 if part.offset is None else part.offset
    fitted = (rows.fitted(under.theta) + under.shift) / roots + offset
    used = (partition if with_data else partition[[]]).take(part.positions)
    found, aside = columns(under(rows), fitted, roots), reader.coder.sets_aside(part)
    for name, value in _IF_SET_ASIDE.items() if aside.any() else ():
        if name in found:
            found[name] = np.where(aside, found[".resid"] if value is None else value, found[name])
    return used.assign(**found)


def predict_lazily(predict: Callable[[pd.DataFrame], Any], frame: Any, as_frame: bool) -> Any:
    empty = pd.Series(index=meta_of(frame).index, dtype=float)
    meta = pd.DataFrame({"fit": empty, "lower": empty, "upper": empty}) if as_frame else empty
    return frame.map_partitions(predict, meta=meta)
