"""A prepared design and its response, which give exact fits to whoever chooses among them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from robustm._core.algebra import Array, Basis
from robustm._core.estimate import Estimate
from robustm._core.linearisation import ResidualSource
from robustm._core.newton import Solution
from robustm._core.score import Score
from robustm._core.thresholds import Point, PointSource, tuning
from robustm._core.thresholds.curve import Curve, PendingCurve
from robustm._core.thresholds.responses import ResponseSource
from robustm._core.thresholds.scale import Anchor, least_threshold
from robustm._core.thresholds.ties import Ties
from robustm.exceptions import InputError
from robustm.losses import squared


class Problem(ABC):
    def __init__(self, n: int, p: int, basis: Basis, responses: ResponseSource | None) -> None:
        """Without `responses`, ties are not looked for."""
        self.n, self.p, self.basis, self._responses = n, p, basis, responses

    @property
    @abstractmethod
    def anchor(self) -> Anchor: ...

    @abstractmethod
    def _pilot_off_ties(self, df: float, least: float) -> Solution | None: ...

    @abstractmethod
    def path(self, score: Score, start: Array | None = None) -> PointSource:
        """`start` is a guess at theta for the score's own threshold."""

    @abstractmethod
    def mad(self, theta: Array) -> float:
        """Return the MAD of the residuals."""

    @abstractmethod
    def under(
        self, path: PointSource, point: Point, shift: float = 0.0
    ) -> tuple[Point, ResidualSource]:
        """Return a chosen fit, and its rows with `shift` added to their fitted values."""

    def check_classical(self) -> None:
        """Refuse a threshold that follows the MAD, where that cannot be done."""
        return None

    @property
    def ties(self) -> Ties | None:
        return self.scale_and_ties[1]

    @cached_property
    def measured_ties(self) -> Ties | None:
        """All those in the response, whether or not they matter to tuning."""
        return None if self._responses is None else Ties.find(self._responses, self.n)

    @cached_property
    def scale_and_ties(self) -> tuple[float, Ties | None]:
        """The scale that tuning sets out from, and the ties that it must keep off."""
        anchor = self.anchor
        ties = self.measured_ties
        if ties is None or (anchor.exact and not ties.explain(anchor.exact)):
            return anchor.scale, None
        if anchor.tied or ties.hold(anchor.pilot):
            df = (self.n - self.p) * (1 - ties.heaped_share)
            pilot = self._pilot_off_ties(df, max(ties.step / 2, self.least))
            if pilot and pilot.threshold > self.least:
                anchor = Anchor.of(pilot, self.p / self.n, anchor.tied, None)
        # With a third of the rows on a plane, R_hat falls to 0 whatever its handicap. In a small
        # table, a few ties are enough for that.
        least = anchor.pilot.threshold if anchor.tied or self.n < 50 else 0.0
        return anchor.scale, ties.beside(anchor.scale, least)

    @cached_property
    def least(self) -> float:
        """The smallest threshold that means anything."""
        return least_threshold(self.rounding, (self.anchor.exact or self.anchor.pilot).theta)

    def rounding(self, theta: Array) -> float:
        return self.basis.rounding(theta, self.n)

    def check_above_rounding(self, threshold: float) -> None:
        if threshold < self.least and not self.anchor.exact:
            raise InputError(
                f"The threshold {threshold:g} is below the rounding error of the residuals "
                f"({self.least:.2g}). It is in the response's units, where the scale of the "
                f"noise is about {self.anchor.scale:.3g}."
            )

    def single(self, path: PointSource, rule: str, threshold: float, scale: float) -> Estimate:
        return self.record(path, rule, tuning.fixed(path.points([threshold])[0]), scale)

    def record(
        self, path: PointSource, rule: str, choice: tuning.Tuning, scale: float, shift: float = 0.0
    ) -> Estimate:
        point, residuals = self.under(path, choice.points[choice.best], shift)
        if shift:
            constant = residuals.total(lambda block: block.rows.constant)
            point = replace(point, theta=point.theta + shift * constant)
        points = [point if at == choice.best else x for at, x in enumerate(choice.points)]
        fit = recorded(self.n, self.basis, residuals, rule, replace(choice, points=points), scale)
        if len(points) < len(choice.thresholds):
            thresholds, source = np.array(choice.thresholds), path.resumable(point)
            fit = replace(
                fit, curve=PendingCurve(thresholds, source, cast(tuning.Rule, rule), len(fit.theta))
            )
        anchor = None if path.score.loss is squared else vars(self).get("anchor")
        return replace(fit, converged=False) if anchor and not anchor.pilot.converged else fit


def recorded(
    n: int, basis: Basis, residuals: ResidualSource, rule: str, choice: tuning.Tuning, scale: float
) -> Estimate:
    point = choice.points[choice.best]
    # With every row rejected psi is 0 too, and that is no exact fit.
    at_rounding = point.beyond < n and point.psi_squares <= n * basis.rounding(point.theta, n) ** 2
    mean, square = residuals.total(lambda block: block.moments()) / n
    return Estimate(
        n=n,
        basis=basis,
        residuals=residuals,
        point=point,
        rule=rule,
        scale=scale,
        curve=Curve.of(choice, n, basis.factor.shape[1]),
        slope_mean=float(mean),
        slope_variance=float(max(square - mean**2, 0.0)),
        risk_adjusted=choice.risk_adjusted,
        df=choice.df,
        converged=all(x.converged for x in choice.points),
        at_edge=choice.at_edge,
        exact=scale == 0 or choice.collapsed or at_rounding,
    )
