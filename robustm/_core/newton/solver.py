"""What is minimised, and Newton's method for it, certified by the gradient."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Basis, linalg
from robustm._core.algebra.linalg import Array, Mask, dot, norm
from robustm._core.newton.line_search import huber_step, smooth_step
from robustm._core.rows import kinds
from robustm._core.rows.dense.rows import DenseNormal
from robustm._core.rows.interface import Hessian, Normal, Quadratic, Rows
from robustm._core.score import Score
from robustm.losses import huber

# Q is orthonormal, so |Q'psi| / |psi| is a cosine: free of units and of the design's coding.
TOLERANCE = 1e-10


@dataclass(frozen=True)
class Solution:
    threshold: float
    theta: Array
    resid: Array
    psi: Array
    psi_squares: float
    converged: bool


class Coordinates(NamedTuple):
    """Those of some rows of a design, as a map from those of all."""

    basis: Basis
    centring: Array

    def of(self, rows: Array) -> Array:
        """Carry over rows that multiply the dense part of theta."""
        return self.basis.coordinates(linalg.product(rows, self.centring))


@dataclass(frozen=True)
class Objective:
    """The loss of `score`, summed over `rows`, plus any quadratic."""

    rows: Rows
    score: Score
    quadratic: Quadratic | None = None

    def __post_init__(self) -> None:
        if self.quadratic and self.rows.effects:
            raise TypeError("A quadratic term cannot be added to rows with absorbed effects.")

    def normal(self, weights: Array) -> Normal:
        if self.quadratic is None:
            return self.rows.normal(weights)
        return DenseNormal(self.rows.gram(weights) + self.quadratic.gram)

    def among(self, kept: Mask, counts: Array | None = None) -> tuple["Objective", Coordinates]:
        """Return the same on fewer rows, or with other counts, in coordinates of their own."""
        rest = (self.rows if counts is None else replace(self.rows, counts=counts))[kept]
        # One code such as 999999999 leaves its column of Q all but constant on the other rows.
        centring, overlap = np.eye(rest.dense.p), rest.dense.project(rest.columns()[:, 0].copy())
        centring[0, 1:] = -overlap[1:] / max(overlap[0], 1e-300)
        centred = rest.times(centring)
        centred *= linalg.row_squares(centred.T) > 1e-26 * linalg.row_squares(rest.columns().T)
        rows, basis = rest.with_columns(centred).rebased()
        return replace(self, rows=rows), Coordinates(basis, centring)


def default_maxiter(p: int) -> int:
    """Near least absolute deviations a step may settle only one of the p inliers."""
    return 500 + 5 * p


def least_squares(rows: Rows) -> Solution:
    """Project the response, twice: the second pass removes what rounding left of the first."""
    theta = rows.regress(rows.y)
    resid = rows.resid(theta)
    correction = rows.regress(resid)
    if norm(correction) > 1e-14 * math.sqrt(rows.dot(resid, resid)):
        theta, resid = theta + correction, resid - rows.fitted(correction)
    return Solution(math.inf, theta, resid, resid, rows.dot(resid, resid), True)


class Solver:
    """Minimises an objective at any threshold, and keeps its Hessian from call to call."""

    def __init__(self, objective: Objective, maxiter: int | None = None) -> None:
        self.rows, self.score = objective.rows, objective.score
        self.quadratic = objective.quadratic
        self.maxiter = default_maxiter(self.rows.dense.p) if maxiter is None else maxiter

    def solve(self, threshold: float, theta: Array, resid: Array | None = None) -> Solution:
        """Start from `theta`, whose residuals are `resid`, and step until the gradient vanishes.

        The residuals are updated, not recomputed: ``y - Q theta`` would bring fresh rounding
        at the size of y into every step, and the gradient could never fall below that.
        """
        rows, score, before, damping = self.rows, self.score.at(threshold), math.inf, 1.0
        resid = rows.resid(theta) if resid is None else resid
        for steps in range(self.maxiter + 1):
            theta, resid = rows.relax(score, theta, resid, TOLERANCE / 4)
            psi = score.psi(resid)
            gradient, squares = rows.project(psi), rows.dot(psi, psi)
            if self.quadratic is not None:
                gradient += self.quadratic.gradient(theta, threshold)
                squares += self.quadratic.psi_squares(theta, threshold)
            size = norm(gradient)
            converged = size <= TOLERANCE * math.sqrt(squares)
            if converged or steps == self.maxiter:
                break
            self.hessian.follow(resid, threshold, stalled=size > before / 2)
            if self.hessian.singular:
                # A ridge that vanishes with the gradient keeps Newton's fast finish.
                damping = max(min(damping / 4, size / math.sqrt(squares or size**2)), 1e-13)
            direction = self.hessian.solve(gradient, damping)
            move = rows.fitted(direction)
            length = self._step_length(score, resid, direction, move, dot(gradient, direction))
            theta, resid, before = theta + length * direction, resid - length * move, size
        return Solution(threshold, theta, resid, psi, squares, converged)

    @cached_property
    def hessian(self) -> Hessian:
        return kinds.hessian(self.rows, self.score.loss, self.quadratic)

    @property
    def has_hessian(self) -> bool:
        """Whether one has been needed yet."""
        return "hessian" in vars(self)

    def with_score(self, score: Score) -> "Solver":
        """Return the solver for a score with the same slopes, which shares this one's Hessian."""
        if score.at(self.score.threshold) == self.score:
            return self
        other = copy.copy(self)
        other.score, other.hessian = score.at(self.score.threshold), self.hessian
        return other

    def beyond(self, outside: Mask) -> float:
        """Count the rows beyond the threshold, with those that the quadratic sums up."""
        return self.rows.total(outside) + (self.quadratic.beyond if self.quadratic else 0)

    def tangent(self, solution: Solution) -> tuple[Array, Array]:
        """Return how Huber's gradient and theta grow with the threshold, while rows stay put."""
        outside = np.abs(solution.resid) > solution.threshold
        pull = self.rows.project(np.sign(solution.resid) * outside)
        if self.quadratic is not None:
            pull += self.quadratic.pull
        self.hessian.follow(solution.resid, solution.threshold)
        return pull, self.hessian.solve(pull, 1e-12)

    def _step_length(
        self, score: Score, resid: Array, direction: Array, move: Array, descent: float
    ) -> float:
        curvature = self.quadratic.curvature(direction) if self.quadratic else 0.0
        if score.loss is huber:
            return huber_step(resid, move, score.threshold, descent, curvature, self.rows.counts)

        def along(length: float) -> float:
            return self.rows.dot(move, score.psi(resid - length * move))

        offset = descent - along(0.0) if self.quadratic else 0.0
        return smooth_step(lambda t: along(t) + offset - t * curvature, descent)
