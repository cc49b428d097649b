"""What all M-estimates share, and the two ways to set a convex loss's threshold."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from robustm._core.algebra import Array, Probes
from robustm._core.estimate import Estimate
from robustm._core.problems import fits
from robustm._core.problems.problem import Problem
from robustm._core.thresholds.tuning import RULES, Rule
from robustm._display.blocks import Block, Table
from robustm._display.numbers import number
from robustm._display.wording import fit_summary, risk_summary
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate import checks, words
from robustm._estimators.m_estimate.left_out import refined
from robustm._inference.intervals import r_squared
from robustm._inference.risk import good_thresholds
from robustm._results import stored_estimate
from robustm._results.checks import rows, solution, terms
from robustm._results.checks.adoption import StaggeredAdoption
from robustm._results.checks.check import Check, Inspection
from robustm._results.checks.dependent_rows import DependentRows
from robustm._results.estimator import Estimator, State
from robustm._results.fitted import Fitted
from robustm._results.per_row import ALL_COLUMNS
from robustm.exceptions import InputError
from robustm.losses import Loss, huber
from robustm.losses._resolve import CLASSICAL_MULTIPLE, is_built_in

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel
    from robustm._display.report import Report, Subject


def checks_with(*own: Check) -> tuple[Check, ...]:
    """Return the checks of an M-estimate. One's `own` replace those with their codes, or follow."""
    usual = (
        solution.NotConverged(),
        solution.ExactFit(),
        checks.ThresholdUnits(),
        checks.UnstableRisk(),
        checks.GridEdge(),
        terms.Cautions(),
        terms.Confounded(),
        StaggeredAdoption(),
        checks.SmallOrSkewedGroup(),
        terms.OneCluster(),
        DependentRows(),
        rows.HighLeverage(),
        checks.NotTheMean(),
        checks.Heteroskedastic(),
        checks.SkewedNoise(),
        rows.WildResponse(),
        rows.BinaryResponse(),
    )
    return tuple({check.code: check for check in (*usual, *own)}.values())


@dataclass(frozen=True)
class MEstimator(Estimator):
    checks = checks_with()
    columns = ALL_COLUMNS
    independent = "uneven"
    convex: ClassVar[bool] = True
    risk_is: ClassVar[str] = risk_summary.RISK_IS
    rules: ClassVar[Mapping[str, str]] = words.RULES  # how the threshold was set, in words

    options: tuple[str, ...] = ()
    loss: Loss = huber
    ranked: bool = field(default=False, kw_only=True)  # whether its R_hat will be set beside others

    @property
    def name(self) -> str:
        return self.loss.name

    def estimate(self, problem: Any, probes: Probes | None) -> Estimate:
        fit = self.select(problem, probes)
        return fits.with_handicap(problem, fit) if self.ranked and self.convex else fit

    @abstractmethod
    def select(self, problem: Any, probes: Probes | None) -> Estimate: ...

    def check_cov_type(self, kind: str) -> None:
        if kind == "weighted":
            raise InputError('cov_type="weighted" is for losses that are not convex; use "rhat".')

    def target(self, estimate: Estimate) -> str:
        """Tuning that happens to end at least squares still aimed at the typical response."""
        return "mean" if estimate.rule == "none" or estimate.loss == "squared" else "typical"

    def overview(self, fit: Fitted, sizes: Described) -> dict[str, Any]:
        names = ("loss", "convex", "rule", "threshold", "scale", "risk", "risk_adjusted")
        own = {name: getattr(fit.estimate, name) for name in names}
        return {**own, "trace_v": fit.estimate.trace, **sizes}

    def described(self, fit: Fitted) -> dict[str, Any]:
        return {"downweighted": fit.estimate.downweighted}

    def goodness(self, fit: Fitted) -> dict[str, float]:
        return {
            "r_squared": r_squared(fit.estimate.informative, fit.slope_restrictions(hidden=True))
        }

    def diagnostics(self, fit: Fitted, seen: Inspection) -> dict[str, Any]:
        estimate, own, good = fit.estimate, seen.fit.estimate, None
        error = seen.attempt("the error of R_hat", lambda: fit.relative_risk_se, math.nan)
        to_squares, to_classical = self.risk_ratios(seen)
        if len(estimate.curve.threshold) > 1:
            good = seen.attempt("other thresholds", lambda: good_thresholds(own, error), None)
        uneven = fit.cov.kind == "uneven" and estimate.convex and not fit.absorbed
        return {
            "risk": estimate.risk,
            "risk_se": estimate.risk * error,
            "risk_adjusted": estimate.risk_adjusted,
            "trace_v": estimate.trace,
            "downweighted": estimate.downweighted,
            "ratio_to_least_squares": to_squares,
            "ratio_to_classical": to_classical,
            "threshold_range": good,
            "risk_under_uneven": fit.cov.error(estimate) if uneven else None,
        }

    def risk_ratios(self, seen: Inspection) -> tuple[float, float]:
        """Return R_hat over that of least squares, and over that of the classical fit."""
        fit, beside = seen.fit, seen.beside

        def ratio(own: Estimate, to: str, risk: Callable[[], float]) -> float:
            other = seen.attempt(f"the gain over {to}", risk, math.nan)
            usable = other > 0 and not own.exact and math.isfinite(own.risk)
            return own.risk / other if usable else math.nan

        def squares() -> float:
            return fit.partitioned.least_squares_risk if fit.partitioned else beside.squares.risk

        return (
            ratio(fit.estimate, "least squares", squares),
            ratio(fit.inspected.estimate, "the classical fit", lambda: beside.classical_risk),
        )

    def path(self, fit: Fitted) -> pd.DataFrame:
        return thresholds_tried(fit.estimate)

    def loo_resid(self, fit: Fitted) -> Array:
        """A stored fit loses a user's own loss, so no such fit is refined."""
        estimate = fit.estimate
        plain = (
            estimate.convex and estimate.baseline is estimate and is_built_in(estimate.score.loss)
        )
        if plain and np.isfinite(estimate.threshold) and not (fit.absorbed or estimate.exact):
            return refined(estimate, fit.influence)
        return fit.influence.loo_resid

    def tables(self, fit: Described, verdict: bool = True) -> list[Block]:
        risk = risk_summary.risk_block(
            fit["diagnostics"], self.mattered(fit) * verdict, self.risk_is
        )
        return [*super().tables(fit), risk]

    def coefficients(self, fit: Described) -> Table:
        table = super().coefficients(fit)
        note = 'Unless n - p is in the thousands, rule="argmin" makes intervals too short.'
        return replace(table, notes=[*table.notes, note]) if _is_greedy(fit) else table

    def facts(self, fit: Described) -> Iterator[tuple[str, str]]:
        yield from self.loss_facts(fit)
        yield "Threshold", words.threshold(fit, self.rules)
        yield from self.tuning_facts(fit)
        yield from fit_summary.rows_facts(fit)
        yield fit_summary.slopes_describe(fit, fit["diagnostics"])
        yield fit_summary.errors(fit, self.covariance(fit))
        if fit["overall_test"]["df_num"]:
            within = " (within the absorbed levels)" * bool(fit["absorbed"])
            yield "Robust R-squared", number(fit["r_squared"], 3) + within
        yield from fit_summary.overall_test(fit)

    def loss_facts(self, fit: Described) -> list[tuple[str, str]]:
        return [("Loss", fit["loss"])]

    def tuning_facts(self, fit: Described) -> list[tuple[str, str]]:
        """Say what was tuned beside the threshold."""
        return []

    def method(self, fit: Described) -> str:
        return words.method(fit)

    def mattered(self, fit: Described) -> str:
        return words.robustness_mattered(fit)

    def doubts(self, fit: Described) -> list[str]:
        kind, doubts = fit["cov_type"], []
        if _is_greedy(fit) and fit["df_resid"] < 2000:
            doubts.append('rule="argmin" makes them too short at this size')
        if kind in ("H1", "H2", "H3") and fit["rank"] > 0.1 * fit["nobs"]:
            doubts.append(f"Huber's {kind} formula assumes far more rows than coefficients")
        return doubts

    def panels(self, fit: Fitted) -> Mapping[str, "Panel | str"]:
        from robustm._estimators.m_estimate.report import PANELS

        return PANELS

    def dashboard(self, view: "FitView") -> list[list[str]]:
        return [["risk" if view.tuned else "coefficients", "residuals"], ["qq", "leverage"]]

    def report(self, fit: Described, subject: "Subject") -> "Report":
        from robustm._estimators.m_estimate.report import report

        return report(fit, subject, self.tables(fit, verdict=False), self.mattered(fit))


def _is_greedy(fit: Described) -> bool:
    return fit["rule"] == "argmin" and fit["cov_type"] in ("rhat", "uneven")


def thresholds_tried(estimate: Estimate) -> pd.DataFrame:
    curve = estimate.curve.exact()
    return pd.DataFrame(
        {
            "threshold": curve.threshold,
            "risk": curve.risk,
            "trace_v": curve.trace,
            "risk_steadied": curve.steady_risk,
            "downweighted": curve.beyond,
            "eligible": curve.allowed,
            "chosen": np.arange(len(curve.threshold)) == estimate.best,
            "converged": curve.converged,
        }
    )


@dataclass(frozen=True)
class Untuned(MEstimator):
    threshold: float | None = None  # the classical one, if none is given
    multiple: float = CLASSICAL_MULTIPLE  # of the MAD, for that

    def select(self, problem: Any, probes: Probes | None) -> Estimate:
        if self.threshold is None:
            return fits.classical(problem, self.loss, self.multiple)
        return fits.fixed(problem, self.loss, self.threshold)

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        estimate = stored_estimate.read(state)
        threshold = None if estimate.rule == "classical" else estimate.threshold
        return cls((), estimate.score.loss, threshold), estimate


@dataclass(frozen=True)
class Tuned(MEstimator):
    grid: Array | None = None
    rule: Rule = "stable"

    def select(self, problem: Problem, probes: Probes | None) -> Estimate:
        return fits.tuned(problem, self.loss, self.grid, self.rule)

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if state["rule"] not in RULES:
            return None
        estimate = stored_estimate.read(state)
        return cls((), estimate.score.loss, rule=state["rule"]), estimate
