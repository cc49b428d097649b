"""All that the core asks of a design. Where a method has a body, that serves dense columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from robustm._core.algebra import Array, Basis, Indices, Mask, counted, linalg, row_blocks
from robustm._core.rows.effects import Effects
from robustm._core.score import Score

T = TypeVar("T")


class RowSource(Protocol):
    """Dense rows of any number. It applies a function to their blocks, and combines the results."""

    @property
    def n(self) -> int: ...

    @property
    def p(self) -> int: ...

    def over_blocks(self, function: Callable[["Rows"], T], combine: Callable[[T, T], T]) -> T: ...


@dataclass(frozen=True)
class Additive:
    """Sums over some rows. Those over more rows come from adding field to field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, x.name) + getattr(other, x.name) for x in fields(self)))


@dataclass(frozen=True)
class Quadratic:
    """A term in theta: a ridge, or the loss of rows that keep their side of Huber's threshold."""

    gram: Array  # of the inliers; the upper triangle
    inner: Array  # sum of q * y over the inliers
    squares: float  # sum of y^2 over the inliers
    pull: Array  # sum of q * sign over the others
    inside: int
    beyond: int

    @classmethod
    def of_ridge(cls, diagonal: Array) -> Self:
        """A penalty acts as inliers would whose response is 0."""
        zeros = np.zeros(len(diagonal))
        return cls(np.asfortranarray(np.diag(diagonal)), zeros, 0.0, zeros, 0, 0)

    def gradient(self, theta: Array, threshold: float) -> Array:
        return self.inner - linalg.symmetric_times(self.gram, theta) + threshold * self.pull

    def curvature(self, direction: Array) -> float:
        return max(linalg.dot(direction, linalg.symmetric_times(self.gram, direction)), 0.0)

    def psi_squares(self, theta: Array, threshold: float) -> float:
        inliers = self.squares - 2 * linalg.dot(theta, self.inner) + self.curvature(theta)
        return max(inliers, 0.0) + threshold**2 * self.beyond


class Normal(Protocol):
    """The normal equations under some weights. `rows` are theirs, or a block of dense ones."""

    @property
    def rank(self) -> int: ...

    def solve(self, gradient: Array) -> Array: ...

    def leverage(self, rows: Any) -> Array:
        """Return ``q' A q`` for each draw, where A is the inverse."""

    def reach(self, rows: Any) -> Array:
        """Return ``|A q|^2`` for each draw, in the dense coordinates."""

    def undetermined(self, rows: Any, hat: Array) -> Mask:
        """Mark the rows that can move in a direction along which there is no curvature."""


class Hessian(Protocol):
    """Newton's system, kept ready to solve with as the residuals move.

    Huber's loss needs only `rank` and `free_moves`, and a smooth one only `leverage`.
    """

    @property
    def singular(self) -> bool: ...

    def follow(self, resid: Array, threshold: float, stalled: bool = False) -> None: ...

    def solve(self, gradient: Array, damping: float) -> Array: ...

    def rank(self, inside: Mask) -> int:
        """Return the rank of Huber's inliers."""

    def free_moves(self, inside: Mask) -> tuple[Any, Any] | None:
        """Return the directions of theta that move none of them, and the moves of all rows."""

    def leverage(self, slopes: Array) -> Array:
        """Return each row's, under the psi' of a smooth loss."""


class ClusterDesign:
    """The design as some groupings see it; k numbers those. Their meats share one basis."""

    def columns(self, k: int, rows: "Rows") -> "Rows":
        """Return orthonormal columns for what the levels within single clusters leave."""
        return rows.dense

    def crossing(self, k: int) -> Any:
        """Return the same columns as a `Crossing`, where they are not written out."""
        return None

    def scores(self, k: int, psi: Array, hat: Array) -> Array:
        return psi

    def own(self, k: int, rows: "Rows", alone: Array, weights: Array) -> Array:
        """Return the leverages on those levels, and on the columns `alone` in a cluster."""
        own = rows.with_columns(alone)
        return own.normal(weights).leverage(own) if alone.size else np.zeros(rows.n)

    def in_basis(self, k: int, directions: Array) -> Array:
        return directions

    def to_own(self, k: int) -> Array | None:
        """Return what takes a reported contrast to the coordinates of `columns`, if they differ."""
        return None

    def root(self, bread: Any, meat: Array, alone: Array, floor: float) -> tuple[Array, Array]:
        """Return the sandwich's root, and rows for what single clusters determine of it."""
        hessian = bread.gram
        if len(alone):  # those with no inlier have no curvature, and any will do in its place
            flat = linalg.null_space(alone @ linalg.symmetric(hessian) @ alone.T)
            hessian = linalg.add_gram(hessian, flat.T @ alone)
        return linalg.without(alone, linalg.sandwich_root(hessian, meat, floor)), alone


@dataclass(frozen=True)
class Rows(ABC):
    """A design whose dense columns are orthonormal, and its response.

    In these coordinates, called theta, the least-squares Hessian is the identity. The
    solver then behaves alike on every design with the same column space.

    With `counts`, each row is held once but enters every sum that many times, and it is these
    sums that make the columns orthonormal. Counts that are `sampled` have a mean of 1, and say
    how much of a population a row stands for: its copies are then a single draw of the noise.
    """

    _q: Array  # (n, k), C order; theta begins with their coefficients
    y: Array  # (n,)
    counts: Array | None = None
    sampled: bool = False
    effects: Effects | None = field(default=None, kw_only=True)  # the absorbed columns

    @property
    def n(self) -> int:
        return len(self.y)

    @cached_property
    def size(self) -> int:
        """The number of rows, with their copies."""
        return self.n if self.counts is None else round(self.counts.sum())

    @property
    def together(self) -> Array | float:
        """How many copies of each row share one draw of the noise."""
        return self.counts if self.sampled and self.counts is not None else 1.0

    @property
    def draws(self) -> Array | None:
        """How many independent draws of the noise each row holds; None for one each."""
        return None if self.sampled else self.counts

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else values * self.counts

    def rooted(self, values: Array) -> Array:
        """Scale a value, or a row of values, for each row so that their squares are counted."""
        return values if self.counts is None else (values.T * np.sqrt(self.counts)).T

    def total(self, values: Array | Mask) -> float:
        if self.counts is None:
            return float(np.count_nonzero(values) if values.dtype == bool else values.sum())
        return linalg.dot(self.counts, values.astype(float, copy=False))

    def dot(self, left: Array, right: Array) -> float:
        return linalg.dot(self.counted(left), right)

    def resid(self, theta: Array) -> Array:
        return self.y - self.fitted(theta)

    @property
    def constant(self) -> Array:
        """The theta that fits a column of ones best."""
        return self.regress(np.ones(self.n))

    def __getitem__(self, which: slice | Indices | Mask) -> Self:
        counts, effects = counted.among(self.counts, which), self.effects and self.effects[which]
        return replace(self, _q=self._q[which], y=self.y[which], counts=counts, effects=effects)

    @property
    def dense(self) -> "Rows":
        """The same rows without absorbed effects. Their `p` counts the dense columns, Q."""
        return self

    def times(self, matrix: Array) -> Array:
        """Return ``Q @ matrix``."""
        return linalg.product(self._q, matrix)

    def inner(self, matrix: Array) -> Array:
        """Return ``Q.T @ matrix``, in which each row counts once."""
        return linalg.inner(self._q, matrix)

    def row_squares(self) -> Array:
        return linalg.row_squares(self._q)

    def gram(self, weights: Array) -> Array:
        """Return the upper triangle of ``Q.T @ diag(weights) @ Q``."""
        total, weights = linalg.zeros_square(self._q.shape[1]), self.counted(weights)
        for block in row_blocks(*self._q.shape):
            q, own = self._q[block], weights[block]
            if np.count_nonzero(own) < 0.8 * len(own):  # as under Huber's psi'
                used = own.nonzero()[0]
                q, own = q.take(used, axis=0), own[used]
            scaled = q * np.sqrt(np.abs(own))[:, None]
            total = linalg.add_gram(total, scaled)
            if own.min(initial=0.0) < 0:  # a redescending psi'; those rows were just added
                total = linalg.add_gram(total, scaled[own < 0], -2.0)
        return total

    def columns_at(self, which: slice | Indices | Mask) -> Array:
        """Return some rows of Q."""
        return self._q[which]

    def design_at(self, which: slice | Indices, factor: Array) -> Array:
        """Return some rows of ``Q @ factor``, which must not be written to."""
        return linalg.multiplier(factor)(self.columns_at(which))

    def columns(self) -> Array:
        """Return all of Q, for the few uses that no product and no block of rows can serve."""
        return self._q

    def with_columns(self, columns: Array) -> Self:
        return replace(self, _q=columns)

    @property
    def reported_part(self) -> "Rows":
        """Dense rows, with the orthonormal columns whose coordinates a covariance is of."""
        return self.dense

    @property
    def p(self) -> int:
        """The rank."""
        return self._q.shape[1]

    @property
    def factors(self) -> tuple[Indices, ...]:
        """The codes of the absorbed levels."""
        return self.effects.codes if self.effects else ()

    @property
    def informative(self) -> tuple[Self, Mask | None]:
        """The rows that are not fitted exactly by an effect of their own; which, unless all."""
        return self, None

    def fitted(self, theta: Array) -> Array:
        return linalg.times(self._q, theta)

    def project(self, vector: Array) -> Array:
        return linalg.transposed_times(self._q, self.counted(vector))

    def regress(self, vector: Array) -> Array:
        """Return the theta of least squares."""
        return self.project(vector)

    def completed(self, theta: Array, resid: Array) -> Array:
        """Return all of theta, given its dense part and its residuals."""
        return theta

    def explained(self, columns: Indices) -> Array | float:
        """Return the effects' part of some columns of the original design."""
        return 0.0

    def leverage(self) -> Array:
        """Return the hat value of each draw."""
        return self.row_squares() * self.together

    def rough_leverage(self) -> Array:
        """Return it to five digits or more, and 1 - hat too."""
        return self.leverage()

    def rough_normal(self, inside: Mask) -> Any:
        """Return the `Normal` of these rows to as many digits, if that is quicker and regular."""
        return None

    def rough_columns(self) -> np.ndarray:
        return self.columns()

    def relax(
        self, score: Score, theta: Array, resid: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Take the steps that are too cheap to leave to Newton's method."""
        return theta, resid

    def profiled(self, weights: Array, shortest: bool = False) -> "Rows":
        """Return dense rows whose sandwich, with these weights in its bread, is that of the fit."""
        return self.dense

    def divided(self, divisors: Array) -> Self:
        """Divide each row. The columns are then no longer orthonormal."""
        return replace(self, _q=self._q / divisors[:, None], y=self.y / divisors)

    @abstractmethod
    def normal(self, weights: Array) -> Normal: ...

    @abstractmethod
    def rebased(self) -> tuple["Rows", Basis]:
        """Return the informative rows with orthonormal columns, and the map from Q to those."""

    @abstractmethod
    def under(self, weights: Array, basis: Basis) -> tuple[Self, Basis, Array]:
        """Change theta by the last matrix, so that Q'WQ = I. No weight means a vast variance."""
