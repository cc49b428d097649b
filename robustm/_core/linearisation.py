"""A fit's rows with their scores, and the record of them that inference works on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from robustm._core.algebra import Array, Basis, Indices, Mask, counted, row_blocks
from robustm._core.newton import Objective
from robustm._core.rows import Rows, T
from robustm._core.rows.interface import Normal
from robustm._core.score import Score
from robustm._core.thresholds import Point
from robustm.losses._scaled import weight_of


class ResidualSource(Protocol):
    """The rows under a fit, wherever they are kept."""

    @property
    def score(self) -> Score: ...

    @property
    def rows(self) -> Rows:
        """Those in memory, which for a table in partitions are none."""

    def total(self, function: Callable[["Residuals"], T]) -> T:
        """Sum a function over blocks of rows."""

    def total_by_group(
        self, function: Callable[["Residuals", Indices], T], groups: Any
    ) -> tuple[T, int]:
        """Sum a function over blocks of whole groups, coded from 0; also count the groups."""

    def quantiles(self, function: Callable[["Residuals"], Array], shares: Array) -> Array: ...

    def held(self) -> "Residuals":
        """Return all rows at once, or raise if they are not in memory."""


@dataclass(frozen=True)
class Residuals:
    """An objective whose rows are in memory, with its residuals, psi and psi'."""

    objective: Objective
    resid: Array
    psi: Array
    slopes: Array
    centre: float = 0.0  # of the threshold's window, which moves when the fit is shifted

    @classmethod
    def of(cls, objective: Objective, resid: Array, shift: float = 0.0) -> Self:
        """Take the residuals at the minimum; `shift` is then added to every fitted value."""
        psi, slopes = objective.score.psi(resid), objective.score.slopes(resid)
        return cls(objective, resid - shift if shift else resid, psi, slopes, -shift)

    @property
    def rows(self) -> Rows:
        return self.objective.rows

    @property
    def score(self) -> Score:
        return self.objective.score

    @property
    def origin(self) -> float:
        """The residual at which psi is 0."""
        return self.centre - self.score.shift

    @property
    def weights(self) -> Array:
        return weight_of(self.psi, self.resid - self.origin if self.origin else self.resid)

    @property
    def presence(self) -> Array:
        """The factor for each row that makes Q orthonormal; a loss that is not convex needs one."""
        return np.ones(len(self.resid)) if self.score.convex else np.sqrt(self.weights)

    @property
    def full_psi(self) -> Array:
        """psi for the rows of Q as they are when orthonormal."""
        if self.score.convex:
            return self.psi
        presence = self.presence
        return np.divide(self.psi, presence, out=np.zeros(self.rows.n), where=presence > 0)

    @cached_property
    def hat(self) -> Array:
        size = self.rows.leverage()
        hat = np.minimum(size if self.score.convex else size * self.weights, 1.0)
        hat.flags.writeable = False  # as it is shared
        return hat

    @property
    def rough_hat(self) -> Array:
        return np.minimum(self.rows.rough_leverage(), 1.0) if self.score.convex else self.hat

    @property
    def full_hat(self) -> Array:
        """The hat value that each row would have at full weight, which shows a rejected one's."""
        size = self.rows.leverage()
        return np.minimum(size / (1 + (1 - self.presence**2) * size), 1.0)

    @cached_property
    def by_slope(self) -> Normal:
        """The normal equations under psi', which the covariance and the checks share."""
        return self.objective.normal(self.slopes)

    @cached_property
    def roughly_by_slope(self) -> Normal | None:
        """The same to five digits, for the checks, where that is quicker."""
        inside = self.slopes == 1
        if self.score.convex and not self.objective.quadratic and (self.slopes == inside).all():
            return self.rows.rough_normal(inside)
        return None

    @cached_property
    def by_weight(self) -> Normal:
        plain = np.isinf(self.score.threshold)
        return self.by_slope if plain else self.objective.normal(self.weights)

    def mean(self, values: Array | Mask) -> float:
        return self.rows.total(values) / self.rows.size

    def moments(self) -> Array:
        """Return the sums of psi' and of its square."""
        return np.array([self.rows.total(self.slopes), self.rows.dot(self.slopes, self.slopes)])

    def on(self, rows: Rows, placed: Callable[[Array, float], Array] = lambda x, _: x) -> Self:
        """`placed` arranges a value for each row, given that for a row with its own effect."""
        parts = placed(self.resid, self.origin), placed(self.psi, 0.0), placed(self.slopes, 1.0)
        return type(self)(replace(self.objective, rows=rows), *parts, self.centre)

    def blocks(self) -> Iterator["Residuals"]:
        """Cut the rows into blocks, so that temporaries stay small. No level is ever cut."""
        if self.rows.factors:
            yield self
        for b in () if self.rows.factors else row_blocks(self.rows.n, self.rows.p):
            objective = Objective(self.rows[b], self.score)
            yield Residuals(objective, self.resid[b], self.psi[b], self.slopes[b], self.centre)

    def total(self, function: Callable[["Residuals"], T]) -> T:
        return function(self)

    def total_by_group(
        self, function: Callable[["Residuals", Indices], T], groups: Indices
    ) -> tuple[T, int]:
        return function(self, groups), int(groups.max()) + 1

    def quantiles(self, function: Callable[["Residuals"], Array], shares: Array) -> Array:
        return counted.quantile(function(self), shares, self.rows.counts)

    def held(self) -> Self:
        return self


@dataclass(frozen=True)
class Linearisation:
    """A fit to first order about its minimum: all that a covariance or a test of dependence needs.

    `residuals` gives each row's score by psi, and the bread by psi'.
    """

    shows_spread: ClassVar[bool] = True  # whether the size of psi follows that of the noise
    narrow_window: ClassVar[bool] = False  # whether psi' serves to estimate a density
    pools: ClassVar[bool] = True  # whether one variance may serve rows whose noise looks even

    n: int
    basis: Basis
    residuals: ResidualSource  # with the objective
    point: Point  # its minimum
    scale: float
    slope_mean: float
    slope_variance: float
    risk_adjusted: float
    df: float
    exact: bool  # the rows inside the threshold lie on one plane, so they show no noise

    @property
    def bias(self) -> Array | None:
        """How far theta may be biased, which the covariance allows for."""
        return None

    @property
    def baseline(self) -> "Linearisation":
        """The fit that gives this one its mean fitted value, and the size of its noise."""
        return self

    @property
    def objective(self) -> Objective:
        return self.held.objective

    @property
    def score(self) -> Score:
        return self.residuals.score

    @property
    def convex(self) -> bool:
        return self.score.convex

    @property
    def p(self) -> int:
        return self.point.rank

    @property
    def theta(self) -> Array:
        """The coordinates of the dense columns."""
        return self.point.theta[: self.basis.factor.shape[1]]

    @property
    def threshold(self) -> float:
        return self.point.threshold

    @property
    def risk(self) -> float:
        return self.point.risk

    @property
    def trace(self) -> float:
        return self.point.trace

    @property
    def downweighted(self) -> float:
        """The share of rows beyond the threshold."""
        return self.point.beyond / self.n

    @property
    def inside(self) -> Mask:
        """Mark the rows within the threshold."""
        return self.score.inside(self.held.resid - self.held.centre)

    @property
    def rounding(self) -> float:
        """The size below which a residual is rounding error."""
        return self.basis.rounding(self.point.theta, self.n)

    @property
    def sampled(self) -> bool:
        return isinstance(self.residuals, Residuals) and self.held.rows.sampled

    @property
    def factors(self) -> tuple[Indices, ...]:
        """The codes of the absorbed levels."""
        return self.held.rows.factors if isinstance(self.residuals, Residuals) else ()

    @property
    def held(self) -> Residuals:
        return self.residuals.held()


def pooled_variance(fit: Linearisation) -> float:
    """Return what stands in for least squares' sigma^2: R_hat (n - p) / p.

    Against X'WX, which a fit that rejects rows uses, it is scaled by the mean weight.
    """
    variance = fit.risk_adjusted * (fit.n - fit.p) / fit.p
    return variance if fit.convex or fit.trace <= 0 else variance * fit.held.mean(fit.held.weights)
