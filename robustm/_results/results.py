"""The result of every fit."""

import os
from functools import cached_property, partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from robustm._arguments import (
    alpha_of,
    check_alpha,
    is_number,
    lists_its_keywords,
)
from robustm._dask import is_dask_frame
from robustm._dask.outputs import predict_lazily
from robustm._display.blocks import Flag
from robustm._display.summary import Summary
from robustm._inference import intervals
from robustm._io.output import check_output
from robustm._results import hypotheses, per_row, prediction, stored, tables
from robustm._results.attributes import FitAttributes
from robustm._results.averages.methods import Averages
from robustm._results.checks import diagnostics
from robustm._results.checks.diagnostics import Diagnostics
from robustm._results.checks.sensitivity import Sensitivity
from robustm._results.dependence.with_cov import with_covariance
from robustm._results.fitted import Fitted
from robustm._results.hypotheses import TTest, WaldTest
from robustm._results.interop import Interoperable
from robustm._results.matching import constraints_meant
from robustm._results.privacy import without_row_names
from robustm.exceptions import InputError


class RLMResults(FitAttributes, Averages, Interoperable):
    """A fitted robust linear model. It is immutable, and its main attributes are statsmodels'.

    Get one from `rlm_adaptive`, `rlm` or `rq`. Every interval and test of a result uses the one
    covariance that `cov_type` names; `with_cov` gives the same fit under another.

    Examples
    --------
    >>> import robustm
    >>> fit = robustm.rlm("y ~ 1", {"y": [1.0, 2.0, 3.0, 4.0, 100.0]}, threshold=2)
    >>> fit.params
    Intercept    3.0
    dtype: float64
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    def __new__(cls, fit: Fitted | None = None) -> Any:
        return super().__new__((fit and fit.estimator.results) or cls)

    @lists_its_keywords
    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return intervals for the coefficients, in the columns 0 and 1.

        For 90% intervals, pass ``alpha=0.1`` as in statsmodels, or ``level=0.9`` as in R.
        """
        self._fit.warn_without_intervals()
        half = intervals.half_widths(self._fit.errors, self._fit.degrees, alpha_of(alpha, level))
        ends, names = (
            self._fit.coefficients[:, None] + np.outer(half, [-1, 1]),
            self._fit.layout.shown,
        )
        return pd.DataFrame(ends[: len(names)], list(names))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Under ``"rhat"`` it is ``risk_adjusted * (n - p) / p * inv(X'X)``.
        """
        return tables.cov_params(self._fit)

    @lists_its_keywords
    def with_cov(self, cov_type: str, groups: Any = None, *, time: Any = None) -> "RLMResults":
        """Return the same fit under another covariance, without refitting.

        `groups`, for ``"cluster"``, and `time`, for ``"HAC"``, are columns of the fitted data or
        arrays. Under those kinds and ``"auto"``, they default to what this fit already has, and
        ``"auto"`` searches the table if it has neither.

        Any fit pulls p rows inside its threshold, whatever their noise, so ``"uneven"`` and
        ``"sandwich"`` do not count those rows. Both stay finite when a level has one row inside the
        threshold, or none. An effect that a single row determines gets the variance of ``"rhat"``,
        because the data can show no other.
        """
        return RLMResults(with_covariance(self._fit, cov_type, groups, time))

    @lists_its_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and diagnostics, to print or to write as HTML or LaTeX."""
        return Summary(self._fit.estimator.summary(self._describe(alpha)))

    def methods(self) -> str:
        """Return a paragraph for a paper: the loss and its tuning, the rows, and the intervals."""
        return self._fit.estimator.methods(tables.described(self._fit))

    def diagnostics(self) -> Diagnostics:
        """Return the risk diagnostics in full, and flags for what may make the intervals wrong.

        For ``high_leverage``, a row counts as far in any of three cases:

        - It lies 4.65 robust standard deviations from the median of some column.
        - It is far from the central rows in up to 30 numeric columns taken together.
        - Its leverage is higher than normally distributed predictors would give.

        The first two stay sensitive as the table grows, and a clump of far rows cannot hide from
        them. In a large table, the medians and the central rows are learnt from 2,000 evenly spread
        rows, and then every row is checked. The other rows are fitted again at the same threshold.
        The message names the far rows that are outliers under that fit, or all the far rows if none
        is.
        """
        return diagnostics.as_record(self._diagnosed[0])

    @lists_its_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each coefficient, with its test and interval.

        Where each has its own degrees of freedom, as with clusters, they are in a last column.
        """
        return tables.tidy(self._fit, check_alpha(alpha))

    @lists_its_keywords
    def aggregate(self, by: str = "att", alpha: float = 0.05) -> pd.DataFrame:
        """Average the effects of ``sunab()``, in the columns of `tidy`.

        ``"att"`` is the average effect on the treated, ``"period"`` the effect at each event time,
        and ``"cohort"`` each cohort's average from its start on. Each row counts by its weights.
        """
        return tables.aggregate(self._fit, by, check_alpha(alpha))

    def glance(self) -> pd.DataFrame:
        """Return one row that describes the whole fit.

        The columns are ``loss``, ``convex``, ``rule``, ``threshold``, ``scale``, ``risk``,
        ``risk_adjusted``, ``trace_v``, ``nobs``, ``rank``, ``df_resid``, ``df_inference``,
        ``cov_type``, ``converged``, ``n_missing``, ``n_outside_subset``, ``n_zero_weight``,
        ``n_lost_to_lags``, ``r_squared``, and the overall test's ``statistic`` and ``p_value``.
        Where they apply, there are also ``n_set_aside``, ``tilt``, ``tau``, ``strength``,
        ``loo_error`` and, on Dask, ``sample_rows``.
        """
        tests = {"statistic": self.fvalue, "p_value": self.f_pvalue}
        return pd.DataFrame([self._overview | self._fit.estimator.goodness(self._fit) | tests])

    def augment(self) -> pd.DataFrame:
        """Return the rows used, with what the fit says of each.

        The added columns are ``.fitted``, ``.resid``, ``.weight`` (psi(r) / r), ``.leverage``
        (the hat value), ``.loo_resid`` (the residual had the row been left out),
        ``.influence`` (Cook's distance) and ``.outlier`` (beyond 3 robust deviations).
        A quantile has only ``.fitted``, ``.resid`` and ``.leverage``.
        """
        return per_row.augment(self._fit)

    @overload
    def predict(
        self, newdata: Any = None, *, interval: None = None, alpha: float = ..., weights: Any = ...
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        newdata: Any = None,
        *,
        interval: Literal["confidence", "prediction"],
        alpha: float = ...,
        weights: Any = ...,
    ) -> pd.DataFrame: ...

    @lists_its_keywords
    def predict(
        self,
        newdata: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        weights: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response: one row out for each row in, NaN where a predictor is missing.

        Parameters
        ----------
        newdata : table or array, optional
            The predictors; by default the rows used in the fit.
        interval : {"confidence", "prediction"}, optional
            An interval for the line, or for a new response. The latter comes from the
            quantiles of the leave-one-out residuals, so it follows skewed noise. Under the
            covariances ``"uneven"``, ``"cluster"`` and ``"HAC"``, and with sampling weights, it
            also follows an uneven spread. With fewer than 2 / alpha - 1 rows it warns, assumes
            normal noise, and spans at least all residuals.
        alpha : float
            One minus the level of the interval.
        weights : number, array, column name or expression, optional
            The precision weights of the new rows, for a prediction interval.

        Returns
        -------
        A Series; with `interval`, a frame of ``fit``, ``lower`` and ``upper``.
        """
        alpha = prediction.checked_interval(interval, alpha)
        if interval == "prediction":
            self._fit.estimator.check("prediction intervals")
            self._fit.estimate.residuals.held()  # refuses now what would fail on a worker
        if is_dask_frame(newdata):
            if not (weights is None or isinstance(weights, str) or is_number(weights)):
                raise InputError("On a Dask frame, weights must be a column's name or a number.")
            each = partial(self.predict, interval=interval, alpha=alpha, weights=weights)  # type: ignore[arg-type]
            return predict_lazily(each, newdata, as_frame=interval is not None)
        return prediction.predict(self._fit, newdata, interval, alpha, weights)

    @lists_its_keywords
    def t_test(self, constraints: Any, *, alternative: str = "two-sided") -> TTest:
        """Test a linear constraint such as ``"a = 2*b"``; several are tested one by one.

        As in statsmodels, the constraints may also be a matrix R with a column for each
        coefficient, to test ``R @ params = 0``, or a tuple ``(R, values)``.

        With ``alternative="less"`` or ``"greater"``, the alternative is that the left side is
        less or greater than the right. The p-values and the intervals are then one-sided.
        """
        return hypotheses.t_test(self._fit, constraints, alternative)

    @lists_its_keywords
    def wald_test(self, constraints: Any = None, *, keep: Any = None) -> WaldTest:
        """Test constraints such as ``"a = 0, b = 0"`` together, by F; see `t_test` for matrices.

        Or test that all coefficients are 0 whose names match `keep`, a regular expression or a
        list of them. In an event study, ``keep="::-"`` takes the periods before treatment.
        """
        return hypotheses.wald_test(self._fit, constraints_meant(self._fit, constraints, keep))

    f_test = wald_test

    @lists_its_keywords
    def anova(self, other: "RLMResults | None" = None, *more: "RLMResults") -> pd.DataFrame:
        """Return Wald F tests: of each term, or of what each of some nested fits adds.

        A term is tested after all others except the interactions that contain it (type II).
        One that the others make redundant has 0 degrees of freedom, and no test.
        Fits are put in order of size, and all are compared by the threshold and the covariance of
        the largest, as R compares them by its variance.

        With clusters, a test is NaN unless they outnumber the coefficients of the term and of the
        interactions that contain it, or those of all the later fits.
        """
        if other is None and not more:
            return hypotheses.anova_by_term(self._fit)
        fits = [self._fit]
        for each in (other, *more):
            if not isinstance(each, RLMResults):
                raise InputError(f"anova() compares with another fit, not {type(each).__name__}.")
            fits.append(each._fit)
        return hypotheses.anova_between(fits)

    @lists_its_keywords
    def plot(self, kind: str = "diagnostics", ax: Any = None, *, terms: Any = None) -> Any:
        """Draw the fit, and return the Matplotlib figure.

        Parameters
        ----------
        kind : str
            ``"risk"``: R_hat against the threshold. ``"path"``: the coefficients against the
            threshold. ``"coefficients"``: their intervals. ``"residuals"``: residuals against
            fitted values. ``"qq"``: against normal quantiles. ``"leverage"``: weight against
            leverage. ``"diagnostics"``: four of these together. ``"loss"``: the loss over a
            histogram of the residuals. ``"effects"``: the fitted curve or levels for each
            variable, with a band and partial residuals. ``"event"``: the coefficients of
            ``i()`` or ``sunab()`` by event time, with the reference at 0. A quantile has no
            plots of its loss, such as ``"risk"`` and ``"qq"``.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single panel.
        terms : str or list of str, optional
            The variables to show under ``"effects"``, or the terms or coefficients under
            ``"coefficients"``, ``"path"`` and ``"event"``.

        Notes
        -----
        Rows are named by the table's index. ``"path"`` and ``"coefficients"`` leave out the
        intercept unless `terms` names it. For an untuned fit, ``"diagnostics"`` has the
        coefficients in place of R_hat.

        An axis is compressed beyond a dotted line if there is a wild value. Coefficients of very
        different sizes are divided by their standard errors. More than 40 terms are sorted, and
        five are named at each end. Above 4,000 rows, crowded regions are thinned. Long names are
        shortened in the middle; for a script that the font lacks, set Matplotlib's ``font.family``.

        ``"effects"`` draws the 12 variables with the largest t statistics, unless `terms` names
        others. More than 30 levels are sorted by their estimates, but up to 100 numbered ones keep
        their order. What the data do not determine is left out. The residuals are in the response's
        units, and the curve includes any offset; a column that is only an offset is drawn if named.
        For a fit of arrays, each column is a variable of its own. Where clusters withhold the
        intervals of predictions, the band is that of the difference from the average.
        """
        from robustm._results.figures import plot_fit

        return plot_fit(self._fit, kind, ax, terms)

    @lists_its_keywords
    def report(
        self, path: str | os.PathLike[str], alpha: float = 0.05, *, row_names: bool = False
    ) -> None:
        """Write one self-contained HTML file that can be sent to a colleague.

        It names rows by their positions in the table, from 0. With ``row_names=True`` it uses the
        table's index, which may identify people.

        The conclusion speaks of up to 40 variables, and up to six get an effect plot.

        - A number in one term is reported by the change for one more unit of that term.
        - A factor's levels are each set against the reference. With more than 8 levels, it is only
          named, and its coefficients stay in the table.
        - A square or a spline is reported by its average slope, and by the slopes near the
          variable's 10th and 90th percentiles.
        - A step, such as ``x + I(x > 0)``, is reported by the change between those percentiles.
        - A variable in an interaction is averaged over the rows used, and the interaction itself
          is reported by its coefficients.

        For a fit of arrays or of a Dask frame, or one that uses values from outside its table, the
        conclusion speaks of coefficients, and there are no effect plots.
        """
        from robustm._results.reports import subject

        self._fit.estimator.check("report()")
        shown = self._to_report(row_names)
        check_output(path)  # before the slow part
        described = shown._describe(alpha)
        about = subject(shown._fit, described["alpha"], shown._diagnosed[1])
        self._fit.estimator.report(described, about).write(path)

    def _to_report(self, row_names: bool) -> "RLMResults":
        if not isinstance(row_names, bool):
            raise InputError(f"row_names must be True or False, not {row_names!r}.")
        fit = self._fit if row_names else without_row_names(self._fit)
        return self if fit is self._fit else RLMResults(fit)

    @cached_property
    def _diagnosed(self) -> tuple[dict[str, Any], list[Flag]]:
        return diagnostics.diagnose(self._fit, self._beside)

    @cached_property
    def _beside(self) -> Sensitivity:
        return Sensitivity(self._fit.informative)

    def _describe(self, alpha: float) -> dict[str, Any]:
        """Return all that a summary shows, as builtins."""
        fit, test, alpha = self._fit, self._overall_test, check_alpha(alpha)
        return {
            "call": str(fit.call),
            **tables.described(fit),
            "alpha": alpha,
            "coefficients": tables.records(fit, alpha),
            **(
                {"att": self.aggregate("att", alpha).to_dict("records")[0]}
                if fit.layout.staggered
                else {}
            ),
            "aliased": list(fit.aliased),
            "withheld": [fit.layout.columns[j] for j in fit.withheld],
            **fit.estimator.goodness(fit),
            "overall_test": dict(vars(test)),
            "untestable": hypotheses.why_untestable(fit, test),
            "diagnostics": self._diagnosed[0],
        }

    def __repr__(self) -> str:
        head = f"{self._fit.estimator.heading(self._fit.estimate)}, n = {self.nobs:,}"
        return f"RLMResults: {head}\n{self._fit.call}\n\n{self.params.to_string()}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return stored.to_state(self._fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__["_fit"] = stored.from_state(state)
