"""The sums behind the check of the noise, in one pass."""

import math
import operator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import ALONE, Array, Mask, Probes, linalg
from robustm._core.linearisation import Linearisation, Residuals
from robustm._core.rows import Additive
from robustm._core.rows.kinds import Regressors, variance_regressors


@dataclass(frozen=True)
class Totals(Additive):
    """Over the rows whose residuals show the noise. The size of a residual is called u."""

    above: float
    below: float
    together: float  # the sum of the copies that share each row's draw of the noise
    few: Array  # the Gram matrix of 1, u, the leverage, the fitted value and its square
    along: Array  # as the regressors' `along` gives it
    columns: Array  # the `_distances` of all columns
    coefficients: Array  # and of the coefficients' weights


class NoiseSums(NamedTuple):
    totals: Totals
    signal: float  # the sum of squares of the centred fitted values
    rows_behind: Array  # about how many rows each column rests on
    behind_probes: Array
    # The rest is only of the probes that are `telling_columns`.
    columns: Array  # (3, k): for the distance d from each one's mean, the sums of d, d^2 and d u
    coefficients: Array  # the same for the size of each coefficient's least-squares weights
    explained: float  # of u's sum of squares, by the probes together
    df: int


def noise_sums(fit: Linearisation, probes: Probes | None) -> NoiseSums:
    # A low threshold makes the intervals depend on the small residuals.
    yardstick = math.sqrt(fit.scale * min(fit.scale, fit.threshold))
    probes = probes or Probes.plain(fit.basis)
    terms = variance_regressors(fit.residuals.rows, fit.basis, probes, fit.point.theta)
    work = partial(_totals, yardstick, terms, math.sqrt(fit.n / (terms.signal or 1.0)))
    sums = fit.residuals.total(lambda whole: reduce(operator.add, map(work, whole.blocks())))
    # Err a little upwards, so that rounding cannot take a level of 30 rows for one of fewer.
    behind = (1 + 1e-5) * terms.squares**2 / np.maximum(sums.columns[3], 1e-300)
    telling, (n, size) = telling_columns(behind, terms.used, fit.n), sums.few[0, :2]
    linear = terms.explained(sums.along[1] - size / max(n, 1) * sums.along[0], telling)
    steady = terms.coefficients & (telling | ~terms.used)[: len(terms.coefficients)]
    distances = sums.columns[:3, telling], sums.coefficients[:, steady]
    counts = behind[terms.as_terms], behind[terms.used]
    return NoiseSums(sums, terms.signal, *counts, *distances, *linear)


def telling_columns(rows_behind: Array, used: Mask, n: int) -> Mask:
    """The residuals of a tiny level mirror each other, which over many levels terms uneven."""
    tiny = used & (rows_behind < min(7.5, n / 10))
    return used & (~tiny | (np.count_nonzero(tiny) < 10))


def _totals(scale: float, terms: Regressors, to_standard: float, block: Residuals) -> Totals:
    rows, room = block.rows, 1 - block.rough_hat
    telling = (room >= ALONE) & (block.presence > 0)
    even = np.clip(block.resid / (scale * np.sqrt(np.maximum(room, ALONE))), -1e8, 1e8) * telling
    # A bounded square: nearly as telling as the square, and safe from outliers.
    sizes = np.array([telling, even**2 / (even**2 + 4)])  # 1 and u, or 0 if the row shows nothing
    fitted = np.tanh(terms.fitted(rows) * to_standard / 2) * telling
    features = np.array([*sizes, np.sqrt(1 - room) * telling, fitted, fitted**2])
    few = linalg.product_with_transposed(rows.counted(features), features)
    tails = rows.total(even > 1.5), rows.total(even < -1.5)
    presence = None if block.score.convex else block.presence
    (design, leaning), weights = terms.images(rows, presence), rows.counted(sizes)
    columns = _distances(design, weights, rows.counted(np.ones(rows.n)))
    columns = np.hstack([columns, terms.of_levels(sizes)])
    coefficients = _distances(leaning, weights)
    along = terms.along(rows, sizes, presence)
    return Totals(*tails, rows.total(sizes[0] * rows.together), few, along, columns, coefficients)


def _distances(image: Array, weights: Array, each: Array | None = None) -> Array:
    """Return the sums of d, d^2 and d u; and with a weight for `each` row, that of d^4."""
    if not image.size:
        return np.empty((3 if each is None else 4, 0))
    sizes = np.abs(image, dtype=float)  # in double, as the sums must show a constant distance
    plain, by_size = (linalg.transposed_times(sizes, x) for x in weights)
    sums = [plain, linalg.transposed_times(np.square(sizes, out=sizes), weights[0]), by_size]
    if each is not None:
        sums.append(linalg.transposed_times(np.square(sizes, out=sizes), each))
    return np.array(sums)
