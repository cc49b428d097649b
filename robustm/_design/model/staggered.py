"""The columns of Sun and Abraham's estimator (Journal of Econometrics 225, 2021).

Each cohort has its own effect at each event time. They are coded as their weighted mean at that
time, which is the coefficient shown, and as contrasts between the cohorts, which stay hidden.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._design.data.vectors import Vector, as_level
from robustm._design.expressions.contrasts import Coding
from robustm._design.limits import MAX_CODED, check_size
from robustm._design.messages import listing
from robustm.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Staggered:
    """Each array has a value for each cell, which is a cohort in a period."""

    term: str
    name: str  # of the period
    unit: str  # the factor to cluster by; empty if the model has none that is finer than the cohort
    cohorts: tuple[Any, ...]  # their labels; the last is of those never treated
    cohort: np.ndarray
    period: np.ndarray  # codes, in the order of time
    since: np.ndarray  # NaN for those never treated
    weight: np.ndarray  # 0 unless it has an effect of its own

    @classmethod
    def of(
        cls,
        term: str,
        written: tuple[str, str],
        cells: Vector,
        weights: np.ndarray | None,
        factors: Mapping[str, np.ndarray],
    ) -> Self:
        """`written` has the two arguments, and `factors` the codes of the model's other factors."""
        table = cells.contrast["cells"].loc[list(cells.levels)]
        treated = (table["start"] <= table["time"].max()).to_numpy()
        since, references = np.where(treated, table["since"], np.nan), cells.contrast["ref"]
        if references is None:
            references = [max(since[since < 0], default=-1.0)]
        own = treated & ~np.isin(since, references)
        _check_comparisons(term, written, table, treated, own, references)
        cohort, labels = pd.factorize(table["cohort"].where(treated))
        cohort = np.where(treated, cohort, len(labels))
        period = np.unique(table["time"], return_inverse=True)[1]
        unit = _unit(term, written, cohort[cells.values], period[cells.values], factors)
        weight = np.bincount(cells.values, weights) * own
        cohorts = (*map(as_level, labels), "never")
        return cls(term, written[1], unit, cohorts, cohort, period, since, weight)

    @property
    def times(self) -> np.ndarray:
        """The event times that have a coefficient."""
        return np.unique(self.since[self.weight > 0])

    def coding(self) -> Coding:
        count, times = len(self.weight), self.times
        advice = "Merge periods, or use fewer of them."
        check_size(count, int(np.count_nonzero(self.weight)), advice, MAX_CODED)
        matrix = np.zeros((count, np.count_nonzero(self.weight)))
        suffixes = [f"::{as_level(x)}" for x in times]
        for j, time in enumerate(times):
            members = np.flatnonzero((self.since == time) & (self.weight > 0))
            largest = members[self.weight[members].argmax()]
            matrix[members, j] = 1.0
            for k in members[members != largest]:
                matrix[[k, largest], len(suffixes)] = 1.0, -self.weight[k] / self.weight[largest]
                suffixes.append(f"{suffixes[j]}:cohort::{self.cohorts[self.cohort[k]]}")
        return Coding(suffixes, matrix=matrix, stem=self.name, hidden=len(suffixes) - len(times))

    def means(self, groups: np.ndarray) -> np.ndarray:
        """Return the mean effect of the cells marked in each row, in the term's columns."""
        weights, matrix = groups * self.weight, self.coding().matrix
        assert matrix is not None
        return np.asarray(weights @ matrix / weights.sum(axis=1, keepdims=True))


def _check_comparisons(
    term: str,
    written: tuple[str, str],
    table: pd.DataFrame,
    treated: np.ndarray,
    own: np.ndarray,
    references: Any,
) -> None:
    """Each effect needs its cohort's reference period, and controls in both periods."""
    cohort, period = written
    anchored = table["start"].isin(table["start"][treated & ~own]).to_numpy()
    if (lost := table[treated & ~anchored]).size:
        start, label = lost[["start", "cohort"]].iloc[0]
        earlier = (lost["start"] == start) & (lost["time"] < start)
        cause = (
            f"has no row at its reference, the event time {listing([*map(as_level, references)])}. "
            "Add a reference, as in ref.p=c(-2, -1), or leave"
            if earlier.any()
            else "is treated from its first row on, so it has no earlier period to compare with. "
            f"If {label} marks units that are never treated, make it missing. Otherwise leave"
        )
        left = ", ".join(map(_as_written, dict.fromkeys(lost["cohort"])))
        raise DataError(
            f"In {term}, the cohort {label} {cause} such units out, with "
            f"subset='!({cohort} %in% c({left}))'."
        )
    if not (table["time"] >= table["start"]).any():
        raise DataError(f"In {term}, no row is treated: every cohort is later than its periods.")
    if treated.all():
        last = _as_written(table["cohort"].iloc[table["start"].argmax()])
        raise DataError(
            f"In {term}, every unit is treated by the last period, so there are no controls. The "
            f"last cohort can serve until its own start, with subset='{period} < {last}'."
        )
    if (bare := table[~table["time"].isin(table["time"][~treated])]).size:
        left = ", ".join(map(_as_written, dict.fromkeys(bare["period"])))
        raise DataError(
            f"In {term}, some periods have no row of a unit that is never treated, so they have "
            f"no controls. Leave them out, with subset='!({period} %in% c({left}))'."
        )


def _as_written(label: Any) -> str:
    return f'"{label}"' if isinstance(label, str) else str(label)


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    seen = np.zeros(int(codes.max()) + 1, values.dtype)
    seen[codes] = values
    return bool((seen[codes] == values).all())


def _unit(
    term: str,
    written: tuple[str, str],
    cohort: np.ndarray,
    period: np.ndarray,
    factors: Mapping[str, np.ndarray],
) -> str:
    units = {name: x.max() for name, x in factors.items() if is_constant_within(cohort, x)}
    if not units or not any(is_constant_within(period, x) for x in factors.values()):
        raise DataError(
            f"{term} needs an effect for each unit and for each period, as in y ~ {term} | unit + "
            f"{written[1]}, and all the rows of a unit must have the same cohort."
        )
    finest = max(units, key=units.__getitem__)
    return finest if units[finest] > cohort.max() else ""
