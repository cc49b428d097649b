"""The record of how a fit's rows depend on each other, and of how that came to be known."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.algebra.counted import among, recoded
from robustm._inference.periods import repeats, stretches_of_periods
from robustm._inference.series import stretches


@dataclass(frozen=True)
class Grouped:
    """A labelling within whose levels the rows depend on each other."""

    name: str
    column: str  # the one to pass as groups; empty if no column holds just these labels
    levels: int
    growth: float  # of some variance, under clustering


@dataclass(frozen=True)
class Dependence:
    groups: Any = None  # codes in one column or in two; on a Dask frame, a column's name
    time: Array | None = None
    names: tuple[str, ...] = ()  # of the groupings or the times; arrays and row order have none
    why: str = ""  # "panel" or "found"; empty for what the caller gave
    may_wander: bool = False  # whether to allow for noise that does not return to its centre
    may_drift: bool = False  # and for a trend in it, which a trending predictor would take up
    searched: bool = False  # whether the table was searched for groups and series
    unsettled: tuple[Grouped, ...] = ()  # what that found, and no covariance here allows for
    untried: int = 0  # the columns that it had to leave out
    strata: Any = None  # for each row, its stratum's "code", sampled "units" and their "share"

    @property
    def kind(self) -> str:
        """The covariance that allows for it; empty if the rows are independent."""
        return "cluster" if self.groups is not None else "HAC" if self.time is not None else ""

    @property
    def clusters(self) -> Indices | None:
        """The groups, or a series' stretches of time, if they are in memory."""
        if self.time is not None:
            return (stretches_of_periods if repeats(self.time) else stretches)(self.time)
        return None if isinstance(self.groups, str) else self.groups

    def among(self, kept: Mask) -> Self:
        groups = None if self.groups is None else np.apply_along_axis(recoded, 0, self.groups[kept])
        return replace(
            self, groups=groups, time=among(self.time, kept), strata=among(self.strata, kept)
        )
