"""From a prepared design to an estimate: the ways to set a threshold, wherever the rows are."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustm._core.algebra.basis import Basis
from robustm._core.algebra.linalg import Array
from robustm._core.estimate import Curve, Estimate, ResidualSource
from robustm._core.newton.solver import Solution
from robustm._core.thresholds import tuning
from robustm._core.thresholds.classical import classical_threshold
from robustm._core.thresholds.path import Point, PointSource
from robustm._core.thresholds.responses import ResponseSource
from robustm._core.thresholds.scale import Anchor, least_threshold
from robustm._core.thresholds.ties import Ties
from robustm.exceptions import InputError
from robustm.losses import Loss, squared


class Problem(ABC):
    """A design and its response, prepared once for any number of fits of convex losses."""

    def __init__(self, n: int, basis: Basis, responses: ResponseSource | None) -> None:
        """Without `responses`, ties are not looked for."""
        self.n, self.p, self.basis, self._responses = n, len(basis.kept), basis, responses
        self.on_point: Callable[[], None] = lambda: None  # called as each threshold is done

    @abstractmethod
    def _find_anchor(self) -> Anchor: ...

    @abstractmethod
    def _pilot_off_ties(self, df: float, least: float) -> Solution | None: ...

    @abstractmethod
    def _path(self, loss: Loss) -> PointSource: ...

    @abstractmethod
    def _mad(self, theta: Array) -> float:
        """Return the MAD of the residuals."""

    @abstractmethod
    def _residuals(self, path: PointSource, point: Point) -> ResidualSource: ...

    def tuned(self, loss: Loss, grid: Array | None, rule: tuning.Rule) -> Estimate:
        """Choose the threshold by R_hat."""
        if loss is squared:
            return self.least_squares()
        scale, ties = self._scale_and_ties
        if grid is None and self.anchor.exact and ties is None:
            return self._exact(loss, rule)
        if grid is not None and len(grid) == 1:
            return self.fixed(loss, float(grid[0]))
        if grid is not None:
            self.check_above_rounding(float(grid[0]))
        path = self._path(loss)
        choice = tuning.tune(path, scale, self.least, ties, grid, rule)
        fit = self._record(path, rule, choice, scale)
        return fit if ties is None else replace(fit, ties=ties.record(choice.handicap))

    def with_handicap(self, loss: Loss, fit: Estimate) -> Estimate:
        """Note how far ties may flatter the R_hat of a threshold that was not tuned."""
        if fit.ties or math.isinf(fit.threshold) or not (ties := self.ties):
            return fit
        beyond = round(fit.downweighted * self.n)
        point = Point(
            fit.threshold, fit.whole_theta, fit.psi_squares, fit.trace, fit.df, beyond, True
        )
        return replace(fit, ties=ties.record(float(ties.handicaps(loss, [point])[0])))

    def fixed(self, loss: Loss, threshold: float) -> Estimate:
        """Fit at a given threshold."""
        self.check_above_rounding(threshold)
        return self._single(self._path(loss), "fixed", threshold, self.anchor.scale)

    def classical(self, loss: Loss, multiple: float) -> Estimate:
        """Fit at `multiple` times the MAD of the residuals."""
        if loss is squared:
            return self.least_squares()
        path = self._path(loss)

        def implied(threshold: float) -> float:
            return multiple * self._mad(path.theta(threshold))

        # Like R's rlm this starts from least squares, unless outliers have put that far off.
        start = min(implied(math.inf), 8 * multiple * self.anchor.scale)
        threshold = classical_threshold(implied, start, self.least)
        if threshold <= self.least and self.anchor.exact:
            return self._exact(loss, "classical")
        return self._single(path, "classical", threshold, threshold / multiple)

    def least_squares(self) -> Estimate:
        path = self._path(squared)
        point = path.points([math.inf])[0]
        sigma = math.sqrt(point.psi_squares / (self.n - self.p))
        exact = sigma <= self.rounding(point.theta)
        return self._single(path, "none", math.inf, 0.0 if exact else sigma)

    @cached_property
    def anchor(self) -> Anchor:
        return self._find_anchor()

    @property
    def ties(self) -> Ties | None:
        return self._scale_and_ties[1]

    @cached_property
    def _scale_and_ties(self) -> tuple[float, Ties | None]:
        """The scale that tuning sets out from, and the ties that it must keep off."""
        anchor = self.anchor
        ties = None if self._responses is None else Ties.find(self._responses, self.n)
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

    def estimate(
        self,
        loss: Loss,
        rule: str,
        choice: tuning.Tuning,
        scale: float,
        residuals: ResidualSource,
        reweighted: Basis | None = None,
    ) -> Estimate:
        """Record a fit. One that is not convex comes in its own, `reweighted` basis."""
        point, basis = choice.points[choice.best], reweighted or self.basis
        assert not point.doubt
        # With every row rejected psi is 0 too, and that is no exact fit.
        at_rounding = (
            point.beyond < self.n
            and point.psi_squares <= self.n * basis.rounding(point.theta, self.n) ** 2
        )
        curve = Curve.of(choice.points, choice.steady_risk, choice.allowed, self.n)
        slope_mean, slope_square = residuals.total(lambda block: block.moments()) / self.n
        return Estimate(
            n=self.n,
            basis=basis,
            residuals=residuals,
            loss=loss.name,
            convex=reweighted is None,
            rule=rule,
            scale=scale,
            curve=curve,
            best=choice.best,
            psi_squares=point.psi_squares,
            slope_mean=float(slope_mean),
            slope_variance=float(max(slope_square - slope_mean**2, 0.0)),
            risk_adjusted=choice.risk_adjusted,
            df=choice.df,
            converged=bool(np.all(curve.converged)) and (loss is squared or self.anchor.converged),
            at_edge=choice.at_edge,
            exact=scale == 0 or choice.collapsed or at_rounding,
        )

    def _exact(self, loss: Loss, rule: str) -> Estimate:
        """Fit where most rows lie on one plane: R_hat then falls to 0 with the threshold."""
        assert self.anchor.exact is not None
        return self._single(self._path(loss), rule, self.anchor.exact.threshold, 0.0)

    def _single(self, path: PointSource, rule: str, threshold: float, scale: float) -> Estimate:
        return self._record(path, rule, tuning.fixed(path.points([threshold])[0]), scale)

    def _record(
        self, path: PointSource, rule: str, choice: tuning.Tuning, scale: float
    ) -> Estimate:
        residuals = self._residuals(path, choice.points[choice.best])
        return self.estimate(path.loss, rule, choice, scale, residuals)
