"""The response as it was measured, and the values that many of its rows share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from robustm._core.algebra import Array, Indices
from robustm._core.rows import Rows

_RAREST = 1 / 5000  # the share of the rows below which a value is never common
_SAME = 1e-5  # of the interquartile range: 0.3 - 0.1 is not 0.2, least of all in single precision
_WHOLE = 1e-3  # how near a whole number of steps a gap must be


class Responses(NamedTuple):
    """Weighted rows, beside the response before weighting, less any offset."""

    rows: Rows
    values: Array
    weights: Array | None

    def total(self, function: Callable[["Responses"], Array]) -> Array:
        return function(self)

    def candidates(self) -> Array:
        ordered, draws = np.sort(self.values), self.rows.draws
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        return np.unique(repeated if draws is None else np.r_[repeated, self.values[draws > 1]])


class ResponseSource(Protocol):
    def total(self, function: Callable[[Responses], Array]) -> Array:
        """Sum a function over blocks of rows."""

    def candidates(self) -> Array:
        """Return, ascending, some values that include all the common ones."""


@dataclass(frozen=True)
class CommonValues:
    """The values that rows share, ascending. Each is a range, to allow for rounding error."""

    low: Array
    high: Array
    counts: Array
    at_an_end: float  # the most rows on the response's least or greatest value
    unit: float  # the mean root weight, which takes the response's units to the threshold's
    equal_weights: bool

    @classmethod
    def find(cls, source: ResponseSource, n: int) -> Self | None:
        values = source.candidates()
        if not len(values):
            return None
        tally = source.total(partial(_tally, values))
        (below, up_to), (roots, weights) = tally[:, :-1], tally[:, -1]
        frequent = up_to - below >= max(2, n * _RAREST)
        if not frequent.any():
            return None
        values, counts = values[frequent], (up_to - below)[frequent]
        spread = _quantile(values, counts, 0.75) - _quantile(values, counts, 0.25)
        first = np.flatnonzero(np.r_[True, np.diff(values) > _SAME * spread])
        low, high = values[first], values[np.r_[first[1:], len(values)] - 1]
        counts = np.add.reduceat(counts, first)
        ends = counts[0] * (below[frequent][0] == 0), counts[-1] * (up_to[frequent][-1] == n)
        # Beside a spike, what matters is to be common among the other rows.
        common = counts >= min(counts.max(), n - counts.max()) / 10
        equal = math.isclose(roots**2, n * weights, rel_tol=1e-9)
        return cls(low[common], high[common], counts[common], max(ends), roots / n, equal)

    def codes(self, values: Array) -> Indices:
        """Return the position of each value among the common ones, or their number if absent."""
        place = np.minimum(self.high.searchsorted(values), len(self.high) - 1)
        found = (self.low[place] <= values) & (values <= self.high[place])
        return np.where(found, place, len(self.high))

    def spacing(self) -> tuple[float, bool]:
        """Return the usual gap between neighbours, and whether nearly all gaps are multiples."""
        if len(self.low) < 2:
            return 0.0, False
        gaps, weights = np.diff(self.low), np.minimum(self.counts[1:], self.counts[:-1])
        step = _quantile(gaps, weights, 0.5)
        whole = np.abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < _WHOLE
        return step, bool(np.average(whole, weights=weights) >= 0.9)

    def above_neighbours(self, step: float) -> Array:
        """Return each count less the mean count of the two values one step away."""
        adjacent, counts = np.abs(np.diff(self.low) / step - 1) < _WHOLE, self.counts
        return counts - (np.r_[0, counts[:-1] * adjacent] + np.r_[counts[1:] * adjacent, 0]) / 2


def _tally(values: Array, block: Responses) -> Array:
    """Count the rows below and up to each value; a last column sums root weights and weights."""
    ordered, weights, draws = np.sort(block.values), block.weights, block.rows.draws
    sums: list[float] = [block.rows.size] * 2
    if weights is not None:
        sums = [block.rows.total(np.sqrt(weights)), block.rows.total(weights)]
    counts = [ordered.searchsorted(values), ordered.searchsorted(values, side="right")]
    if draws is not None:
        counts = np.r_[0, draws[block.values.argsort()].cumsum()][counts]
    return np.column_stack([np.array(counts, dtype=float), sums])


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = values.argsort()
    total = weights[order].cumsum()
    return float(values[order][total.searchsorted(share * total[-1])])
