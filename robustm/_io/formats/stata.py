"""Stata's .dta files, with their value labels."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.formats import labelled
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._io.text.encoding import check_encoding, decode_legacy, is_utf8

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
    encoding = None if options.encoding is None else check_encoding(options.encoding)
    is_legacy = not _IN_UTF8.match(source.data[:40])
    if not is_legacy and encoding not in (None, "utf-8"):
        options.refuse_all_but((), "a file of Stata 14 or later, which is in UTF-8")
    with blaming_damage("Stata file"), _open(source) as (file, periods):
        frame = file.read(convert_categoricals=False)
        descriptions = file.variable_labels()
        factors = _labelled_variables(source, list(frame.columns))
    decoded = _decoded(frame, descriptions, factors, encoding, reading) if is_legacy else {}

    def mend(text: Any) -> Any:
        return decoded.get(text, text)

    columns = {}
    for (stored, values), period in zip(frame.items(), periods, strict=True):
        name, factor = mend(stored), factors.get(stored, values)
        if factor is None:
            labelled.remark_on_repeated_labels(name, reading)
        elif stored in factors:
            factor = factor.cat.rename_categories(mend)
            words = [level for level in factor.cat.categories if isinstance(level, str)]
            if 0 < len(words) == len(factor.cat.categories):
                columns[name] = factor
                continue
            if words:
                labelled.remark_on_partial_labels(name, words[0], reading)
        if period in _COUNTED:
            reading.remarks.append(
                f"{name!r} keeps its numbers, which count {_COUNTED[period]} from 0 at the start "
                "of 1960, as in Stata."
            )
        columns[name] = _widen(values.map(mend) if decoded and _is_text(values) else values)
    labels = {mend(name): mend(label) for name, label in descriptions.items()}
    return labelled.keep_variable_labels(pd.DataFrame(columns, frame.index), labels)


@contextmanager
def _open(source: Source) -> Iterator[tuple[Any, list[str]]]:
    """Yield a reader that leaves periods as numbers, and each variable's letter for its period."""
    with pd.read_stata(io.BytesIO(source.data), iterator=True) as file:
        file.variable_labels()  # reads the header
        # pandas converts all formats of times or none, and has no public way to see them.
        formats = file._fmtlist
        periods = [found[1] if (found := _PERIOD.match(shown)) else "" for shown in formats]
        file._fmtlist = ["%9.0g" if p else shown for p, shown in zip(periods, formats, strict=True)]
        yield file, periods


def _labelled_variables(source: Source, names: list[str]) -> dict[str, pd.Series | None]:
    """Return the variables that have labels, with None where one label is for two values."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # the first reading gave it
            with _open(source) as (file, _):
                # Stata's labels imply no order, and an ordered factor would get other contrasts.
                frame = file.read(columns=names, order_categoricals=False)
    except ValueError:  # some variable repeats a label; halve until it is alone
        if len(names) == 1:
            return {names[0]: None}
        first, second = names[: len(names) // 2], names[len(names) // 2 :]
        return _labelled_variables(source, first) | _labelled_variables(source, second)
    return {name: frame[name] for name in names if frame[name].dtype == "category"}


def _decoded(
    frame: pd.DataFrame,
    descriptions: dict[str, str],
    factors: dict[str, pd.Series | None],
    encoding: str | None,
    reading: Reading,
) -> dict[str, str]:
    """Map each text that pandas took for Latin-1, as it does before format 118, to its meaning."""
    groups = [
        *(values.unique() for _, values in frame.items() if _is_text(values)),
        *(factor.cat.categories for factor in factors.values() if factor is not None),
        descriptions.values(),
        frame.columns,
    ]
    texts = (x for group in groups for x in group if isinstance(x, str) and not x.isascii())
    stored = [text.encode("latin-1") for text in texts]
    if encoding is None and is_utf8(b"\n".join(stored)):  # as R writes these formats
        encoding = "utf-8"
    return {raw.decode("latin-1"): x for raw, x in decode_legacy(stored, encoding, reading).items()}


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind == "O"


def _widen(values: pd.Series) -> pd.Series:
    """Undo Stata's economies: narrow numbers, and the empty string for missing text."""
    if values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
    return values.mask(values == "") if _is_text(values) else values
