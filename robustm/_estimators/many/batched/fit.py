"""Fit all the responses at one multiple of their own scales, which they choose together."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._estimators.many.batched import pilot as first
from robustm._estimators.many.batched.block import fit_block
from robustm._estimators.many.batched.frame import Frame, dots
from robustm._estimators.many.batched.moderation import NO_PRIOR, Prior, moderated
from robustm._estimators.many.batched.pilot import Matrix, Pilot
from robustm._inference.intervals import half_widths

LEAST_SHARING = 50  # fewer responses teach each other too little

_MULTIPLES = (math.inf, 4.0, 3.0, 2.5, 2.0, 1.7, 1.4, 1.15, 0.9, 0.7)
_USUAL = 2.0  # what arrays usually choose
_WILD = 100.0  # scales. A cell so far off, as a fill value is, would sway the choice for all
_MOST_TUNING = 1000  # responses; they fix the criterion to about 0.005
# Clipping makes the far tails of t heavier in small groups, so it must pay its way.
_COST_OF_CLIPPING = 0.5  # set by tests/studies/many.py


@dataclass(frozen=True, eq=False)
class Fits:
    frame: Frame
    faults: Indices  # (m,) the codes of `pilot`
    counts: Array  # (m,) the cells that are not missing
    theta: Array  # (m, p)
    resid: Array  # (m, n), weighted; NaN for a missing cell, or if there is no fit
    scales: Array  # (m,) infinite for a response that is left to least squares
    multiple: float  # of the scale, in the threshold
    wild: Mask  # (m,) those that have no say in the multiple, and are clipped whatever it is
    variances: Array  # (m,) moderated, of theta's elements if no cell is missing
    df: Array  # (m,)
    prior: Prior

    @property
    def thresholds(self) -> Array:
        return _multiples(self.multiple, self.wild) * self.scales


def _multiples(chosen: float, wild: Mask) -> Array:
    return np.where(wild, min(chosen, _USUAL), chosen)


def steps(frame: Frame, count: int) -> int:
    """Return how often `fit_all` reports its progress."""
    return 2 * len(list(frame.blocks(count)))


def fit_all(
    frame: Frame, matrix: Matrix, faults: Indices, robust: bool, advance: Callable[[], None]
) -> Fits:
    """`faults` are those of `screened`. Without `robust`, this is the moderated least squares."""
    m, faults = len(matrix), faults.copy()
    theta, resid = np.full((m, frame.p), np.nan), np.full((m, frame.n), np.nan)
    scales, ranks, counts = np.full(m, np.inf), np.zeros(m), np.zeros(m, dtype=int)
    variances, df, wild = np.full(m, np.nan), np.full(m, np.nan), np.zeros(m, dtype=bool)
    for block in frame.blocks(m):
        raw = matrix.raw(block)
        counts[block] = (~np.isnan(raw)).sum(axis=1)
        at, raw = block.start + np.flatnonzero(faults[block] == 0), raw[faults[block] == 0]
        ranks[at] = frame.ranks(~np.isnan(raw))
        spare = counts[at] > ranks[at]
        faults[at[~spare]], at = first.TOO_FEW, at[spare]
        if robust and len(at):
            theta[at], scales[at] = first.pilot(frame, matrix, raw[spare], ranks[at])
            y, seen = matrix.filled(raw[spare])
            wild[at] = np.abs(frame.resid(y, theta[at], seen)).max(axis=1) > _WILD * scales[at]
        advance()
    multiple = _chosen_multiple(frame, matrix, Pilot(theta, scales), ranks, wild)
    multiples = _multiples(multiple, wild)
    for block in frame.blocks(m):
        at = block.start + np.flatnonzero(faults[block] == 0)
        y, seen = matrix.filled(matrix.raw(at))
        fit = fit_block(frame, y, seen, theta[at], multiples[at] * scales[at], ranks[at])
        # With no spare row inside its threshold, a response says nothing of its variance.
        if len(bare := at[fit.df < 1]):
            scales[bare] = np.inf
            fit = fit_block(frame, y, seen, fit.theta, multiples[at] * scales[at], ranks[at])
        theta[at], variances[at], df[at] = fit.theta, fit.variance, fit.df
        resid[at] = np.where(seen, fit.resid, np.nan)
        size = dots(fit.theta, fit.theta) / frame.n
        faults[at[fit.variance <= first.ROUNDING**2 * size]] = first.EXACT
        faults[at[~fit.converged]] = first.NOT_CONVERGED
        advance()
    tested = faults == 0
    theta[~tested & (faults != first.EXACT)] = variances[~tested] = df[~tested] = np.nan
    prior = NO_PRIOR
    if tested.sum() >= LEAST_SHARING:
        variances[tested], df[tested], prior = moderated(variances[tested], df[tested], robust)
    return Fits(frame, faults, counts, theta, resid, scales, multiple, wild, variances, df, prior)


def _chosen_multiple(frame: Frame, matrix: Matrix, start: Pilot, ranks: Array, wild: Mask) -> float:
    """Minimise the mean log of the squared width of the 99.9% intervals, plus a cost of clipping.

    That is the mean log of R_hat, moderated, and charged for the degrees of freedom lost.
    """
    known = np.flatnonzero(np.isfinite(start.scale) & ~wild)
    if not np.isfinite(start.scale).any():
        return math.inf
    if len(known) < LEAST_SHARING:
        return _USUAL
    # Evenly spaced by scale, so that the order of the responses does not matter.
    at = known[np.argsort(start.scale[known])][:: -(-len(known) // _MOST_TUNING)]
    theta, scale, rank, criteria = start.theta[at], start.scale[at], ranks[at], []
    variance, df, clipped = np.empty((3, len(at)))
    for multiple in _MULTIPLES:
        for block in frame.blocks(len(at)):
            y, seen = matrix.filled(matrix.raw(at[block]))
            fit = fit_block(frame, y, seen, theta[block], multiple * scale[block], rank[block])
            variance[block], df[block], clipped[block] = fit.variance, fit.df, fit.clipped
        posterior, total, _ = moderated(variance, np.maximum(df, 0.5), robust=True)
        widths = half_widths(np.sqrt(posterior), np.round(total, 1), 0.001)
        criteria.append(2 * np.log(widths).mean() + _COST_OF_CLIPPING * clipped.mean())
        if len(criteria) - np.argmin(criteria) > 3:
            break
    return _MULTIPLES[int(np.argmin(criteria))]
