"""The candidate thresholds, ascending, and what each gave."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._core.thresholds import tuning
from robustm._core.thresholds.path import PointSource


@dataclass(frozen=True)
class Curve:
    threshold: Array
    theta: Array  # (thresholds, dense columns)
    risk: Array
    steady_risk: Array
    trace: Array
    beyond: Array  # the share of rows outside the threshold
    allowed: Mask
    converged: Mask

    @classmethod
    def of(cls, choice: tuning.Tuning, n: int, columns: int) -> Self:
        rows = [
            (x.threshold, x.theta[:columns], x.risk, x.trace, x.beyond, x.converged)
            for x in choice.points
        ]
        threshold, theta, risk, trace, beyond, converged = map(np.array, zip(*rows, strict=True))
        return cls(
            threshold, theta, risk, choice.steady_risk, trace, beyond / n, choice.allowed, converged
        )

    def exact(self) -> Self:
        return self

    def scaled(self, risk: float, beyond: float) -> Self:
        plain, steady = self.risk * risk, self.steady_risk * risk
        return replace(self, risk=plain, steady_risk=steady, beyond=self.beyond * beyond)

    def within(self, best: int, factor: float) -> Mask:
        """Mark the thresholds that could be chosen, and whose steadied R_hat is near the best's."""
        return self.allowed & (self.steady_risk <= self.steady_risk[best] * factor)


@dataclass(frozen=True)
class PendingCurve:
    """The fits that could not be chosen are made only once someone asks for them."""

    threshold: Array
    source: Callable[[], PointSource]
    rule: tuning.Rule
    columns: int  # the dense ones
    scales: tuple[float, float] = (1.0, 1.0)

    def exact(self) -> Curve:
        return self._finished

    @cached_property
    def _finished(self) -> Curve:
        path = self.source()
        choice = tuning.judged(path, path.points(self.threshold), [], None, self.rule)
        return Curve.of(choice, path.n, self.columns).scaled(*self.scales)

    def scaled(self, risk: float, beyond: float) -> Self:
        return replace(self, scales=(self.scales[0] * risk, self.scales[1] * beyond))

    def within(self, best: int, factor: float) -> Mask:
        path, thresholds = self.source(), self.threshold.tolist()
        bar = path.points([thresholds[best]])[0].risk * factor
        return np.array(path.at_most(bar, thresholds, tuning.df_needed(path, self.rule)))
