"""All that the core asks of a design. Where a method has a body, that serves dense columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from robustm._core.algebra import Array, Basis, Indices, Mask, Probes, counted, linalg
from robustm._core.score import Score

if TYPE_CHECKING:
    from robustm._core.rows.absorbed.effects import Effects
    from robustm._core.rows.dense.rows import DenseRows

T = TypeVar("T")


class RowSource(Protocol):
    """Dense rows of any number. It applies a function to their blocks, and combines the results."""

    @property
    def n(self) -> int: ...

    @property
    def p(self) -> int: ...

    def over_blocks(
        self, function: Callable[["DenseRows"], T], combine: Callable[[T, T], T]
    ) -> T: ...


@dataclass(frozen=True)
class Additive:
    """Sums over some rows. Those over more rows come from adding field to field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, x.name) + getattr(other, x.name) for x in fields(self)))


@dataclass(frozen=True)
class Settled:
    """A quadratic in theta: a penalty, or rows known to keep their side of Huber's threshold."""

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

    def unfelt(self, rows: Any, hat: Array) -> Mask:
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


class Split:
    """The design as some groupings see it; k numbers those. Their meats share one basis."""

    def columns(self, k: int, rows: "Rows") -> "DenseRows":
        """Return orthonormal columns for what the levels within single clusters leave."""
        return rows.dense

    def crossing(self, k: int) -> Any:
        """Return the same columns as a `Crossing`, where they are not written out."""
        return None

    def scores(self, k: int, psi: Array, hat: Array) -> Array:
        return psi

    def own(self, k: int, rows: "Rows", alone: Array, weights: Array) -> Array:
        """Return the leverages on those levels, and on the columns `alone` in a cluster."""
        own = replace(rows, q=alone)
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


class Looks(Protocol):
    """The directions along which the noise's spread is looked for. Each has a mean of 0."""

    used: Mask  # the columns that mean the same under any order of levels
    as_terms: Mask  # those that the design would have if it were all dense
    coefficients: Mask  # like `used`, for the first few columns' coefficients
    squares: Array | float  # of each column
    signal: float  # the sum of squares of the centred fitted values

    def fitted(self, rows: Any) -> Array: ...

    def images(self, rows: Any, presence: Array | None) -> tuple[Array, Array]:
        """Return the dense columns, and the coefficients' least-squares weights."""

    def of_levels(self, sizes: Array) -> Array:
        """Return for the other columns, d, the sums of |d|, d^2, |d| u and d^4."""

    def along(self, rows: Any, sizes: Array, presence: Array | None) -> Array:
        """Return sums of 1 and of u, such that `explained` can take a mixture of them."""

    def explained(self, along: Array, which: Mask) -> tuple[float, int]:
        """Return the sum of squares that some columns explain, and their df."""


@dataclass(frozen=True)
class Rows(ABC):
    """A design whose dense columns are orthonormal, and its response.

    In these coordinates, called theta, the least-squares Hessian is the identity. The
    solver then behaves alike on every design with the same column space.

    With `counts`, each row is held once but enters every sum that many times, and it is these
    sums that make the columns orthonormal. Counts that are `sampled` have a mean of 1, and say
    how much of a population a row stands for: its copies are then a single draw of the noise.
    """

    q: Array  # (n, k), C order; theta begins with their coefficients
    y: Array  # (n,)
    counts: Array | None = None
    sampled: bool = False
    effects: "Effects | None" = field(default=None, kw_only=True)  # the absorbed columns

    centres_cheaply: ClassVar[bool] = True  # whether a flat minimum's centre is worth every fit

    @property
    def n(self) -> int:
        return self.q.shape[0]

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
        return replace(self, q=self.q[which], y=self.y[which], counts=counts, effects=effects)

    @property
    @abstractmethod
    def dense(self) -> "DenseRows": ...

    @property
    def p(self) -> int:
        """The rank."""
        return self.q.shape[1]

    @property
    def shown(self) -> Array:
        """The orthonormal columns whose coordinates a covariance is of."""
        return self.q

    @property
    def factors(self) -> tuple[Indices, ...]:
        """The codes of the absorbed levels."""
        return self.effects.codes if self.effects else ()

    @property
    def informative(self) -> tuple[Self, Mask | None]:
        """The rows that are not fitted exactly by an effect of their own; which, unless all."""
        return self, None

    def fitted(self, theta: Array) -> Array:
        return linalg.times(self.q, theta)

    def project(self, vector: Array) -> Array:
        return linalg.transposed_times(self.q, self.counted(vector))

    def regress(self, vector: Array) -> Array:
        """Return the theta of least squares."""
        return self.project(vector)

    def completed(self, theta: Array, resid: Array) -> Array:
        """Return all of theta, given its dense part and its residuals."""
        return theta

    def less_effects(self, values: Array, weights: Array) -> Array:
        return values

    def explained(self, columns: Indices) -> Array | float:
        """Return the effects' part of some columns of the original design."""
        return 0.0

    def leverage(self) -> Array:
        """Return the hat value of each draw."""
        return linalg.row_squares(self.q) * self.together

    def overlap(self) -> Array:
        """Return the hat matrix between each row and the next."""
        return np.einsum("ij,ij->i", self.q[1:], self.q[:-1])

    def few(self, positions: Indices) -> Indices:
        """Return some of these rows, nearly always enough to rule out that all lie on a plane."""
        return positions[:: max(len(positions) // (self.p + self.p // 8 + 40), 1)]

    def relax(
        self, score: Score, theta: Array, resid: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Take the steps that are too cheap to leave to Newton's method."""
        return theta, resid

    def steadied(self, curvatures: Array, least: float) -> Array:
        """Raise them where a level would have under `least` of its curvature in the basis."""
        return curvatures

    def profiled(self, weights: Array, shortest: bool = False) -> "DenseRows":
        """Return dense rows whose sandwich, with these weights in its bread, is that of the fit."""
        return self.dense

    def as_dense(self) -> tuple["DenseRows", Array | None]:
        """Return the whole design, and what takes a reported contrast to its coordinates."""
        return self.dense, None

    def divided(self, divisors: Array) -> Self:
        """Divide each row. The columns are then no longer orthonormal."""
        return replace(self, q=self.q / divisors[:, None], y=self.y / divisors)

    def spans(self, inside: Mask) -> bool:
        """Tell whether these rows clearly determine theta, where that is quick to tell."""
        return False

    @abstractmethod
    def normal(self, weights: Array, settled: Settled | None = None) -> Normal: ...

    @abstractmethod
    def hessian(self, score: Score, settled: Settled | None) -> Hessian: ...

    @abstractmethod
    def rebased(self) -> tuple["Rows", Basis]:
        """Return the informative rows with orthonormal columns, and the map from `q` to those."""

    @abstractmethod
    def under(self, weights: Array, basis: Basis) -> tuple[Self, Basis, Array]:
        """Change theta by the last matrix, so that Q'WQ = I. No weight means a vast variance."""

    def split(self, ways: list[Any], bread: Callable[[Callable[[Array], Array]], Any]) -> Split:
        """`bread` gives the sandwich's `Normal`, from `Split.own` as a function of the weights."""
        return Split()

    @abstractmethod
    def looks(self, basis: Basis, probes: Probes, theta: Array) -> Looks: ...
