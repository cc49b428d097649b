"""What the files of statistics programs share: labels, times as counts, and several tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from robustm._io.options import Reading
from robustm.exceptions import ReadError

SECONDS_IN_DAY = 86_400


def with_value_labels(
    values: pd.Series, labels: Mapping[Any, str], name: str, reading: Reading
) -> pd.Series:
    """Make a factor, in the order of its codes, if each value has a label of its own."""
    codes = sorted(values.dropna().unique()) if labels else []
    found = [labels[code] for code in codes if code in labels]
    if not found:
        return values
    if values.dtype.kind in "OU" and not len(set(found)) == len(found) == len(codes):
        return values  # codes of text are levels already
    if len(found) < len(codes):
        reading.remarks.append(
            f"{name!r} keeps its numbers, since only some have a label ({found[0]!r}). If those "
            "stand for missing values, recode them."
        )
    elif len(set(found)) < len(found):
        reading.remarks.append(f"{name!r} keeps its numbers: its value labels repeat.")
    else:
        # Labels imply no order, and an ordered factor would get other contrasts.
        return pd.Series(pd.Categorical(values, codes).rename_categories(found))
    return values


def keep_variable_labels(frame: pd.DataFrame, labels: Mapping[str, str | None]) -> pd.DataFrame:
    if given := {name: label for name, label in labels.items() if label}:
        frame.attrs["variable_labels"] = given
    return frame


def durations(seconds: pd.Series) -> pd.Series:
    """Count in microseconds, since nanoseconds do not reach from SPSS's year 1582 to today."""
    micro = (seconds.astype(float) * 1e6).round()
    micro = micro.where(micro.abs() < 2**62)  # R allows infinite dates
    return pd.Series(micro.to_numpy().astype("timedelta64[us]"))


def moments(seconds: pd.Series, epoch: str) -> pd.Series:
    return durations(seconds) + pd.Timestamp(epoch).as_unit("us")


def choose_table(names: Sequence[str], wanted: str | int | None, what: str = "table") -> int:
    """Return the position of the table that the option sheet names, or of the only one."""
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, int) and wanted < len(names):
        return wanted
    if wanted is None and len(names) == 1:
        return 0
    problem = (
        f"it holds {len(names)} tables" if wanted is None else f"there is no {what} {wanted!r}"
    )
    raise ReadError(f"{problem}. Set the option sheet to one of {list(names)}.")
