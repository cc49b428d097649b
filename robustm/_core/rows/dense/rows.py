"""Dense rows, and their normal equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, Single, linalg, row_blocks
from robustm._core.algebra.basis import Basis, orthonormalise
from robustm._core.rows.interface import Additive, Rows

_CLEARLY_REGULAR = 2e-10  # an eigenvalue above any that the solver takes for 0


def dominated(hat: Array) -> bool:
    """The tiny residual of a dominant row enters the sandwich, and needs Newton's exact finish."""
    return bool((hat[hat > 0.9] < 1 - 1e-9).any())


@dataclass(frozen=True)
class DenseRows(Rows):
    _BY_ROW: ClassVar[tuple[str, ...]] = "single", "_row_squares"  # cached, for each row

    def __getitem__(self, which: slice | Indices | Mask) -> Self:
        some = super().__getitem__(which)
        if isinstance(which, slice):  # what has been worked out for each row serves its block
            kept = vars(self).keys() & self._BY_ROW
            vars(some).update({name: vars(self)[name][which] for name in kept})
        return some

    def to_stored(self, thetas: Array) -> Array:
        """Turn rows of theta into coefficients of the columns as they are stored."""
        return thetas

    def from_stored(self, sums: Array) -> Array:
        """Turn rows of inner products with the stored columns into those with Q."""
        return sums

    @cached_property
    def single(self) -> Single:
        """Q in single precision."""
        return self._q.astype(np.float32, "F" if self.p < linalg.NARROW else "C")

    def row_squares(self) -> Array:
        return self._row_squares.copy()

    @cached_property
    def _row_squares(self) -> Array:
        parts = (linalg.row_squares(self.columns_at(b)) for b in row_blocks(self.n, self.p))
        return np.concatenate([np.zeros(0), *parts])

    def take(self, positions: Indices) -> Array:
        """Return rows whose Gram matrix is that of these rows and their copies."""
        q = self.columns_at(positions)
        return q if self.counts is None else q * np.sqrt(self.counts[positions])[:, None]

    def add_gram(self, total: Array, positions: Indices, sign: float = 1.0) -> Array:
        """Add or remove the Gram matrix of some rows, in place."""
        for block in row_blocks(len(positions), self.p):
            total = linalg.add_gram(total, self.take(positions[block]), sign)
        return total

    def squares(self, root: Array) -> Array:
        """Return ``|q' root|^2`` for each draw."""
        times_root = linalg.multiplier(root)
        parts = [linalg.row_squares(times_root(self._q[b])) for b in row_blocks(self.n, self.p)]
        return np.concatenate(parts) * self.together if parts else np.zeros(0)

    def spans(self, inside: Mask) -> bool:
        """Tell whether these rows clearly determine theta."""
        if self.spanned_before(lambda some: inside[some].all()):
            return True
        positions = np.flatnonzero(inside)
        few = self.p + self.p // 4 + 50
        spread = [positions[np.arange(few) * len(positions) // few]] if len(positions) > few else []
        for some in (*spread, positions) if len(positions) >= self.p else ():
            if self._factor_of(some) is not None:
                self._spanning[:] = [some]
                return True
        return False

    def _factor_of(self, some: Indices) -> Array | None:
        gram = self.add_gram(linalg.zeros_square(self.p), some)
        return linalg.regular_factor(gram, _CLEARLY_REGULAR)

    def spanned_before(self, suits: Callable[[Indices], Any]) -> bool:
        """Tell whether the rows by which `spans` last said so would serve again."""
        return any(map(suits, self._spanning[:]))

    @cached_property
    def _spanning(self) -> list[Indices]:
        return []

    def normal(self, weights: Array) -> "DenseNormal":
        return DenseNormal(self.gram(weights))

    def rebased(self) -> tuple["DenseRows", Basis]:
        return self.orthonormal(None, None, ["a column"] * self.p)

    def with_unit_mean(self) -> Self:
        """Scale any sampling weights to a mean of 1."""
        if self.sampled and self.counts is not None:
            return replace(self, counts=self.counts / self.counts.mean())
        return self

    def orthonormal(
        self, roots: Array | None, intercept: int | None, names: Any, size: int = 0
    ) -> tuple["DenseRows", Basis]:
        """Take Q for a design, before weighting by `roots`. `size` rows are left for it."""
        rows = self.with_unit_mean()
        if rows.counts is not None:
            roots = rows.rooted(np.ones(rows.n) if roots is None else roots)
        q, basis = orthonormalise(rows._q, roots, intercept, names, size or rows.size)
        if rows.counts is not None:
            q /= np.sqrt(rows.counts)[:, None]
        return rows.with_columns(q), basis

    def under(self, weights: Array, basis: Basis) -> tuple[Self, Basis, Array]:
        change = linalg.damped_cholesky(self.gram(weights), 1e-13)
        moved = replace(basis, factor=change @ basis.factor, aliases=change @ basis.aliases)
        q = self.times(linalg.triangular_inverse(change))
        return self.with_columns(q), moved, change


@dataclass(frozen=True)
class DenseNormal(Additive):
    gram: Array  # the upper triangle

    @cached_property
    def _root(self) -> Array:
        return linalg.inverse_root(self.gram)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(linalg.row_squares(self._root.T)))

    def solve(self, gradient: Array) -> Array:
        return linalg.times(self._root, linalg.times(self._root.T, gradient))

    def leverage(self, rows: DenseRows) -> Array:
        return rows.squares(self._root)

    def reach(self, rows: DenseRows) -> Array:
        return rows.squares(linalg.product(self._root, self._root.T))

    def undetermined(self, rows: DenseRows, hat: Array) -> Mask:
        lengths = np.sqrt(linalg.row_squares(self._root.T))
        if lengths.all():
            return np.zeros(rows.n, dtype=bool)
        felt = self._root[:, lengths > 0] / lengths[lengths > 0]
        return hat - rows.squares(felt) > linalg.ALONE
