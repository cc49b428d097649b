"""What shared code may ask of an estimator. It receives one, and never imports a concrete one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from robustm._combinations import REFUSED, check_combination
from robustm._core.algebra import Array, Probes
from robustm._core.estimate import Estimate
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.rows.arrays import Arrays
from robustm._design import Design
from robustm._display.blocks import Block, Code, Facts, Table
from robustm._display.wording import fit_summary, methods, risk_summary
from robustm._display.wording.fit_summary import Described
from robustm._inference.prediction_errors import PredictionErrors
from robustm._leverage.screen import Found, among_informative

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel
    from robustm._display.report import Report, Subject
    from robustm._results.checks.check import Check, Inspection
    from robustm._results.fitted import Fitted

State = dict[str, Any]
KNOWN: list[type["Estimator"]] = []  # each comes before those that it extends


@dataclass(frozen=True)
class Estimator(ABC):
    option: ClassVar[str] = ""  # its name in the table of combinations
    refuses: ClassVar[dict[str, str]] = {}  # the other options, and the sentence for each
    checks: ClassVar[tuple["Check", ...]]  # the gravest first
    columns: ClassVar[tuple[str, ...]] = (".fitted", ".resid", ".leverage")  # of `augment`
    independent: ClassVar[str] = "sandwich"  # the covariance to advise for independent rows
    fits_wide: ClassVar[bool] = False  # whether it can fit more columns than rows
    designs_held: ClassVar[int] = 2  # at least, while it fits
    keeps_every_row: ClassVar[bool] = False  # as one does that names its estimand
    resists_far_rows: ClassVar[bool] = False
    results: ClassVar[type | None] = None  # extends RLMResults with what only these fits have
    key: ClassVar[str] = ""  # of its own part of a stored estimate

    options: tuple[str, ...]  # those in use, as the table of combinations names them

    def __init_subclass__(cls) -> None:
        KNOWN.insert(0, cls)
        if "refuses" in vars(cls):
            REFUSED[cls.option] = cls.refuses

    # The fit

    @classmethod
    def instead_of(cls, asked: "Estimator", design: Design) -> Self | None:
        """Take the place of the estimator that the arguments chose, if the formula asks for it."""
        return None

    def prepare(self, arrays: Arrays, design: Design, maxiter: int | None) -> Any:
        """Return the problem that `estimate` takes. Estimators with one such method share it."""
        return MemoryProblem.of(arrays, maxiter)

    @abstractmethod
    def estimate(self, problem: Any, probes: Probes | None) -> Estimate: ...

    def bad_points(self, arrays: Arrays, design: Design, maxiter: int | None) -> Found | None:
        def pilot(given: Arrays) -> Estimate:
            return self.estimate(self.prepare(given, design, maxiter), None)

        return among_informative(arrays, pilot if self.fits_wide else None)

    # Refusals

    @property
    def no_intervals(self) -> str:
        """Why it has no covariance, if it has none."""
        return ""

    def check(self, *asked: str) -> None:
        check_combination(self.option, *self.options, *asked)

    @abstractmethod
    def check_cov_type(self, kind: str) -> None: ...

    def check_comparable(self, other: "Estimator") -> None:
        """Refuse a test between fits that estimate different things."""
        return None

    # Numbers

    def with_own_covariance(self, fit: "Fitted", asked: str) -> "Fitted | None":
        """An estimator that models how the rows depend on each other brings its covariance."""
        return None

    @abstractmethod
    def target(self, estimate: Estimate) -> str: ...

    @abstractmethod
    def overview(self, fit: "Fitted", sizes: Described) -> dict[str, Any]:
        """Return the cheap columns of `glance`, among them the `sizes` that all fits have."""

    def goodness(self, fit: "Fitted") -> dict[str, float]:
        return {}

    def described(self, fit: "Fitted") -> dict[str, Any]:
        """Return the further builtins that its words need."""
        return {}

    def diagnostics(self, fit: "Fitted", seen: "Inspection") -> dict[str, Any]:
        return {}

    def selected(self, fit: "Fitted") -> Array:
        return ~np.isnan(fit.coefficients[: len(fit.layout.shown)])

    def path(self, fit: "Fitted") -> pd.DataFrame:
        curve = fit.estimate.curve.exact()
        return pd.DataFrame({"threshold": curve.threshold, "converged": curve.converged})

    def coef_path(self, fit: "Fitted", estimate: Estimate) -> pd.DataFrame:
        curve = estimate.curve.exact()
        values = fit.spread(estimate.basis.coefficients(curve.theta.T)).T
        index = pd.Index(curve.threshold, name="threshold", copy=True)
        return pd.DataFrame(values[:, : len(fit.layout.shown)], index, list(fit.layout.shown))

    def loo_resid(self, fit: "Fitted") -> Array:
        return np.full(fit.held_rows.n, np.nan)

    def prediction_errors(self, fit: "Fitted") -> PredictionErrors:
        return PredictionErrors.of(fit.estimate, fit.cov, fit.influence, fit.root_weights)

    # Words

    def heading(self, estimate: Estimate) -> str:
        return f"{estimate.loss} loss, threshold {estimate.threshold:.4g}"

    def summary(self, fit: Described) -> list[Block]:
        flags = risk_summary.flag_blocks(fit["diagnostics"])
        return [Code("Call", fit["call"]), *self.tables(fit), *flags]

    def tables(self, fit: Described) -> list[Block]:
        return [
            self.coefficients(fit),
            *fit_summary.average_effect(fit),
            Facts("Fit", list(self.facts(fit))),
        ]

    def coefficients(self, fit: Described) -> Table:
        return fit_summary.coefficients_block(fit)

    @abstractmethod
    def facts(self, fit: Described) -> Iterable[tuple[str, str]]: ...

    def covariance(self, fit: Described) -> str:
        """Say what the standard errors are, and why."""
        return fit_summary.covariance(fit)

    @abstractmethod
    def method(self, fit: Described) -> str:
        """Continue "We fitted the model by", with the loss and how it was tuned."""

    def methods(self, fit: Described) -> str:
        errors = methods.inference(fit, self.covariance(fit)) if not self.no_intervals else ""
        return methods.paragraph(fit, self.method(fit), errors)

    def doubts(self, fit: Described) -> list[str]:
        """Return what a report says against the intervals, beyond the flags."""
        return []

    # Figures. Their modules load Matplotlib, so they are imported on first use.

    def view(self, fit: "Fitted", shared: "FitView") -> "FitView":
        return shared

    @abstractmethod
    def panels(self, fit: "Fitted") -> Mapping[str, "Panel | str"]:
        """Return each kind of plot, or the sentence that refuses it."""

    @abstractmethod
    def dashboard(self, view: "FitView") -> list[list[str]]:
        """Lay out the kinds that ``"diagnostics"`` shows."""

    @abstractmethod
    def report(self, fit: Described, subject: "Subject") -> "Report": ...

    # Stored state

    def stored(self, estimate: Any) -> State | None:
        return None

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        """Read a stored estimate, if it is one of this estimator's."""
        return None
