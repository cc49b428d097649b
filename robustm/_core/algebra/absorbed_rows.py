"""Rows whose design has absorbed effects beside its dense columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from robustm._core.algebra import linalg
from robustm._core.algebra.effects import Effects, Gram, in_company
from robustm._core.algebra.linalg import Array, Indices, Mask
from robustm._core.algebra.rows import Rows

_FEW_LEVELS = 500


@dataclass(frozen=True, kw_only=True)
class AbsorbedRows(Rows):
    """theta holds the coefficients of `q`, which is orthogonal to the effects, and then theirs.

    Covariances are of the coordinates along `reported`: orthonormal columns within the design's
    span, by default `q`. Any linear function of the fit is such a coordinate.
    """

    effects: Effects
    loadings: Array  # (levels, columns): the effects' part of each column of the original design
    reported: Array | None = None

    def __getitem__(self, which: slice | Indices | Mask) -> "AbsorbedRows":
        effects = self.effects[which]
        return replace(
            self, q=self.q[which], y=self.y[which], counts=effects.counts, effects=effects
        )

    @cached_property
    def in_company(self) -> Mask:
        """Mark the rows that are not fitted exactly by an effect of their own."""
        return in_company(self.effects.codes, self.draws)

    @cached_property
    def informative(self) -> "AbsorbedRows":
        """Those rows. The others are 0 in `q`, so the dense coordinates stay as they are."""
        kept = self.in_company
        if kept.all():
            return self
        effects = self.effects.subset(kept)
        loadings = effects.plain.regress(self.effects.matrix[kept] @ self.loadings)
        return replace(self[kept], effects=effects, loadings=loadings)

    @cached_property
    def dense(self) -> Rows:
        return Rows(self.q, self.y, self.counts, self.sampled)

    @property
    def p(self) -> int:
        return self.dense.p + self.effects.plain.rank

    @property
    def shown(self) -> Array:
        return self.q if self.reported is None else self.reported

    def fitted(self, theta: Array) -> Array:
        fitted = self.effects.matrix @ theta[self.dense.p :]
        fitted += self.dense.fitted(theta[: self.dense.p])
        return fitted

    def project(self, vector: Array) -> Array:
        return np.r_[self.dense.project(vector), self.effects.project(vector)]

    def regress(self, vector: Array) -> Array:
        return np.r_[self.dense.project(vector), self.effects.plain.regress(vector)]

    def inverse(self, weights: Array) -> "Normal":
        return Normal(self, weights)

    def rank(self, weights: Array) -> int:
        """Return the rank of the rows with weight.

        A few of them often show that all but the largest factor's empty levels are determined.
        """
        main = self.effects.main
        codes, size = self.effects.codes[main], self.effects.sizes[main]
        if size > 10 * _FEW_LEVELS and self.effects.is_exact:
            rows, which = self._of_few_levels
            own = np.count_nonzero(np.bincount(codes[which], weights[which]))
            if Normal(rows, weights[which]).rank - own == self.p - size:
                return self.p - size + int(np.count_nonzero(np.bincount(codes, weights)))
        return Normal(self, weights).rank

    @cached_property
    def _of_few_levels(self) -> tuple["AbsorbedRows", Indices]:
        which = np.flatnonzero(self.effects.codes[self.effects.main] < _FEW_LEVELS)
        return self[which], which

    def leverage(self, root: Any = None) -> Array:
        return (self._hat if root is None else root.leverage) * self.together

    @cached_property
    def _hat(self) -> Array:
        return self.effects.plain.leverage() + linalg.row_squares(self.q)

    def profiled(self, weights: Array) -> Rows:
        normal = Normal(self, weights)
        if self.reported is None:
            return replace(self.dense, q=normal.within)
        pulls = replace(self.dense, q=normal.pulls(self.reported))
        inverse = linalg.inverse_power(pulls.gram(weights), 1.0)
        return replace(pulls, q=linalg.product(pulls.q, inverse))

    def overlap(self) -> Array:
        """This leaves out what crossed factors share, which is small beside each one's own."""
        pairs = zip(self.effects.codes, self.effects.entries, strict=True)
        return self.dense.overlap() + sum((c[1:] == c[:-1]) * x[1:] * x[:-1] for c, x in pairs)


class Normal:
    """The normal equations under some weights, with the effects eliminated first."""

    def __init__(self, rows: AbsorbedRows, weights: Array) -> None:
        self.rows, self.weights, self.gram = rows, weights, Gram(rows.effects, weights)
        cross = rows.effects.project(rows.q * weights[:, None])
        self._means = self.gram.solve(cross)
        self.hessian = linalg.symmetric(rows.dense.gram(weights)) - linalg.inner(cross, self._means)

    def solve(self, gradient: Array, tolerance: float) -> Array:
        k = self.rows.dense.p
        left = gradient[:k] - linalg.transposed_times(self._means, gradient[k:])
        dense = linalg.cholesky_solve(linalg.damped_cholesky(self.hessian, 0.0), left)
        return np.r_[
            dense, self.gram.solve(gradient[k:], tolerance) - linalg.times(self._means, dense)
        ]

    @property
    def rank(self) -> int:
        return self.gram.rank + self.rows.dense.p - linalg.null_space(self.hessian).shape[1]

    def free_moves(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Return the directions of theta that move only rows without weight, and those moves."""
        rows, free = self.rows, linalg.null_space(self.hessian)
        levels = sparse.hstack(
            [self.gram.null_space(felt=True), sparse.csc_array(-self._means @ free)], format="csc"
        )
        dense = sparse.hstack(
            [
                sparse.csc_array((len(free), levels.shape[1] - free.shape[1])),
                sparse.csc_array(free),
            ],
            format="csc",
        )
        moves = sparse.csr_array(rows.effects.matrix @ levels)
        if free.size:
            moves += sparse.csr_array(rows.q) @ dense
        moves.data[
            (np.abs(moves.data) < 1e-8) | np.repeat(self.weights > 0, np.diff(moves.indptr))
        ] = 0
        moves.eliminate_zeros()
        used = np.unique(moves.indices)
        return sparse.vstack([dense, levels], format="csc")[:, used], sparse.csr_array(
            moves[:, used]
        )

    def shortest(self, columns: Array) -> Array:
        """Take out of these columns what the rows with weight leave undetermined."""
        from scipy.sparse.linalg import lsqr

        moves = self.free_moves()[1]
        if not moves.nnz:
            return columns
        rooted = sparse.diags_array(self.rows.rooted(np.ones(self.rows.n))) @ moves
        fits = [lsqr(rooted, x, atol=1e-13, btol=1e-13)[0] for x in self.rows.rooted(columns).T]
        return columns - moves @ np.transpose(fits)

    @property
    def within(self) -> Array:
        """The dense columns, less what the effects explain of them under these weights."""
        explained = self.rows.effects.matrix @ self._means
        return np.subtract(self.rows.q, explained, out=explained)

    @cached_property
    def leverage(self) -> Array:
        dense = Rows(self.within, self.rows.y).leverage(linalg.inverse_root(self.hessian))
        return dense + self.gram.leverage()

    def pulls(self, columns: Array) -> Array:
        """Return how much each row's score moves the coordinates along these columns."""
        within, effects = self.within, self.rows.effects
        along = linalg.inner(within, effects.counted(columns))
        found = linalg.product(within, linalg.inverse_power(self.hessian, 1.0) @ along)
        found += effects.matrix @ self.gram.solve(effects.project(columns))
        return found
