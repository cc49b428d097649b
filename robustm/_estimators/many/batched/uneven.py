"""The allowance for noise whose spread differs from row to row.

A test leans on some rows more than on others: for 4 samples against 20, mostly on the 4. Its
*ratio* is the mean squared residual under those weights, over the pooled one. That is the
sandwich's variance over the usual one, and it is exactly 1 for two equal groups. One response's
ratio is noisy, so it is drawn towards the usual one, as far as the ratios differ only by chance.
"""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._estimators.many.batched.frame import Frame, dots

UNEVEN = 1.25  # a mean ratio at which pooled tests reject half as often again as they should

# These were set by tests/studies/many.py.
_REACH = 4.0  # scales, at which a residual is capped
_TOLERATED = 1.5  # times what is expected of a ratio
_BELIEVED = 0.6  # of the excess beyond that, if the df are many
_LEAST_DF = 12.0  # up to which the t distribution's own tails cover such an excess
_SLACK = 1.05  # times the variance by chance, which is itself estimated
_USUAL = 1.1  # a mean ratio that real samples show by chance


class Squares(NamedTuple):
    """A block's squared residuals over their expected values under even noise."""

    relative: Array  # 1 where a row has no residual of its own
    pooling: Array  # each row's share of the pooled variance
    scatter: Array  # the variance of `relative`

    @classmethod
    def of(cls, resid: Array, scales: Array, seen: Mask, hat: Array) -> "Squares":
        room = np.where(seen & (hat < 1 - 1e-8), 1 - hat, 0.0)
        squares = np.minimum(resid**2, (_REACH * scales[:, None]) ** 2)
        spare = room.sum(axis=1, keepdims=True)
        due = room * (squares.sum(axis=1, keepdims=True) / spare)
        relative = np.divide(squares, due, out=np.ones_like(due), where=due > 0)
        return cls(relative, room / spare, dots((relative - 1) ** 2, room / spare))

    def ratios(self, leaning: Array) -> tuple[Array, Array]:
        """Return the ratios, and their variances by chance. `leaning` is (1 or b, n, tests)."""
        room = self.pooling[: len(leaning), :, None]
        gaps = (leaning - room) ** 2
        chance = self.scatter[:, None] * gaps.sum(axis=1)
        if len(leaning) == 1:
            return self.relative @ leaning[0], chance
        return np.einsum("bi,bik->bk", self.relative, leaning), chance


def clearly_uneven(ratios: Array) -> bool:
    """Tell whether one test's ratios, over all the responses, rule out the pooled variance."""
    return bool(np.nansum(ratios - UNEVEN) > 0)


def entanglement(frame: Frame, leaning: Array) -> float:
    """Return what the residuals' correlations add to a ratio's variance, under normal noise."""
    room = np.where(frame.hat < 1 - 1e-8, 1 - frame.hat, np.inf)
    weights = leaning / room - np.isfinite(room) / (frame.n - frame.p)
    whole = np.sum((frame.q.T @ (weights[:, None] * frame.q)) ** 2)
    return float(2 * (whole - np.sum((weights * frame.hat) ** 2)))


def allowance(ratios: Array, chance: Array, df: Array) -> tuple[Array, Array]:
    """Return each response's factor on the variance of one test, and its degrees of freedom.

    The true ratios get an inverse chi-square prior, as the variances do. If they are all alike
    this is the pooled test, and if they differ widely it nears Welch's.
    """
    known = ~np.isnan(ratios)
    if not known.any():
        return ratios, ratios
    mean, by_chance = ratios[known].mean(), max(chance[known].mean(), 0.0)
    real = max(ratios[known].var() / max(mean, 1e-6) ** 2 - _SLACK * by_chance, 0.0)
    own = real / (real + by_chance * (1 + by_chance)) if real > 1e-12 else 0.0
    usual = max(mean / _USUAL, 1.0)  # `spreads` has mostly removed what all responses share
    factor = usual + own * (ratios - usual)
    # A small group that caught a few far values also has a wide spread, and a t that is too large.
    believed = _BELIEVED * np.maximum(1 - _LEAST_DF / df, 0.0)
    factor += believed * np.maximum(ratios - _TOLERATED * factor, 0.0)
    return factor, 1 / (1 / df + own * by_chance / 2)
