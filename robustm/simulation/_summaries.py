"""Statistics over replications."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustm._display.panels import Curve


def summarised(frame: pd.DataFrame, by: list[str], columns: Sequence[str]) -> pd.DataFrame:
    """Return a row a group, with each column's mean, its error, and the spread around it."""
    rows = []
    for labels, group in frame.groupby(by, sort=False):
        row = dict(zip(by, labels, strict=True)) | {"replications": len(group)}
        for column in columns:
            described = _described(group[column].to_numpy())
            row |= {f"{column}_{name}": value for name, value in described.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def _described(values: Any) -> dict[str, float]:
    """An infinite value is not left out: it makes the mean and the spread infinite."""
    sd = float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf
    method: Any = "linear" if math.isfinite(sd) else "inverted_cdf"
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9], method=method)
    centre = {"mean": float(values.mean()), "se": sd / math.sqrt(len(values)), "sd": sd}
    return centre | {"q10": low, "median": median, "q90": high}


def relative_error(estimate: pd.Series, truth: Any) -> pd.Series:
    return (estimate / truth - 1).abs()


def spread_rate(frame: pd.DataFrame, column: str) -> tuple[float, float]:
    """Return b in ``sd ~ n^b`` by least squares in logs, and its standard error."""
    if not np.isfinite(frame[column]).all():
        return math.nan, math.nan
    sizes, log_sds, variances = [], [], []
    for n, values in frame.groupby("n")[column]:
        m, squares = len(values), (values - values.mean()) ** 2
        kurtosis = (squares**2).mean() / squares.mean() ** 2
        sizes.append(n)
        log_sds.append(math.log(values.std()))
        variances.append((kurtosis - (m - 3) / (m - 1)) / (4 * m))  # by the delta method
    centred = np.log(sizes) - np.log(sizes).mean()
    weights = centred / (centred @ centred)
    return float(weights @ log_sds), math.sqrt(weights**2 @ variances)


def band(table: pd.DataFrame, x: str, column: str, label: str) -> Curve:
    """Return a column's median, with the middle 80% of the replications around it."""
    low, median, high = (table[f"{column}_{name}"].tolist() for name in ("q10", "median", "q90"))
    return Curve(label, table[x].tolist(), median, (low, high))


def reference(table: pd.DataFrame, x: str, y: Any, label: str) -> Curve:
    return Curve(label, table[x].tolist(), list(y), reference=True)
