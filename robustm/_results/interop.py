"""What lets other libraries' table makers read a result.

statsmodels' `summary_col` and maketables read the attributes named as in statsmodels, and
beyond those need only the names under `model`.
"""

from typing import NamedTuple

from robustm._results.fitted import Fitted


class ModelNames(NamedTuple):
    """The names of the response and of the columns, as a statsmodels model gives them."""

    endog_names: str
    exog_names: list[str]


class Interoperable:
    _fit: Fitted

    @property
    def model(self) -> ModelNames:
        """`endog_names` and `exog_names`, where table makers look for them."""
        return ModelNames(self._fit.layout.response, list(self._fit.layout.columns))
