"""The estimator behind `rq`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from robustm._arguments import is_number
from robustm._core.algebra import Probes
from robustm._core.estimate import Estimate
from robustm._core.problems.problem import Problem
from robustm._display.blocks import Table
from robustm._display.wording.fit_summary import Described
from robustm._estimators.quantile import words
from robustm._estimators.quantile.checks import CHECKS
from robustm._estimators.quantile.smoothing import QuantileEstimate, smoothed
from robustm._results import stored_estimate
from robustm._results.estimator import Estimator, State
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel
    from robustm._display.report import Report, Subject


@dataclass(frozen=True)
class Quantile(Estimator):
    option, key = "rq", "quantile"
    refuses: ClassVar = {
        **dict.fromkeys(
            ("prediction intervals", "inverse_predict"),
            "A fit of one quantile does not say how far a new response may lie from it, so it has "
            "no prediction intervals and no inverse_predict. Fit two quantiles, as in tau=[0.025, "
            "0.975], and predict both: 95% of new responses should lie between them.",
        ),
        "robustness weights": "A quantile counts each row by its side of the fit, so it has no "
        "robustness weights. The sign of resid gives the side.",
        "plots of the loss": "A quantile has no tuned threshold, no robustness weights and no "
        'normal law to follow. Plot the kind "diagnostics", "coefficients", "residuals" or '
        '"effects".',
    }
    checks = CHECKS

    tau: float

    @classmethod
    def of(cls, tau: Any) -> Self:
        if not (is_number(tau) and 0 < tau < 1):
            raise InputError(
                f"tau must lie strictly between 0 and 1, such as 0.5 for the median, not {tau!r}."
            )
        return cls((), float(tau))

    def estimate(self, problem: Problem, probes: Probes | None) -> Estimate:
        return smoothed(problem, self.tau)

    def check_cov_type(self, kind: str) -> None:
        if kind not in ("", "sandwich", "cluster", "HAC", "power"):
            raise InputError(
                f"cov_type={kind!r} is not offered for a quantile, whose error depends on the "
                'density of the noise in each row. Use "auto", "sandwich", "cluster" or "HAC".'
            )

    def check_comparable(self, other: Estimator) -> None:
        if isinstance(other, Quantile) and other.tau != self.tau:
            raise InputError(
                "The fits are of different quantiles. To test whether their slopes are equal, pass "
                "rq a list for tau, and call anova() on its result."
            )

    def target(self, estimate: Estimate) -> str:
        return "quantile"

    def overview(self, fit: Fitted, sizes: Described) -> dict[str, Any]:
        own = {x: getattr(fit.estimate, x) for x in ("loss", "rule", "threshold", "scale")}
        return {"tau": self.tau, **own, **sizes}

    def described(self, fit: Fitted) -> dict[str, Any]:
        return {"exact": fit.estimate.exact}

    def heading(self, estimate: Estimate) -> str:
        return words.name(self.tau)

    def coefficients(self, fit: Described) -> Table:
        return words.coefficients_block(fit)

    def facts(self, fit: Described) -> Iterable[tuple[str, str]]:
        return words.fit_facts(fit)

    def method(self, fit: Described) -> str:
        return words.method([fit])

    def view(self, fit: Fitted, shared: "FitView") -> "FitView":
        return replace(shared, response=f"{words.name(self.tau)} of {shared.response}")

    def panels(self, fit: Fitted) -> Mapping[str, "Panel | str"]:
        from robustm._estimators.quantile.panels import PANELS

        of_the_loss = ("risk", "path", "loss", "qq", "leverage")
        return {**PANELS, **dict.fromkeys(of_the_loss, self.refuses["plots of the loss"])}

    def dashboard(self, view: "FitView") -> list[list[str]]:
        return [["coefficients", "coefficients"], ["residuals", "shares"]]

    def report(self, fit: Described, subject: "Subject") -> "Report":
        from robustm._estimators.quantile.report import of_one

        return of_one(fit, subject, self.tables(fit))

    def stored(self, estimate: QuantileEstimate) -> State:
        doubt = np.zeros(len(estimate.theta)) if estimate.doubt is None else estimate.doubt
        return {"tau": self.tau, "doubt": doubt, "tilt": estimate.score.tilt}

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if not (own := state[cls.key]):
            return None
        fit = stored_estimate.read(state | {"loss": "huber"}, own["tilt"])
        return cls.of(own["tau"]), QuantileEstimate.of(fit, doubt=own["doubt"])
