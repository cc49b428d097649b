"""Rows that sum up those above them, which a robust fit would take for one more outlier."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.cells.column_types import Column
from robustm._io.cells.numerals import respell

_STATISTICS: dict[str, Any] = {
    r"(?:.* )?(?:sub-?)?total[se]?(?: .*)?|sum|summe|gesamt|somme|suma": np.nansum,
    r"mean|average|avg|mittelwert|moyenne|promedio": np.nanmean,
    r"median": np.nanmedian,
    r"sd|st\.? ?dev|std": partial(np.nanstd, ddof=1),
}
_LABEL = rf"(?i)(?:{'|'.join(_STATISTICS)})\W*"
_SURE = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_LAST = 5  # rows, of which each may be about the whole table


def summary_rows(columns: list[Column | pd.Series], decimal: str) -> tuple[list[int], int | None]:
    """Return those rows, and a row that seems to be one too but does not add up."""
    cells = [x for x in columns if isinstance(x, Column)]
    numbers = [_numbers(x, decimal) for x in columns if not isinstance(x, Column) or x.is_numeric]
    if not numbers or (last := len(numbers[0]) - 1) < 2:
        return [], None
    values, found = np.column_stack(numbers), list[int]()
    labels = (x.spread(x.texts.where(x.texts.str.fullmatch(_LABEL))).dropna() for x in cells[:3])
    named: dict[int, str] = {row: text for each in labels for row, text in each.to_dict().items()}
    for row, label in sorted(named.items()):
        whole = [np.delete(values[:row], found, axis=0)] if row > last - _LAST else []
        since = values[found[-1] + 1 if found else 0 : row]
        found += [row] * _sums_up(label, values[row], [since, *whole], follows=not len(since))
    levels = {label for row, label in named.items() if row not in found}  # as Total beside Male
    found, counts = [row for row in found if named[row] not in levels], Counter(named.values())
    if last not in found and _is_unlabelled(np.delete(values, found, axis=0), cells):
        return [*found, last], None
    if last not in found and counts[named.get(last, "")] == 1 and _SURE.fullmatch(named[last]):
        return found, last
    is_early = found and last - _LAST < found[-1] < last and counts[named[found[-1]]] == 1
    return found, found[-1] + 1 if is_early else None


def _numbers(column: Column | pd.Series, decimal: str) -> np.ndarray:
    if not isinstance(column, Column):
        return column.to_numpy(float, na_value=np.nan)
    numbers = pd.Series([float(respell(x, decimal) or "nan") for x in column.texts])
    return column.spread(numbers.mask(column.is_absent)).to_numpy()


def _sums_up(label: str, row: np.ndarray, blocks: Iterable[np.ndarray], follows: bool) -> bool:
    """SD may be South Dakota, unless it `follows` a summary. A total has the means of rates."""
    statistic = next(f for x, f in _STATISTICS.items() if re.fullmatch(rf"(?i)({x})\W*", label))
    for above in blocks if follows or statistic in (np.nansum, np.nanmean) else ():
        slack = len(above) ** 0.5 + 1 if statistic is np.nansum else 1
        own = _agree(above, row, statistic, slack)
        if own.any() and (own | _agree(above, row, np.nanmean)).mean() >= 0.5:
            return True
    return False


def _agree(above: np.ndarray, row: np.ndarray, statistic: Any, slack: float = 1) -> np.ndarray:
    """Compare each filled cell, to within `slack` times the rounding of its last digit."""
    if not (filled := np.isfinite(row) & (np.isfinite(above).sum(axis=0) > 1)).any():
        return np.zeros(1, bool)
    texts = (np.format_float_positional(x, trim="-") for x in row[filled])
    rounding = np.array([10.0 ** -len(x.partition(".")[2]) / 2 for x in texts])
    with np.errstate(all="ignore"):
        gap = np.abs(statistic(above[:, filled], axis=0) - row[filled])
    return gap <= 1e-9 * np.abs(row[filled]) + slack * rounding


def _is_unlabelled(values: np.ndarray, cells: list[Column]) -> bool:
    """A sum must dwarf its parts. A mean could be a row of data, unless that row lacks a cell."""
    above, row = values[:-1], values[-1]
    sums, means = (_agree(above, row, x) for x in (np.nansum, np.nanmean))
    if len(above) < 4 or not (sums.mean() > 0.5 or (len(means) > 1 and means.all())):
        return False
    dwarfs = (np.abs(row) / 2 > np.fmax.reduce(np.abs(above), axis=0)).any()
    blanks = np.column_stack([np.isnan(values), *(x.spread(x.texts == "") for x in cells)])
    return bool(dwarfs or (blanks[-1] & ~blanks[:-1].any(axis=0)).any())
