"""The estimator behind ``penalty=``."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from robustm import _arguments as arguments
from robustm._core.algebra import Array, Probes, counted
from robustm._core.estimate import Estimate
from robustm._core.rows.arrays import Arrays
from robustm._design import Design
from robustm._display.blocks import Block, Flag
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate.estimator import MEstimator
from robustm._estimators.penalised import words
from robustm._estimators.penalised.lasso import LassoProblem
from robustm._estimators.penalised.problem import (
    LassoPath,
    PenalisedEstimate,
    PenalisedProblem,
    Shrinkage,
)
from robustm._estimators.penalised.references import reference_columns
from robustm._estimators.penalised.ridge import RidgeProblem
from robustm._estimators.penalised.standardised import PenalisedBasis
from robustm._inference.dependence import Dependence
from robustm._inference.prediction_errors import PredictionErrors, ordinary
from robustm._results import stored_estimate
from robustm._results.checks import rows, solution, terms
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.checks.diagnostics import NO_RISK
from robustm._results.estimator import State
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel

PENALTIES: dict[str, Any] = {"ridge": RidgeProblem, "lasso": LassoProblem}
_OPTIMISM = {"ridge": 0.25, "lasso": 1.2}  # set on the first tables of their studies


def _own(fit: Fitted) -> PenalisedEstimate:
    assert isinstance(fit.estimate, PenalisedEstimate)
    return fit.estimate


class _RepeatedRows(Check):
    code, what = "repeated_rows", "repeated rows"

    def test(self, seen: Inspection) -> str:
        if not (sets := _own(seen.fit).sets) or seen.fit.dependence.kind:
            return ""
        return Note(
            f"The rows are copies or near copies of {sets:,} samples. Copies would predict each "
            "other, so they were left out together, and the error and the prediction intervals are "
            "those of a new sample. To choose what is left out together, pass groups=."
        )


class _NoHelp(Check):
    code, what = "grid_edge", "the edge of the grid"

    def test(self, seen: Inspection) -> str:
        return bool(seen.fit.estimate.at_edge) * (
            "The strongest penalty was chosen, so nothing shows that the penalised predictors help "
            "to predict the response, and the fit all but leaves them out."
        )


class _Cautions(terms.Cautions):
    def flags(self, seen: Inspection) -> Iterator[Flag]:
        return (flag for flag in super().flags(seen) if flag.warns)


class _Errors(PredictionErrors):
    def offsets(self, new: Array, weights: Array, alpha: float) -> tuple[Array, Array]:
        """A new row's leverage says nothing of the bias, so it does not widen the interval."""
        return super().offsets(new * 0, weights, alpha)


@dataclass(frozen=True)
class Penalised(MEstimator):
    option = key = "penalty"
    designs_held = 4
    refuses: ClassVar = {
        "cov_type": "A ridge or lasso has no covariance, so leave out cov_type.",
        "two-way groups": "A ridge or lasso leaves out one grouping at a time; pass one column.",
        "rule": "A ridge or lasso is tuned by leave-one-out error, not by R_hat; leave rule out.",
        "absorbed effects": "A ridge or lasso is not offered with absorbed effects; write the "
        "factors as terms.",
        "report()": "A report judges effects by their intervals, so it is not offered for a ridge "
        "or lasso. Use summary() and plot().",
        "Dask": "A ridge or lasso is not offered on a Dask frame.",
        "the design of arrays": "A ridge or lasso does not keep an array's design; pass newdata.",
    }
    # The other checks are about intervals and R_hat, which such a fit does not have.
    checks = (
        solution.NotConverged(),
        _RepeatedRows(),
        _NoHelp(),
        _Cautions(),
        rows.RowsSetAside(),
        rows.BinaryResponse(),
    )
    fits_wide = True

    kind: Any = "ridge"
    grid: Array | None = None
    strength: float | None = None
    unpenalized: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.kind is None:
            given = "unpenalized" if self.strength is None else "strength"
            raise InputError(f'{given} needs penalty="ridge" or penalty="lasso".')
        arguments.check_choice("penalty", self.kind, tuple(PENALTIES))
        strength = self.strength
        if strength is not None and not (arguments.is_number(strength) and 0 < strength < math.inf):
            raise InputError(
                f"strength must be a positive, finite number, not {strength!r}. For no penalty, "
                "leave penalty out."
            )

    def prepare(self, arrays: Arrays, design: Design, maxiter: int | None) -> PenalisedProblem:
        free = design.layout.places(list(self.unpenalized))
        sets = Dependence(design.groups, design.time).clusters
        self.check(*["two-way groups"] * (np.ndim(sets) > 1))  # type: ignore[arg-type]
        how = Shrinkage(tuple(free), reference_columns(design.encoder, free), sets)
        return PENALTIES[self.kind](arrays, how, maxiter)

    def select(self, problem: PenalisedProblem, probes: Probes | None) -> Estimate:
        return problem.tuned(self.loss, self.grid, self.strength)

    @property
    def no_intervals(self) -> str:
        return words.no_intervals(self.kind)

    def overview(self, fit: Fitted, sizes: Described) -> dict[str, Any]:
        own = {"strength": _own(fit).strength, "loo_error": fit.loo_error}
        return super().overview(fit, sizes) | own

    def goodness(self, fit: Fitted) -> dict[str, float]:
        return {"r_squared": math.nan}

    def described(self, fit: Fitted) -> dict[str, Any]:
        tried = zip(("threshold", "strength"), _own(fit).tried.T, strict=False)
        return {
            "tuned": [name for name, values in tried if (values != values[0]).any()],
            "penalty": self.kind,
            "left_out_together": _own(fit).sets,
            "predictors": len(fit.layout.columns) - (fit.layout.intercept is not None),
        }

    def diagnostics(self, fit: Fitted, seen: Inspection) -> dict[str, Any]:
        return NO_RISK | {"trace_v": fit.estimate.trace, "downweighted": fit.estimate.downweighted}

    def selected(self, fit: Fitted) -> Array:
        return fit.coefficients != 0 if _own(fit).path else super().selected(fit)

    def path(self, fit: Fitted) -> pd.DataFrame:
        own = _own(fit)
        tried = pd.DataFrame(own.tried, columns=["threshold", "strength", "loo_error"], copy=True)
        return tried.assign(chosen=(own.tried[:, :2] == (own.threshold, own.strength)).all(axis=1))

    def coef_path(self, fit: Fitted, estimate: Estimate) -> pd.DataFrame:
        if not (path := _own(fit).path):
            return super().coef_path(fit, estimate)
        values = np.zeros((len(path.strengths), len(fit.layout.columns)))
        values[:, path.columns] = path.coefficients
        index = pd.Index(path.strengths, name="strength", copy=True)
        return pd.DataFrame(values, index, list(fit.layout.columns))

    def loo_resid(self, fit: Fitted) -> Array:
        return fit.influence.loo_resid

    def prediction_errors(self, fit: Fitted) -> PredictionErrors:
        own, known = _own(fit), ordinary(fit.influence.loo_resid)
        ratios, counts = fit.influence.loo_resid[known], counted.among(fit.held_rows.counts, known)
        if len(own.tried) > 1:  # tuning chose these for being small
            ratios *= 1 + _OPTIMISM[self.kind] / (own.sets or own.n) ** 0.5
        variance = float(np.average(ratios**2, weights=counts)) if len(ratios) else math.nan
        df = float(len(ratios) if counts is None else counts.sum()) or math.nan
        return _Errors(ratios, counts, None, math.nan, None, variance, df, own.sets)

    def tables(self, fit: Described, verdict: bool = True) -> list[Block]:
        return words.tables(fit)

    def method(self, fit: Described) -> str:
        return words.method(fit)

    def view(self, fit: Fitted, shared: "FitView") -> "FitView":
        return replace(shared, why_no_errors=f"the {self.kind} biases the estimates")

    def panels(self, fit: Fitted) -> Mapping[str, "Panel | str"]:
        from robustm._display.plots.views import Panel
        from robustm._estimators.penalised.panels import draw_errors, draw_path

        by_strength: Panel | str = (
            Panel(partial(draw_path, spreads=pd.Series(path.spreads, path.columns)))
            if (path := _own(fit).path)
            else 'kind="path" is not offered for a ridge fit; kind="risk" shows its tuning.'
        )
        return {**super().panels(fit), "risk": Panel(draw_errors), "path": by_strength}

    def stored(self, estimate: PenalisedEstimate) -> State:
        own = stored_estimate.some(estimate, "strength tried loo_resid sets")
        return {"kind": self.kind, **own, "path": estimate.path and estimate.path._asdict()}

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if not (own := state[cls.key]):
            return None
        return cls(kind=own["kind"]), PenalisedEstimate.of(
            stored_estimate.read(state, basis=PenalisedBasis),
            **{key: own[key] for key in ("strength", "tried", "sets")},
            left_out=own["loo_resid"],
            path=own["path"] and LassoPath(**own["path"]),
        )
