"""Tests of linear hypotheses about the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import alpha_of, check_choice
from robustm._core.algebra import Array, Mask, linalg
from robustm._design import read_constraints
from robustm._display import numbers
from robustm._display.blocks import Table
from robustm._display.render.text import render_text
from robustm._display.wording.fit_summary import NUMBERS, coefficient_table, not_estimable
from robustm._inference import intervals
from robustm._results.fitted import Fitted
from robustm._runtime import warn
from robustm.exceptions import InputError

ALTERNATIVES = ("two-sided", "less", "greater")

_ANOVA_COLUMNS = ["df_num", "df_denom", "statistic", "pvalue"]


@dataclass(frozen=True)
class WaldTest:
    """An F test of several constraints at once."""

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float

    @property
    def fvalue(self) -> float:
        """`statistic`, under statsmodels' name."""
        return self.statistic

    def __str__(self) -> str:
        return numbers.f_test(self.statistic, self.pvalue, self.df_num, self.df_denom)


@dataclass(frozen=True, eq=False, repr=False)
class TTest:
    """t tests of constraints, each by itself.

    `effect` is the left side of a constraint once every coefficient is moved there. It, `sd`,
    `statistic` and `pvalue` are numbers for one constraint, and Series for several. So is `df`
    where each constraint has its own, as with clusters. `alternative` says whether `pvalue` and
    `conf_int` are one-sided.
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    effect: Any
    sd: Any
    statistic: Any
    pvalue: Any
    df: Any
    _labels: tuple[str, ...]
    alternative: str = "two-sided"  # also of a pickle that names none

    @property
    def tvalue(self) -> Any:
        """`statistic`, under statsmodels' name."""
        return self.statistic

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return an interval for each effect, in the columns 0 and 1; one-sided if the test is."""
        return self._interval(alpha_of(alpha, level))

    def _interval(self, alpha: float) -> pd.DataFrame:
        effect, sd = np.atleast_1d(self.effect), np.atleast_1d(self.sd)
        low, high = intervals.interval(effect, sd, np.asarray(self.df), alpha, self.alternative)
        return pd.DataFrame({0: low, 1: high}, index=list(self._labels))

    def __repr__(self) -> str:
        return render_text([as_block(as_frame(self, 0.05), self.alternative, 0.05, "")])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the default, so that a two-sided test is stored as in every release."""
        usual = self.alternative == "two-sided"
        return {k: x for k, x in vars(self).items() if not (usual and k == "alternative")}


def as_frame(test: TTest, alpha: float) -> pd.DataFrame:
    """Return the test in the columns of `tidy`."""
    values = np.column_stack([test.effect, test.sd, test.statistic, test.pvalue])
    frame = pd.DataFrame(np.c_[values, test._interval(alpha)], columns=list(NUMBERS))
    frame.insert(0, "term", list(test._labels))
    return frame


def as_block(frame: pd.DataFrame, alternative: str, alpha: float, title: str) -> Table:
    table = coefficient_table(frame["term"], frame.to_dict("records"), alpha, title)
    if alternative == "two-sided":
        return table
    chance, ends = ("Pr(<t)", (0, 1 - alpha)) if alternative == "less" else ("Pr(>t)", (alpha, 1))
    header = list(table.header)
    header[4:7] = [chance, *(f"{100 * share:.10g} %" for share in ends)]
    note = f"One-sided: the alternative is that the left side is {alternative} than the right."
    return replace(table, header=header, notes=[note])


def t_test(fit: Fitted, constraints: Any, alternative: str = "two-sided") -> TTest:
    check_choice("alternative", alternative, ALTERNATIVES)
    rows, values, labels, estimable = _restrictions(fit, constraints)
    effect = linalg.times(rows, fit.estimate.theta)
    sd, df = fit.cov.errors(rows), fit.cov.degrees(rows)
    if withheld := [repr(label) for label, x in zip(labels, sd, strict=True) if np.isnan(x)]:
        warn(fit.why_withheld(numbers.listed(withheld)))
    sd[~estimable] = df[~estimable] = np.nan
    statistic = intervals.t_statistics(fit.estimate, effect - values, sd)
    p = intervals.p_values(statistic, df, alternative)
    columns = (effect, sd, statistic, p, df)
    shown: list[Any] = [
        float(column[0]) if len(labels) == 1 else pd.Series(column, index=list(labels))
        for column in columns
    ]
    degrees = shown[4] if fit.cov.shares else fit.cov.df
    return TTest(shown[0], shown[1], shown[2], shown[3], degrees, labels, alternative)


def wald_test(fit: Fitted, constraints: Any) -> WaldTest:
    rows, values, _, estimable = _restrictions(fit, constraints)
    _check_enough_clusters(fit, len(rows))
    if not estimable.all():
        return WaldTest(np.nan, np.nan, len(rows), fit.cov.df)
    if fit.cov.invalid or fit.cov.withholds(rows).any():
        warn(fit.why_withheld("these constraints"))
    test = WaldTest(*intervals.wald(fit.estimate, fit.cov, rows, values))
    if _too_few_groups(fit, test) and not fit.cov.withholds(rows).any():
        warn(f"This test is withheld, as {why_untestable(fit, test)}. Test fewer at once.")
    return test


def _too_few_groups(fit: Fitted, test: WaldTest) -> bool:
    return fit.cov.kind == "cluster" and test.df_denom == 0


def overall_test(fit: Fitted) -> WaldTest:
    """Test that every coefficient but the intercept is 0."""
    if fit.estimator.no_intervals:
        return WaldTest(np.nan, np.nan, 0, np.nan)
    return WaldTest(*intervals.wald(fit.estimate, fit.cov, fit.slope_restrictions()))


def why_untestable(fit: Fitted, test: WaldTest) -> str:
    if not np.isnan(test.statistic) or not test.df_num:
        return ""
    if fit.estimate.exact:
        return "the fit is exact"
    if fit.cov.invalid:
        return fit.why_invalid
    if not 0 < fit.cov.multiple < np.inf:
        return "the standard errors are not finite and positive"
    if fit.cov.counts_clusters and test.df_num > fit.cov.df:
        return f"{_clusters(fit)} cannot test {test.df_num:,} coefficients at once"
    if _too_few_groups(fit, test):
        return f"too few groups stand behind these {test.df_num:,} coefficients"
    if fit.withheld:
        return "some coefficients rest on single groups or rows"
    return "the covariance is singular: some combination of coefficients shows no noise"


def anova_by_term(fit: Fitted) -> pd.DataFrame:
    """Test each term after all others, but before the interactions that contain it."""
    terms, tests = fit.layout.terms, []
    interactions = [term for term in terms if len(term.variables) > 1]
    for term in terms:
        higher = [j for t in interactions if t.variables > term.variables for j in t.columns]
        both = fit.restrictions([*term.columns, *higher])
        tests.append(intervals.wald_beyond(fit.estimate, fit.cov, both, fit.restrictions(higher)))
    return _anova_frame(tests, [term.name for term in terms])


def anova_between(fits: Sequence[Fitted]) -> pd.DataFrame:
    """Test what each fit adds to the next smaller, by the largest's threshold and covariance."""
    *smaller, largest = ordered = sorted(fits, key=lambda fit: fit.estimate.p)
    for fit in fits:
        fit.check_intervals()
    for fit in smaller:
        _check_comparable(fit, largest)
    names = []
    for small, large in pairwise(ordered):
        _restricting(large, small)
        known = {term.variables for term in small.layout.terms}
        added = [term.name for term in large.layout.terms if term.variables not in known]
        names.append(" + ".join(added) or "added columns")
    restrictions = [*(_restricting(largest, fit) for fit in smaller), np.empty((0, 0))]
    tests = [
        intervals.wald_beyond(largest.estimate, largest.cov, *x) for x in pairwise(restrictions)
    ]
    _check_enough_clusters(largest, max(test.df_num for test in tests))
    return _anova_frame(tests, names)


def _restricting(larger: Fitted, smaller: Fitted) -> Array:
    rows = intervals.nesting_rows(larger.estimate, smaller.estimate)
    if rows is None or not len(rows):
        raise InputError(
            "The fits are not nested: each must hold every column of the next smaller, and more."
        )
    return rows


def _anova_frame(tests: list[intervals.Wald], names: list[str]) -> pd.DataFrame:
    index = pd.Index(names, name="term")
    return pd.DataFrame(tests, index=index, columns=intervals.Wald._fields)[_ANOVA_COLUMNS]


def _check_comparable(smaller: Fitted, larger: Fitted) -> None:
    larger.estimator.check_comparable(smaller.estimator)
    aside: list[list[int]] = [
        fit.aside.rows.positions.tolist() if fit.aside else [] for fit in (smaller, larger)
    ]
    if aside[0] != aside[1]:
        raise InputError(
            "The fits set aside different rows. Test the added terms by the larger fit's own "
            'anova() or wald_test(), or fit both with leverage_points="keep".'
        )
    responses = [fit.estimate.held.rows.counted(fit.held_rows.y) for fit in (smaller, larger)]
    # Positions and labels change when a table is cut down first, so the rows' values decide.
    if len(responses[0]) != len(responses[1]):
        raise InputError(
            f"The fits used different rows ({len(smaller.rows.positions):,} and "
            f"{len(larger.rows.positions):,}). Drop the incomplete rows first, then fit both."
        )
    if not np.allclose(responses[0], responses[1], rtol=1e-12, atol=0):
        if smaller.rows.index.equals(larger.rows.index):
            raise InputError("The fits differ in their response, offset or weights.")
        raise InputError(
            "The fits used different rows, or the same in another order, or they differ in their "
            "response, offset or weights. Fit both to one table."
        )
    if sorted(x.name for x in smaller.absorbed) != sorted(x.name for x in larger.absorbed):
        raise InputError("The fits absorb different factors. To test one, write it as a term.")
    # Only the larger fit's covariance counts, so what "auto" chose for the other need not agree.
    kinds = {"rhat" if x.cov.automatic else x.cov.kind for x in (smaller, larger)}
    alike = smaller.cov.kind == larger.cov.kind or kinds <= {"rhat", "uneven", "weighted"}
    if smaller.estimate.loss != larger.estimate.loss or not alike:
        raise InputError("The fits differ in their loss or cov_type; use the same for both.")
    draws: list[Any] = [(smaller.time, larger.time), (smaller.groups, larger.groups)]
    chosen = smaller.cov.automatic or larger.cov.automatic
    if not (chosen or all(np.array_equal(*pair) for pair in draws)):
        raise InputError("The fits differ in their groups or time; use the same for both.")


def _clusters(fit: Fitted) -> str:
    if fit.dependence.strata is not None:
        return f"a design with {fit.cov.df:.0f} degrees of freedom"
    return f"{fit.cov.df + 1:.0f} {'groups' if fit.cov.kind == 'cluster' else 'stretches of time'}"


def _check_enough_clusters(fit: Fitted, count: int) -> None:
    if fit.cov.counts_clusters and count > fit.cov.df:
        raise InputError(
            f"{_clusters(fit).capitalize()} can test at most {fit.cov.df:.0f} constraints at "
            f"once, not {count}."
        )


def _restrictions(fit: Fitted, constraints: Any) -> tuple[Array, Array, tuple[str, ...], Mask]:
    """Return the constraints as rows that multiply theta, their values and their labels.

    Last comes which of them are estimable. The others are warned of.
    """
    fit.check_intervals()
    whole = np.shape(getattr(constraints, "values", ()))[-1:] == (len(fit.layout.columns),)
    names = fit.layout.columns if whole else fit.layout.shown  # as `design_matrix` has them all
    matrix, values, labels = read_constraints(constraints, names)
    matrix = np.pad(matrix, [(0, 0), (0, len(fit.layout.columns) - len(names))])
    basis = fit.estimate.basis
    estimable = basis.determines(matrix)
    for column in basis.aliased:
        if matrix[~estimable, column].any():
            raise InputError(
                f"{fit.layout.columns[column]!r} is collinear with earlier columns, so it has no "
                "coefficient to test."
            )
    if unknown := [repr(label) for label, x in zip(labels, estimable, strict=True) if not x]:
        warn(not_estimable(numbers.listed(unknown, 5)))
    return linalg.product(matrix[:, basis.kept], fit.transform), values, labels, estimable
