"""Which loss suits a table, and does it matter?"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from robustm._api.fit import LeveragePoints, Missing
from robustm._arguments import lists_its_keywords
from robustm._comparisons import ranking
from robustm._comparisons.losses import LossComparison
from robustm._estimators import choice
from robustm._estimators.m_estimate.estimator import MEstimator
from robustm._fitting import pipeline
from robustm._fitting.prepared import WithoutBadPoints
from robustm._fitting.request import Request
from robustm._inference.risk import good_thresholds
from robustm._results.call import Call, as_code
from robustm._results.dependence.choice import choose_covariance
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults
from robustm.exceptions import InputError
from robustm.losses._resolve import resolve_any_loss

_DEFAULT = ("huber", "pseudo_huber", "log_cosh", "fair", "squared", ("huber", "classical"))


class _Candidate(NamedTuple):
    label: str
    estimator: MEstimator
    function: str  # with `options`, the call that gives this fit by itself
    options: dict[str, Any]


@lists_its_keywords
def compare_losses(
    formula: str,
    data: Any,
    *,
    losses: Iterable[Any] | None = None,
    leverage_points: LeveragePoints = "auto",
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    panel: tuple[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> LossComparison:
    """Fit several losses to one design, and rank them by R_hat.

    Parameters
    ----------
    losses : list, optional
        Each item is a loss, whose threshold is then tuned, or a pair of a loss and a
        threshold: a number, or ``"classical"``. The default is every convex loss, least
        squares, and ``("huber", "classical")``. ``"bisquare"``, ``"hampel"`` and ``"MM"`` are
        shown if asked for, but not ranked: R_hat's theory needs a convex loss.

    The other parameters are those of `rlm_adaptive`. All losses set aside the same rows.

    Returns
    -------
    LossComparison

    Notes
    -----
    A loss ties with the first if the ratio of their R_hat, adjusted for tuning, is within two
    standard errors of 1, or if the threshold of one is among those that the other's summary calls
    about as good. A threshold that was not tuned is left unranked if hardly any rows lie inside it,
    or if the fit sits on rows that share one value of the response.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = {"x": rng.normal(size=200), "y": rng.standard_cauchy(200)}
    >>> compare_losses("y ~ x", data, losses=["squared", ("huber", 1)]).table[["loss", "verdict"]]
             loss verdict
    0  huber at 1    best
    1     squared   worse
    """
    losses = None if losses is None else _as_list(losses)
    request = Request.of("compare_losses", locals())
    candidates = _candidates(losses or _DEFAULT)
    prepared = pipeline.prepare(request, [candidate.estimator for candidate in candidates])
    fits = {}
    for label, estimator, name, options in candidates:
        kept = {"leverage_points": leverage_points} if name == "rlm_adaptive" else {}
        call = request.call_of(name, options | kept)
        if isinstance(prepared, WithoutBadPoints):  # which `rlm` would not do by itself
            call = replace(request.call, suffix=f".fits[{as_code(label)}]")
        fits[label] = pipeline.run(prepared, replace(estimator, ranked=True), request, call, label)
    return _ranked(request.call, _with_one_dependence(fits))


def _with_one_dependence(fits: dict[str, RLMResults]) -> dict[str, RLMResults]:
    """What one loss's residuals show holds for the rows, and intervals must be comparable."""
    chosen = (x._fit.dependence for x in fits.values() if x._fit.cov.automatic)
    found = next((x for x in chosen if x.why), None)
    return {
        label: RLMResults(choose_covariance(replace(fit._fit, dependence=found), "auto"))
        if found and (fit.cov_type, fit._fit.dependence.names) != (found.kind, found.names)
        else fit
        for label, fit in fits.items()
    }


def _ranked(call: Call, fits: Mapping[str, RLMResults]) -> LossComparison:
    widths = ranking.widths_that_overrule({label: fit._fit for label, fit in fits.items()})

    def rank(label: str) -> tuple[bool, bool, float]:
        fit = fits[label]._fit.estimate
        # Rounding lets the order given decide between fits that are the same.
        return (
            not ranking.is_rankable(fit),
            not fit.convex,
            float(f"{widths.get(label, fit.risk):.8e}"),
        )

    ranked = {label: fits[label] for label in sorted(fits, key=rank)}
    winner = next(iter(ranked))
    best = ranked[winner]._fit
    tied = {
        label: fit._fit.estimate
        for label, fit in ranked.items()
        if label == winner
        or ranking.is_tie(best.estimate, fit._fit.estimate, best.scores, fit._fit.scores)
    }
    # A tuned fit's summary lists the thresholds about as good as its own, so those tie too.
    tied |= {
        label: fit._fit.estimate
        for label, fit in ranked.items()
        if ranking.is_rankable(fit._fit.estimate)
        and any(_about_as_good(fit._fit, ranked[other]._fit) for other in tied)
    }
    if widths:
        tied = {
            k: x._fit.estimate
            for k, x in ranked.items()
            if widths.get(k, math.inf) <= ranking.AS_NARROW
        }
    estimate = ranking.allowing_for_choice(best.estimate, list(tied.values()))
    cov, before = best.cov, best.estimate.risk_adjusted
    if cov.kind in ("rhat", "uneven") and estimate.risk_adjusted > before > 0:
        cov = replace(cov, multiple=cov.multiple * estimate.risk_adjusted / before)
    chosen = replace(best, call=replace(call, suffix=".best"), estimate=estimate, cov=cov)
    return LossComparison(call, ranked | {winner: RLMResults(chosen)}, tuple(tied))


def _about_as_good(one: Fitted, other: Fitted) -> bool:
    def holds(tuned: Fitted, threshold: float) -> bool:
        low, high = good_thresholds(tuned.estimate, tuned.relative_risk_se)
        return low <= threshold <= high

    return one.estimate.loss == other.estimate.loss and (
        holds(one, other.estimate.threshold) or holds(other, one.estimate.threshold)
    )


def _as_list(losses: Any) -> list[Any]:
    several = isinstance(losses, Iterable) and not isinstance(losses, str | Mapping)
    items = list(losses) if several else []
    if not items:
        raise InputError(f'losses must be a list such as ["huber", ("fair", 2)], not {losses!r}.')
    return items


def _candidates(items: Iterable[Any]) -> list[_Candidate]:
    candidates = [_candidate(item) for item in items]
    labels = [candidate.label for candidate in candidates]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"losses has {label!r} twice; give each Loss of your own a name.")
    if not any(candidate.estimator.convex for candidate in candidates):
        raise InputError("R_hat ranks only convex losses, and losses has none; add one.")
    return candidates


def _candidate(item: Any) -> _Candidate:
    if isinstance(item, str) and item == "MM":
        return _Candidate("MM", choice.untuned(None, None, "MM"), "rlm", {"method": "MM"})
    if not isinstance(item, tuple | list):
        if not resolve_any_loss(item).convex:
            return _candidate((item, "classical"))
        estimator = choice.tuned(item, None, "stable")
        return _Candidate(estimator.name, estimator, "rlm_adaptive", {"loss": item})
    if len(item) != 2:
        raise InputError(f'Expected a loss and a threshold, such as ("huber", 2), not {item!r}.')
    loss, given = item
    threshold = None if isinstance(given, str) and given == "classical" else given
    estimator = choice.untuned(loss, threshold, "M")
    name = estimator.name
    label = f"{name} classical" if threshold is None else f"{name} at {threshold:.10g}"
    return _Candidate(label, estimator, "rlm", {"loss": loss, "threshold": threshold})
