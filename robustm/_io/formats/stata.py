"""Stata's .dta files, with their value labels."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.formats import labelled
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._io.text.encoding import decoded

_IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")
# The formats of times that stay numbers, as in haven. As dates, a slope would be per day.
_PERIOD = re.compile(r"%-?t([yhqmwC])")
_COUNTED = {
    "h": "half-years",
    "q": "quarters",
    "m": "months",
    "w": "weeks",
    "C": "milliseconds, with leap seconds,",
}


def read_stata(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read a Stata file; a variable whose values all have labels becomes a factor."""
    encoding, is_legacy = options.encoding, not _IN_UTF8.match(source.data[:40])
    if not is_legacy and encoding not in (None, "utf-8"):
        options.refuse_all_but((), "a file of Stata 14 or later, which is in UTF-8")
    with (
        blaming_damage("Stata file"),
        pd.read_stata(io.BytesIO(source.data), iterator=True) as file,
    ):
        descriptions = file.variable_labels()  # reads the header
        # pandas converts all times and all labels or none, and has no public way to see them.
        periods = [found[1] if (found := _PERIOD.match(x)) else "" for x in file._fmtlist]
        file._fmtlist = ["%9.0g" if p else x for p, x in zip(periods, file._fmtlist, strict=True)]
        frame, tables = file.read(convert_categoricals=False), file.value_labels()
        labels = [tables.get(name, {}) for name in file._lbllist]
    # Before format 118, pandas takes all text for Latin-1.
    groups = [x.unique() for _, x in frame.items() if _is_text(x)] + [x.values() for x in labels]
    texts = (
        x for group in (*groups, descriptions.values(), frame) for x in group if not x.isascii()
    )
    stored = [x.encode("latin-1") for x in texts] if is_legacy else []
    meant = {k.decode("latin-1"): x for k, x in decoded(stored, encoding, reading).items()}

    def mend(text: Any) -> Any:
        return meant.get(text, text)

    columns = {}
    for (name, values), period, own in zip(frame.items(), periods, labels, strict=True):
        if period in _COUNTED:
            reading.remarks.append(
                f"{mend(name)!r} keeps its numbers, which count {_COUNTED[period]} from 0 at the "
                "start of 1960, as in Stata."
            )
        values = _widen(values.map(mend) if meant and _is_text(values) else values)
        own = {code: mend(label) for code, label in own.items()}
        columns[mend(name)] = labelled.with_value_labels(values, own, mend(name), reading)
    descriptions = {mend(name): mend(label) for name, label in descriptions.items()}
    return labelled.keep_variable_labels(pd.DataFrame(columns, frame.index), descriptions)


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind == "O"


def _widen(values: pd.Series) -> pd.Series:
    """Undo Stata's economies: narrow numbers, and the empty string for missing text."""
    if values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
    return values.mask(values == "") if _is_text(values) else values
