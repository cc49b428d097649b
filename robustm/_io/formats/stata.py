"""Stata's .dta files, with their value labels."""

import io
import warnings

import numpy as np
import pandas as pd

from robustm._io.formats import labelled
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage


def read_stata(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read a Stata file; a variable whose values all have labels becomes a factor."""
    options.refuse_all_but((), "a Stata file")
    with (
        blaming_damage("Stata file"),
        pd.read_stata(io.BytesIO(source.data), iterator=True) as file,
    ):
        frame = file.read(convert_categoricals=False)
        descriptions = file.variable_labels()
        factors = _labelled_variables(source, list(frame.columns), reading)
    for name in frame.columns:
        frame[name] = factors[name] if name in factors else _widen(frame[name])
    return labelled.keep_variable_labels(frame, descriptions)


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
        labelled.remark_on_repeated_labels(names[0], reading)
        return {}
    factors = {name: frame[name] for name in names if frame[name].dtype == "category"}
    return {name: values for name, values in factors.items() if _is_factor(values, reading)}


def _is_factor(values: pd.Series, reading: Reading) -> bool:
    labels = [label for label in values.cat.categories if isinstance(label, str)]
    if 0 < len(labels) < len(values.cat.categories):
        labelled.remark_on_partial_labels(values.name, labels[0], reading)
    return 0 < len(labels) == len(values.cat.categories)


def _widen(values: pd.Series) -> pd.Series:
    """Undo Stata's economies: narrow numbers, and the empty string for missing text."""
    if values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
    return values.mask(values == "") if values.dtype.kind == "O" else values
