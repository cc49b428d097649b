"""The result of fitting several quantiles."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from operator import methodcaller
from typing import Any

import pandas as pd

from robustm._arguments import check_alpha, lists_its_keywords
from robustm._display.summary import Summary
from robustm._estimators.quantile import crossing
from robustm._estimators.quantile.equal_slopes import Tests, equal_slopes
from robustm._estimators.quantile.words import several_blocks, several_methods
from robustm._io.output import check_output
from robustm._results import tables
from robustm._results.averages.scenarios import names_in
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults
from robustm._results.several import SeveralFits
from robustm._runtime import warn
from robustm.exceptions import InputError


class QuantileFits(SeveralFits):
    """One model at several quantiles. Get one from `rq`, with a list for `tau`.

    Examples
    --------
    >>> import numpy as np, robustm
    >>> x = np.random.default_rng(0).uniform(size=20_000)
    >>> y = x * np.random.default_rng(1).uniform(0, 10, size=20_000)
    >>> robustm.rq("y ~ x", {"x": x, "y": y}, tau=[0.1, 0.9]).params.loc["x"].round().tolist()
    [1.0, 9.0]
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, in a column for each tau."""
        columns = {tau: fit.params for tau, fit in self._fits.items()}
        return pd.DataFrame(columns).rename_axis(columns="tau")

    @lists_its_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile and coefficient: ``tau``, then a fit's `tidy`."""
        return self._stacked(methodcaller("tidy", alpha))

    @lists_its_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return each quantile's coefficients, the tests of equal slopes, and any warnings."""
        return Summary(several_blocks(self._describe(alpha)))

    def methods(self) -> str:
        """Return a paragraph for a paper, as `RLMResults.methods` does."""
        return several_methods([*map(tables.described, self._fitted.values())])

    def anova(self) -> pd.DataFrame:
        """Return Wald F tests that the slopes are equal at all quantiles.

        There is a row for the coefficients of each term, and a last one for all slopes together.
        If a test is NaN or needs care, a warning says why, and ``attrs["notes"]`` keeps that.
        If ``"auto"`` clustered only some of the quantiles, the test clusters them all.
        """
        rows, notes = self._tests
        if not rows:
            raise InputError("A test of equal slopes needs a slope, and at least two quantiles.")
        table = pd.DataFrame(rows).set_index("term")[["df_num", "df_denom", "statistic", "pvalue"]]
        table.attrs["notes"] = list(notes)
        if notes:
            warn(" ".join(notes))
        return table

    @lists_its_keywords
    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """Predict every quantile, in a column for each tau; by default for the rows used.

        Where the fitted quantiles cross, a row's predictions are sorted, and a warning says so.
        For confidence intervals, use the `predict` of one of the `fits`.
        A Dask frame is read once to count the rows that cross.
        """
        return crossing.predict(self._fits, newdata)

    @lists_its_keywords
    def avg_predictions(
        self, by: Any = None, *, at: Any = None, balanced: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return `RLMResults.avg_predictions` for each quantile, with a first column ``tau``.

        An average of the rows' quantiles is not the quantile of all rows together.
        """
        each = methodcaller("avg_predictions", by, at=at, balanced=balanced, alpha=alpha)
        return self._stacked(each, rising=True)

    @lists_its_keywords
    def avg_comparisons(
        self,
        variable: str | None = None,
        *,
        by: Any = None,
        at: Any = None,
        pairwise: bool = False,
        balanced: bool = False,
        adjust: str | None = None,
        comparison: str = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return `RLMResults.avg_comparisons` for each quantile, with a first column ``tau``.

        `adjust` allows for the comparisons within a quantile, and not for the number of quantiles.
        """
        how = dict(pairwise=pairwise, adjust=adjust, comparison=comparison, alpha=alpha)
        return self._stacked(
            methodcaller("avg_comparisons", variable, by=by, at=at, balanced=balanced, **how)
        )

    @lists_its_keywords
    def avg_slopes(
        self,
        variables: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        balanced: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return `RLMResults.avg_slopes` for each quantile, with a first column ``tau``."""
        return self._stacked(
            methodcaller("avg_slopes", variables, by=by, at=at, balanced=balanced, alpha=alpha)
        )

    @lists_its_keywords
    def plot(self, ax: Any = None, *, terms: Any = None, alpha: float = 0.05) -> Any:
        """Draw each slope against tau with its intervals; return the Matplotlib figure.

        `terms` names the terms or coefficients to draw, and `ax` is where to draw a single one.
        """
        from robustm._display.plots.pages import MOST_EFFECTS
        from robustm._estimators.quantile.panels import show_slopes

        alpha = check_alpha(alpha)
        slopes = _slopes(next(iter(self._fitted.values())), self.tidy(alpha), terms)
        shown = slopes[:MOST_EFFECTS] if terms is None else slopes
        exact = [tau for tau, fit in self._fitted.items() if fit.estimate.exact]
        return show_slopes(shown, len(slopes), exact, alpha, ax)

    @lists_its_keywords
    def report(
        self, path: str | os.PathLike[str], alpha: float = 0.05, *, row_names: bool = False
    ) -> None:
        """Write one self-contained HTML file, as `RLMResults.report` does."""
        from robustm._estimators.quantile.report import of_several
        from robustm._results.reports import subject

        check_output(path)  # before the slow part
        shown = {tau: fit._to_report(row_names) for tau, fit in self._fits.items()}
        described = self._describe(alpha, shown)
        alpha = described["alpha"]
        subjects = [
            subject(x._fit, alpha, x._diagnosed[1], with_plots=False) for x in shown.values()
        ]
        of_several(described, subjects, self.tidy(alpha)).write(path)

    @cached_property
    def _tests(self) -> Tests:
        return equal_slopes(self._fitted)

    def _stacked(
        self, table_of: Callable[[RLMResults], pd.DataFrame], rising: bool = False
    ) -> pd.DataFrame:
        return crossing.stacked({tau: table_of(fit) for tau, fit in self._fits.items()}, rising)

    def _describe(
        self, alpha: float, fits: Mapping[float, RLMResults] | None = None
    ) -> dict[str, Any]:
        """Return all that a summary shows, as builtins."""
        alpha = check_alpha(alpha)
        return {
            "call": str(self._call),
            "alpha": alpha,
            "fits": [fit._describe(alpha) for fit in (fits or self._fits).values()],
            "equal_slopes": self._tests.rows,
            "equal_slopes_notes": self._tests.notes,
        }

    def __repr__(self) -> str:
        n = next(iter(self._fits.values())).nobs
        return f"QuantileFits: n = {n:,}\n{self._call}\n\n{self.params.to_string()}"

    def __getstate__(self) -> dict[str, Any]:
        """The rows of a Dask frame stay behind, so its tests must be done before it is stored."""
        on_dask = next(iter(self._fitted.values())).partitioned is not None
        return super().__getstate__() | {"equal_slopes": tuple(self._tests) if on_dask else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"fits": {float(k): x for k, x in state["fits"].items()}})
        if state["equal_slopes"] is not None:
            self.__dict__["_tests"] = Tests(*state["equal_slopes"])


def _slopes(fit: Fitted, tidy: pd.DataFrame, terms: Any) -> list[pd.DataFrame]:
    """Return each coefficient's rows; by default without the intercept, unless that is all."""
    kept = fit.shown_of(fit.estimate.basis.kept)
    if terms is None:
        columns = [j for j in kept if j != fit.layout.intercept] or kept
    elif not (names := names_in(terms, "terms")):
        raise InputError("terms is empty. Name at least one, or leave it out.")
    elif not (columns := [j for j in fit.layout.places(names) if j in kept]):
        raise InputError("The terms chosen are all aliased, so they have no estimate to draw.")
    return [tidy.iloc[j :: len(fit.layout.shown)] for j in columns]
