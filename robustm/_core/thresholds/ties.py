"""Tuning on a tied response: scores, counts, rounded readings, heaps and spikes.

Rows that share a value enter the threshold's window together. tr(V) then rewards a window that
happens to hold many, and R_hat falls to 0 as the fit settles on them. So a threshold must span
the step between the common values, and R_hat is handicapped by as much as ties may flatter it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._core.newton import Solution
from robustm._core.score import Score
from robustm._core.thresholds.paper import Point
from robustm._core.thresholds.responses import CommonValues, Responses, ResponseSource
from robustm.losses import Loss, huber

# Set by the simulations in tests/studies/ties.py.
_FINE_STEPS = 10  # a threshold of this many steps miscounts its rows by 5% at most
_AT_A_BOUND = 1.5  # the handicap of any clipping, where rows pile up on a floor or a ceiling
_SLACK = 1e-6


@dataclass(frozen=True)
class TieRecord:
    """What a fit keeps of the ties that tuning allowed for."""

    step: float  # between the common values, in the response's units; 0 if they are isolated
    share: float  # of the rows, on the commonest value
    handicap: float  # how many times ties may flatter this fit's R_hat


@dataclass(frozen=True)
class Ties:
    source: ResponseSource
    n: int
    values: CommonValues
    step: float  # between the common values, in the threshold's units; 0 if they are isolated
    even: bool  # whether they lie whole steps apart
    heaps: Array  # the rows of each value that do not count in a threshold's favour
    one_heap: bool  # whether only the largest is left out, as all would leave nothing to count
    bounded: bool
    least: float = 0.0  # the least threshold allowed

    @classmethod
    def find(cls, source: ResponseSource, n: int) -> Self | None:
        values = CommonValues.find(source, n)
        if values is None:
            return None
        noise = _lost_in_noise(n)
        counts, (step, even) = values.counts, values.spacing()
        others = (counts.sum() - counts.max()) / max(n - counts.max(), 1)
        round_numbers = even and np.count_nonzero(counts > noise) >= 3
        spaced = bool(others >= 0.5 or round_numbers)
        even = even and spaced and values.equal_weights  # other weights stretch the steps
        heaps = values.above_neighbours(step) if even else counts
        heaps = np.where(heaps > noise, heaps, 0.0)
        bounded = values.at_an_end > max(noise, n / 20)  # a floor or a ceiling holds over 5%
        return cls(source, n, values, spaced * step * values.unit, even, heaps, spaced, bounded)

    def beside(self, scale: float, least: float) -> Self | None:
        """Return the ties that matter beside noise of this scale, if any do."""
        # Under normal noise, the commonest residual would hold 0.4 n step / scale rows.
        commonest = max(0.4 * self.n * self.step / scale, self.values.counts.max())
        fine = commonest <= _lost_in_noise(self.n)
        # The noise never crosses so large a step, which can therefore be ignored.
        uncrossed = self.step > 4 * scale  # as when the response holds a few designed values
        ties = replace(self, step=0.0, even=False) if fine or uncrossed else self
        ties = replace(ties, least=max(least, ties.step))
        return ties if ties.even or ties.heaps.any() or ties.bounded else None

    def record(self, handicap: float) -> TieRecord:
        step, share = self.step / self.values.unit, self.values.counts.max() / self.n
        return TieRecord(float(step), float(share), handicap)

    @property
    def heaped_share(self) -> float:
        return float(self._pooled(self.heaps)) / self.n

    def allowed(self, thresholds: Array) -> Array:
        """Move thresholds to multiples of half a step, which always span as many values."""
        thresholds = thresholds[thresholds >= self.step / 1.5]
        coarse = self._coarse(thresholds)
        thresholds[coarse] = np.round(2 * thresholds[coarse] / self.step) * self.step / 2
        thresholds = np.unique(np.maximum(thresholds, self.step))
        return thresholds[thresholds >= self.least * (1 - _SLACK)]

    def handicaps(self, loss: Loss, points: Sequence[Point]) -> Array:
        """Return how many times ties may flatter each R_hat, beside that of least squares."""
        thresholds = np.array([point.threshold for point in points])
        # Heaps shrink the slopes, which R_hat takes for precision, so they leave tr(V).
        others = np.maximum(1 - self._heaped_inside(loss, points), _SLACK)
        luck = np.maximum((1 - self.heaped_share) / others, 1.0)
        coarse = self._coarse(thresholds)
        spanned = 2 * thresholds[coarse] / self.step
        luck[coarse] *= np.maximum(np.ceil(spanned - _SLACK) / spanned, 1.0)
        # Against a bound the noise changes shape from row to row, so clipping moves the slopes.
        clips = [x.beyond > 0 if loss is huber else x.threshold < math.inf for x in points]
        handicaps = luck**2 * np.where(clips, _AT_A_BOUND if self.bounded else 1.0, 1.0)
        return np.where(thresholds < self.least * (1 - _SLACK), np.inf, handicaps)

    def hold(self, pilot: Solution) -> bool:
        """Tell whether this Huber fit rests on the heaps, so that its scale is too small."""
        return bool(self._heaped_inside(huber, [pilot])[0] > 1 / 3)

    def explain(self, plane: Solution) -> bool:
        """Tell whether most rows lie on this plane only because they share their values.

        They do if enough others are on the next values, or if the plane is a spike beside many
        other rows. What is left is a true exact fit, with outliers.
        """
        work = partial(_about_plane, self.values, self.step, plane.theta, 100 * plane.threshold)
        *on_plane, off, next_to = self.source.total(work)
        # A plane through many values is no accident, so it takes more rows to speak against it.
        many = np.count_nonzero(on_plane) > 3
        enough = self.n // 10 + 1 if many else min(5, max(self.n // 20 + 1, 2))
        is_spike = max(on_plane) > 0.9 * (self.n - off)
        beside_spike = is_spike and off > min(math.sqrt(self.n), self.n / 10)
        return bool(2 * next_to >= off >= enough or beside_spike)

    def _heaped_inside(self, loss: Loss, fits: Sequence[Point | Solution]) -> Array:
        """Return, for each fit, the heaps' share of the rows inside its threshold."""
        if not self.heaps.any():
            return np.zeros(len(fits))
        work = partial(_inside, self.values, loss, [(fit.threshold, fit.theta) for fit in fits])
        inside = self.source.total(work)
        heaped = self._pooled(inside[:, :-1] * self.heaps / self.values.counts)
        return heaped / np.maximum(inside.sum(axis=1), 1e-300)

    def _pooled(self, heaps: Array) -> Array:
        return heaps.max(axis=-1) if self.one_heap else heaps.sum(axis=-1)

    def _coarse(self, thresholds: Array) -> Mask:
        return self.even & (thresholds < _FINE_STEPS * self.step)


def _lost_in_noise(n: int) -> float:
    """Return how many tied rows are no more than the noise of tr(V)."""
    return min(math.sqrt(n), n / 5)


def _inside(
    values: CommonValues, loss: Loss, fits: list[tuple[float, Array]], block: Responses
) -> Array:
    """Sum psi' under each fit: by common value, and last over all other rows."""
    codes = values.codes(block.values)
    each = (Score(loss, threshold).slopes(block.rows.resid(theta)) for threshold, theta in fits)
    draws = 1.0 if block.rows.draws is None else block.rows.draws
    return np.array([np.bincount(codes, d * draws, len(values.counts) + 1) for d in each])


def _about_plane(
    values: CommonValues, step: float, theta: Array, rounding: float, block: Responses
) -> Array:
    """Count the rows on the plane by common value, those off it, and those on values next to it."""
    codes, distance = values.codes(block.values), np.abs(block.rows.resid(theta))
    off, size = distance > rounding, len(values.counts)
    whole_steps = np.minimum(np.abs(distance - step), np.abs(distance - 2 * step)) <= rounding
    next_to = off & (distance < 2.5 * step) & ((codes < size) | whole_steps)
    draws = np.ones(len(off)) if block.rows.draws is None else block.rows.draws
    return np.r_[np.bincount(codes, draws * ~off, size)[:size], draws @ off, draws @ next_to]
