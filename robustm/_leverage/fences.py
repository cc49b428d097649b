"""The values beyond which a predictor stands apart from the rest of its column.

The long tail of a skewed column is no mistake. So on its long side, a column's fence lies where a
lognormal law through its central quantiles would hardly reach.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Indices, Mask, counted, row_blocks
from robustm._core.thresholds import NORMAL_MAD
from robustm._leverage.far_rows import FAR, spread_rows

# Set by tests/studies/leverage.py.
_SHARES = np.array([0.15, 0.25, 0.5, 0.75, 0.85])
_Z = 1.0364  # the normal quantile of the last of those
_IN_THE_TAIL = 0.2  # the rows that the lognormal law would put beyond the fence
_TIMES = 4.0  # the least ratio to a unit's other values
_HEAP = 0.25  # of the rows, on the median
_SKEWED = 1.5  # times the least reach
_GLANCE, _LONGEST_GLANCE = 300, 4000


class Distances(NamedTuple):
    """How far each row lies from the usual value, in some columns."""

    columns: Indices
    gaps: Array
    spreads: Array
    sizes: Array  # in spreads
    shares: Array  # of the way to the fence

    def beside(self, other: "Distances") -> "Distances":
        return Distances(*(np.concatenate(x, axis=-1) for x in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Fences:
    """Those of the few columns that may have a row beyond them."""

    columns: Indices
    middle: Array
    spreads: Array
    reach: Array  # (2, k): how far below and above the middle the fences lie
    plain: float  # the least reach, in spreads

    @classmethod
    def of(cls, X: Array, draws: Array | None = None) -> Self:
        n = len(X) if draws is None else float(draws.sum())
        plain = max(FAR, -scipy.special.ndtri(0.005 / (n * X.shape[1])))
        tail = -scipy.special.ndtri(_IN_THE_TAIL / n)

        def measured(values: Array) -> list[float]:
            own = _of_column(values, draws, plain, tail)
            return [*own, max(values.max() - own[0], own[0] - values.min())]

        columns = _suspects(X, plain) if draws is None else np.flatnonzero(np.ptp(X, axis=0))
        found = np.reshape([measured(X[:, j].copy()) for j in columns], (-1, 5))
        kept = found[:, 4] > plain * found[:, 1]
        return cls(columns[kept], found[kept, 0], found[kept, 1], found[kept, 2:4].T, plain)

    def distances(self, X: Array) -> Distances:
        gaps = X[:, self.columns] - self.middle
        shares = np.maximum(-gaps / self.reach[0], gaps / self.reach[1])
        spreads = np.broadcast_to(self.spreads, gaps.shape)
        return Distances(self.columns, gaps, spreads, np.abs(gaps) / self.spreads, shares)

    def long_tail(self, X: Array) -> int | None:
        """Name the skewed column whose tail holds most of these rows, if there is one."""
        found, skewed = self.distances(X), self.reach[1] > _SKEWED * self.plain * self.spreads
        counts = (skewed & (found.gaps > self.spreads / 2) & (found.shares < 1)).sum(axis=0)
        return int(self.columns[counts.argmax()]) if 2 * counts.max(initial=0) > len(X) else None


def within_levels(X: Array, codes: Indices, plain: float) -> Distances:
    """Set each amount beside its unit's others, as units may differ far more than tenfold."""
    sizes, some, found = np.maximum(np.bincount(codes), 1), spread_rows(len(X), _GLANCE), {}
    for j in np.flatnonzero(X[some].min(axis=0) > 0):
        if X[:, j].min() > 0:
            logs = np.log(X[:, j])
            logs -= (np.bincount(codes, logs) / sizes)[codes]
            spread = max(np.median(np.abs(logs[some])) / NORMAL_MAD, math.log(_TIMES) / plain)
            if np.abs(logs).max() > plain * spread:
                usual = X[:, j] / np.exp(logs)
                found[j] = X[:, j] - usual, usual * spread, np.abs(logs) / spread
    gaps, spreads, far = np.reshape([*found.values()], (-1, 3, len(X))).transpose(1, 2, 0)
    return Distances(np.array([*found], np.intp), gaps, spreads, far, far / plain)


def _suspects(X: Array, plain: float) -> Indices:
    """A glance at some rows clears most columns, which spares each of them a sort."""
    some = X[spread_rows(len(X), min(max(len(X) // 30, _GLANCE), _LONGEST_GLANCE))]
    some = np.sort(some.T.copy()).T
    low, lower, middle, upper, high = some[np.round(_SHARES * (len(some) - 1)).astype(np.intp)]
    reach = min(1 - 3 / len(some) ** 0.5 * (len(some) < len(X)), 0.9) * plain
    reach *= np.minimum((high - low) / (2 * _Z), (upper - lower) / NORMAL_MAD)
    ends = some[[0, -1]]
    two_values = ((some == ends[0]) | (some == ends[1])).all(axis=0)
    two_values &= np.abs(ends).max(axis=0) <= 1
    return np.flatnonzero(_leaves(X, *np.where(two_values, ends, [middle - reach, middle + reach])))


def _leaves(X: Array, low: Array, high: Array) -> Mask:
    """Mark the columns with a value outside. NumPy is slow along a short last axis."""
    n, p = X.shape
    side = max(min(8192 // p, n), 1) if X.flags.c_contiguous else 1  # rows laid side by side
    wide, lows, highs = (
        X[: n - n % side].reshape(-1, side * p),
        np.tile(low, side),
        np.tile(high, side),
    )
    found = ((X[-side:] < low) | (X[-side:] > high)).ravel()
    for block in row_blocks(*wide.shape, least=1) if X.flags.c_contiguous else [slice(None)]:
        found |= ((wide[block] < lows) | (wide[block] > highs)).any(axis=0)
    return found.reshape(side, p).sum(axis=0) > 0


def _of_column(values: Array, draws: Array | None, plain: float, tail: float) -> list[float]:
    """Return the middle, the spread, and how far below and above the middle the fences lie."""
    low, lower, middle, upper, high = counted.quantile(values, _SHARES, draws)
    if np.average(values == middle, weights=draws) > _HEAP or low == middle or middle == high:
        return _beside_a_heap(values - middle, middle, draws, plain, tail)
    sides, inner = np.array([[middle - low, high - middle], [middle - lower, upper - middle]])
    spread, reach = _reach(sides, _Z, plain, tail)
    if inner.min() > 0 and (sides > _reach(inner, NORMAL_MAD, plain, tail)[1]).any():
        spread, reach = _reach(inner, NORMAL_MAD, plain, tail)  # so many rows stand apart
    return [middle, spread, *reach]


def _reach(sides: Array, z: float, plain: float, tail: float) -> tuple[float, Array]:
    """`sides` are the distances from the median to the quantiles at -z and z."""
    growth, spread = np.maximum(np.log(sides / sides[::-1]) / z, 1e-6), sides.mean() / z
    reach = sides * np.expm1(np.minimum(growth * tail, 50)) / np.expm1(growth * z)
    return spread, np.maximum(plain * spread, reach)


def _beside_a_heap(
    gaps: Array, middle: float, draws: Array | None, plain: float, tail: float
) -> list[float]:
    """Where many rows are 0, say, the others show what is usual."""
    apart = gaps != 0
    if not apart.any():
        return [middle, 1.0, math.inf, math.inf]
    counts = counted.among(draws, apart)
    least, _, usual, _, most = counted.quantile(np.abs(gaps[apart]), _SHARES, counts)
    reach = np.full(2, plain * usual / NORMAL_MAD)
    side = int(np.average(gaps[apart] > 0, weights=counts) > 0.5)
    reach[side] = max(reach[side], usual * (most / least) ** min(tail / (2 * _Z), 20))
    return [middle, usual / NORMAL_MAD, *reach]
