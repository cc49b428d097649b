"""The strata of a survey, and how many units were sampled in each."""

import numpy as np
import pandas as pd

from robustm._design.data.checks import require_numbers
from robustm._design.data.frames import Table
from robustm._design.data.vectors import Vector, as_factor
from robustm._design.messages import first, quote, row_name
from robustm._design.model.row_options import RowOptions, read_per_row
from robustm.exceptions import DataError

# For each row: its stratum, the units sampled there, and their share of the population's.
STRATUM = np.dtype([("code", np.intp), ("units", np.intp), ("share", float)])


def read_survey(options: RowOptions, table: Table) -> dict[str, Vector]:
    given = {"strata": options.strata, "fpc": options.fpc}
    if isinstance(options.fpc, int | float | np.number) and str(options.fpc) not in table:
        given["fpc"] = np.full(len(table), options.fpc)
    return {name: read_per_row(x, table, name) for name, x in given.items() if x is not None}


def units_and_strata(
    survey: dict[str, Vector], groups: list[Vector], positions: np.ndarray, index: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sampled unit and the `STRATUM` of each row used. Without groups, a row is a unit.

    Units count even if none of their rows is used, since it is by chance that a sample has so
    many in a subset.
    """
    strata = as_factor(survey["strata"]) if "strata" in survey else None
    codes = np.zeros(len(index), np.intp) if strata is None else strata.values.astype(np.intp)
    units = groups[0].values.astype(np.intp) if groups else np.arange(len(index))
    pairs = np.where((codes < 0) | (units < 0), -1, codes * len(index) + units)
    counts = np.bincount(np.unique(pairs[pairs >= 0]) // len(index))
    found = np.zeros(len(positions), STRATUM)
    found["code"], found["units"] = codes[positions], counts[codes[positions]]
    if "fpc" in survey:
        sizes = require_numbers(survey["fpc"], "fpc", index, "fpc")[positions]
        found["share"] = _shares(sizes, found, strata, index[positions])
    return np.unique(pairs[positions], return_inverse=True)[1], found


def _shares(
    sizes: np.ndarray, found: np.ndarray, strata: Vector | None, index: pd.Index
) -> np.ndarray:
    """As in R's survey, values up to 1 are shares, unless some value is greater."""
    shares = sizes if sizes.max() <= 1 else found["units"] / np.maximum(sizes, 1e-300)
    usual = pd.Series(sizes).groupby(found["code"]).transform("first").to_numpy()
    varies, impossible = ~np.isclose(sizes, usual, rtol=1e-6), (shares < 0) | (shares > 1)
    if (bad := varies | impossible).any():
        at = first(bad)
        where = (
            "the sample"
            if strata is None
            else f"the stratum {quote(strata.levels[found['code'][at]])}"
        )
        problem = (
            f"is {usual[at]:g} elsewhere in {where}"
            if varies[at]
            else (f"{found['units'][at]:,} units were sampled in {where}")
        )
        raise DataError(
            f"fpc is {sizes[at]:g} in {row_name(index, at)}, but {problem}. Give each stratum one "
            "value: its population's count of groups, or of rows if there are no groups, or else "
            "the share of them that was sampled."
        )
    return shares
