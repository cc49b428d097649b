"""The result of a fit with random effects."""

from functools import cached_property, partial, wraps
from typing import Any

import pandas as pd

from robustm._arguments import lists_its_keywords
from robustm._dask import is_dask_frame
from robustm._estimators.mixed import prediction, tables
from robustm._estimators.mixed.checks import MixedSensitivity
from robustm._results.prediction import checked_interval
from robustm._results.results import RLMResults
from robustm.exceptions import InputError


class MixedResults(RLMResults):
    """A fit with random effects, such as ``y ~ x + (1 | g)``. It has all that `RLMResults` has.

    Its `resid` and `fittedvalues` include the groups' own effects. Its averages are those of the
    typical group, whose effects are 0.
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    @property
    def variance_components(self) -> pd.DataFrame:
        """A row for each standard deviation, the residual's last, and one for each correlation."""
        return tables.variance_components(self._fit)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each factor, a row for each level with its predicted effects."""
        return {name: each.values for name, each in tables.effects(self._fit).items()}

    @property
    def icc(self) -> float:
        """The intraclass correlation: all the groups' share of what the fixed part leaves."""
        return tables.icc(self._fit)

    @lists_its_keywords
    def predict(  # type: ignore[override]
        self,
        newdata: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
        random: bool = True,
    ) -> Any:
        """Do as `RLMResults.predict`, and with `random` give known groups their own effects.

        A group that the fit never saw has none, and its prediction intervals include the groups'
        variance. With ``random=False``, every row is taken to come from such a group.
        """
        if not isinstance(random, bool):
            raise InputError(f"random must be True or False, not {random!r}.")
        self._fit.estimator.check(*["Dask"] * is_dask_frame(newdata))
        alpha = checked_interval(interval, alpha)
        return prediction.predict(self._fit, newdata, interval, alpha, weights, random)

    @wraps(RLMResults.inverse_predict)
    def inverse_predict(self, *readings: Any, **options: Any) -> pd.DataFrame:
        marginal = RLMResults(prediction.for_a_new_group(self._fit))
        return marginal.inverse_predict(*readings, **options)

    @lists_its_keywords
    def plot(self, kind: str = "diagnostics", ax: Any = None, *, terms: Any = None) -> Any:
        """Do as `RLMResults.plot`. The kind ``"random"`` is a caterpillar plot of the effects."""
        if kind != "random" or terms is not None:
            return super().plot(kind, ax, terms=terms)
        from robustm._display.plots import pages
        from robustm._estimators.mixed.panels import caterpillars
        from robustm._results.figures import view

        shown = view(self._fit)
        draws = [partial(panel.draw, fit=shown) for panel in caterpillars(self._fit)]  # type: ignore[call-arg]
        if len(draws) == 1:
            return pages.show(draws[0], ax)
        pages.refuse_one_ax(ax, 'kind="random"', len(draws), "another kind")
        return pages.show_several(draws, pages.SIZE)

    def _to_report(self, row_names: bool) -> RLMResults:
        """The groups' labels may identify people, as the rows' may."""
        shown = super()._to_report(row_names)
        return shown if row_names else RLMResults(tables.with_numbered_groups(shown._fit))

    @cached_property
    def _beside(self) -> MixedSensitivity:
        return MixedSensitivity(self._fit)
