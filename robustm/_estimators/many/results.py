"""The result of `rlm_many`, as users see it."""

import os
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import check_alpha, check_choice, check_count, lists_its_keywords
from robustm._display.summary import Summary
from robustm._estimators.many import findings, words
from robustm._estimators.many.record import Record, t_values
from robustm._inference.intervals import p_values
from robustm._io.output import check_output
from robustm._results.attributes import Immutable


class ManyResults(Immutable):
    """The fits of many responses on one design. Get one from `rlm_many`; it is immutable.

    In its methods, `adjust` is ``"fdr_bh"`` (Benjamini and Hochberg's false discovery rate),
    ``"holm"`` or ``"bonferroni"``. Each term's tests are one family, across the responses.
    `term` is a coefficient, a term or a contrast such as ``"g[T.c] - g[T.b]"``. By default it is
    the formula's first term, passing over factors with many levels. A mean has discoveries only
    if its null value is written, as in ``"Intercept = 0"``.
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move
    _record: Record

    def __init__(self, record: Record) -> None:
        self.__dict__["_record"] = record

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with one row for each response."""
        return self._record.by_response(self._record.coefficients[0])

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._record.by_response(self._record.coefficients[1])

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients over their standard errors."""
        return self._record.by_response(t_values(*self._record.coefficients[:2]))

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, which are not adjusted; `tidy` has the adjusted ones."""
        estimates, errors, df, _ = self._record.coefficients
        return self._record.by_response(p_values(t_values(estimates, errors), df))

    @property
    def nobs(self) -> pd.Series:
        """The number of rows on which each response has a value."""
        return pd.Series(self._record.engine.counts, self._record.names.copy(), copy=True)

    @property
    def threshold(self) -> pd.Series:
        """Each response's threshold, in its own units; infinite for least squares."""
        return pd.Series(self._record.engine.thresholds, self._record.names.copy(), copy=True)

    @property
    def reasons(self) -> pd.Series:
        """Why numbers are NaN, for each response that lacks some that the design could give."""
        record = self._record
        reasons = np.array(record.engine.reasons, dtype=object)
        reasons[record.incomplete] = words.UNDETERMINED
        return pd.Series(reasons, record.names.copy(), dtype=object)[reasons != ""]

    @lists_its_keywords
    def tidy(self, alpha: float = 0.05, adjust: str = "fdr_bh") -> pd.DataFrame:
        """Return a row for each response and coefficient. The intervals are not adjusted."""
        return self._record.tidy(check_alpha(alpha), adjust)

    @lists_its_keywords
    def t_test(
        self,
        constraints: Any,
        *,
        alternative: str = "two-sided",
        alpha: float = 0.05,
        adjust: str = "fdr_bh",
    ) -> pd.DataFrame:
        """Test constraints such as ``"g[T.c] = g[T.b]"``, each by itself, in `tidy`'s columns."""
        return self._record.t_test(constraints, alternative, check_alpha(alpha), adjust)

    @lists_its_keywords
    def anova(self, *, adjust: str = "fdr_bh") -> pd.DataFrame:
        """Return an F test of each term for each response, of type II as in a single fit."""
        return self._record.anova(adjust)

    @lists_its_keywords
    def top(
        self, term: str | None = None, n: int = 10, *, alpha: float = 0.05, adjust: str = "fdr_bh"
    ) -> pd.DataFrame:
        """Return the `n` responses with the least p-values.

        The columns are those of `tidy`, or of `anova` for a term with several coefficients.
        """
        tests = findings.checked_tests(self._record, term, check_alpha(alpha), adjust)
        return findings.ranked(tests)[: check_count("n", n)]

    @lists_its_keywords
    def summary(
        self, alpha: float = 0.05, *, term: str | None = None, adjust: str = "fdr_bh"
    ) -> Summary:
        """Return each term's count of discoveries, the top responses of one, and any warnings."""
        return Summary(words.blocks(self._describe(alpha, term, adjust)))

    @lists_its_keywords
    def methods(self, alpha: float = 0.05, *, adjust: str = "fdr_bh") -> str:
        """Return a paragraph for a paper, as `RLMResults.methods` does."""
        return words.methods(self._describe(alpha, None, adjust), self._record.call.formula)

    @lists_its_keywords
    def plot(
        self,
        kind: str = "overview",
        ax: Any = None,
        *,
        term: str | None = None,
        alpha: float = 0.05,
        adjust: str = "fdr_bh",
    ) -> Any:
        """Draw one term's tests, and return the Matplotlib figure.

        `kind` is ``"volcano"``, ``"pvalues"`` for their histogram, or ``"overview"`` for both.
        """
        from robustm._estimators.many import panels

        check_choice("kind", kind, ("overview", *panels.PANELS))
        tests = findings.checked_tests(self._record, term, check_alpha(alpha), adjust)
        return panels.show(self._view(tests, alpha, adjust), kind, ax)

    @lists_its_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        alpha: float = 0.05,
        *,
        term: str | None = None,
        adjust: str = "fdr_bh",
        row_names: bool = False,
    ) -> None:
        """Write one self-contained HTML file that can be sent to a colleague.

        Samples are given by position, from 0, unless `row_names` asks for the data's index.
        """
        from robustm._estimators.many.report import many_report

        check_output(path)
        described = findings.described(self._record, term, check_alpha(alpha), adjust, row_names)
        view = self._view(self._tests(term, alpha, adjust), described["alpha"], adjust)
        many_report(described, self._record.call.formula, view).write(path)

    def _tests(self, term: str | None, alpha: float, adjust: str) -> pd.DataFrame:
        return findings.tests_of(self._record, term, check_alpha(alpha), adjust)

    def _describe(self, alpha: float, term: str | None, adjust: str) -> dict[str, Any]:
        return findings.described(self._record, term, check_alpha(alpha), adjust)

    def _view(self, tests: pd.DataFrame, alpha: float, adjust: str) -> Any:
        from robustm._estimators.many.panels import Tests

        table = findings.ranked(tests.assign(response=self._record.labels))
        return Tests(
            term=tests["term"].iloc[0].removesuffix(" = 0"),
            names=table["response"].tolist(),
            estimates=table["estimate"].to_numpy() if "estimate" in table else None,
            p=findings.p_column(table).to_numpy(),
            found=(table["p_adjusted"] <= alpha).to_numpy(),
            criterion=words.criterion(alpha, adjust),
        )

    def __repr__(self) -> str:
        record = self._record
        size = f"{len(record.names):,} responses, n = {record.nobs:,}"
        return f"ManyResults: {record.loss} loss, {size}\n{record.call}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return self._record.to_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__["_record"] = Record.from_state(state)
