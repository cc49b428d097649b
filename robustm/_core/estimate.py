"""The record of one fitted model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import Array, Indices, Mask
from robustm._core.algebra.rows import Rows, T, row_blocks
from robustm._core.newton.solver import EDGE
from robustm._core.thresholds.path import Point
from robustm._core.thresholds.risk import slopes
from robustm._core.thresholds.ties import TieRecord
from robustm.losses import Loss
from robustm.losses._scaled import psi_at, weight_of


class ResidualSource(Protocol):
    """The rows under a fit, wherever they are kept."""

    def total(self, function: Callable[["Residuals"], T]) -> T:
        """Sum a function over blocks of rows."""

    def total_by_group(
        self, function: Callable[["Residuals", Indices], T], groups: Any
    ) -> tuple[T, int]:
        """Sum a function over blocks of whole groups, coded from 0; also count the groups."""

    def held(self) -> "Residuals":
        """Return all rows at once, or raise if they are not in memory."""


@dataclass(frozen=True)
class Residuals:
    """Weighted rows in memory, with their residuals, psi and psi'."""

    rows: Rows
    resid: Array
    psi: Array
    slopes: Array
    rejects: bool = False  # if so, Q is orthonormal only once its rows are weighted
    origin: float = 0.0  # the residual at which psi is 0, which only a tilt moves

    @classmethod
    def of(cls, rows: Rows, loss: Loss, threshold: float, resid: Array) -> Self:
        return cls(rows, resid, psi_at(loss, resid, threshold), slopes(loss, resid, threshold))

    @property
    def weights(self) -> Array:
        return weight_of(self.psi, self.resid - self.origin if self.origin else self.resid)

    @property
    def presence(self) -> Array:
        """The factor for each row that makes Q orthonormal."""
        return np.sqrt(self.weights) if self.rejects else np.ones(len(self.resid))

    @cached_property
    def hat(self) -> Array:
        size = self.rows.leverage()
        hat = np.minimum(size * self.weights if self.rejects else size, 1.0)
        hat.flags.writeable = False  # as it is shared
        return hat

    @property
    def full_hat(self) -> Array:
        """The hat value that each row would have at full weight, which shows a rejected one's."""
        size = self.rows.leverage()
        return np.minimum(size / (1 + (1 - self.presence**2) * size), 1.0)

    def mean(self, values: Array | Mask) -> float:
        return self.rows.total(values) / self.rows.size

    def blocks(self) -> Iterator["Residuals"]:
        """Cut the rows into blocks, so that temporaries stay small."""
        for b in row_blocks(self.rows.n, self.rows.p):
            parts = self.rows[b], self.resid[b], self.psi[b], self.slopes[b]
            yield Residuals(*parts, self.rejects, self.origin)

    def moments(self) -> Array:
        """Return the sums of psi' and of its square."""
        return np.array([self.rows.total(self.slopes), self.rows.dot(self.slopes, self.slopes)])

    def total(self, function: Callable[["Residuals"], T]) -> T:
        return function(self)

    def total_by_group(
        self, function: Callable[["Residuals", Indices], T], groups: Indices
    ) -> tuple[T, int]:
        return function(self, groups), int(groups.max()) + 1

    def held(self) -> Self:
        return self


@dataclass(frozen=True)
class Curve:
    """The candidate thresholds, ascending, and what each gave."""

    threshold: Array
    theta: Array  # (thresholds, p)
    risk: Array
    steady_risk: Array
    trace: Array
    beyond: Array  # the share of rows outside the threshold
    allowed: Mask
    converged: Mask

    @classmethod
    def of(cls, points: list[Point], steady_risk: Array, allowed: Mask, n: int) -> Self:
        return cls(
            threshold=np.array([point.threshold for point in points]),
            theta=np.array([point.theta for point in points]),
            risk=np.array([point.risk for point in points]),
            steady_risk=steady_risk,
            trace=np.array([point.trace for point in points]),
            beyond=np.array([point.beyond for point in points]) / n,
            allowed=allowed,
            converged=np.array([point.converged for point in points]),
        )

    def exact(self) -> "Curve":
        return self

    def within(self, bar: float) -> Mask:
        """Mark the thresholds that could be chosen, and whose steadied R_hat is at most `bar`."""
        return self.allowed & (self.steady_risk <= bar)


@dataclass(frozen=True)
class RoughCurve(Curve):
    """Some thresholds, which cannot be chosen, are solved only once someone asks for them."""

    refine: Callable[[float | None], Curve]  # until each is to one side of a bar, or is exact

    def exact(self) -> Curve:
        return self._finished

    @cached_property
    def _finished(self) -> Curve:
        return self.refine(None)

    def within(self, bar: float) -> Mask:
        return self.refine(bar).within(bar)


@dataclass(frozen=True)
class Penalty:
    strength: float
    tried: Array  # a row for each fit: its threshold, its strength and its leave-one-out error


@dataclass(frozen=True)
class Tilt:
    value: float
    why_none: str  # if the value is 0: "no gain", "ties", "slopes differ" or "uneven"
    untilted: "Estimate | None" = None  # otherwise, the fit that gives this one its centre


@dataclass(frozen=True)
class Estimate:
    n: int
    basis: Basis
    residuals: ResidualSource
    loss: str
    convex: bool
    rule: str  # how the threshold came about: stable, argmin, fixed, classical, MM or none
    scale: float
    curve: Curve
    best: int
    psi_squares: float
    slope_mean: float
    slope_variance: float
    risk_adjusted: float
    df: float
    converged: bool
    at_edge: bool
    exact: bool  # the rows inside the threshold lie on one plane, so they show no noise
    ties: TieRecord | None = None
    effects: Array | None = None  # the part of theta that belongs to absorbed effects
    absorbed_rank: int = 0
    penalty: Penalty | None = None  # with one, there is no R_hat and no covariance
    tilt: Tilt | None = None

    @property
    def p(self) -> int:
        return len(self.basis.kept) + self.absorbed_rank

    @property
    def theta(self) -> Array:
        return self.curve.theta[self.best]

    @property
    def whole_theta(self) -> Array:
        return self.theta if self.effects is None else np.r_[self.theta, self.effects]

    @property
    def threshold(self) -> float:
        return float(self.curve.threshold[self.best])

    @property
    def risk(self) -> float:
        return float(self.curve.risk[self.best])

    @property
    def trace(self) -> float:
        return float(self.curve.trace[self.best])

    @property
    def downweighted(self) -> float:
        """The share of rows beyond the threshold."""
        return float(self.curve.beyond[self.best])

    @property
    def untilted(self) -> "Estimate":
        return (self.tilt and self.tilt.untilted) or self

    @property
    def inside(self) -> Mask:
        """Mark the rows within the threshold."""
        centre = self.held.origin + (self.tilt.value * self.threshold if self.tilt else 0.0)
        return np.abs(self.held.resid - centre) <= self.threshold * (1 + EDGE)

    @property
    def rounding(self) -> float:
        """The size below which a residual is rounding error."""
        return self.basis.rounding(self.whole_theta, self.n)

    @property
    def sampled(self) -> bool:
        return isinstance(self.residuals, Residuals) and self.residuals.rows.sampled

    @property
    def held(self) -> Residuals:
        return self.residuals.held()

    @cached_property
    def informative(self) -> "Estimate":
        """This fit without the rows that are alone in an absorbed level, and so show no noise."""
        rows = self.held.rows if self.effects is not None else None
        if not isinstance(rows, AbsorbedRows) or rows.informative is rows:
            return self
        held, kept = self.held, rows.in_company
        return self.on(
            Residuals(rows.informative, held.resid[kept], held.psi[kept], held.slopes[kept])
        )

    def on(self, held: Residuals) -> "Estimate":
        """Return the same fit with more or fewer such rows, each of which has its own effect."""
        rows = held.rows
        assert isinstance(rows, AbsorbedRows)
        added = rows.n - self.held.rows.n
        n, growth = self.n + added, 1 + added / self.p
        effects = rows.effects.plain.regress(rows.dense.resid(self.theta) - held.resid)
        curve = replace(
            self.curve,
            risk=self.curve.risk * growth,
            steady_risk=self.curve.steady_risk * growth,
            beyond=self.curve.beyond * self.n / n,
        )
        mean, square = held.moments() / rows.size
        return replace(
            self,
            n=n,
            residuals=held,
            curve=curve,
            slope_mean=float(mean),
            slope_variance=float(max(square - mean**2, 0.0)),
            risk_adjusted=self.risk_adjusted * growth,
            effects=effects,
            absorbed_rank=self.absorbed_rank + added,
        )


def pooled_variance(fit: Estimate) -> float:
    """Return what stands in for least squares' sigma^2: R_hat (n - p) / p.

    Against X'WX, which a fit that rejects rows uses, it is scaled by the mean weight.
    """
    variance = fit.risk_adjusted * (fit.n - fit.p) / fit.p
    return variance if fit.convex or fit.trace <= 0 else variance * fit.held.mean(fit.held.weights)
