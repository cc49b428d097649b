"""The record of a mixed fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustm._core.algebra import Array, Basis, Mask
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._core.newton import Objective
from robustm._core.problems.problem import recorded
from robustm._core.rows import Rows
from robustm._core.thresholds import Point, tuning
from robustm._estimators.mixed.problem import EFFICIENCY, Fit, MixedProblem, leverages
from robustm._estimators.mixed.structure import Structure


class _Leverages(NamedTuple):
    """What leaving out a row needs of the normal equations."""

    fixed: Array
    random: Array

    def leverage(self, rows: Any) -> Array:
        return self.fixed + self.random

    def reach(self, rows: Any) -> Array:
        return self.fixed

    def undetermined(self, rows: Any, hat: Array) -> Mask:
        return self.fixed > 1e6


@dataclass(frozen=True, kw_only=True)
class ConditionalResiduals(Residuals):
    """What the fixed part and the groups' own effects leave. The leverages count both."""

    mixed: Fit
    structure: Structure

    def _under(self, weights: Array) -> Any:
        mixed = self.mixed
        each = leverages(mixed.nest, mixed.under(weights))
        return _Leverages(*map(self.structure.unsorted, each))

    @cached_property
    def hat(self) -> Array:
        even = self.mixed.curvature
        return np.minimum(even * self._under(np.full(self.rows.n, even)).leverage(None), 1.0)

    @property
    def full_hat(self) -> Array:
        return self.hat

    @property
    def rough_hat(self) -> Array:
        return self.hat

    @cached_property
    def by_slope(self) -> Any:
        return self._under(np.maximum(self.mixed.slopes, 1e-9))

    @cached_property
    def roughly_by_slope(self) -> None:
        return None  # the rows' own would leave out the groups' effects

    @cached_property
    def by_weight(self) -> Any:
        return self._under(self.weights[self.structure.order])


@dataclass(frozen=True)
class Model:
    """A design with its random terms, ready for any number of fits."""

    rows: Rows
    basis: Basis
    structure: Structure
    maxiter: int | None = None

    @cached_property
    def problem(self) -> MixedProblem:
        structure = self.structure
        free, y = [x.free for x in structure.factors], self.rows.y[structure.order]
        return MixedProblem(structure.nest(self.rows.columns()), y, free, self.maxiter)

    def point(self, fit: Fit) -> Point:
        """R_hat is here the error of the fixed part that the rows' own noise would cause."""
        n, p, threshold = self.rows.n, self.rows.p, fit.score.threshold
        squares = float(fit.psi @ fit.psi) * fit.components.df / (n - p)
        trace, beyond = max(fit.trace, 0.0), float(np.sum(~fit.score.inside(fit.resid)))
        theta = self.problem.origin + fit.theta
        return Point(threshold, theta, squares, trace, trace, beyond, fit.converged, p)

    def residuals(self, fit: Fit) -> ConditionalResiduals:
        resid, psi, slopes = map(self.structure.unsorted, (fit.resid, fit.psi, fit.slopes))
        objective = Objective(self.rows, fit.score)
        return ConditionalResiduals(
            objective, resid, psi, slopes, mixed=fit, structure=self.structure
        )

    def record(self, fits: Sequence[Fit], rule: str, best: int = 0) -> "MixedEstimate":
        points, fit = [self.point(each) for each in fits], fits[best]
        risks = np.array([point.risk for point in points])
        choice = tuning.Tuning(
            points, risks, np.isfinite(risks), best, points[best].risk, points[best].df
        )
        efficiency = 1.0 if math.isinf(fit.score.threshold) else EFFICIENCY
        scale = math.sqrt(fit.components.variance * efficiency)
        found = recorded(self.rows.n, self.basis, self.residuals(fit), rule, choice, scale)
        return MixedEstimate.of(found, model=self, mixed=fit)


@dataclass(frozen=True, kw_only=True)
class MixedEstimate(Estimate):
    model: Model = field(repr=False)
    mixed: Fit

    @property
    def random_part(self) -> Array:
        return self.model.structure.unsorted(self.mixed.nest.fitted(None, self.mixed.effects))

    @property
    def fitted(self) -> Array:
        return super().fitted + self.random_part

    def covariances(self) -> list[Array]:
        """Return each factor's covariance of the effects, for the formula's own columns."""
        roots = [self.mixed.components.variance**0.5 * x for x in self.to_own]
        return [root @ root.T for root in roots]

    @property
    def to_own(self) -> list[Array]:
        """What takes each level's effects to those of the formula's own columns."""
        pairs = zip(self.model.structure.factors, self.mixed.components.factors, strict=True)
        return [factor.to_own @ root for factor, root in pairs]
