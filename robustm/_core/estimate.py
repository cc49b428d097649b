"""The record of one fitted model. An estimator that has more to record extends it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

from robustm._core.algebra import Array, Mask, linalg
from robustm._core.linearisation import Linearisation
from robustm._core.rows import Rows
from robustm._core.thresholds.curve import Curve, PendingCurve
from robustm._core.thresholds.ties import TieRecord


@dataclass(frozen=True)
class Estimate(Linearisation):
    rule: str  # by which the threshold was set
    curve: Curve | PendingCurve
    converged: bool
    at_edge: bool
    ties: TieRecord | None = None

    @classmethod
    def of(cls, fit: "Estimate", **more: Any) -> Self:
        return cls(**{x.name: getattr(fit, x.name) for x in fields(Estimate)} | more)

    @property
    def loss(self) -> str:
        return self.score.loss.name

    @property
    def best(self) -> int:
        return int(self.curve.threshold.searchsorted(self.threshold))

    @property
    def fitted(self) -> Array:
        return self.held.rows.fitted(self.point.theta)

    @property
    def loo_resid(self) -> Array | None:
        """The leave-one-out residuals, if fitting found them."""
        return None

    @property
    def informative(self) -> Self:
        """This fit without the rows that are alone in an absorbed level, and so show no noise."""
        return self._in_company or self  # to keep `self` would keep its arrays until a collection

    @cached_property
    def _in_company(self) -> Self | None:
        rows, kept = self.held.rows.informative if self.factors else (None, None)
        return None if rows is None or kept is None else self.on(rows, lambda x, _: x[kept])

    def with_single_rows(self, rows: Rows, kept: Mask) -> Self:
        return self.on(rows, lambda values, otherwise: linalg.spread(values, kept, otherwise))

    def on(self, rows: Rows, placed: Callable[[Array, float], Array] = lambda x, _: x) -> Self:
        """Return the same fit with more or fewer such rows, or with other reported columns."""
        held, added = self.held.on(rows, placed), rows.n - self.held.rows.n
        growth, (mean, square) = 1 + added / self.p, held.moments() / rows.size
        return replace(
            self,
            n=self.n + added,
            residuals=held,
            point=replace(
                self.point, theta=rows.completed(self.theta, held.resid), rank=self.p + added
            ),
            curve=self.curve.scaled(growth, self.n / (self.n + added)),
            slope_mean=float(mean),
            slope_variance=float(max(square - mean**2, 0.0)),
            risk_adjusted=self.risk_adjusted * growth,
        )
