"""Robust fits of a mixed model: the loss of the rows' residuals, plus the effects' own squares.

The variance components are those of REML on Huber's pseudo-observations, as in Fellner
(Technometrics 28, 1986). Whole groups are not clipped: on real tables that cost more than it saved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm._core.score import Score
from robustm._core.thresholds import mad_scale
from robustm._estimators.mixed.blocks import Elimination, Nest
from robustm._estimators.mixed.reml import Components, profiled, reml
from robustm._runtime import fit_done
from robustm.losses import Loss, huber, squared
from robustm.losses._resolve import CLASSICAL_MULTIPLE
from robustm.losses._scaled import weight_of

EFFICIENCY, _INLIERS = 0.95, 0.82  # of the classical threshold, under normal noise
EXACT, ROUGH = 1e-8, 2e-3  # the length of a step that is left, over that of psi
_WILD = 20.0  # times the response's usual distance from its median
_MOST_ROUNDS, _SETTLED = 40, 0.03  # the last change in the logarithm of the scale
_LEAST_CURVATURE = 1e-9


@dataclass(frozen=True)
class Fit:
    nest: Nest  # in effects that are independent, and have the noise's variance
    components: Components
    score: Score
    curvature: float  # the mean of psi', by which the effects' squares are weighed
    theta: Array
    effects: list[Array]  # (q, groups) for each level
    resid: Array
    converged: bool

    @cached_property
    def psi(self) -> Array:
        return self.score.psi(self.resid)

    @cached_property
    def slopes(self) -> Array:
        return self.score.slopes(self.resid)

    @cached_property
    def equations(self) -> Elimination:
        return self.under(np.maximum(self.slopes, _LEAST_CURVATURE))

    def under(self, weights: Array) -> Elimination:
        return _equations(self.nest, self.psi, weights, self.curvature, self.effects)

    @cached_property
    def root(self) -> Array:
        """Of the inverse of theta's bread."""
        return profiled(self.equations.dense, 0.0)[0]

    @cached_property
    def trace(self) -> float:
        """tr(V), where V is the Jacobian of psi in y."""
        d = self.slopes
        if self.score.loss is huber or math.isinf(self.score.threshold):
            return float(d.sum() - self.equations.hat_trace(self.root))
        return float(d.sum() - d**2 @ np.add(*leverages(self.nest, self.equations)))

    @property
    def variance(self) -> float:
        """What stands in for the noise's variance; R_hat is a fixed multiple of it."""
        size = self.components.df * float(self.psi @ self.psi)
        return size / self.trace**2 if self.trace > 1e-6 else math.inf

    def influences(self) -> Array:
        """Return each outermost group's part in the error of theta, (p, groups)."""
        root = self.root[:-1]
        return root @ (root.T @ self.nest.levels[-1].sums(self.nest.x * self.psi))


def leverages(nest: Nest, equations: Elimination) -> tuple[Array, Array]:
    """Return each row's through the fixed coefficients, and through the effects beside them."""
    root = profiled(equations.dense, 0.0)[0]
    fixed = nest.fitted(root[:-1], [-x for x in equations.effects(root)])
    moves = (nest.fitted(None, each) for each in equations.spreads())
    random = np.sum([np.einsum("ri,ri->i", x, x) for x in moves], axis=0)
    return np.einsum("ri,ri->i", fixed, fixed), random


def _equations(
    nest: Nest, psi: Array, weights: Array | None, curvature: float, effects: Sequence[Array]
) -> Elimination:
    """Newton's system, whose last column is the gradient."""
    cross = nest.cross(psi, weights)
    for block, own in zip(cross.blocks, effects, strict=True):
        block[:, -1] -= curvature * own
    return Elimination(nest, cross, [np.eye(len(x)) / curvature**0.5 for x in effects])


class MixedProblem:
    """`nest` has orthonormal fixed columns. Each result is computed only once."""

    def __init__(self, nest: Nest, y: Array, free: Sequence[Mask], maxiter: int | None) -> None:
        self.nest, self.free, self._maxiter = nest, free, maxiter or 500
        middle = np.median(y)
        sizes = np.abs(y - middle)
        reach = _WILD * np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        tamed = y.clip(middle - reach, middle + reach)
        # All fits are of what this one leaves, so that a large mean costs no digits.
        self.origin = nest.x @ tamed
        fitted = self.origin @ nest.x
        self._y, self._tamed = y - fitted, tamed - fitted

    @cached_property
    def _start(self) -> Fit:
        components = reml(self.nest, self._tamed, self.free, None, 0.1)
        return self._solved(components, Score(squared), 1.0, None, ROUGH, self._tamed)

    @property
    def has_no_noise(self) -> bool:
        start = self._start
        size = float(self._tamed @ self._tamed) + 1e-16 * float(self.origin @ self.origin)
        return start.components.variance * len(self._y) <= 1e-12 * size

    @cached_property
    def squares(self) -> Fit:
        """REML, and its best linear unbiased predictions."""
        components = reml(self.nest, self._y, self.free, self._start.components.factors, 1e-6)
        return self._solved(components, Score(squared), 1.0, None, EXACT)

    @cached_property
    def classical(self) -> Fit:
        """Huber's fit at the classical threshold, with the components that it leads to."""
        fit, curvature = self._start, _INLIERS
        components = fit.components
        scale = min(self.spread(components), 1.2 * mad_scale(fit.resid) or math.inf)
        for round_ in range(_MOST_ROUNDS):
            score = Score(huber, CLASSICAL_MULTIPLE * scale)
            fit = self._solved(components, score, curvature, fit, ROUGH)
            curvature = min(max(fit.trace / components.df, 0.05), 1.0)
            pseudo = fit.nest.fitted(fit.theta, fit.effects) + fit.psi / curvature
            components = reml(self.nest, pseudo, self.free, components.factors, 0.1)
            scale, before = self.spread(components), scale
            if round_ and abs(math.log(scale / before)) < _SETTLED:
                break
        score = Score(huber, CLASSICAL_MULTIPLE * scale)
        return self._solved(components, score, curvature, fit, ROUGH)

    def spread(self, components: Components) -> float:
        """Return the size of the residuals under normal noise, from REML on pseudo-responses."""
        return math.sqrt(EFFICIENCY * components.variance * components.df / len(self._y))

    def at(self, score: Score, tolerance: float, start: Fit | None = None) -> Fit:
        """Fit under the classical fit's components; or by REML, if there is no threshold."""
        if math.isinf(score.threshold):
            return replace(self.squares, score=score)
        usual = self.classical
        share = score.slopes(usual.resid).mean() / max(usual.slopes.mean(), 0.05)
        curvature = min(max(usual.curvature * share, 0.05), 1.0)
        return self._solved(usual.components, score, curvature, start or usual, tolerance)

    def along(self, loss: Loss, thresholds: list[float]) -> list[Fit]:
        """Return rough fits at ascending thresholds, each started from the one nearer the usual."""
        below = np.searchsorted(thresholds, self.classical.score.threshold if thresholds else 0)
        fits = {}
        for part in (thresholds[:below][::-1], thresholds[below:]):
            fit = None
            for threshold in part:
                fits[threshold] = fit = self.at(Score(loss, threshold), ROUGH, fit)
        return [fits[threshold] for threshold in thresholds]

    def refined(self, fit: Fit, tolerance: float) -> Fit:
        return self._solved(fit.components, fit.score, fit.curvature, fit, tolerance)

    def _solved(
        self,
        components: Components,
        score: Score,
        curvature: float,
        start: Fit | None,
        tolerance: float,
        y: Array | None = None,
    ) -> Fit:
        """Take Newton's steps, damped towards reweighted ones where a group has no inlier."""
        nest, y = self.nest.scaled(components.factors), self._y if y is None else y
        theta = np.zeros(len(nest.x)) if start is None else start.theta
        effects = [np.zeros((len(x.z), len(x.starts))) for x in nest.levels]
        if start is not None:
            each = zip(components.factors, start.components.factors, start.effects, strict=True)
            effects = [np.linalg.pinv(new, 1e-4) @ old @ v for new, old, v in each]
        resid, damping, converged = y - nest.fitted(theta, effects), 0.1, False
        for _ in range(self._maxiter):
            psi, slopes = score.psi(resid), score.slopes(resid)
            weights = slopes + damping * (weight_of(psi, resid) - slopes)
            equations = _equations(nest, psi, weights, curvature, effects)
            step = profiled(equations.dense, 0.0)[1]
            steps = [x[:, 0] for x in equations.effects(np.r_[-step, 1.0][:, None])]
            move = nest.fitted(step, steps)
            pull = curvature * sum(
                float((v * x).sum()) for v, x in zip(effects, steps, strict=True)
            )
            bend = curvature * sum(float((x * x).sum()) for x in steps)
            length = _step_length(score, resid, move, pull, bend, float(psi @ move) - pull)
            theta, resid = theta + length * step, resid - length * move
            effects = [v + length * x for v, x in zip(effects, steps, strict=True)]
            if converged := bool(weights @ move**2 + bend <= tolerance**2 * (psi @ psi)):
                break
            damping = min(damping * (0.1 if length > 0.7 else 5.0), 1.0)
        fit_done()
        converged &= components.converged
        return Fit(nest, components, score, curvature, theta, effects, resid, converged)


def _step_length(
    score: Score, resid: Array, move: Array, pull: float, bend: float, descent: float
) -> float:
    """Shorten the step until it overshoots the least objective on its line only a little."""
    length = 1.0
    for _ in range(30):
        slope = pull + length * bend - float(score.psi(resid - length * move) @ move)
        if slope <= 0.3 * descent or descent <= 0:
            break
        length *= max(descent / (descent + slope), 0.1)
    return length
