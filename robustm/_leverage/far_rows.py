"""Rows whose predictors lie far from the rest, and what they do to the fit.

Hat values fade as n grows, and a clump of far rows hides its own. Distances from the central
half of the rows do neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import blas

from robustm._core.algebra import ALONE, Array, Indices, Mask, counted, linalg, row_blocks
from robustm._core.estimate import Estimate
from robustm._core.linearisation import pooled_variance
from robustm._core.newton.solver import Coordinates
from robustm._core.problems.refits import refit
from robustm._core.rows import Rows
from robustm._core.thresholds import NORMAL_MAD
from robustm._inference.covariance import of_independent_rows
from robustm._inference.difference import Coefficients, critical_value
from robustm._inference.influence import OUTLYING
from robustm.losses import huber

FAR = 4.65  # robust standard deviations, in one column
_MOST_JOINT_COLUMNS = 30
_MOST_LEARNING_ROWS = 2000
_CHANCE = 0.01  # of a false alarm, over all coefficients


class Move(NamedTuple):
    """What setting the far rows aside does to the coefficient that it moves most."""

    rows: Indices  # those that disagree with the rest; all far rows if none stands out
    coefficient: int
    shift: float
    error: float  # the coefficient's standard error


def far_rows(
    columns: Callable[[slice | Indices], Array], used: Mask, count: int, draws: Array | None
) -> Mask:
    """Mark the rows that are far in one of the `used` columns, or in several together.

    `columns` gives the predictors of any of the `count` rows.
    """
    n = count if draws is None else round(draws.sum())
    learnt = spread_rows(n, _MOST_LEARNING_ROWS)
    if draws is not None:
        learnt = counted.positions(draws.cumsum(), learnt.astype(float))
    p, whole = len(used), len(learnt) == count and draws is None
    # From here on each predictor is a row, as NumPy is slow along a short last axis.
    some = np.empty((p, len(learnt)))
    for block in row_blocks(len(learnt), p):
        some[:, block] = columns(block if whole else learnt[block]).T
    parts = map(_standardising, np.array_split(some, min(p // 8 + 1, 8)))  # as each is copied
    middle, scales, dense = map(np.concatenate, zip(*parts, strict=True))
    measured, scales = np.flatnonzero(dense & used), (scales * used)[:, None]
    reach = np.divide(FAR, scales[:, 0], out=np.full(p, np.inf), where=scales[:, 0] > 0)

    def standardised(values: Array) -> Array:
        return (values[measured] - middle[measured, None]) * scales[measured]

    def judged(values: Array) -> Mask:
        alone = (values < (middle - reach)[:, None]) | (values > (middle + reach)[:, None])
        return alone.any(axis=0) | (joint(standardised(values)) if joint else False)

    few = 1 < len(measured) <= min(_MOST_JOINT_COLUMNS, n / 8)
    joint = _jointly_far(standardised(some), n) if few else None
    if whole:
        return judged(some)
    del some
    blocks = (columns(block).T for block in row_blocks(count, p))
    return np.concatenate([judged(np.ascontiguousarray(x) if few else x) for x in blocks])


def _standardising(columns: Array) -> tuple[Array, Array, Mask]:
    """Return the medians, what divides by the MADs, and whether most values are off the median."""
    ordered, (p, n) = np.sort(columns), columns.shape
    middle = (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
    rounding = 1e-12 * np.maximum(-ordered[:, :1], ordered[:, -1:])
    ordered -= middle[:, None]
    np.abs(ordered, out=ordered).sort()
    # Zeros are left out, so that a rare level's 1 is typical.
    zeros = np.minimum(np.count_nonzero(ordered <= rounding, axis=1), n - 1)
    least, low, high = ordered[np.arange(p), [zeros, (zeros + n - 1) // 2, (zeros + n) // 2]]
    varied = least < (1 - 1e-9) * ordered[:, -1]
    scales = np.divide(2 * NORMAL_MAD, low + high, out=np.zeros(p), where=varied)
    return middle, scales, varied & (n - zeros > 0.7 * n)


def spread_rows(n: int, count: int) -> Indices:
    """Spread some rows over the table by the golden ratio, which no period in it can match."""
    if n <= count:
        return np.arange(n)
    return np.sort((np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.intp))


def _jointly_far(some: Array, n: int) -> Callable[[Array], Mask]:
    """Concentrate on the central half, then take in all near it, as MCD and BACON do."""
    k, place = len(some), int(0.6 * (some.shape[1] - 1))
    cut = 2 * scipy.special.chdtri(k, 0.001) * (1 + 3 * k / n)
    distance = linalg.row_squares(some.T)
    for _ in range(3):
        distance = _distances(some, distance <= np.partition(distance, place)[place])(some)
    near = distance <= np.partition(distance, place)[place]
    for _ in range(20):
        from_core = _distances(some, near)
        before, near = near, near | (from_core(some) <= cut)
        if (near == before).all():
            break
    return lambda z: from_core(z) > cut


def _distances(some: Array, central: Mask) -> Callable[[Array], Array]:
    """Measure squared Mahalanobis distances; the ridge is for a core that lies on a plane."""
    core = some.compress(central, axis=1)
    centre = core.mean(axis=1, keepdims=True)
    core -= centre
    gram = blas.dsyrk(1 / (core.shape[1] - 1), core.T, trans=1)
    whiten = linalg.triangular_inverse(linalg.damped_cholesky(gram, 1e-4)).T
    shift = linalg.product(whiten, centre)

    def of(z: Array) -> Array:
        white = linalg.product(whiten, z)
        return linalg.row_squares(np.subtract(white, shift, out=white).T)

    return of


def without(full: Coefficients, aside: Mask) -> tuple[Coefficients, Coordinates]:
    """Refit the other rows by Huber's loss."""
    fit, coordinates = refit(full.fit, ~aside & (full.fit.held.weights > 0), huber)
    return Coefficients(fit, coordinates.of(full.rows)), coordinates


def move(full: Coefficients, far: Mask, least_errors: Array | float) -> Move | None:
    """Return the move, if it exceeds both the coefficient's standard error and chance.

    That error is the one without the far rows, which inflate the fit's own.
    """
    far = far & (full.fit.held.weights > 0)  # a rejected row is set aside already
    if not 0 < full.fit.held.mean(far) < 0.5 or _harmless(full, far):
        return None
    rest, found = without(full, far)
    determined = rest.fit.basis.estimable(linalg.product(full.rows, found.centring))
    # Another loss is stood in for by Huber's on both sides.
    is_huber = full.fit.score.loss.name in ("huber", "squared")
    start = full if is_huber else without(full, np.zeros_like(far))[0]
    shift = rest.values - start.values
    disagree = _disagree(full.fit.held.rows, far, rest.fit, found)
    # Losing rows that agree with the rest moves a coefficient too, by the precision lost.
    lost = linalg.row_squares(rest.rows) - linalg.row_squares(start.rows)
    variance = min(pooled_variance(rest.fit), 1e300)
    errors = np.sqrt(of_independent_rows(rest.fit).variances(rest.rows))
    errors = np.maximum(errors, least_errors)
    chance = critical_value(_CHANCE, len(errors), rest.fit.df) * np.sqrt(np.abs(variance * lost))
    if 2 * full.fit.held.rows[disagree].size > full.fit.held.rows.total(far):
        chance = np.minimum(chance, 1.5 * errors)
    size = np.abs(shift) / np.maximum(np.maximum(errors, chance), 1e-300) * determined
    most = int(size.argmax())
    named = disagree if len(disagree) else np.flatnonzero(far)
    return Move(named, most, float(shift[most]), float(errors[most])) if size[most] > 1 else None


def _harmless(full: Coefficients, far: Mask) -> bool:
    """Spare the refit where the far rows weigh little in each coefficient, and pull little."""
    fit, rows = full.fit, full.fit.held.rows[far]
    weights = linalg.product_with_transposed(full.rows, rows.rooted(rows.columns()))
    if not fit.convex or (linalg.row_squares(weights) > 0.1 * linalg.row_squares(full.rows)).any():
        return False
    room = np.maximum(1 - fit.held.rough_hat[far], ALONE) * max(fit.trace, ALONE) / (fit.n - fit.p)
    shifts = linalg.times(weights, rows.rooted(fit.held.psi[far] / room))
    return bool((np.abs(shifts) < full.errors / 2).all())


def _disagree(rows: Rows, far: Mask, rest: Estimate, coordinates: Coordinates) -> Indices:
    """Return the far rows that are outliers under the fit of the rest."""
    q, basis = coordinates.of(rows.columns_at(far)), rest.basis
    resid = rows.dense.resid(coordinates.centring[:, basis.kept] @ basis.coefficients(rest.theta))
    if rows.effects:  # take them out as suits the other rows best
        resid = rows.effects.residuals(resid, np.where(far, 1e-6, 1.0))
    resid = resid[far]
    variance = rest.scale**2 + min(pooled_variance(rest), 1e100) * linalg.row_squares(q)
    return np.flatnonzero(far)[resid**2 > OUTLYING**2 * variance + rest.rounding**2]
