"""A Dask frame as a source of rows. Dask itself is imported only once one is given."""

import sys
from typing import Any


def is_dask_frame(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame)


def meta_of(data: Any) -> Any:
    """Return the columns and dtypes of a Dask frame or series, as pandas data without rows."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)
