"""The attributes of a result. Each returns a fresh copy, so that none can alter the fit."""

import math
from functools import cached_property
from typing import Any, NoReturn, Self

import pandas as pd

from robustm._inference import intervals
from robustm._results import absorbed, hypotheses, per_row, tables
from robustm._results.fitted import Fitted


class Immutable:
    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A result is immutable; {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A result is immutable; {name!r} cannot be deleted.")

    def __copy__(self) -> Self:
        return self  # by way of its pickle, a copy would lose the table's unused columns

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class FitAttributes(Immutable):
    _fit: Fitted

    def __init__(self, fit: Fitted) -> None:
        self.__dict__["_fit"] = fit

    @property
    def formula(self) -> str | None:
        """The formula as it was given; None for a fit of arrays."""
        return self._fit.call.formula

    @property
    def params(self) -> pd.Series:
        """The coefficients; NaN for a column that earlier ones determine."""
        return self._fit.by_column(self._fit.coefficients)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The effect of each level of each factor after ``|``; empty if there is none.

        The first factor carries the constant, and each later one is 0 at its first level.
        """
        return absorbed.fixed_effects(self._fit)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        self._fit.warn_without_intervals()
        return self._fit.by_column(self._fit.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN in an exact fit."""
        self._fit.warn_without_intervals()
        return self._fit.by_column(self._fit.t_values())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from Student's t; see `df_inference`."""
        self._fit.warn_without_intervals()
        return self._fit.by_column(intervals.p_values(self._fit.t_values(), self._fit.degrees))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values of the rows used, any offset included."""
        return per_row.column(self._fit, ".fitted")

    @property
    def resid(self) -> pd.Series:
        """The response minus the fitted values."""
        return per_row.column(self._fit, ".resid")

    @property
    def weights(self) -> pd.Series:
        """The robustness weights psi(r) / r, between 0 and 1."""
        self._fit.estimator.check("robustness weights")
        return per_row.column(self._fit, ".weight")

    @property
    def set_aside(self) -> list[Any]:
        """The labels of the bad leverage points that the fit set aside.

        They stay in `resid`, `weights` and `augment`, with a weight of 0, but are not among `nobs`.
        """
        return self._fit.aside.rows.index.tolist() if self._fit.aside else []

    @property
    def nobs(self) -> int:
        """The number of rows fitted, n; with `freq_weights`, their sum."""
        return self._fit.estimate.n

    @property
    def rank(self) -> int:
        """The number of coefficients estimated, p, absorbed effects included."""
        return self._fit.estimate.p

    @property
    def df_model(self) -> int:
        """The rank, less one for an intercept."""
        fit = self._fit
        return self.rank - bool(
            fit.absorbed or fit.layout.intercept in fit.estimate.basis.kept.tolist()
        )

    @property
    def df_resid(self) -> int:
        """n - p."""
        return max(self.nobs - self.rank, 0)

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of the t distribution behind intervals and tests.

        Under clusters, a series or sampling weights this is their most: each coefficient then has
        its own, in the column ``df`` of `tidy`.
        """
        return float(self._fit.cov.df)

    @property
    def scale(self) -> float:
        """A robust estimate of the noise's scale, which is sigma for normal noise.

        The classical fit has the MAD of its residuals, and least squares its residual
        standard error. An exact fit has 0.
        """
        return self._fit.estimate.scale

    @property
    def converged(self) -> bool:
        """Whether the gradient certified the optimum at each threshold that bears on the choice."""
        return self._fit.estimate.converged

    @property
    def cov_type(self) -> str:
        """The name of the covariance in use."""
        return self._fit.cov.kind

    @property
    def loss(self) -> str:
        """The name of the loss."""
        return self._fit.estimate.loss

    @property
    def target(self) -> str:
        """What the slopes describe: ``"typical"``, ``"mean"`` or ``"quantile"``."""
        return self._fit.target

    @property
    def tau(self) -> float | None:
        """The quantile of a fit by `rq`; None for any other fit."""
        return self._overview.get("tau")

    @property
    def threshold(self) -> float:
        """The loss's threshold, in the response's units; infinite for least squares.

        For a quantile, it is half the width of the window over which the loss is smoothed.
        """
        return self._fit.estimate.threshold

    @property
    def tilt(self) -> float:
        """The tilt c of ``"asymmetric_huber"``, between -1 and 1; 0 for any other loss.

        psi(r) is ``clip(r, -t, t) + c t``. It is negative if the noise has a long right tail.
        """
        return self._overview.get("tilt", 0.0)

    @property
    def trace_v(self) -> float:
        """The trace of V, the Jacobian of psi(r) in y."""
        return self._overview.get("trace_v", math.nan)

    @property
    def risk(self) -> float:
        """R_hat = p |psi(r)|^2 / tr(V)^2: the out-of-sample error above the noise floor."""
        return self._fit.estimate.risk

    @property
    def risk_adjusted(self) -> float:
        """`risk`, corrected for having been tuned. It scales the default intervals."""
        return self._overview.get("risk_adjusted", math.nan)

    @property
    def loo_error(self) -> float:
        """The mean absolute error in predicting each row from the others.

        Unlike `risk` it includes bias, so it can compare formulas. It comes from ``.loo_resid`` in
        `augment`, and from real refits for rows of high leverage. Rows that the others cannot
        predict are left out. It is NaN for a Dask frame, and for a quantile.
        """
        return math.nan if self._fit.partitioned else self._fit.loo_error

    @property
    def strength(self) -> float:
        """The strength of the penalty; 0 without one."""
        return self._overview.get("strength", 0.0)

    @property
    def selected(self) -> list[str]:
        """The columns that a lasso keeps, without the intercept. Other fits keep all they can."""
        layout, stays = self._fit.layout, self._fit.estimator.selected(self._fit)
        return [x for j, x in enumerate(layout.shown) if stays[j] and j != layout.intercept]

    @property
    def path(self) -> pd.DataFrame:
        """A row for each threshold tried, ascending, with its `risk` and `trace_v`.

        The other columns are `risk_steadied` (what the rule minimised), `downweighted`,
        `eligible`, `chosen` and `converged`.
        With a penalty, each threshold and `strength` tried has a row, with its `loo_error`.
        With a tilt, the untilted fits come first and the chosen one last; `tilt` tells them apart.
        """
        return self._fit.estimator.path(self._fit)

    @property
    def coef_path(self) -> pd.DataFrame:
        """The coefficients, in a row for each threshold tried; for a lasso, for each strength."""
        return self._fit.estimator.coef_path(self._fit, self._fit.estimate)

    @property
    def rsquared(self) -> float:
        """A robust R-squared, to which each outlier adds only a bounded amount."""
        return self._fit.estimator.goodness(self._fit).get("r_squared", math.nan)

    @property
    def fvalue(self) -> float:
        """The F statistic of the Wald test that all coefficients but the intercept are 0."""
        return self._overall_test.statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._overall_test.pvalue

    @cached_property
    def _overview(self) -> dict[str, Any]:
        return tables.overview(self._fit)

    @cached_property
    def _overall_test(self) -> hypotheses.WaldTest:
        return hypotheses.overall_test(self._fit)
