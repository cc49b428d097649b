"""Does a labelling of the rows group the residuals, by enough to shorten an interval?"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from robustm._core.algebra import Array, Indices, linalg
from robustm._core.algebra.counted import among, recoded
from robustm._core.estimate import Estimate
from robustm._core.rows import DenseRows, Rows
from robustm._core.rows.absorbed.effects import Effects
from robustm._core.uncertainty.dependence import Scores

GROWTH_THAT_MATTERS = 1.3  # of a variance: a 95% interval then covers 0.91
_EVEN, _MANY = 0.9, 15  # set by tests/studies/grouped.py


class Grouping(NamedTuple):
    pvalue: float
    z: float
    closeness: float  # about the correlation of two rows in a level, which the true unit has most
    growth: float  # the most that clustering multiplies a variance by


@dataclass(frozen=True)
class GroupingTest:
    rows: Rows  # without columns
    columns: Array  # the predictors whose estimates are at stake, each at most 1 in size
    psi: Array
    scores: Scores
    fitted: Effects | None  # the factors of the model
    clusters: Indices | None  # those that are allowed for

    @classmethod
    def of(
        cls,
        fit: Estimate,
        contrasts: Array,
        columns: Array,
        fitted: Effects | None,
        clusters: Indices | None,
    ) -> Self:
        held = fit.held
        weights = linalg.product_with_transposed(held.rows.q, contrasts)
        weights, columns = (
            x / np.maximum(np.abs(x).max(axis=0), 1e-300) for x in (weights, columns)
        )
        rows = DenseRows(held.rows.q[:, :0], held.rows.y, held.rows.counts, held.rows.sampled)
        psi = held.psi.clip(-2 * fit.scale, 2 * fit.scale) / fit.scale
        scores = Scores.of(rows, weights, held.psi)
        return cls(rows, columns, psi - held.mean(psi), scores, fitted, clusters)

    def on(self, which: Indices) -> "GroupingTest":
        """Some of the rows, for a first look."""
        parts = self.rows[which], self.columns[which], self.psi[which], self.scores[which]
        return GroupingTest(*parts, self.fitted and self.fitted[which], among(self.clusters, which))

    def __call__(self, codes: Indices, is_ordered: bool, least_growth: float) -> Grouping | None:
        """Test the estimates' scores, and psi itself, which shows an effect of the groups best."""
        codes = recoded(codes)
        sizes = np.bincount(codes, self.rows.draws).astype(float)
        found = self.scores.excess(codes, self.fitted, self.clusters)
        matters = found.growth > least_growth
        if not matters.any() or not self._like_units(codes, sizes, is_ordered):
            return None
        psi = self.psi
        if is_ordered:  # a number that acts smoothly is a predictor that was left out
            psi = psi - _curve(np.bincount(codes, psi) / np.bincount(codes), sizes)[codes]
        level = Scores.of(self.rows, np.ones((len(psi), 1)), psi).excess(codes, None, self.clusters)
        pvalue = min(level.pvalue[0], found.pvalue[matters].min() * len(matters))
        z = max(level.z[0], found.z[matters].max())
        return Grouping(pvalue, z, z / math.sqrt(sizes @ (sizes - 1) + 1), found.growth.max())

    def _like_units(self, codes: Indices, sizes: Array, is_ordered: bool) -> bool:
        """Any predictor that was left out groups the residuals, but its counts give it away.

        Those of a measurement rise and fall with it, and a few categories are seldom equally
        common. The latter count all the same if a predictor is set level by level.
        """
        evenness = sizes.sum() ** 2 / (sizes @ sizes) / len(sizes)
        if evenness > _EVEN:
            return True
        if is_ordered and len(sizes) > 7:
            roots = np.sqrt(sizes)
            left = roots - _curve(roots, np.ones(len(sizes)))
            if left.var() * len(sizes) / (len(sizes) - 3) < 0.6 * roots.var():
                return False
        some = np.zeros((len(sizes), self.columns.shape[1]))
        some[codes] = self.columns
        by_level = (np.abs(some[codes] - self.columns) < 1e-7).all(axis=0)
        is_set = by_level & (np.ptp(some, axis=0) > 1e-6)
        return bool(evenness * len(sizes) > _MANY or is_set.any())


def _curve(values: Array, sizes: Array) -> Array:
    """Fit a cubic in the ranks, or less where there are few."""
    powers = np.vander((2 * sizes.cumsum() - sizes) / sizes.sum() - 1, min(len(sizes) // 3, 4))
    roots = np.sqrt(sizes)
    return powers @ np.linalg.lstsq(powers * roots[:, None], values * roots, None)[0]


def restates(response: Array, codes: Indices, is_ordered: bool) -> bool:
    """Tell whether the labels are only the response again, or classes of it."""
    size = codes.max() + 1
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, codes, response)
    np.maximum.at(high, codes, response)
    low, high = low[low <= high], high[low <= high]
    if is_ordered:
        return bool(max(np.mean(low[1:] >= high[:-1]), np.mean(high[1:] <= low[:-1])) > 0.9)
    order = low.argsort()
    return bool((low < high).any() and np.mean(low[order][1:] >= high[order][:-1]) > 0.9)
