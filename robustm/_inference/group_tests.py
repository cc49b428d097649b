"""Do rows depend on each other within groups, in a way that changes a variance?

An estimate's error is a sum of scores, one for each row. If rows are independent, the groups'
squared sums of scores add up to about the rows' own squares. This tests the excess, after
MacKinnon, Nielsen and Webb (J. Econometrics 235, 2023). No order of rows or levels enters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy import sparse

from robustm._core.algebra import Array, Indices, Probes
from robustm._core.algebra.counted import among
from robustm._core.linearisation import Linearisation
from robustm._core.rows import Rows
from robustm._core.rows.effects import Effects

LEAST_GROUPS = 5

# The chances of a false alarm, set by tests/studies/grouped.py. With many levels one costs next
# to nothing. With few it doubles an interval, and beside a large factor those are seldom units.
_MANY = 25
_CHANCE, _CHANCE_IF_FEW, _CHANCE_BESIDE_MANY = 0.1, 0.025, 0.002
_LEAST_GROWTH = 1.05
_CELLS = 2**22


class Excess(NamedTuple):
    """For each estimate, what clustering would multiply its variance by, and how surely."""

    growth: Array
    z: Array
    pvalue: Array


@dataclass(frozen=True)
class Scores:
    values: Array  # (rows, estimates)
    shares: Array  # the same: how much each row decides of each estimate
    copies: Array | None  # the independent draws that each row stands for

    @classmethod
    def of(cls, rows: Rows, weights: Array, psi: Array) -> Self:
        """`weights` holds each row's weight in each estimate."""
        squares = weights**2 * np.reshape(rows.together, (-1, 1))
        total = squares.sum(axis=0) if rows.draws is None else rows.draws @ squares
        size = max(float(np.abs(psi).max()), 1e-300)
        values = weights * (psi / size * rows.together)[:, None]
        total = np.maximum(total, 1e-300)
        return cls(values / np.sqrt(total), squares / total, rows.draws)

    def __getitem__(self, which: Indices) -> "Scores":
        return Scores(self.values[which], self.shares[which], among(self.copies, which))

    @cached_property
    def _regained(self) -> Array:
        return self.values / np.sqrt(np.maximum(1 - self.shares, 0.1))

    def summing(self, groups: Indices) -> sparse.csc_array:
        copies = np.ones(len(groups)) if self.copies is None else self.copies
        shape = groups.max() + 1, len(groups)
        return sparse.csc_array((copies, groups, np.arange(len(groups) + 1)), shape)

    def excess(
        self, groups: Indices, fitted: Effects | None, clusters: Indices | None = None
    ) -> Excess:
        """`fitted` are the factors in the model, and `clusters` what is allowed for already."""
        by_group = self.summing(groups)
        share, sums = by_group @ self.shares, by_group @ self.values
        # A group's sum, like a row's score, loses its share of the estimate to the fit.
        regain = np.divide(1, 1 - share, out=np.zeros_like(share), where=share < 0.9)
        room = _room(fitted, groups, clusters, self.copies is None)
        own = self._regained if room is None else self._regained / np.sqrt(room)[:, None]
        if clusters is not None:
            cells, places = _cells(clusters * len(share) + groups)
            own = self.summing(places) @ own
            by_group = replace(self, copies=None).summing(cells % len(share))
        own = np.square(own)
        parts = by_group @ own * (regain > 0)
        pairs = (parts**2 - by_group @ np.square(own, out=own)) * (regain > 0)
        shared = parts * share * regain
        variance = 2 * (pairs.sum(axis=0) + shared.sum(axis=0) ** 2 - (shared**2).sum(axis=0))
        excess, base = (sums**2 * regain - parts).sum(axis=0), parts.sum(axis=0)
        real = variance > 1e-12 * base**2
        z = np.divide(excess, np.sqrt(np.abs(variance)), out=np.zeros(len(base)), where=real)
        if clusters is not None:
            base = ((self.summing(clusters) @ self.values) ** 2).sum(axis=0)
        growth = 1 + np.divide(excess, base, out=np.zeros(len(base)), where=real & (base > 0))
        # A chi-squared law with the skewness of the sum.
        parts /= np.maximum(parts.max(axis=0), 1e-300)
        df = (parts**2).sum(axis=0) ** 3 / np.maximum((parts**2 * parts).sum(axis=0) ** 2, 1.0) - 1
        df = np.maximum(df, 1.0)
        return Excess(growth, z, scipy.special.chdtrc(df, np.maximum(df + z * np.sqrt(2 * df), 0)))


def _cells(keys: Indices) -> tuple[Indices, Indices]:
    """Return the distinct keys and each one's place, without a sort where they are few."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return present.nonzero()[0], present.cumsum()[keys] - 1


def _room(
    fitted: Effects | None, groups: Indices, clusters: Indices | None, once: bool
) -> Array | None:
    """A level's effect shrinks its rows' squares, but not the sum of a group that holds it all."""
    if fitted is None:
        return None
    local = fitted.within(groups)
    if clusters is not None and local.any():
        local &= ~fitted.within(clusters)
    if not local.any():
        return None
    each = zip(fitted.parts, fitted.codes, fitted.entries, strict=True)
    hat = np.max([local[part][codes] * entries**2 for part, codes, entries in each], axis=0)
    return np.maximum(1 - (fitted.counted(hat) if once else hat), 1e-3)


def within_levels(
    fit: Linearisation, probes: Probes | None, k: int, clusters: Indices | None = None
) -> Excess:
    """Test the levels of one absorbed factor."""
    rows, basis, probes = fit.held.rows, fit.basis, probes or Probes.plain(fit.basis)
    assert rows.effects is not None
    slopes = basis.transform()[probes.coefficients[basis.kept]]
    along = np.hstack([slopes.T, probes.levels_in(basis)])
    along /= np.abs(along).max(axis=0)
    found, step = [], _CELLS // rows.n + 1
    for at in range(0, along.shape[1], step):
        weights = _lent(rows, rows.effects, rows.times(along[:, at : at + step]), k)
        scores = Scores.of(rows, weights, fit.held.psi)
        found.append(scores.excess(rows.factors[k], rows.effects, clusters))
    return Excess(*map(np.concatenate, zip(*found, strict=True)))


def _lent(rows: Rows, effects: Effects, weights: Array, k: int) -> Array:
    """Where few levels decide an estimate, let all take the pattern of those over the other factor.

    Two treated units cannot show that their years depend on each other, but the others can.
    """
    others = [j for j in range(len(effects.sizes)) if j != k]
    if not others:
        return weights
    units, times = effects.codes[k], effects.codes[max(others, key=lambda j: effects.sizes[j])]
    for column in weights.T:
        held = np.bincount(units, rows.counted(column**2))
        if held.sum() ** 2 / (held**2).sum() >= min(len(held) / 3, 10):
            continue
        # Any of several equals would do, so the response decides and not their order.
        equals = held > (1 - 1e-6) * held.max()
        most = np.argmax(equals * (1 + np.bincount(units, rows.counted(rows.y**2))))
        own = rows.counted(1.0 * (units == most))
        pattern = np.bincount(times, own * column) / np.maximum(np.bincount(times, own), 1e-9)
        levels = Effects((units,), (len(held),), effects.roots, effects.counts)
        column[:] = levels.plain.residuals(pattern[times])
    return weights


def factor_to_cluster_by(fit: Linearisation, probes: Probes | None) -> int | None:
    """Return the absorbed factor within whose levels rows depend most surely, if there is one."""
    sizes = [] if fit.exact or fit.trace <= 0 else [codes.max() + 1 for codes in fit.factors]
    evidence, if_few = {}, _CHANCE_BESIDE_MANY if max(sizes, default=0) >= _MANY else _CHANCE_IF_FEW
    for k, size in enumerate(sizes):
        if size >= LEAST_GROUPS:
            found = within_levels(fit, probes, k)
            chance = (_CHANCE if size >= _MANY else if_few) / len(found.z)
            if ((found.pvalue < chance) & (found.growth > _LEAST_GROWTH)).any():
                evidence[k] = found.z.max()
    return max(evidence, key=lambda k: evidence[k], default=None)
