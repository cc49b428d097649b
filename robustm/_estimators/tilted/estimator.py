"""The estimator behind ``loss="asymmetric_huber"``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from robustm._core.algebra import Probes
from robustm._core.estimate import Estimate
from robustm._core.problems.problem import Problem
from robustm._display.numbers import number
from robustm._display.wording.fit_summary import Described
from robustm._estimators.m_estimate import words
from robustm._estimators.m_estimate.checks import SkewedNoise
from robustm._estimators.m_estimate.estimator import MEstimator, checks_with, thresholds_tried
from robustm._estimators.tilted import search
from robustm._estimators.tilted.search import TiltedEstimate
from robustm._results import stored_estimate
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.estimator import State
from robustm._results.fitted import Fitted
from robustm.losses._resolve import TILTED

if TYPE_CHECKING:
    from robustm._display.plots.views import FitView, Panel

_WHY_NONE = {
    "no gain": "no tilt did clearly better",
    "ties": "equal values of the response would mislead the search for one",
    "slopes differ": "the tilted slopes differ from the untilted ones beyond chance",
    "uneven": "the noise's spread varies with the predictors",
}


class _Untilted(Check):
    code, what = "untilted", "a tilt"

    def test(self, seen: Inspection) -> str:
        if (reason := _own(seen.fit).why_none) not in ("slopes differ", "uneven"):
            return ""
        return Note(
            f"A tilt looked more precise, but {_WHY_NONE[reason]}. The noise does not have one law "
            "in all rows, so tilted slopes would estimate another quantity. This is the fit of "
            'loss="huber".'
        )


def _offer(fit: Fitted) -> str:
    open_to = fit.estimate.convex and fit.partitioned is None and fit.weights is None
    if not open_to or fit.estimate.loss == TILTED or (gain := search.promise(fit.estimate)) >= 1:
        return ""
    return f' loss="{TILTED}" may shorten the slopes\' intervals by {1 - gain**0.5:.0%}.'


SkewedNoise.offers.append(_offer)


def _own(fit: Fitted) -> TiltedEstimate:
    assert isinstance(fit.estimate, TiltedEstimate)
    return fit.estimate


class Tilted(MEstimator):
    option, key = TILTED, "tilt"
    refuses: ClassVar = {
        **dict.fromkeys(
            ("grid", "rule", "penalty", "rlm"),
            "The asymmetric_huber loss learns its threshold and its tilt from the data together, "
            'so it is offered only as rlm_adaptive(formula, data, loss="asymmetric_huber"), with '
            "no grid, rule or penalty.",
        ),
        "unequal weights": "The asymmetric_huber loss is not offered with precision weights: where "
        "the noise's spread varies, a tilt changes what the slopes estimate.",
    }
    checks = checks_with(_Untilted())

    @property
    def name(self) -> str:
        return TILTED

    def select(self, problem: Problem, probes: Probes | None) -> Estimate:
        return search.tuned(problem, probes)

    def overview(self, fit: Fitted, sizes: Described) -> dict[str, Any]:
        return super().overview(fit, sizes) | {"tilt": fit.estimate.score.tilt}

    def described(self, fit: Fitted) -> dict[str, Any]:
        return super().described(fit) | {"why_untilted": _own(fit).why_none}

    def path(self, fit: Fitted) -> pd.DataFrame:
        own, untilted = super().path(fit).assign(tilt=fit.estimate.score.tilt), _own(fit).untilted
        if untilted is None:
            return own
        tried = thresholds_tried(untilted).assign(chosen=False, tilt=0.0)
        return pd.concat([tried, own], ignore_index=True)

    def coef_path(self, fit: Fitted, estimate: Estimate) -> pd.DataFrame:
        both = filter(None, (_own(fit).untilted, estimate))
        return pd.concat([MEstimator.coef_path(self, fit, each) for each in both])

    def tuning_facts(self, fit: Described) -> list[tuple[str, str]]:
        if fit["why_untilted"]:
            return [("Tilt", f"none, as {_WHY_NONE[fit['why_untilted']]}")]
        tilt = fit["tilt"]
        text = (
            f"{number(tilt, 2)}, for a long {'right' if tilt < 0 else 'left'} tail. The slopes "
            "are the usual ones only if the noise has one law in all rows. The centre of the "
            "predictions is that of the untilted fit."
        )
        return [("Tilt", text)] * bool(tilt)

    def method(self, fit: Described) -> str:
        if not (tilt := fit["tilt"]):
            why = _WHY_NONE.get(fit["why_untilted"], "none was needed")
            return f"{super().method({**fit, 'loss': 'huber'})} The loss was not tilted, as {why}."
        start = words.method(fit, aim=f"{(1 + tilt) / 2:.2f} quantile of the response")
        return (
            f"{start} The loss's tilt, {number(tilt, 2)}, was tuned with it. The slopes are the "
            "usual ones only if the noise has the same distribution in all rows."
        )

    def doubts(self, fit: Described) -> list[str]:
        doubt = (
            "tilted slopes need noise with one law in all rows, and a slight departure from that "
            "can pass the checks"
        )
        return [doubt] * bool(fit["tilt"]) + super().doubts(fit)

    def view(self, fit: Fitted, shared: "FitView") -> "FitView":
        if not (tilt := fit.estimate.score.tilt):
            return shared
        return replace(
            shared,
            path=shared.path[shared.path["tilt"] == 0],
            setting=f", tilt {number(tilt, 2)}",
            off_path="The curves are those of Huber's loss with no tilt.",
        )

    def panels(self, fit: Fitted) -> Mapping[str, "Panel | str"]:
        refusal = 'kind="path" is not offered for a tilted fit; kind="risk" shows its tuning.'
        return {**super().panels(fit), **({"path": refusal} if _own(fit).untilted else {})}

    def stored(self, estimate: TiltedEstimate) -> State:
        untilted = estimate.untilted and stored_estimate.written(estimate.untilted)
        return {"value": estimate.score.tilt, "why_none": estimate.why_none, "untilted": untilted}

    @classmethod
    def restored(cls, state: State) -> tuple[Self, Estimate] | None:
        if not (own := state[cls.key]):
            return None
        untilted = own["untilted"] and stored_estimate.read(own["untilted"])
        fit = stored_estimate.read(state, own["value"])
        return cls(), TiltedEstimate.of(fit, why_none=own["why_none"], untilted=untilted)
