"""Does a labelling of the rows group the residuals, by enough to shorten an interval?"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from robustm._core.algebra import Array, Indices
from robustm._core.algebra.counted import recoded
from robustm._core.linearisation import Linearisation
from robustm._core.rows import Rows
from robustm._core.rows.effects import Effects
from robustm._inference.group_tests import Scores

GROWTH_THAT_MATTERS = 1.3  # of a variance: a 95% interval then covers 0.91

# Set by tests/studies/default_intervals.py.
_EVEN, _MANY = 0.9, 15
_SMOOTH, _GRADED = 0.3, 0.8  # of the variance between levels, which a curve in their order explains


class Grouping(NamedTuple):
    pvalue: float
    z: float
    closeness: float  # about the correlation of two rows in a level, which the true unit has most
    growth: float  # the most that clustering multiplies a variance by
    assigned: bool  # whether some predictor was given to whole levels


@dataclass(frozen=True)
class GroupingTest:
    rows: Rows  # without columns
    columns: Array  # the predictors whose estimates are at stake, each at most 1 in size
    psi: Array
    weights: Array  # of each row in each estimate
    scores: Scores
    fitted: Effects | None  # the factors of the model
    share: float  # of the table's rows. Groups are smaller in a sample, and so is their effect.
    clusters: Indices | None = None  # those that are allowed for

    @classmethod
    def of(
        cls,
        fit: Linearisation,
        contrasts: Array,
        columns: Array,
        fitted: Effects | None,
        share: float,
    ) -> Self:
        held = fit.held
        weights = held.rows.times(contrasts.T)
        weights, columns = (
            x / np.maximum(np.abs(x).max(axis=0), 1e-300) for x in (weights, columns)
        )
        rows = held.rows.dense.with_columns(np.empty((held.rows.n, 0)))
        psi = held.psi.clip(-2 * fit.scale, 2 * fit.scale) / fit.scale
        scores = Scores.of(rows, weights, held.psi)
        return cls(rows, columns, psi - held.mean(psi), weights, scores, fitted, share)

    def on(self, which: Indices) -> "GroupingTest":
        """Some of the rows, for a first look at which any growth will do."""
        parts = self.columns[which], self.psi[which], self.weights[which]
        fitted = self.fitted and self.fitted[which]
        return GroupingTest(self.rows[which], *parts, self.scores[which], fitted, 0.0)

    def beyond(self, clusters: Indices | None, codes: Indices) -> Self:
        """Allow for these clusters, in a test of other codes.

        The effects of a few that cross those codes, as doses cross subjects, would hide theirs.
        """
        if clusters is None or clusters.max() >= _MANY or is_nested(clusters, codes):
            return replace(self, clusters=clusters)
        sizes = np.maximum(np.bincount(clusters, self._draws), 1e-300)
        psi = self.psi - (np.bincount(clusters, self.psi * self._draws) / sizes)[clusters]
        scores = Scores.of(self.rows, self.weights, psi)
        return replace(self, psi=psi, scores=scores, clusters=clusters)

    def __call__(self, codes: Indices, levels: int, values: Array | None) -> Grouping | None:
        """Test the estimates' scores, and psi itself, which shows an effect of the groups best.

        Codes from `levels` on are of rows without a label. `values` are the labels, if numbers.
        """
        labelled, codes = codes < levels, recoded(codes)
        sizes = np.bincount(codes, self._draws).astype(float)
        if self.rows.total(labelled) < self.rows.size / 2 or sizes @ (sizes - 1) < 20:
            return None
        found = self.scores.excess(codes, self.fitted, self.clusters)
        matters = found.growth > 1 + (GROWTH_THAT_MATTERS - 1) * self.share
        if not matters.any():
            return None
        psi, means = self.psi, np.bincount(codes, self.psi * self._draws) / sizes
        own = _Levels(sizes[:levels], means[:levels], self._set_by(codes, labelled), values)
        if not own.are_units():
            return None
        if values is not None:  # a number that acts smoothly is a predictor that was left out
            psi = psi - np.r_[_curve(own.means, own.sizes), np.zeros(len(sizes) - levels)][codes]
        level = Scores.of(self.rows, np.ones((len(psi), 1)), psi).excess(codes, None, self.clusters)
        pvalue = min(level.pvalue[0], found.pvalue[matters].min() * len(matters))
        z = max(level.z[0], found.z[matters].max())
        closeness = z / math.sqrt(sizes @ (sizes - 1) + 1)
        return Grouping(pvalue, z, closeness, found.growth.max(), own.assign_a_predictor())

    @cached_property
    def _draws(self) -> Array:
        return np.ones(self.rows.n) if self.rows.draws is None else self.rows.draws

    def _set_by(self, codes: Indices, labelled: np.ndarray) -> Array:
        """Return, level by level, the predictors that vary only between the levels."""
        rows = labelled.nonzero()[0]
        codes, last = codes[rows], np.zeros(codes[rows].max() + 1, np.intp)
        last[codes], constant = rows, np.arange(self.columns.shape[1])
        for part in (slice(None, None, len(rows) // 200 + 1), slice(None)):  # a glance, and all
            at = (np.ix_(x, constant) for x in (last[codes[part]], rows[part]))
            gaps = np.subtract(*(self.columns[x] for x in at))
            constant = constant[(np.abs(gaps) < 1e-7).all(axis=0)]
        some, sizes = self.columns[:, constant][last], np.bincount(codes, self._draws[rows])
        if not len(constant):
            return some
        # A rare dummy is constant in most levels by chance.
        rare = np.abs(some - np.median(self.columns[:, constant][rows], axis=0)) > 1e-6
        return some[:, ((sizes - 1) @ rare >= 5) & (rare.sum(axis=0) > 1)]


class _Levels(NamedTuple):
    """Any predictor that was left out groups the residuals too. This tells it from a unit."""

    sizes: Array
    means: Array  # of psi
    predictors: Array  # those that are constant within the levels
    values: Array | None

    def are_units(self) -> bool:
        sizes = self.sizes
        count = sizes.sum() ** 2 / (sizes @ sizes)
        if self.values is not None and self._is_a_predictor():
            return False
        if self._assign_at_random():
            return True
        if self._smoothness() > _GRADED and not self.predictors.size:  # as classes of the response
            return False
        if count > _EVEN * len(sizes):
            return True
        if self.values is not None and self._is_a_measurement(self.values):
            return False
        second, largest = np.partition(sizes, -2)[-2:]
        if largest > max(sizes.sum() / 10, 4 * second):  # a code for "none", or for "missing"
            return False
        # A few categories are seldom equally common, and seldom decide a predictor.
        return bool(count > _MANY or self.predictors.size)

    def assign_a_predictor(self) -> bool:
        is_even = self.sizes.sum() ** 2 > _EVEN * len(self.sizes) * (self.sizes @ self.sizes)
        by_level = self.values is None or is_even or self._assign_at_random()
        return bool(self.predictors.size and by_level)

    def _turns(self) -> Array:
        """Count how often each predictor changes its direction, along the labels."""
        steps = np.sign(np.diff(self.predictors, axis=0).round(7)).T
        return np.array([np.count_nonzero(np.diff(each[each != 0])) for each in steps])

    def _assign_at_random(self) -> bool:
        return self.values is not None and bool((self._turns() > 1).any())

    def _is_a_predictor(self) -> bool:
        """As an income is, whose logarithm the model has."""
        distinct = (np.abs(np.diff(self.predictors, axis=0)) > 1e-9).mean(axis=0) > 0.9
        return bool((distinct & (self._turns() < 2)).any())

    def _is_a_measurement(self, values: Array) -> bool:
        """Its counts rise and fall with it, or heap at round numbers, or its effect is smooth."""
        sizes, count, roots = self.sizes, len(self.sizes), np.sqrt(self.sizes)
        if count <= 7:
            return not self.predictors.size
        left = roots - _curve(roots, np.ones(count))
        if left.var() * count / (count - 3) < 0.6 * roots.var():
            return True
        is_round = values % 5 == 0
        if is_round.mean() > 0.5 or sizes @ is_round > sizes.sum() * (is_round.mean() + 0.25):
            return True
        return self._smoothness() > _SMOOTH

    def _smoothness(self) -> float:
        """Return the share of the levels' variance that a curve explains, beyond chance."""
        sizes = self.sizes
        means = self.means - np.average(self.means, weights=sizes)
        share = sizes @ _curve(means, sizes) ** 2 / (sizes @ means**2 + 1e-300)
        return float(1 - (1 - share) * (1 + 12 / len(sizes)))


def _curve(values: Array, sizes: Array) -> Array:
    """Fit a cubic in the ranks, or less where there are few."""
    powers = np.vander((2 * sizes.cumsum() - sizes) / sizes.sum() - 1, min(len(sizes) // 3, 4))
    roots = np.sqrt(sizes)
    return powers @ np.linalg.lstsq(powers * roots[:, None], values * roots, None)[0]


def is_nested(inner: Indices, outer: Indices) -> bool:
    of_level = np.zeros(inner.max() + 1, np.intp)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())


def restates(response: Array, codes: Indices, is_ordered: bool) -> bool:
    """Tell whether the labels are only the response again, or classes of it."""
    # The dtype of an unpickled array would send `at` the slow way.
    size, response = codes.max() + 1, response.view(np.float64)
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, codes, response)
    np.maximum.at(high, codes, response)
    low, high = low[low <= high], high[low <= high]
    if is_ordered:
        return bool(max(np.mean(low[1:] >= high[:-1]), np.mean(high[1:] <= low[:-1])) > 0.9)
    order = low.argsort()
    return bool((low < high).any() and np.mean(low[order][1:] >= high[order][:-1]) > 0.9)
