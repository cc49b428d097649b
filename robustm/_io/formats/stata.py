"""Stata's .dta files, with their value labels."""

import io
import warnings

import numpy as np
import pandas as pd

from robustm._io.options import Options, Reading
from robustm._io.source import Source
from robustm.exceptions import ReadError


def read_stata(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read a Stata file; a variable whose values all have labels becomes a factor."""
    options.refuse_all_but((), "a Stata file")
    try:
        frame = pd.read_stata(io.BytesIO(source.data), convert_categoricals=False)
        labelled = _labelled_variables(source, list(frame.columns), reading)
    except Exception as error:  # pandas trusts the header, so damage shows as any error
        raise ReadError(f"this is not a readable Stata file ({error}).") from error
    for name in frame.columns:
        frame[name] = labelled[name] if name in labelled else _widen(frame[name])
    return frame


def _labelled_variables(source: Source, names: list[str], reading: Reading) -> dict[str, pd.Series]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # the first reading gave it
            # Stata's labels imply no order, and an ordered factor would get other contrasts.
            frame = pd.read_stata(io.BytesIO(source.data), columns=names, order_categoricals=False)
    except ValueError:  # some variable has one label for two values; halve until it is alone
        if len(names) > 1:
            halves = names[: len(names) // 2], names[len(names) // 2 :]
            first, second = (_labelled_variables(source, half, reading) for half in halves)
            return first | second
        reading.remarks.append(f"{names[0]!r} keeps its numbers: its value labels repeat.")
        return {}
    factors = {name: frame[name] for name in names if frame[name].dtype == "category"}
    return {name: values for name, values in factors.items() if _is_factor(values, reading)}


def _is_factor(values: pd.Series, reading: Reading) -> bool:
    labels = [label for label in values.cat.categories if isinstance(label, str)]
    if 0 < len(labels) < len(values.cat.categories):
        reading.remarks.append(
            f"{values.name!r} keeps its numbers, since only some have a label ({labels[0]!r}). If "
            "those stand for missing values, recode them."
        )
    return 0 < len(labels) == len(values.cat.categories)


def _widen(values: pd.Series) -> pd.Series:
    """Undo Stata's economies: narrow numbers, and the empty string for missing text."""
    if values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
    return values.mask(values == "") if values.dtype.kind == "O" else values
