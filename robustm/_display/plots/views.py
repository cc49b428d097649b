"""What the plots are drawn from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class RowValues:
    """A value for each row shown. Residuals are those that the threshold applies to."""

    labels: pd.Index
    fitted: np.ndarray
    resid: np.ndarray
    psi: np.ndarray
    inside: np.ndarray  # whether the row is within the threshold
    weight: np.ndarray
    leverage: np.ndarray
    outlier: np.ndarray
    centre: float  # of the threshold's window
    counts: np.ndarray | None = None  # frequency or sampling weights


class Aside(NamedTuple):
    """The rows that were set aside."""

    labels: pd.Index = pd.RangeIndex(0)
    fitted: np.ndarray = np.empty(0)
    resid: np.ndarray = np.empty(0)
    leverage: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class EffectView:
    """The average prediction with every row given each value of one variable in turn."""

    name: str
    grid: np.ndarray  # numbers, dates, or positions among `levels`
    ends: np.ndarray  # for each of those, the estimate and the two ends of its interval
    x: np.ndarray  # each row's own value
    partial: np.ndarray  # the estimate at that value, plus the row's residual
    levels: Sequence[str] | None = None
    partners: Sequence[str] = ()  # the variables that the effect may vary with
    failure: str = ""  # why it could not be computed
    relative: bool = False  # whether the interval is that of the difference from the average

    @property
    def drawable(self) -> bool:
        return bool((~np.isnan(self.ends[:, 0])).sum() > 1 and not np.isnan(self.partial).all())


class EffectViews(NamedTuple):
    shown: Sequence[EffectView]
    total: int  # how many there were to choose from


class Panel(NamedTuple):
    draw: Callable[[Any, "FitView"], None]
    caption: str = ""  # in a report


@dataclass(frozen=True)
class FitView:
    facts: Mapping[str, Any]  # as in `glance`
    response: str
    weighted: bool
    terms: pd.DataFrame  # as `tidy`; without the intercept, unless that is all there is
    intercept_only: bool
    alpha: float
    path: pd.DataFrame
    coef_path: pd.DataFrame
    panels: Mapping[str, "Panel"]
    load_rows: Callable[[], RowValues]  # costs a pass over the data, which few panels need
    aside: Aside = Aside()  # noqa: RUF009
    chosen: list[int] | None = None  # the places of the terms that the caller asked for
    setting: str = ""  # what else was tuned, to follow the threshold in a legend
    off_path: str = ""  # why the fit does not lie on its path, if it does not
    why_no_errors: str = ""

    @cached_property
    def rows(self) -> RowValues:
        return self.load_rows()

    @property
    def tuned(self) -> bool:
        return len(self.path) > 1

    @property
    def exact(self) -> bool:
        return bool(self.facts["scale"] == 0)

    @property
    def window(self) -> tuple[float, float]:
        """The residuals between which rows are within the threshold."""
        threshold, centre = self.facts["threshold"], self.rows.centre
        return centre - threshold, centre + threshold

    @property
    def convex(self) -> bool:
        return bool(self.facts.get("convex", True))
