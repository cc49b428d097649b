"""The checks of a quantile, where they differ from those of any fit."""

import numpy as np

from robustm._display.numbers import counted, number, percent
from robustm._estimators.quantile.words import name
from robustm._results.checks import rows, solution, terms
from robustm._results.checks.check import Check, Inspection
from robustm._results.checks.dependent_rows import DependentRows
from robustm._results.checks.sensitivity import Pulled
from robustm._results.fitted import Fitted

# Set by tests/studies/quantiles.py.
_FEWEST = 10
_FOR_EACH_COLUMN, _FOR_EACH_EFFECT = 1.5, 2.4


def _tau(fit: Fitted) -> float:
    return vars(fit.estimator)["tau"]


class _NotConverged(solution.NotConverged):
    remedy = "raise maxiter"


class _OnAHeap(solution.ExactFit):
    def explain(self, whole: Fitted, on_plane: int) -> str:
        """Most often, an exact fit sits on a heap of equal responses."""
        seen, quantile, response = whole.inspected, name(_tau(whole)), whole.layout.response
        held, inside, y = seen.estimate.held, seen.estimate.inside, seen.response_values()
        # Weights and offsets leave rounding error in values that were equal.
        steps = np.round(y / (float(np.abs(y[inside]).max(initial=0.0)) or 1.0), 10)
        values, codes = np.unique(steps[inside], return_inverse=True)
        counts = np.bincount(codes, held.rows.counted(np.ones(len(inside)))[inside])
        share = percent(held.mean(inside))
        if inside.all() or 2 * len(values) > counts.sum():
            return (
                f"The fit passes exactly through {share} of the rows, so it has no intervals or "
                "tests; check whether the response is constant or computed from the predictors, "
                "and whether there are enough rows for so many terms."
            )
        if counts.max() < 0.9 * counts.sum():
            return (
                f"The {quantile} sits on heaps of equal responses: {share} of the rows lie exactly "
                f"on the fit, as {response} has few distinct values. Such a quantile moves only in "
                "jumps, so it has no intervals or tests. For the effects on the mean, use "
                'rlm_adaptive with target="mean".'
            )
        heap = steps == values[counts.argmax()]
        value = float(np.median(y[heap])) if values[counts.argmax()] else 0.0
        return (
            f"The {quantile} sits on a heap of equal responses: {response} is {value:.7g} in "
            f"{percent(held.mean(heap))} of the rows, and the fit passes through them. It has no "
            "intervals or tests, and a slope of 0 does not show that a predictor has no effect. "
            "Choose a tau outside the heap, or model the chance of being in it."
        )


class _FewBeyond(Check):
    code, what = "few_beyond", "the rows beyond the quantile"
    doubt = reason = "too few rows lie beyond the quantile"

    def voids(self, fit: Fitted) -> bool:
        return _is_biased(fit) or fit.estimate.trace <= 0

    def urgent(self, fit: Fitted) -> str:
        return bool(fit.estimate.trace <= 0) * (
            f"With p = {fit.estimate.p:,} and n = {fit.estimate.n:,}, too few rows lie near the "
            "quantile to show its error, so there are no intervals; use fewer terms, more rows, or "
            "a tau nearer to 0.5."
        )

    def test(self, seen: Inspection) -> str:
        fit, estimate, tau = seen.fit, seen.fit.estimate, _tau(seen.fit)
        beyond = min(tau, 1 - tau) * estimate.n
        if estimate.trace > 0 and beyond >= max(_FEWEST, _needed(fit)):
            return ""
        each = "level" if fit.absorbed else "coefficient"
        remedy = "more rows" if tau == 0.5 else "a quantile nearer the median, more rows"
        harm = (
            "The slopes are then biased where the noise's spread varies, so they have no intervals"
            if _is_biased(fit)
            else "The estimates and their intervals are then rough"
            if estimate.trace > 0
            else "Too few lie near it to show its error, so there are no intervals"
        )
        return (
            f"The {tau:g} quantile has only about {counted(round(beyond), 'row')} beyond it, or "
            f"{number(beyond / estimate.p, 2)} for each {each}. {harm}. Use {remedy} or a "
            "smaller model."
        )


def _is_biased(fit: Fitted) -> bool:
    """Many coefficients draw a fit towards the median, which does the median itself no harm."""
    tau, n, p = _tau(fit), fit.estimate.n, fit.estimate.p
    return tau != 0.5 and p >= _FEWEST and min(tau, 1 - tau) * n < _needed(fit)


def _needed(fit: Fitted) -> float:
    return fit.estimate.p * (_FOR_EACH_EFFECT if fit.absorbed else _FOR_EACH_COLUMN)


class _SmallGroup(terms.SmallGroup):
    near, harm = "quantile", "are rough"


class _HighLeverage(rows.HighLeverage):
    def other_fit(self, fit: Fitted, pulled: Pulled) -> str:
        return ". A quantile does not resist such rows"


class _BinaryResponse(rows.BinaryResponse):
    def test(self, seen: Inspection) -> str:
        return super().test(seen) and (
            "The response is 0 or 1, and so is each of its quantiles, which therefore say next to "
            "nothing. For changes in a probability, use rlm_adaptive or logistic regression."
        )


CHECKS = (
    _NotConverged(),
    _OnAHeap(),
    _FewBeyond(),
    terms.Cautions(),
    terms.Confounded(),
    _SmallGroup(),
    terms.OneCluster(),
    DependentRows(),
    _HighLeverage(),
    _BinaryResponse(),
)
