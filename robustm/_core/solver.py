"""Newton's method at one threshold, certified by the gradient."""

from dataclasses import dataclass

from robustm._core.hessian import InlierHessian, SmoothHessian
from robustm._core.linalg import Array, dot, norm
from robustm._core.line_search import huber_step, smooth_step
from robustm._core.rows import Rows
from robustm.losses import Loss, huber
from robustm.losses._scaled import psi_at

# Q is orthonormal, so |Q'psi| / |psi| is a cosine: free of units and of the design's coding.
TOLERANCE = 1e-10


@dataclass(frozen=True)
class Solution:
    threshold: float
    theta: Array
    resid: Array
    psi: Array
    converged: bool
    steps: int


def least_squares(rows: Rows) -> Solution:
    """Project the response, twice: the second pass removes what rounding left of the first."""
    theta = rows.project(rows.y)
    resid = rows.resid(theta)
    correction = rows.project(resid)
    resid -= rows.fitted(correction)
    return Solution(float("inf"), theta + correction, resid, resid, True, 1)


class Solver:
    """Minimises one convex loss on some rows, and keeps its Hessian from call to call."""

    def __init__(self, rows: Rows, loss: Loss, maxiter: int | None = None) -> None:
        self.rows, self.loss = rows, loss
        # Near least absolute deviations a step may settle only one of the p inliers.
        self.maxiter = 500 + 5 * rows.p if maxiter is None else maxiter
        self.hessian = InlierHessian(rows) if loss is huber else SmoothHessian(rows, loss)

    def solve(self, threshold: float, theta: Array, resid: Array | None = None) -> Solution:
        """Start from `theta`, whose residuals are `resid`, and step until the gradient vanishes.

        The residuals are updated, not recomputed: ``y - Q theta`` would bring fresh rounding
        at the size of y into every step, and the gradient could never fall below that.
        """
        if resid is None:
            resid = self.rows.resid(theta)
        before, damping = float("inf"), 1.0
        for steps in range(self.maxiter + 1):
            psi = psi_at(self.loss, resid, threshold)
            gradient = self.rows.project(psi)
            size = norm(gradient)
            converged = size <= TOLERANCE * norm(psi)
            if converged or steps == self.maxiter:
                break
            self.hessian.follow(resid, threshold, stalled=size > before / 2)
            if self.hessian.singular:
                # A ridge that vanishes with the gradient keeps Newton's fast finish.
                damping = max(min(damping / 4, size / norm(psi)), 1e-13)
            direction = self.hessian.solve(gradient, damping)
            move = self.rows.fitted(direction)
            length = self._step_length(resid, move, threshold, dot(gradient, direction))
            theta, resid, before = theta + length * direction, resid - length * move, size
        return Solution(threshold, theta, resid, psi, converged, steps)

    def _step_length(self, resid: Array, move: Array, threshold: float, descent: float) -> float:
        if self.loss is not huber:
            return smooth_step(lambda r: psi_at(self.loss, r, threshold), resid, move, descent)
        # The full step, if it stops just short of the minimum, saves sorting the rows.
        rate = dot(move, psi_at(huber, resid - move, threshold))
        if -1e-9 * descent <= rate <= 0.1 * descent:
            return 1.0
        return huber_step(resid, move, threshold, descent)
