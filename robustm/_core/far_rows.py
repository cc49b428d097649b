"""Rows whose predictors lie far from the rest, and what they do to the fit.

Hat values fade as n grows, and a clump of far rows hides its own. Distances from the central
half of the rows do neither.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core import linalg
from robustm._core.covariance import covariance
from robustm._core.difference import Coefficients, critical_value
from robustm._core.estimate import Estimate, pooled_variance
from robustm._core.in_memory import MemoryProblem
from robustm._core.influence import OUTLYING
from robustm._core.linalg import Array, Indices, Mask
from robustm._core.rows import Rows
from robustm._core.scale import NORMAL_MAD
from robustm.exceptions import InputError
from robustm.losses import huber

_FAR = 4.65  # robust standard deviations, in one column
_MOST_JOINT_COLUMNS = 30
_MOST_LEARNING_ROWS = 5000
_CHANCE = 0.01  # of a false alarm, over all coefficients


class Move(NamedTuple):
    """What setting the far rows aside does to the coefficient that it moves most."""

    rows: Indices  # those that disagree with the rest; all far rows if none stands out
    coefficient: int
    shift: float
    error: float  # the coefficient's standard error


def far_rows(columns: Array) -> Mask:
    """Mark the rows that are far in one column, or in several together."""
    far = np.zeros(len(columns), dtype=bool)
    measured: list[Array] = []
    for column in columns.T:
        centred = column - np.median(column)
        distance = np.abs(centred)
        # Zeros are left out, so that a rare level's 1 is typical.
        apart = distance[distance > 1e-12 * np.abs(column).max()]
        if len(apart) and np.ptp(apart) > 1e-9 * apart.max():
            spread = np.median(apart) / NORMAL_MAD
            far |= distance > _FAR * spread
            if len(apart) > 0.7 * len(column) and len(measured) <= _MOST_JOINT_COLUMNS:
                measured.append(centred / spread)
    if 1 < len(measured) <= min(_MOST_JOINT_COLUMNS, len(far) / 8):
        far |= _jointly_far(np.column_stack(measured))
    return far


def _jointly_far(z: Array) -> Mask:
    """Concentrate on the central half, then take in all near it, as MCD and BACON do."""
    k = z.shape[1]
    cut = 2 * scipy.special.chdtri(k, 0.001) * (1 + 3 * k / len(z))
    some = z[z[:, 0].argsort()[:: max(len(z) // _MOST_LEARNING_ROWS, 1)]]
    distance = linalg.row_squares(some)
    for _ in range(3):
        distance = _distances(some, some[distance <= np.quantile(distance, 0.6)])
    near = distance <= np.quantile(distance, 0.6)
    for _ in range(20):
        before, near = near, near | (_distances(some, some[near]) <= cut)
        if (near == before).all():
            break
    return _distances(z, some[near]) > cut


def _distances(z: Array, core: Array) -> Array:
    """Return squared Mahalanobis distances; the ridge is for a core that lies on a plane."""
    values, vectors = np.linalg.eigh(np.cov(core.T))
    root = vectors / np.sqrt(np.maximum(values, 0.0) + 1e-4)
    return linalg.row_squares(linalg.product(z - core.mean(axis=0), root))


def without(full: Coefficients, aside: Mask) -> tuple[Coefficients, Mask] | None:
    """Refit the other rows by Huber's loss; also tell which coefficients they determine."""
    rows, kept = full.fit.held.rows, ~aside & (full.fit.held.weights > 0)
    try:
        fit = MemoryProblem.of_rows(Rows(rows.q[kept], rows.y[kept])).fixed(
            huber, full.fit.threshold
        )
    except InputError:  # too few rows are left
        return None
    return Coefficients(fit, fit.basis.coordinates(full.rows)), fit.basis.estimable(full.rows)


def move(full: Coefficients, far: Mask, least_errors: Array | float) -> Move | None:
    """Return the move, if it exceeds both the coefficient's standard error and chance.

    That error is the one without the far rows, which inflate the fit's own.
    """
    far = far & (full.fit.held.weights > 0)  # a rejected row is set aside already
    if not 0 < far.mean() < 0.5 or not (found := without(full, far)):
        return None
    rest, determined = found
    # Another loss is stood in for by Huber's on both sides.
    same = None if full.fit.loss in ("huber", "squared") else without(full, np.zeros_like(far))
    start = same[0] if same else full
    shift = rest.values - start.values
    disagree = _disagree(full.fit.held.rows, far, rest.fit)
    # Losing rows that agree with the rest moves a coefficient too, by the precision lost.
    lost = linalg.row_squares(rest.rows) - linalg.row_squares(start.rows)
    variance = min(pooled_variance(rest.fit), 1e300)
    errors = np.sqrt(covariance(rest.fit, "auto").variances(rest.rows))
    errors = np.maximum(errors, least_errors)
    chance = critical_value(_CHANCE, len(errors), rest.fit.df) * np.sqrt(np.abs(variance * lost))
    if 2 * len(disagree) > np.count_nonzero(far):
        chance = np.minimum(chance, 1.5 * errors)
    size = np.abs(shift) / np.maximum(np.maximum(errors, chance), 1e-300) * determined
    most = int(size.argmax())
    named = disagree if len(disagree) else np.flatnonzero(far)
    return Move(named, most, float(shift[most]), float(errors[most])) if size[most] > 1 else None


def _disagree(rows: Rows, far: Mask, rest: Estimate) -> Indices:
    """Return the far rows that are outliers under the fit of the rest."""
    q = rest.basis.coordinates(rows.q[far])
    resid = rows.y[far] - linalg.times(q, rest.theta)
    variance = rest.scale**2 + min(pooled_variance(rest), 1e100) * linalg.row_squares(q)
    return np.flatnonzero(far)[resid**2 > OUTLYING**2 * variance + rest.rounding**2]
