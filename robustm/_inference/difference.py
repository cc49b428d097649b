"""Do two losses estimate different things? A test of their difference, coefficient by coefficient.

If the noise has one law in every row, all losses share their slopes. If its skew or its skewed
spread varies, least squares follows the mean and a robust loss the typical response.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import ALONE, Array, Indices, Mask, linalg
from robustm._core.estimate import Estimate
from robustm._core.linearisation import pooled_variance
from robustm._inference import sandwich
from robustm._inference.influence import Normals

_CHANCE = 0.02  # of a false alarm, over all coefficients
_MATTERS = 0.1  # of the larger of the two values
_FIRMLY = 1.25  # half-widths from 0; an effect that is barely shown contradicts nothing
_MOST_TESTED = 50
_REACH = 1.4  # half-widths; set by tests/studies/mean.py


class Coefficients(NamedTuple):
    """Some linear functions of a fit whose rows are in memory."""

    fit: Estimate
    rows: Array  # to multiply theta by

    @property
    def values(self) -> Array:
        return linalg.times(self.rows, self.fit.theta)

    @property
    def errors(self) -> Array:
        """The standard errors under even noise."""
        return np.sqrt(pooled_variance(self.fit) * linalg.row_squares(self.rows))

    def pulls(self, which: Indices) -> Array:
        """Return what leaving out each row would take from these coefficients."""
        held, squares = self.fit.held, math.isinf(self.fit.threshold)
        curvatures = held.slopes if squares else sandwich.curvatures(Normals.of(self.fit), held)
        rows = held.rows.profiled(curvatures)
        hessian = rows.gram(curvatures)
        bread = linalg.product(linalg.inverse_power(hessian, 1.0, 1e-3), self.rows[which].T)
        scores = held.psi / np.maximum(1 - held.hat, ALONE) ** 0.5
        return rows.times(bread) * scores[:, None]


def critical_value(chance: float, tests: int, df: float) -> float:
    return -float(scipy.special.stdtrit(max(df, 1.0), chance / (2 * tests)))


def leaving_room(values: Array, widths: Array, gaps: Array, mean_widths: Array) -> Indices:
    """Return those whose mean's interval reaches well beyond their own, the furthest first.

    A test of the difference has little power just where least squares is noisy, so failing to
    find one shows nothing. Both widths are half of an interval.
    """
    reach = np.abs(gaps) + mean_widths
    beyond = (reach > _REACH * widths) & (reach - widths > _MATTERS / 2 * np.abs(values))
    found = np.flatnonzero(beyond)
    return found[np.argsort(widths[found] / reach[found], kind="stable")]


def conflicting(values: Array, widths: Array, others: Array, other_widths: Array) -> Mask:
    """Mark where only one interval shows an effect, and the other estimate is under half of it.

    Both widths are half of an interval.
    """

    def denies(shown: Array, half: Array, other: Array, other_half: Array) -> Mask:
        along = other * np.sign(shown)
        return (
            (np.abs(shown) > _FIRMLY * half) & (along < np.abs(shown) / 2) & (along <= other_half)
        )

    return denies(values, widths, others, other_widths) | denies(
        others, other_widths, values, widths
    )


def differing(one: Coefficients, other: Coefficients, groups: Indices | None) -> Indices:
    """Return those that differ beyond chance and by enough to matter, the clearest first."""
    fits = one.fit, other.fit
    if not len(one.rows) or any(fit.exact or fit.trace <= 0 for fit in fits):
        return np.empty(0, np.intp)
    spare = one.fit.n - one.fit.p
    critical = critical_value(_CHANCE, len(one.rows), spare)
    gap = np.abs(one.values - other.values)
    # A level that happens to hold no outlier would make its own standard error too small, so
    # the difference must also exceed the one that holds under one law of the noise.
    noise = np.subtract(*(fit.held.psi * spare / fit.trace for fit in fits))
    rows = one.fit.held.rows
    pooled = math.sqrt(rows.dot(noise, noise) / spare) * np.sqrt(linalg.row_squares(other.rows))
    size = _MATTERS * np.maximum(np.abs(one.values), np.abs(other.values))
    matters = gap > np.maximum(size, np.minimum(one.errors, other.errors))
    found = np.flatnonzero(matters & (gap > critical * pooled))
    found = found[np.argsort(pooled[found] / gap[found])][:_MOST_TESTED]
    if not len(found):
        return found
    pulls = one.pulls(found) - other.pulls(found)
    variances = [rows.dot(column * rows.together, column) for column in pulls.T]
    if groups is not None:  # by one grouping, or by the sum of two
        ways = groups.reshape(rows.n, -1).T
        variances = [
            sum(float(np.sum(np.bincount(g, rows.counted(x)) ** 2)) for g in ways) for x in pulls.T
        ]
    relative_error = np.sqrt(variances) / gap[found]
    return found[relative_error.argsort()][: np.count_nonzero(relative_error * critical < 1)]
