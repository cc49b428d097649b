"""Choosing among losses by R_hat: the paper's corollary 1, with its noise allowed for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.estimate import Estimate
from robustm._core.thresholds.tuning import least_df
from robustm._inference.intervals import half_widths
from robustm._inference.risk import has_unstable_risk
from robustm._results.fitted import Fitted

_STANDARD_ERRORS = 2.0
_MOST_HANDICAP = 1.1
AS_NARROW, _WIDER, _MUCH_WIDER = 1.1, 1.25, 1.5


def is_rankable(fit: Estimate) -> bool:
    """An untuned threshold that leaves hardly any inliers would win by the luck of its R_hat."""
    starved = fit.df < least_df(fit.n - fit.p) and has_unstable_risk(fit)
    return fit.convex and not (_untuned(fit) and starved) and not is_flattered(fit)


def is_flattered(fit: Estimate) -> bool:
    """Tell whether an untuned threshold could win by ties in the response."""
    return _untuned(fit) and fit.ties is not None and fit.ties.handicap > _MOST_HANDICAP


def _untuned(fit: Estimate) -> bool:
    return fit.rule in ("fixed", "classical")


def widths_that_overrule(fits: Mapping[str, Fitted]) -> dict[str, float]:
    """Return each loss's width of intervals over the least, if R_hat's choice is clearly too wide.

    R_hat assumes even, independent noise. Where the covariance does not, it has the last word.
    """
    ranked = {k: x for k, x in fits.items() if is_rankable(x.estimate) and not x.estimate.exact}
    if all(x.cov.kind == "rhat" for x in ranked.values()):
        return {}
    layout = next(iter(ranked.values())).layout
    slopes = sorted({j for x in layout.terms for j in x.columns} - {*layout.marginal}) or [0]
    widths = np.array([half_widths(x.errors, x.degrees, 0.05)[slopes] for x in ranked.values()])
    widths = np.log(widths[:, (np.isfinite(widths) & (widths > 0)).all(axis=0)])
    if not widths.size:
        return {}
    ratios = widths - widths[widths.sum(axis=1).argmin()]
    chosen = ratios[np.argmin([x.estimate.risk for x in ranked.values()])]
    usual, worst = np.exp([chosen.mean(), np.quantile(chosen, 0.9)])
    if not (usual > _WIDER or (usual > AS_NARROW and worst > _MUCH_WIDER)):
        return {}
    return dict(zip(ranked, np.exp(ratios.mean(axis=1)).tolist(), strict=True))


def is_tie(best: Estimate, other: Estimate, best_scores: Array, other_scores: Array) -> bool:
    """Tell whether two R_hat, adjusted for tuning, differ by less than the noise in their ratio.

    Both come from the same rows, so the rows' pulls on them largely cancel. The noise is
    capped at that of the best: one huge outlier makes least squares' R_hat uncertain for
    another sample, but its loss on this one is beyond doubt.
    """
    if not is_rankable(other):
        return False
    if best.exact or other.exact or not math.isfinite(other.risk):
        return best.exact and other.exact
    margin = tie_margin(best_scores, other_scores)
    return math.log(other.risk_adjusted / best.risk_adjusted) <= margin + 1e-9


def tie_margin(best_scores: Array, other_scores: Array) -> float:
    noise = min(linalg.norm(other_scores - best_scores), linalg.norm(best_scores))
    return _STANDARD_ERRORS * noise


def allowing_for_choice(best: Estimate, tied: Sequence[Estimate]) -> Estimate:
    """Scale the winner's intervals by the mean risk of the tie, if that is larger than its own.

    Among losses that are equally good, the winner is the one whose R_hat erred downwards.
    """
    mean = float(np.mean([fit.risk_adjusted for fit in tied]))
    return replace(best, risk_adjusted=max(best.risk_adjusted, mean))
