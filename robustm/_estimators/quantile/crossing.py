"""Predictions and averages of several quantiles, which are fitted apart and so may cross."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Mask
from robustm._dask import is_dask_frame, meta_of
from robustm._results.results import RLMResults
from robustm._runtime import warn
from robustm.exceptions import InputError


def predict(fits: Mapping[float, RLMResults], newdata: Any) -> Any:
    if newdata is None and next(iter(fits.values()))._fit.partitioned is not None:
        raise InputError("For several quantiles of a Dask frame, pass the frame as newdata.")
    if is_dask_frame(newdata):
        return _lazily(fits, newdata)
    found = _side_by_side(fits, newdata)
    if (crossed := _crosses(found.to_numpy())).any():
        _warn(int(crossed.sum()), len(found), f", first row {found.index[crossed.argmax()]}")
    return _sorted(found)


def stacked(tables: Mapping[float, pd.DataFrame], rising: bool = False) -> pd.DataFrame:
    """Put ``tau`` first. The estimates of predictions should be `rising` with it."""
    each = list(tables.values())
    if "tau" in each[0]:
        raise InputError(
            "The data's column 'tau' would clash with the column that names the quantile. Rename "
            "it, or ask each of the fits by itself."
        )
    joined = pd.concat(each, ignore_index=True)
    joined.insert(0, "tau", np.repeat(list(tables), [len(x) for x in each]))
    notes = list(dict.fromkeys(note for x in each for note in x.attrs.get("notes", ())))
    if rising and (count := _crosses(np.column_stack([x["estimate"] for x in each])).sum()):
        notes.append(
            f"The fitted quantiles cross in {count:,} of these averages. They are left unsorted, "
            "so that each keeps its interval."
        )
        warn(notes[-1])
    if "notes" in each[0].attrs:
        joined.attrs["notes"] = notes
    return joined


def _crosses(values: Array) -> Mask:
    """Mark the rows whose values fall somewhere, by more than rounding error."""
    return np.count_nonzero(np.diff(values) < -1e-12 * np.abs(values[:, 1:]), axis=1) > 0


def _side_by_side(fits: Mapping[float, RLMResults], newdata: Any) -> pd.DataFrame:
    each = [fit.predict(newdata) for fit in fits.values()]
    return pd.DataFrame(np.column_stack(each), each[0].index, pd.Index(list(fits), name="tau"))


def _sorted(found: pd.DataFrame) -> pd.DataFrame:
    """Sorting never adds error (Chernozhukov, Fernandez-Val and Galichon, Econometrica 78)."""
    return pd.DataFrame(np.sort(found.to_numpy()), found.index, found.columns)


def _lazily(fits: Mapping[float, RLMResults], frame: Any) -> Any:
    """A warning on a worker would reach nobody, so the crossings are counted now."""
    meta = pd.DataFrame(
        np.empty((0, len(fits))), meta_of(frame).index, pd.Index(list(fits), name="tau")
    )
    found = frame.map_partitions(partial(_side_by_side, fits), meta=meta)
    crossed = found.map_partitions(_tally, meta={"crossed": int, "rows": int}).sum().compute()
    if crossed["crossed"]:
        _warn(int(crossed["crossed"]), int(crossed["rows"]))
    return found.map_partitions(_sorted, meta=meta)


def _tally(found: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"crossed": [_crosses(found.to_numpy()).sum()], "rows": [len(found)]})


def _warn(count: int, n: int, first: str = "") -> None:
    warn(
        f"The fitted quantiles cross in {count:,} of {n:,} rows{first}, so those predictions were "
        "sorted into rising order. Many crossings suggest a missing curve, or rows far from the "
        "data."
    )
