"""The result of comparing losses on one table."""

import math
import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import check_alpha, check_choice, lists_its_keywords
from robustm._comparisons import effects, ranking
from robustm._comparisons.loss_words import comparison_blocks
from robustm._display.blocks import Flag
from robustm._display.numbers import listed
from robustm._display.summary import Summary
from robustm._estimators.m_estimate.estimator import MEstimator
from robustm._io.output import check_output
from robustm._results import tables
from robustm._results.checks import diagnostics
from robustm._results.checks.check import Inspection
from robustm._results.checks.unchecked import Attempts
from robustm._results.results import RLMResults
from robustm._results.several import SeveralFits


class LossComparison(SeveralFits):
    """Several losses fitted to one design, ranked by R_hat. Get one from `compare_losses`."""

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    @property
    def best(self) -> RLMResults:
        """The fit that is ranked first. Its default intervals allow for having been chosen."""
        return self._fits[self._tied[0]]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each loss, best first.

        ``ratio`` is `risk` over the best's, and ``interval_width`` is the median width of the
        95% intervals over the best's. ``verdict`` is "best" for a clear winner, "tie" for all
        within the noise of the least R_hat, "different" for a loss that estimates another
        quantity than the first, "unranked" for a loss that is not convex or an untuned threshold
        that too few inliers or a tied response could flatter, and "worse" otherwise. If far rows
        pull the first fit, every convex loss is "unsafe". If the covariance is not R_hat's, and the
        loss with the least R_hat has clearly wider intervals than another, the widths rank them.
        """
        return self._table.copy()

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients side by side, a column for each loss."""
        return pd.DataFrame({label: fit.params for label, fit in self._fits.items()})

    @lists_its_keywords
    def changed_conclusions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects whose conclusion depends on the loss.

        Each is "positive", "negative" or "unclear", by where its interval lies beside 0. It is
        listed only if two losses that disagree are also over a standard error apart. A variable in
        a curve or an interaction counts by its average effect, and the intercept does not count.
        """
        found = effects.changed(effects.effects_by_loss(self._fitted, check_alpha(alpha)))
        return pd.DataFrame.from_dict(found, "index", columns=list(self._fits))

    def methods(self) -> str:
        """Return the paragraph of the best fit, and which losses it was chosen among."""
        losses = listed(list(self._fits), len(self._fits))
        return f"We compared the losses {losses}. {self.best.methods()}"

    @lists_its_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the conclusion, the ranking and the coefficients, as text, HTML or LaTeX."""
        return Summary(comparison_blocks(self._describe(alpha)))

    @lists_its_keywords
    def plot(self, ax: Any = None, *, kind: str = "risk") -> Any:
        """Draw the risk curves of the losses together; return the Matplotlib figure.

        ``kind="effects"`` draws each effect under each loss instead, with its 95% interval.

        Each bar spans two standard errors of the gap from the first loss. That is usually less than
        ``risk_se`` suggests, because all losses are judged on the same rows. The verdicts of
        `table` also allow for tuning; if that changes a close case, a note names the loss.
        """
        from robustm._comparisons.loss_report import plot_comparison, plot_effects

        check_choice("kind", kind, ("risk", "effects"))
        if kind == "effects":
            return plot_effects(self._fitted, ax)
        verdicts = dict(zip(self._fits, self._table["verdict"], strict=True))
        return plot_comparison(self._fitted, verdicts, ax)

    @lists_its_keywords
    def report(
        self, path: str | os.PathLike[str], alpha: float = 0.05, *, row_names: bool = False
    ) -> None:
        """Write one self-contained HTML file, as `RLMResults.report` does."""
        from robustm._comparisons.loss_report import comparison_report

        fits = {label: fit._to_report(row_names) for label, fit in self._fits.items()}
        check_output(path)  # before the slow part
        shown = LossComparison(self._call, fits, self._tied)
        comparison_report(
            shown._describe(alpha), shown._fitted, shown._flags, self.methods()
        ).write(path)

    @cached_property
    def _flags(self) -> list[Flag]:
        return Inspection(self.best._beside).flags()

    @cached_property
    def _table(self) -> pd.DataFrame:
        return pd.DataFrame([self._row(label, fit) for label, fit in self._fits.items()])

    def _row(self, label: str, fit: RLMResults) -> dict[str, Any]:
        estimate, least = fit._fit.estimate, self.best.risk
        comparable = not self.best._fit.estimate.exact and math.isfinite(least)
        widths, best_widths = (f.conf_int().diff(axis=1)[1].dropna() for f in (fit, self.best))
        ratios = (widths / best_widths).dropna()
        return {
            "loss": label,
            "threshold": fit.threshold,
            "risk": fit.risk,
            "risk_se": fit.risk * fit._fit.relative_risk_se,
            "ratio": fit.risk / least if comparable else math.nan,
            "interval_width": float(np.median(ratios)) if comparable and len(ratios) else math.nan,
            "downweighted": estimate.downweighted,
            "verdict": self._verdict(label, fit),
        }

    def _verdict(self, label: str, fit: RLMResults) -> str:
        best, estimate = self.best._beside, fit._fit.estimate
        attempt = Attempts()  # the summary notes what could not be checked
        if (
            estimate.convex
            and (pulled := attempt("", lambda: best.pulled, None))
            and pulled.matters
        ):
            return "unsafe"
        if not (ranking.is_rankable(estimate) or label in self._tied):
            return "unranked"
        if fit is not self.best and attempt("", lambda: best.may_differ_from(fit._beside), False):
            return "different"
        return "worse" if label not in self._tied else "tie" if self._tied[1:] else "best"

    def _describe(self, alpha: float) -> dict[str, Any]:
        """Return all that a summary shows, as builtins."""
        best, alpha = self.best._fit, check_alpha(alpha)
        assert isinstance(best.estimator, MEstimator)
        facts, each = tables.described(best), effects.effects_by_loss(self._fitted, alpha)
        facts |= {"label": self._tied[0], "covariance": best.estimator.covariance(facts)}
        return {
            "call": str(self._call),
            "response": best.layout.response,
            "alpha": alpha,
            "best": facts | {"tuning": best.estimator.tuning_facts(facts)},
            "table": self._table.to_dict("records"),
            "coefficients": {
                label: tables.records(fit._fit, alpha) for label, fit in self._fits.items()
            },
            "effects": each,
            "changed_conclusions": effects.changed(each),
            "not_convex": [k for k, fit in self._fits.items() if not fit._fit.estimate.convex],
            "on_ties": [k for k, x in self._fits.items() if ranking.is_flattered(x._fit.estimate)],
            **diagnostics.described(self._flags),
        }
