"""The first look at each response: whether it can be fitted, a robust start, and its scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.algebra.basis import HUGE, TINY
from robustm._core.thresholds import scale as single
from robustm._estimators.many.batched.frame import Frame, blocks_of, dots
from robustm._estimators.many.batched.newton import UNIT, stepped

# Why a response has no tests; 0 if it has. Pickles hold these numbers.
EMPTY, OUT_OF_RANGE, CONSTANT, TOO_FEW, EXACT, NOT_CONVERGED = range(1, 7)

ROUNDING = 1e-13  # of a response's size: smaller residuals are rounding errors
_SETTLED = 0.01  # far below the scale's own sampling error
_MOST_STEPS = 100
_HEAP = 0.25  # the share of a response's rows on one value, from which clipping is unsafe


@dataclass(frozen=True, eq=False)
class Matrix:
    """The responses, which stay in the caller's array and type until a block is needed."""

    values: Array  # (rows of the input, m), with NaN for a missing cell
    rows: Indices  # those that the design has, in its order
    offset: Array | None = None
    root_weights: Array | None = None

    def __len__(self) -> int:
        return self.values.shape[1]

    def raw(self, which: slice | Indices) -> Array:
        y = np.ascontiguousarray(self.values.T[which].take(self.rows, axis=1), dtype=float)
        return y if self.offset is None else y - self.offset

    def filled(self, raw: Array) -> tuple[Array, Mask]:
        """Return the weighted responses with 0 for a missing cell, and the cells that are seen."""
        seen = ~np.isnan(raw)
        y = raw if seen.all() else np.where(seen, raw, 0.0)
        return y if self.root_weights is None else y * self.root_weights, seen


def screened(matrix: Matrix) -> Indices:
    """Return the faults that need no design."""
    blocks = blocks_of(len(matrix), len(matrix.rows))
    return np.concatenate([_faults(matrix.raw(block)) for block in blocks])


def _faults(raw: Array) -> Indices:
    low, high = np.fmin.reduce(raw, axis=1), np.fmax.reduce(raw, axis=1)
    size = np.maximum(high, -low)
    wild = (size >= HUGE) | ((size > 0) & (size <= TINY))
    lone = (~np.isnan(raw)).sum(axis=1) == 1
    return np.select(
        [np.isnan(size), wild, lone, low == high], [EMPTY, OUT_OF_RANGE, TOO_FEW, CONSTANT]
    )


class Pilot(NamedTuple):
    theta: Array
    scale: Array  # infinite where the response is left to least squares


def pilot(frame: Frame, matrix: Matrix, raw: Array, rank: Array) -> Pilot:
    """Start from least squares on a clipped response, which no outlier can drag far."""
    y, seen = matrix.filled(raw)
    counts, ordered = seen.sum(axis=1), np.sort(raw, axis=1)
    low, middle, high = (ordered[np.arange(len(y)), (counts - 1) * k // 4] for k in (1, 2, 3))
    reach = 4 * (high - low)
    clipped = raw.clip((middle - reach)[:, None], (middle + reach)[:, None])
    start, _ = matrix.filled(clipped)
    theta = frame.least_squares(start, seen)
    size = np.abs(start).sum(axis=1) / counts
    first = np.abs(frame.resid(start, theta, seen)).sum(axis=1) / counts
    scale = np.full(len(y), np.inf)
    some = np.flatnonzero(~_heaped(ordered, counts) & (first > ROUNDING * size))
    if len(some):
        resid = frame.resid(y, theta, seen)[some]
        change, scale[some] = _proposal_2(frame, resid, seen[some], rank[some], first[some])
        theta[some] += change
    return Pilot(theta, scale)


def _heaped(ordered: Array, counts: Indices) -> Mask:
    """Against a bound or among a few common values, clipping moves the slopes."""
    found = np.zeros(len(ordered), dtype=bool)
    tied = np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).sum(axis=1) >= 3)
    n = ordered.shape[1]
    ahead = np.arange(n) + np.maximum(np.ceil(_HEAP * counts[tied]).astype(int), 4)[:, None] - 1
    same = np.take_along_axis(ordered[tied], np.minimum(ahead, n - 1), axis=1) == ordered[tied]
    found[tied] = (same & (ahead < n)).any(axis=1)
    return found


def _proposal_2(
    frame: Frame, resid: Array, seen: Mask, rank: Array, first: Array
) -> tuple[Array, Array]:
    """Return the change in theta and the scale of `thresholds/scale.py`, to a few percent."""
    counts = seen.sum(axis=1)
    target = single._clipped_mean_square(single.NORMAL_MAD) * (counts - rank)
    floor = 1e-8 * first  # below it, most rows lie on one plane
    threshold, change = first.copy(), np.zeros((len(resid), frame.p))
    active, u = np.arange(len(resid)), resid / first[:, None]
    for _ in range(_MOST_STEPS):
        gradient = frame.project(UNIT.psi(u))
        u, step = stepped(frame, u, seen, gradient)
        factor = _implied(u, target[active])
        change[active] += step * threshold[active, None]
        threshold[active] *= factor
        u /= factor[:, None]
        going = (dots(gradient, gradient) > 0.01 * target[active]) | (np.abs(factor - 1) > _SETTLED)
        going &= threshold[active] > floor[active]
        if not going.all():
            active, u, seen = active[going], u[going], seen[going]
        if not len(active):
            break
    threshold[active] = 0.0  # it is still falling
    shares, places = np.unique(np.minimum(np.round(rank / counts, 3), 0.999), return_inverse=True)
    factors = np.array([single._normal_scale_per_threshold(x) for x in shares.tolist()])
    return change, np.where(threshold > floor, threshold * factors[places], np.inf)


def _implied(u: Array, target: Array) -> Array:
    """Return the factor on the threshold that would solve Proposal 2 if no row changed sides."""
    psi = UNIT.psi(u)
    squares, beyond = dots(psi, psi), (psi != u).sum(axis=1)
    closed = np.sqrt(np.maximum(squares - beyond, 0.0) / np.maximum(target - beyond, 0.1 * target))
    plain = np.sqrt(np.maximum(squares / target, 1e-4))
    # With few rows inside, the closed form overshoots, and could cycle.
    return np.clip(closed, np.minimum(plain, plain**3), np.maximum(plain, plain**3))
