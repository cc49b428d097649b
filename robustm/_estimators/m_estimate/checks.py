"""The checks of a threshold, of R_hat, and of the noise that it assumes."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from robustm._core.estimate import Estimate
from robustm._display.numbers import listed, number
from robustm._inference.noise import FEW_ROWS_IF_SKEWED, NoiseCheck
from robustm._inference.risk import has_unstable_risk
from robustm._results.checks.check import Check, Inspection, Note
from robustm._results.checks.sensitivity import Beside
from robustm._results.checks.terms import SmallGroup
from robustm._results.fitted import Fitted
from robustm.losses._resolve import BY_NAME, CLASSICAL_MULTIPLE

_CONSTANTS = (1.345, 1.35, 4.685, 1.547, 1.205)  # customary for Huber's, bisquare and log cosh
_FAR, _FAR_FOR_A_CONSTANT = 20.0, 3.0  # times the classical threshold
_AGNOSTIC = ("uneven", "sandwich", "cluster", "HAC", "power")  # these need no even spread


class ThresholdUnits(Check):
    """A threshold that was given as a multiple of the scale, as other programs take it."""

    code, what = "threshold_units", "the threshold's units"
    doubt = "the threshold is far from the size of the noise"

    def test(self, seen: Inspection) -> str:
        fit = seen.fit.estimate
        if fit.rule != "fixed" or fit.exact or math.isinf(fit.threshold) or not fit.scale > 0:
            return ""
        multiple = BY_NAME[fit.loss].multiple if fit.loss in BY_NAME else CLASSICAL_MULTIPLE
        ratio = fit.threshold / (multiple * fit.scale)
        is_constant = any(math.isclose(fit.threshold, x, rel_tol=1e-3) for x in _CONSTANTS)
        # Any other small threshold may be meant, since tuning chooses such ones too.
        if ratio < _FAR and not (is_constant and max(ratio, 1 / ratio) > _FAR_FOR_A_CONSTANT):
            return ""
        harm = "resists only the wildest outliers" if ratio > 1 else "takes good rows for outliers"
        return (
            f"The threshold {fit.threshold:g} is in the response's units, where it is "
            f"{number(fit.threshold / fit.scale, 3)} times the noise's scale, so the fit {harm}. "
            f"For {multiple:g} times the scale, leave threshold out of rlm."
        )


class UnstableRisk(Check):
    code, what = "unstable_risk", "an unstable R_hat"
    doubt = "too few rows stand behind the estimate of the error"

    def urgent(self, fit: Fitted) -> str:
        infinite = f"tr(V) is 0, so R_hat and the intervals are infinite; {_remedy(fit.estimate)}."
        return infinite * (fit.estimate.trace <= 0)

    def test(self, seen: Inspection) -> str:
        fit = seen.fit.estimate
        if fit.trace <= 0 or not has_unstable_risk(fit):
            return UnstableRisk.urgent(self, seen.fit)
        if fit.rule in ("stable", "none"):  # whose t distribution allows for it
            return Note(
                f"Only {number(fit.trace, 2)} degrees of freedom stand behind R_hat, so it is a "
                "rough guess; the intervals are widened for that."
            )
        return (
            f"tr(V) is only {number(fit.trace, 2)} for p = {fit.p:,}, so R_hat and the width of "
            f"the intervals are rough guesses; {_remedy(fit)}."
        )


def _remedy(fit: Estimate) -> str:
    if fit.trace < (fit.n - fit.p) / 3 and fit.rule != "stable":
        return "use a larger threshold, or let rlm_adaptive's default rule choose it"
    return "use fewer terms or more rows"


class GridEdge(Check):
    code, what = "grid_edge", "the edge of the grid"

    def test(self, seen: Inspection) -> str:
        fit = seen.fit.estimate
        end, direction = ("largest", "larger") if fit.best else ("smallest", "smaller")
        return bool(fit.at_edge and not seen.on_plane) * (
            f"The {end} threshold of the grid was chosen, so a {direction} one may be better; pass "
            "a grid that reaches further."
        )


class SmallOrSkewedGroup(SmallGroup):
    def test(self, seen: Inspection) -> str:
        fit, skewed, small = seen.fit, _skew(seen), super().test(seen)
        if not skewed or fit.cov.kind in _AGNOSTIC or math.isinf(fit.estimate.threshold):
            return small
        draws = fit.held_rows.draws
        sizes = {x.term: np.median(np.bincount(x.codes, draws)) for x in fit.layout.cells}
        if not (few := [term for term, size in sizes.items() if size < FEW_ROWS_IF_SKEWED]):
            return small
        return (
            f"{small} The noise is skewed and the levels of {listed(few)} have few rows, so these "
            'intervals may be too short; use cov_type="uneven", or transform the response.'
        ).lstrip()


class NotTheMean(Check):
    code, what = "not_the_mean", "a difference from the mean"
    doubt = "they are for the typical response, and may not hold for the mean"

    def test(self, seen: Inspection) -> str:
        if seen.on_plane or not (found := seen.beside.off_the_mean):
            return ""
        start = "These slopes describe the typical response. The effect on the mean"
        if conflicts := [_beside(x) for x in found if x.conflicts]:
            return (
                f"{start} leads to another conclusion for {listed(conflicts, 2)}. Say which of the "
                'two you report; for averages or totals, use target="mean".'
            )
        named = [_beside(x) for x in found if x.clear == found[0].clear]
        return Note(
            f"{start} {'differs' if found[0].clear else 'may differ'} for {listed(named, 2)}. For "
            'averages or totals, use target="mean".'
        )


def _beside(found: Beside) -> str:
    x, half, *_ = found
    ends = f", with 95% interval {x.shown(x.other - half)} to {x.shown(x.other + half)}"
    mean = f"{x.shown(x.other)} for the mean" + ends * math.isfinite(half)
    return f"{x.term} ({x.shown(x.value)} here, {mean})"


class Heteroskedastic(Check):
    code, what = "heteroskedastic", "uneven noise"
    doubt = "the noise's spread is uneven"

    def test(self, seen: Inspection) -> str:
        if seen.on_plane or not _is_uneven(fit := seen.fit):
            return ""
        found = "The noise's spread varies with the predictors"
        allowed_for = fit.cov.kind in _AGNOSTIC
        helps = fit.estimate.convex and not (fit.absorbed and allowed_for)
        uneven, others = 'cov_type="uneven", ' * helps, "weights, or a transformed response"
        if fit.follows_spread:
            return Note(
                f"{found}, which the intervals allow for; weights or a transformation may shorten "
                "them."
            )
        if allowed_for:
            return Note(
                f"{found}, which this covariance allows for but prediction intervals do not; for "
                f"those, use {uneven}{others}."
            )
        return (
            f'{found}, so these intervals may be too short; use {uneven}cov_type="sandwich", '
            f"{others}."
        )


class SkewedNoise(Check):
    code, what = "skewed_noise", "skewed noise"
    # What other estimators would gain where the noise has one law in all rows, as sentences.
    offers: ClassVar[list[Callable[[Fitted], str]]] = []

    def test(self, seen: Inspection) -> str:
        if not (side := _skew(seen)):
            return ""
        fit, beside = seen.fit, seen.beside
        apart = seen.attempt(
            NotTheMean.what, lambda: any(x.clear for x in beside.off_the_mean), True
        )
        one_law = fit.target != "mean" and not (apart or _is_uneven(fit))
        skewed = f"The noise is skewed to the {'right' if side > 0 else 'left'}"
        offer = "".join(each(fit) for each in self.offers if one_law)
        if fit.target != "mean" and fit.estimate.downweighted > 0:
            return Note(
                f"{skewed}, so the intercept and predictions are centres, not means.{offer}"
            )
        return Note(
            f"{skewed}. This fit describes the mean response, whose intervals can be short where a "
            f"few rows hold much of a group's total.{offer}"
        )


def _skew(seen: Inspection) -> int:
    return 0 if seen.on_plane else seen.attempt(SkewedNoise.what, lambda: seen.beside.skew, 0)


def _is_uneven(fit: Fitted) -> bool:
    return (fit.cov.noise or NoiseCheck.of(fit.inspected.estimate, fit.probes).verdict) == "uneven"
