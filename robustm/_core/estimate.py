"""From a design to one fitted model: the core's entry point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustm._core import tuning
from robustm._core.basis import Basis, check_magnitude, orthonormalise
from robustm._core.classical import classical_fit
from robustm._core.linalg import Array, Mask
from robustm._core.path import Path
from robustm._core.risk import slopes
from robustm._core.rows import Rows
from robustm._core.scale import Anchor, find_anchor, least_threshold
from robustm._core.screening import Screening, sample_size
from robustm._core.solver import Solution, Solver, least_squares
from robustm.exceptions import InputError
from robustm.losses import Loss, huber, squared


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


@dataclass(frozen=True)
class Estimate:
    """One fit. Residuals are those of the weighted rows."""

    rows: Rows
    basis: Basis
    loss: str
    rule: str  # how the threshold came about: stable, argmin, fixed, classical or none
    theta: Array
    resid: Array
    psi: Array
    slopes: Array
    scale: float
    curve: Curve
    best: int
    risk_adjusted: float
    df: float
    converged: bool
    at_edge: bool
    exact: bool  # most rows lie on the fit, and the threshold is at rounding level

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
    def rounding(self) -> float:
        """The size below which a residual is rounding error."""
        return self.basis.rounding(self.theta, self.rows.n)


class Problem:
    """A design and its response, prepared once for any number of fits."""

    def __init__(self, rows: Rows, basis: Basis, maxiter: int | None = None) -> None:
        self.rows, self.basis, self._maxiter = rows, basis, maxiter
        self.on_point: Callable[[], None] = lambda: None  # called as each threshold is done
        self._huber = Solver(rows, huber, maxiter)

    @classmethod
    def of(
        cls,
        X: Array,
        y: Array,
        weights: Array | None,
        intercept: int | None,
        names: Sequence[str],
        maxiter: int | None = None,
    ) -> "Problem":
        """Weight the rows and orthonormalise. `names` lists the columns, then the response."""
        roots = None if weights is None else np.sqrt(weights)
        q, basis = orthonormalise(X, roots, intercept, names)
        response = np.array(y) if roots is None else y * roots
        check_magnitude(response, names[-1])
        return cls(Rows(q, response), basis, maxiter)

    def tuned(self, loss: Loss, grid: Array | None, rule: tuning.Rule) -> Estimate:
        """Choose the threshold by R_hat."""
        if loss is squared:
            return self.least_squares()
        if grid is None and self._anchor.exact:
            return self._exact(loss, rule)
        if grid is not None and len(grid) == 1:
            return self.fixed(loss, float(grid[0]))
        if grid is not None:
            self._check_above_rounding(float(grid[0]))
        path = self._path(loss)
        choice = tuning.tune(path, self._anchor.scale, self._least, grid, rule)
        solution = path.solution(choice.points[choice.best].threshold)
        return self._record(loss, rule, solution, choice, self._anchor.scale)

    def fixed(self, loss: Loss, threshold: float) -> Estimate:
        """Fit at a given threshold."""
        self._check_above_rounding(threshold)
        path = self._path(loss)
        return self._single(path, "fixed", path.solution(threshold), self._anchor.scale)

    def classical(self, loss: Loss, multiple: float) -> Estimate:
        """Fit at `multiple` times the MAD of the residuals."""
        if loss is squared:
            return self.least_squares()
        path = self._path(loss)
        solution = classical_fit(path, multiple, self._anchor.scale, self._least)
        if solution.threshold <= self._least and self._anchor.exact:
            return self._exact(loss, "classical")
        return self._single(path, "classical", solution, solution.threshold / multiple)

    def least_squares(self) -> Estimate:
        solution = least_squares(self.rows)
        sigma = math.sqrt(solution.psi_squares / (self.rows.n - self.rows.p))
        choice = tuning.fixed(Path(self._huber, solution).point_of(solution))
        exact = sigma <= self._rounding(solution.theta)
        return self._record(squared, "none", solution, choice, 0.0 if exact else sigma)

    @cached_property
    def _anchor(self) -> Anchor:
        quick = self._screening and self._screening.anchor()
        return quick or find_anchor(self._huber, self._rounding)

    @cached_property
    def _screening(self) -> Screening | None:
        pays = self._maxiter is None and self.rows.n >= 5 * sample_size(self.rows)
        return Screening(self.rows, self._rounding) if pays else None

    @cached_property
    def _least(self) -> float:
        return least_threshold(self._rounding, (self._anchor.exact or self._anchor.pilot).theta)

    def _rounding(self, theta: Array) -> float:
        return self.basis.rounding(theta, self.rows.n)

    def _check_above_rounding(self, threshold: float) -> None:
        if threshold < self._least and not self._anchor.exact:
            raise InputError(
                f"The threshold {threshold:g} is below the rounding error of the residuals "
                f"({self._least:.2g}). It is in the response's units, where the scale of the "
                f"noise is about {self._anchor.scale:.3g}."
            )

    def _path(self, loss: Loss, start: Solution | None = None) -> Path:
        solver = self._huber if loss is huber else Solver(self.rows, loss, self._maxiter)
        screening = self._screening if loss is huber and not self._anchor.tied else None
        shortcut = None if screening is None else screening.points
        return Path(solver, start or self._anchor.pilot, self.on_point, shortcut)

    def _exact(self, loss: Loss, rule: str) -> Estimate:
        """Fit where most rows lie on one plane: R_hat then falls to 0 with the threshold."""
        assert self._anchor.exact is not None
        path = self._path(loss, self._anchor.exact)
        return self._single(path, rule, path.solution(self._anchor.exact.threshold), 0.0)

    def _single(self, path: Path, rule: str, solution: Solution, scale: float) -> Estimate:
        choice = tuning.fixed(path.point_of(solution))
        return self._record(path.solver.loss, rule, solution, choice, scale)

    def _record(
        self, loss: Loss, rule: str, solution: Solution, choice: tuning.Tuning, scale: float
    ) -> Estimate:
        points = choice.points
        curve = Curve(
            threshold=np.array([point.threshold for point in points]),
            theta=np.array([point.theta for point in points]),
            risk=np.array([point.risk for point in points]),
            steady_risk=choice.steady_risk,
            trace=np.array([point.trace for point in points]),
            beyond=np.array([point.beyond for point in points]) / self.rows.n,
            allowed=choice.allowed,
            converged=np.array([point.converged for point in points]),
        )
        anchored = loss is squared or self._anchor.pilot.converged
        rounding = self._rounding(solution.theta) * math.sqrt(self.rows.n)
        return Estimate(
            rows=self.rows,
            basis=self.basis,
            loss=loss.name,
            rule=rule,
            theta=solution.theta,
            resid=solution.resid,
            psi=solution.psi,
            slopes=slopes(loss, solution),
            scale=scale,
            curve=curve,
            best=choice.best,
            risk_adjusted=choice.risk_adjusted,
            df=choice.df,
            converged=bool(solution.converged and curve.converged.all() and anchored),
            at_edge=choice.at_edge,
            exact=scale == 0 or solution.psi_squares <= rounding**2,
        )
