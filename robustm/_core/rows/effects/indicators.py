"""The sparse columns of absorbed factors: an indicator for each level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.algebra.counted import among, recoded

_MOST_DENSE = 1500  # levels beside those of the largest factor
_MANY = 500  # of those; fewer are factored sooner than eliminated
_FEW_PAIRS = 2**19


def in_company(factors: Sequence[Indices], draws: Array | None) -> Mask | None:
    """Mark the rows that stay when those alone in a level are taken out, again and again.

    None stands for all, and for none too, which is left to be refused for too few rows.
    """
    kept = np.ones(len(factors[0]) if factors else 0, dtype=bool)
    while kept.any():
        copies = kept if draws is None else kept * draws
        alone = np.any([(np.bincount(x, copies) == 1)[x] for x in factors], axis=0) & kept
        if not alone.any():
            return None if kept.all() else kept
        kept &= ~alone
    return None


@dataclass(frozen=True)
class Indicators:
    """A column for each level, of length 1 under `counts`; factor by factor, in formula order."""

    codes: tuple[Indices, ...]
    sizes: tuple[int, ...]  # the number of levels
    roots: Array | None = None  # of the precision weights, by which the rows are multiplied
    counts: Array | None = None
    kept: Mask | None = None  # the levels that have a column; those of the others are 0
    weights: Array | None = None  # those under which the design is orthonormal, if it rejects rows

    @classmethod
    def of(cls, factors: Sequence[Indices], roots: Array | None, counts: Array | None) -> Self:
        """Give a column only to the levels that have rows."""
        codes = tuple(map(recoded, factors))
        return cls(codes, tuple(int(x.max()) + 1 for x in codes), roots, counts)

    def under(self, weights: Array) -> Self:
        return replace(self, weights=np.maximum(weights, 1e-13))

    def __getitem__(self, which: slice | Indices | Mask) -> Self:
        roots, counts, weights = (among(x, which) for x in (self.roots, self.counts, self.weights))
        codes = tuple(x[which] for x in self.codes)
        return replace(self, codes=codes, roots=roots, counts=counts, weights=weights)

    @property
    def n(self) -> int:
        return len(self.codes[0])

    @cached_property
    def parts(self) -> list[slice]:
        """Each factor's columns."""
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    @property
    def main(self) -> int:
        return int(np.argmax(self.sizes))

    @cached_property
    def main_sizes(self) -> Indices:
        return np.bincount(self.codes[self.main], minlength=max(self.sizes))

    @property
    def others(self) -> list[int]:
        return [k for k in range(len(self.sizes)) if k != self.main]

    @cached_property
    def rest(self) -> Indices:
        """The columns of all factors but the largest."""
        return np.delete(np.arange(sum(self.sizes)), self.parts[self.main])

    @property
    def is_exact(self) -> bool:
        """Whether leverages are exact, and not estimated from random probes."""
        return len(self.rest) <= _MOST_DENSE

    @property
    def is_sparse(self) -> bool:
        """Whether the other factors have many levels, few of which meet any one of the largest."""
        return len(self.rest) > _MANY and max(self.sizes) * len(self.rest) > 20 * self.n

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else (values.T * self.counts).T

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def inner(self, left: Array, right: Array) -> Array:
        """Return the products of two sets of columns, as those of an orthonormal design go."""
        return linalg.inner(left, self.counted(self.weighted(right)))

    @property
    def constant(self) -> Array:
        return np.ones(self.n) if self.roots is None else self.roots

    def centred(self, values: Array) -> Array:
        weights = self.counted(self.weighted(self.constant))
        means = weights @ values / (weights @ self.constant)
        return values - np.multiply.outer(self.constant, means)

    def by_level(self, values: Array) -> Array:
        """Sum over the rows of each level."""
        values = self.counted(values)
        pairs = zip(self.codes, self.sizes, strict=True)
        return np.concatenate([np.bincount(codes, values, size) for codes, size in pairs])

    def within(self, groups: Indices) -> Mask:
        """Mark the levels whose rows all belong to one group."""
        found = []
        for codes, size in zip(self.codes, self.sizes, strict=True):
            some = np.zeros(size, np.intp)
            some[codes] = groups
            found.append(np.bincount(codes, some[codes] != groups, size) == 0)
        return np.concatenate(found)

    def overlap(self) -> Array:
        """Return their hat matrix between each row and the next, less what factors share."""
        pairs = zip(self.codes, self.entries, strict=True)
        return np.sum([(c[1:] == c[:-1]) * x[1:] * x[:-1] for c, x in pairs], axis=0)

    def floored(self, curvatures: Array, least: float) -> Array:
        """Raise them where a level would have under `least` of its curvature in the basis."""
        if (weights := self.weights) is None:
            return curvatures
        own, full = (self.diagonal(self.main, self.counted(x)) for x in (curvatures, weights))
        return curvatures + np.maximum(least - own / full, 0.0)[self.codes[self.main]] * weights

    @cached_property
    def scales(self) -> Array:
        """What takes the coefficient of each column to the effect of its level."""
        squares = self.by_level(self.constant**2)
        present = squares > 0 if self.kept is None else (squares > 0) & self.kept
        return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=present)

    @cached_property
    def entries(self) -> list[Array]:
        """Each row's entry in its level's column, for each factor."""
        each = [self.scales[part][x] for part, x in zip(self.parts, self.codes, strict=True)]
        return each if self.roots is None else [x * self.roots for x in each]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        places = [x + part.start for part, x in zip(self.parts, self.codes, strict=True)]
        starts = np.arange(0, self.n * len(places) + 1, len(places), dtype=np.int32)
        parts = np.column_stack(self.entries).ravel(), np.stack(places, 1, dtype=np.int32).ravel()
        return sparse.csr_array((*parts, starts), shape=(self.n, sum(self.sizes)))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def project(self, values: Array) -> Array:
        return self._transposed @ self.counted(values)

    def project_weighted(self, columns: Array, weights: Array) -> Array:
        """Weight the entries, which are fewer than those of the columns."""
        own, weights = self._transposed, self.counted(weights)
        entries = np.empty_like(own.data)
        for k, each in enumerate(self.entries):
            np.multiply(each, weights, out=entries[k :: len(self.codes)])
        return sparse.csc_array((entries, own.indices, own.indptr), own.shape) @ columns

    def of_levels(self, codes: list[Indices]) -> sparse.csr_array:
        """Return the unweighted rows of any combinations of levels."""
        matrix = Indicators(tuple(codes), self.sizes).matrix
        matrix.data = self.scales[matrix.indices]
        return matrix

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], tuple[Indices, Array]]:
        """For two factors with few pairs of levels, each row's pair and the product of entries."""
        codes, sizes, entries = self.codes, self.sizes, self.entries
        return {
            (a, b): (codes[a] * sizes[b] + codes[b], entries[a] * entries[b])
            for a, b in combinations([self.main, *self.others], 2)
            if sizes[a] * sizes[b] <= max(4 * self.n, _FEW_PAIRS)
        }

    def diagonal(self, a: int, weights: Array) -> Array:
        sums = np.bincount(self.codes[a], weights * self.entries[a] ** 2, self.sizes[a])
        return np.asarray(sums, float)

    def block(self, a: int, b: int, weights: Array, dense: bool) -> Array | sparse.csr_array:
        """Return the Gram matrix between two factors, under weights that are counted already."""
        shape = self.sizes[a], self.sizes[b]
        if a == b:
            return (np.diag if dense else sparse.diags_array)(self.diagonal(a, weights))
        if a != self.main and (a > b or b == self.main):  # the pairs are kept one way round
            return self.block(b, a, weights, dense).T
        if pairs := self._pairs.get((a, b)):
            return np.bincount(pairs[0], weights * pairs[1], shape[0] * shape[1]).reshape(shape)
        values = weights * self.entries[a] * self.entries[b]
        return sparse.csr_array((values, (self.codes[a], self.codes[b])), shape=shape)
