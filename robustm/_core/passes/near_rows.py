"""One pass over the rows that sums up all but those near Huber's threshold.

Moving theta by delta moves row i's residual by at most ``|q_i| |delta|``. So within a known
radius of a guess most rows cannot change side, and their sums stand in for them exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.rows import DenseRows, RowSource, Settled

# Such rows, at most 64 p of them, decide their level's coefficient; they are never summed up.
_ALWAYS_NEAR = 1 / 64


@dataclass(frozen=True)
class Guess:
    threshold: float
    theta: Array
    radius: float = 0.0


@dataclass(frozen=True)
class Screen:
    """The problem in ``delta = theta - guess``; exact within `radius` of the guess."""

    near: DenseRows
    settled: Settled
    radius: float


def threshold_weight(rows: RowSource) -> float:
    """Return the change of threshold that counts as a distance of 1: small beside |q_i|."""
    return math.sqrt(rows.p / rows.n) / 4


def screen(rows: RowSource, guesses: Sequence[Guess], most_share: float) -> list[Screen]:
    """Screen about each guess, which must ascend in threshold, in a single pass.

    Where more than `most_share` of a block's rows are near, as with ties, they are summed up
    all the same, and that screen is exact only at its guess.
    """
    centre = guesses[0].theta  # sums of y itself could cancel to nothing
    offsets = np.array([guess.theta - centre for guess in guesses])
    thresholds = np.array([guess.threshold for guess in guesses])
    radii = np.array([guess.radius for guess in guesses])
    work = partial(_scan, centre, offsets, thresholds, radii, threshold_weight(rows), most_share)
    total = rows.over_blocks(work, _Sums.plus)
    return [total.screen(k, offset) for k, offset in enumerate(offsets)]


@dataclass(frozen=True)
class _Sums:
    """For each guess. A row is q with its residual under the first guess appended."""

    grams: Array  # (guesses, p + 1, p + 1), of the settled inliers
    pulls: Array  # (guesses, p + 1)
    counts: Array  # (guesses, 2): inside, beyond
    radii: Array
    near: list[list[Array]]

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.grams + other.grams,
            self.pulls + other.pulls,
            self.counts + other.counts,
            np.minimum(self.radii, other.radii),
            [mine + theirs for mine, theirs in zip(self.near, other.near, strict=True)],
        )

    def screen(self, k: int, offset: Array) -> Screen:
        full, near = linalg.symmetric(self.grams[k]), np.concatenate(self.near[k])
        to_resid = np.append(-offset, 1.0)
        moments = linalg.times(full, to_resid)
        settled = Settled(
            np.asfortranarray(full[:-1, :-1]),
            moments[:-1],
            linalg.dot(to_resid, moments),
            self.pulls[k, :-1],
            int(self.counts[k, 0]),
            int(self.counts[k, 1]),
        )
        rows = DenseRows(np.ascontiguousarray(near[:, :-1]), linalg.times(near, to_resid))
        return Screen(rows, settled, float(self.radii[k]))


def _scan(
    centre: Array,
    offsets: Array,
    thresholds: Array,
    radii: Array,
    threshold_weight: float,
    most_share: float,
    block: DenseRows,
) -> _Sums:
    joined = np.empty((block.n, block.p + 1))
    joined[:, :-1], joined[:, -1] = block.q, block.resid(centre)
    resid = linalg.product_with_transposed(np.column_stack([-offsets, np.ones(len(radii))]), joined)
    hat = block.leverage()
    per_distance = (hat <= _ALWAYS_NEAR) / (np.sqrt(hat) + threshold_weight)
    most = max(most_share * block.n, 64.0 + int(np.count_nonzero(hat > _ALWAYS_NEAR)))

    gram, before = linalg.zeros_square(block.p + 1), np.zeros(block.n, dtype=bool)
    grams, counts, near, radii = [], [], [], radii.copy()
    for k, signs in enumerate(resid):
        gap = np.abs(signs)
        gap -= thresholds[k]
        gap *= per_distance
        inside, beyond = gap < -radii[k], gap > radii[k]
        if block.n - np.count_nonzero(inside) - np.count_nonzero(beyond) > most:
            inside, beyond, radii[k] = (gap <= 0) & (per_distance > 0), gap > 0, 0.0
        # From one threshold to the next, only the rows that change side touch the Gram matrix.
        gram = linalg.add_gram(gram, joined.take((inside > before).nonzero()[0], axis=0))
        gram = linalg.add_gram(gram, joined.take((inside < before).nonzero()[0], axis=0), -1.0)
        before = inside
        grams.append(gram.copy())
        counts.append((np.count_nonzero(inside), np.count_nonzero(beyond)))
        near.append([joined.take((inside == beyond).nonzero()[0], axis=0)])
        np.copysign(beyond, signs, out=signs)
    return _Sums(np.array(grams), linalg.product(resid, joined), np.array(counts), radii, near)
