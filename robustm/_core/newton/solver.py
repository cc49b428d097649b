"""Newton's method at one threshold, certified by the gradient."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.linalg import Array, Mask, dot, norm
from robustm._core.algebra.rows import Rows, Settled
from robustm._core.newton.absorbed import AbsorbedHessian
from robustm._core.newton.hessian import InlierHessian, SmoothHessian
from robustm._core.newton.line_search import huber_step, smooth_step
from robustm.losses import Loss, huber
from robustm.losses._scaled import psi_at

# Q is orthonormal, so |Q'psi| / |psi| is a cosine: free of units and of the design's coding.
TOLERANCE = 1e-10
EDGE = 1e-9  # residuals this close to the threshold, in ratio, count as lying on it


@dataclass(frozen=True)
class Solution:
    threshold: float
    theta: Array
    resid: Array
    psi: Array
    psi_squares: float
    converged: bool
    steps: int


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
    return Solution(float("inf"), theta, resid, resid, rows.dot(resid, resid), True, 1)


class Solver:
    """Minimises one convex loss on some rows, and keeps its Hessian from call to call.

    With Huber's loss, further rows may be given as `settled` sums, and psi may be raised by
    `tilt` times the threshold, which leaves the Hessian as it is.
    """

    tilt = 0.0

    def __init__(
        self, rows: Rows, loss: Loss, maxiter: int | None = None, settled: Settled | None = None
    ) -> None:
        settled = settled if rows.ridge is None else Settled.of_ridge(rows.ridge)
        self.rows, self.loss, self.settled = rows, loss, settled
        self.maxiter = default_maxiter(rows.q.shape[1]) if maxiter is None else maxiter

    @cached_property
    def hessian(self) -> InlierHessian | SmoothHessian | AbsorbedHessian:
        if isinstance(self.rows, AbsorbedRows):
            return AbsorbedHessian(self.rows, self.loss)
        if self.loss is huber:
            return InlierHessian(self.rows, self.settled)
        return SmoothHessian(self.rows, self.loss)

    @property
    def has_hessian(self) -> bool:
        """Whether one has been needed yet."""
        return "hessian" in vars(self)

    def solve(self, threshold: float, theta: Array, resid: Array | None = None) -> Solution:
        """Start from `theta`, whose residuals are `resid`, and step until the gradient vanishes.

        The residuals are updated, not recomputed: ``y - Q theta`` would bring fresh rounding
        at the size of y into every step, and the gradient could never fall below that.
        """
        if resid is None:
            resid = self.rows.resid(theta)
        before, damping = float("inf"), 1.0
        for steps in range(self.maxiter + 1):
            if isinstance(self.rows, AbsorbedRows):
                assert isinstance(self.hessian, AbsorbedHessian)
                theta, resid = self.hessian.settle(threshold, theta, resid, TOLERANCE / 4)
            psi = psi_at(self.loss, resid, threshold)
            if self.tilt:
                psi += self.tilt * threshold
            gradient, squares = self.rows.project(psi), self.rows.dot(psi, psi)
            if self.settled is not None:
                gradient += self.settled.gradient(theta, threshold)
                squares += self.settled.psi_squares(theta, threshold)
            size = norm(gradient)
            converged = size <= TOLERANCE * math.sqrt(squares)
            if converged or steps == self.maxiter:
                break
            self.hessian.follow(resid, threshold, stalled=size > before / 2)
            if self.hessian.singular:
                # A ridge that vanishes with the gradient keeps Newton's fast finish.
                damping = max(min(damping / 4, size / math.sqrt(squares or size**2)), 1e-13)
            direction = self.hessian.solve(gradient, damping)
            move = self.rows.fitted(direction)
            length = self._step_length(resid, threshold, direction, move, dot(gradient, direction))
            theta, resid, before = theta + length * direction, resid - length * move, size
        return Solution(threshold, theta, resid, psi, squares, converged, steps)

    def beyond(self, outside: Mask) -> float:
        """Count the rows beyond the threshold, settled ones included."""
        return self.rows.total(outside) + (self.settled.beyond if self.settled else 0)

    def count_beyond(self, solution: Solution) -> float:
        """As `beyond`, where a row on the threshold is inside however it rounds."""
        return self.beyond(np.abs(solution.resid) > solution.threshold * (1 + EDGE))

    def tangent(self, solution: Solution) -> tuple[Array, Array]:
        """Return how Huber's gradient and theta grow with the threshold, while rows stay put."""
        outside = np.abs(solution.resid) > solution.threshold
        pull = self.rows.project(np.sign(solution.resid) * outside)
        if self.settled is not None:
            pull += self.settled.pull
        self.hessian.follow(solution.resid, solution.threshold)
        return pull, self.hessian.solve(pull, 1e-12)

    def _step_length(
        self, resid: Array, threshold: float, direction: Array, move: Array, descent: float
    ) -> float:
        curvature = self.settled.curvature(direction) if self.settled else 0.0
        if self.loss is huber:
            return huber_step(resid, move, threshold, descent, curvature, self.rows.counts)

        def along(length: float) -> float:
            return self.rows.dot(move, psi_at(self.loss, resid - length * move, threshold))

        quadratic = descent - along(0.0) if self.settled else 0.0
        return smooth_step(lambda t: along(t) + quadratic - t * curvature, descent)
