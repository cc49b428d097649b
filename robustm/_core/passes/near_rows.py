"""One pass over the rows that sums up all but those near Huber's threshold.

Moving theta by delta moves row i's residual by at most ``|q_i| |delta|``. So within a known
radius of a guess most rows cannot change side, and their sums stand in for them exactly.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.rows import Additive, DenseRows, Quadratic, Rows, RowSource

# Such rows, at most 64 p of them, decide their level's coefficient; they are never summed up.
_ALWAYS_NEAR = 1 / 64


@dataclass(frozen=True)
class Guess:
    threshold: float
    theta: Array
    radius: float = 0.0


# The problem in ``delta = theta - guess``: near rows, the others, and the radius where it is exact.
Screen = tuple[DenseRows, Quadratic, float]


def threshold_weight(rows: RowSource) -> float:
    """Return the change of threshold that counts as a distance of 1: small beside |q_i|."""
    return math.sqrt(rows.p / rows.n) / 4


def screen(rows: RowSource, guesses: Sequence[Guess], most_share: float) -> list[Screen]:
    """Screen about each guess, which must ascend in threshold, in a single pass.

    Where more than `most_share` of a block's rows are near, as with ties, they are summed up
    all the same, and that screen is exact only at its guess.
    """
    work = partial(_scan, guesses, threshold_weight(rows), most_share)
    total = rows.over_blocks(work, operator.add)
    return [total.screen(k, guesses) for k in range(len(guesses))]


@dataclass(frozen=True)
class _Sums(Additive):
    """For each guess. A row is q with its residual under the first guess appended."""

    grams: Array  # (guesses, p + 1, p + 1), of the inliers that are not near
    pulls: Array  # (guesses, p + 1)
    counts: Array  # (guesses, 3): rows inside, rows beyond, and blocks with too many near
    near: list[list[Array]]  # block by block

    def screen(self, k: int, guesses: Sequence[Guess]) -> Screen:
        full, near = linalg.symmetric(self.grams[k]), np.concatenate([x[k] for x in self.near])
        to_resid = np.append(guesses[0].theta - guesses[k].theta, 1.0)
        moments = linalg.times(full, to_resid)
        gram, squares = np.asfortranarray(full[:-1, :-1]), linalg.dot(to_resid, moments)
        inside, beyond, crowded = self.counts[k].tolist()
        far = Quadratic(gram, moments[:-1], squares, self.pulls[k, :-1], inside, beyond)
        rows = DenseRows(np.ascontiguousarray(near[:, :-1]), linalg.times(near, to_resid))
        return rows, far, 0.0 if crowded else guesses[k].radius


def _scan(guesses: Sequence[Guess], weight: float, most_share: float, block: Rows) -> _Sums:
    centre = guesses[0].theta  # sums of y itself could cancel to nothing
    joined = np.empty((block.n, block.p + 1))
    joined[:, :-1], joined[:, -1] = block.columns(), block.resid(centre)
    to_resid = np.array([np.append(centre - guess.theta, 1.0) for guess in guesses])
    resid = linalg.product_with_transposed(to_resid, joined)
    hat = block.leverage()
    per_distance = (hat <= _ALWAYS_NEAR) / (np.sqrt(hat) + weight)
    most = max(most_share * block.n, 64.0 + int(np.count_nonzero(hat > _ALWAYS_NEAR)))

    gram, before = linalg.zeros_square(block.p + 1), np.zeros(block.n, dtype=bool)
    grams, counts, near = [], [], []
    for guess, signs in zip(guesses, resid, strict=True):
        gap = np.abs(signs)
        gap -= guess.threshold
        gap *= per_distance
        inside, beyond = gap < -guess.radius, gap > guess.radius
        if crowded := block.n - np.count_nonzero(inside) - np.count_nonzero(beyond) > most:
            inside, beyond = (gap <= 0) & (per_distance > 0), gap > 0
        # From one threshold to the next, only the rows that change side touch the Gram matrix.
        gram = linalg.add_gram(gram, joined.take((inside > before).nonzero()[0], axis=0))
        gram = linalg.add_gram(gram, joined.take((inside < before).nonzero()[0], axis=0), -1.0)
        before = inside
        grams.append(gram.copy())
        counts.append((np.count_nonzero(inside), np.count_nonzero(beyond), crowded))
        near.append(joined.take((inside == beyond).nonzero()[0], axis=0))
        np.copysign(beyond, signs, out=signs)
    return _Sums(np.array(grams), linalg.product(resid, joined), np.array(counts), [near])
