"""What the plots are drawn from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class RowValues:
    """A value for each row shown. Residuals are those that the threshold applies to."""

    labels: pd.Index
    fitted: np.ndarray
    resid: np.ndarray
    weight: np.ndarray
    leverage: np.ndarray
    outlier: np.ndarray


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
    load_rows: Callable[[], RowValues]  # costs a pass over the data, which few panels need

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
    def convex(self) -> bool:
        return bool(self.facts.get("convex", True))
