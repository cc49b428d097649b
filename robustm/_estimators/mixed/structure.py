"""From a formula's random terms to nested levels on sorted rows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from robustm._core.algebra import Array, Indices, Mask
from robustm._design import Design
from robustm._design.messages import quote
from robustm._design.model.random import MixedEncoder
from robustm._estimators.mixed.blocks import Level, Nest
from robustm._inference.grouping import is_nested
from robustm.exceptions import DataError, FormulaError

MOST_EFFECTS = 10  # for each group; their covariance has 55 entries


class Factor(NamedTuple):
    terms: tuple[int, ...]  # the places of its random terms in the formula
    z: Array  # (q, n): their columns, weighted, sorted, and made orthonormal within each term
    to_own: Array  # takes the effects of those to the effects of the formula's columns
    free: Mask  # the entries of their covariance that are estimated
    starts: Indices  # of each group's rows
    codes: Indices  # of each group, among the factor's levels


@dataclass(frozen=True)
class Structure:
    order: Indices  # of the rows, so that every group is a run
    factors: list[Factor]  # the finest first

    @classmethod
    def of(cls, design: Design, roots: Array | None) -> Self:
        assert isinstance(design.encoder, MixedEncoder)
        terms, places = design.encoder.random, dict[frozenset[str], list[int]]()
        for k, term in enumerate(terms):
            places.setdefault(frozenset(x["name"] for x in term.factor.variables), []).append(k)
        codes = {tuple(own): design.random[own[0]][1] for own in places.values()}
        ranked = sorted(codes, key=lambda own: -np.count_nonzero(np.bincount(codes[own])))
        for fine, coarse in pairwise(ranked):
            one, other = (terms[own[0]].factor.name for own in (fine, coarse))
            _check_nested(one, codes[fine], other, codes[coarse])
        order, factors = np.lexsort([codes[own] for own in ranked]), []
        for own in ranked:
            name, sorted_codes = terms[own[0]].factor.name, codes[own][order]
            starts = np.flatnonzero(np.diff(sorted_codes, prepend=-1))
            parts = [(design.random[k][0], terms[k].correlated) for k in own]
            blocks = [x for Z, joint in parts for x in ([Z.T] if joint else Z.T[:, None])]
            z = np.vstack(blocks)[:, order] * (1.0 if roots is None else roots[order])
            free = block_diag(*(np.ones((len(x), len(x)), bool) for x in blocks))
            _check(name, z, len(starts))
            to_own: Array = np.linalg.inv(_roots(z, blocks)) * len(order) ** 0.5
            factors.append(Factor(own, to_own.T @ z, to_own, free, starts, sorted_codes[starts]))
        return cls(order, factors)

    def nest(self, columns: Array) -> Nest:
        levels = [Level(x.z, x.starts) for x in self.factors]
        return Nest(levels, np.ascontiguousarray(columns[self.order].T))

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        found = np.empty_like(values)
        found[self.order] = values
        return found

    def groups(self, level: int = -1) -> Indices:
        """Return each row's group, from 0; by default under the outermost factor."""
        starts = self.factors[level].starts
        return self.unsorted(np.arange(len(starts)).repeat(np.diff(starts, append=len(self.order))))


def _roots(z: Array, blocks: list[Array]) -> Array:
    parts = np.split(z, np.cumsum([len(x) for x in blocks])[:-1])
    return block_diag(*(np.linalg.qr(x.T, "r") for x in parts))


def _check_nested(one: str, fine: Indices, other: str, coarse: Indices) -> None:
    if not is_nested(fine, coarse):
        raise FormulaError(
            f"{quote(one)} and {quote(other)} cross, and crossed random effects are not offered. "
            f"Absorb them, as in y ~ x | {one} + {other}, or pass groups={[one, other]!r}. If the "
            f"codes of {one} start again in each {other}, write (1 | {other}/{one})."
        )
    if is_nested(coarse, fine):
        raise DataError(
            f"{quote(one)} and {quote(other)} group the rows alike, so their variances cannot be "
            "told apart. Keep one of them."
        )


def _check(name: str, z: Array, groups: int) -> None:
    q, n = z.shape
    if q > MOST_EFFECTS:
        raise FormulaError(
            f"Each level of {quote(name)} would have {q:,} random effects, and the limit is "
            f"{MOST_EFFECTS}. For a factor within it, write (1 | {name}/factor)."
        )
    if groups < 2:
        raise DataError(f"{quote(name)} has one level in the rows used, so it has no variance.")
    if groups * q >= n:
        raise DataError(
            f"{quote(name)} would have {groups * q:,} random effects for {n:,} rows, so they "
            "cannot be told from the noise. Use fewer random terms, or pass groups= in their place."
        )
    sizes = np.linalg.norm(z, axis=1, keepdims=True)
    if not sizes.all() or np.linalg.eigvalsh((z / sizes) @ (z / sizes).T)[0] < 1e-14:
        raise FormulaError(
            f"The random terms of {quote(name)} repeat each other, or one is constant. Leave one "
            "out; a term has an intercept unless it starts with 0, as in (0 + x | g)."
        )
