"""R_hat's covariance, carried over to uneven noise.

It is a sandwich, divided by what that sandwich would come to under even noise and multiplied by
R_hat's variance. So it tends to the plain sandwich as p/n falls, and under the paper's model to
R_hat's covariance at any p/n, where the plain sandwich is too large by a half or more.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from robustm._core.algebra.linalg import ALONE, Array, product_with_transposed, sandwich_root
from robustm._core.linearisation import Linearisation, Residuals, pooled_variance
from robustm._core.rows import Additive
from robustm._inference import sandwich
from robustm._inference.influence import Normals

# A sandwich is noisier than R_hat, whose t distribution it keeps. The variance is widened by
# 1 + _MARGIN / (df + _MARGIN_DF), as set by tests/studies/real_tables.py and uneven.py.
_MARGIN, _MARGIN_DF = 15.0, 45.0
_MOST_SCATTER = 12.0  # beyond this, it comes from a few outliers of a least-squares fit
_STARVED = 0.16
_BINS = 64  # of curvature, from 0 to 2


@dataclass(frozen=True)
class _Sums(Additive):
    hessian: Array
    meat: Array
    by_curvature: Array  # (3, bins): the rows, and the sums of their curvatures and squares
    moments: Array  # the Gram matrix of curvature and square


def margin(fit: Linearisation) -> float:
    return 1 + _MARGIN / (fit.df + _MARGIN_DF)


def rescaled_sandwich(fit: Linearisation, level_sizes: Array) -> tuple[float, Array, float]:
    """Return the covariance's multiple, root and scatter."""
    n, p = fit.n, fit.p
    sums = fit.residuals.total(partial(_sums, Normals.of(fit), fit.point.psi_squares / n, p / n))
    counts, curvatures, squares = sums.by_curvature
    mean, held = curvatures.sum() / n, counts > 0
    # The residuals of a small level move together, so its column inflates the bread less.
    columns = p - len(level_sizes) + np.count_nonzero(level_sizes > 3.5) / 2
    usual = curvatures[held] / counts[held]
    if_even = _under_even_noise(counts[held], usual, squares[held], max(columns, 1))
    multiple = pooled_variance(fit) / if_even * margin(fit)
    mixture = np.array([-2 / mean, 1])
    scatter = float(np.clip(mixture @ sums.moments @ mixture / n - 1, 0, _MOST_SCATTER))
    return multiple, sandwich_root(sums.hessian, sums.meat), scatter


def _sums(normals: Normals, mean_square: float, mean_hat: float, block: Residuals) -> _Sums:
    rows, hat, (under_slopes, under_weights) = block.rows, block.hat, normals.leverages(block)
    curvature = sandwich.blended(block, hat, under_slopes, under_weights)
    # Where the noise dwarfs the threshold, inliers are too few to count. The rows of a wider
    # window stand in for them, each for the ratio of the two widths.
    nearby = 0.8 * hat / np.maximum(under_weights, 1e-300)  # the mean weight there
    starved = (nearby < _STARVED) & (hat > 0) & (hat < 0.1)  # a window needs many rows
    curvature = np.where(starved, nearby * (block.weights >= nearby), curvature)
    square = block.psi**2 / mean_square
    relative_room = np.maximum(1 - hat, ALONE) / (1 - mean_hat)
    meat = np.where(1 - hat < ALONE, 1.0, square / relative_room**2)
    meat /= np.clip(relative_room, 2 / 3, 1.0)  # a step towards HC4, as far rows are often noisy
    # A row of high leverage may decide a variance alone, so its small residual is not trusted.
    meat += np.maximum(1 - relative_room, 0.0) * np.maximum(1 - meat, 0.0)
    meat = np.maximum(meat, 1e-10)  # or a constant level would be tested against rounding error
    bins = np.minimum(np.round(curvature * _BINS / 2), _BINS - 1).astype(np.intp)
    each = np.array([np.ones(rows.n), curvature, square])
    table = np.array([np.bincount(bins, x, _BINS) for x in rows.counted(each)], float)
    moments = product_with_transposed(rows.counted(each[1:]), each[1:])
    shown = rows.profiled(curvature)
    return _Sums(shown.gram(curvature), shown.gram(meat), table, moments)


def _under_even_noise(counts: Array, curvatures: Array, squares: Array, p: float) -> float:
    """Return the sandwich's mean eigenvalue, were these rows dealt at random to p normal columns.

    A row of curvature c then has the leverage tau / (1 + tau c) under the bread, where tau makes
    the sum of c times that equal p. The trace follows by differentiating in a ridge on c.
    """
    tau = 0.0
    for _ in range(100):  # Newton's method, which rises to the root of a concave function
        shrink = 1 / (1 + tau * curvatures)
        slope = counts @ (curvatures * shrink**2)
        gap = p - counts @ (1 - shrink)
        if gap < 1e-12 * p:
            break
        tau += float(gap / slope)
    return float(tau * (tau + counts @ shrink**2 / slope) * (squares @ shrink**2) / p)
