"""What fits with a penalty share. R_hat leaves out bias, so leave-one-out error tunes them.

One Newton step gives each row's leave-one-out residual, as in Bellec and Shen (COLT 2022).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from robustm._core.algebra import Array, Basis, Indices, counted
from robustm._core.algebra.basis import check_magnitude
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._core.problems.problem import recorded
from robustm._core.rows import DenseRows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.thresholds import Point, mad_scale, traces, tuning
from robustm._estimators.penalised.replicates import replicates
from robustm._estimators.penalised.standardised import Standardised
from robustm._runtime import fit_done
from robustm.exceptions import DataError
from robustm.losses import Loss, squared

_OCTAVES = np.arange(2.0, -3.0, -1.0)  # the thresholds, about the scale
_REACH = 1e8  # times the response's usual distance from its median


class Shrinkage(NamedTuple):
    """What a penalty needs to know of the design."""

    free: tuple[int, ...] = ()  # the columns that it leaves alone
    references: Array | None = None  # mixtures of the columns, which it takes beside them
    sets: Indices | None = None  # of rows, which its tuning leaves out together


class LassoPath(NamedTuple):
    """The path at the chosen threshold, for the columns that were ever selected."""

    strengths: Array
    columns: Indices
    coefficients: Array  # a row for each strength
    spreads: Array  # the columns' standard deviations


@dataclass(frozen=True, kw_only=True)
class PenalisedEstimate(Estimate):
    strength: float
    tried: Array  # a row for each fit: its threshold, its strength and its leave-one-out error
    left_out: Array | None  # the chosen fit's such residuals; a ridge stored long ago has none
    sets: int  # of rows that were left out together; 0 if each was left out alone
    path: LassoPath | None = None

    @property
    def p(self) -> int:
        return len(self.basis.kept)

    @property
    def risk(self) -> float:
        return math.nan

    @property
    def loo_resid(self) -> Array | None:
        return self.left_out


class PenalisedFit(NamedTuple):
    strength: float
    point: Point
    residuals: Residuals
    loo_resid: Array
    error: float  # the mean absolute leave-one-out residual
    sets: Indices | None  # in which the rows were left out
    columns: Indices | None = None  # those of its rows, if they are a choice

    @classmethod
    def of(
        cls,
        strength: float,
        theta: Array,
        fit: Residuals,
        h: Array,
        loo: Array,
        converged: bool,
        sets: Indices | None,
    ) -> Self:
        """`h` is each row's leverage under psi'."""
        rows, threshold = fit.rows, fit.score.threshold
        trace, squares = rows.total(traces.v_diagonal(fit.slopes, h)), rows.dot(fit.psi, fit.psi)
        beyond, error = rows.total(np.abs(fit.resid) > threshold), fit.mean(np.abs(loo))
        point = Point(threshold, theta, squares, trace, trace, beyond, converged, rows.p)
        error = error if converged and error < math.inf else math.inf
        return cls(strength, point, fit, loo, error, sets)

    def own_error(self, scale: float) -> float:
        """Judge those residuals by Huber's loss at this fit's threshold, or at the scale.

        Too weak a penalty errs rarely but hugely, which their mean size is slow to show.
        """
        if math.isinf(self.error):
            return math.inf
        sizes = np.abs(self.loo_resid)
        inner = np.minimum(sizes, max(self.point.threshold, scale))
        return self.residuals.mean(inner * (2 * sizes - inner))

    def ties(self, least: "PenalisedFit", errors: float = 1.0) -> bool:
        """Is the error within so many paired standard errors of the least, or more on few rows?"""
        gap, held = self.error - least.error, self.residuals
        if not gap < math.inf:
            return False
        gaps, size = np.abs(self.loo_resid) - np.abs(least.loo_resid) - gap, held.rows.size
        variance = held.mean(gaps**2) / size
        if self.sets is not None:
            sums = np.bincount(self.sets, held.rows.counted(gaps)) / size
            variance = float(sums @ sums) * len(sums) / (len(sums) - 1)
        return gap**2 <= variance * (errors * (1 + 15 / size)) ** 2


class PenalisedProblem(ABC):
    kind: str

    def __init__(
        self, arrays: Arrays, how: Shrinkage, maxiter: int | None, tames: bool = True
    ) -> None:
        self._how, self._maxiter = how, maxiter
        X, y = arrays.X, _tamed(arrays.y) if tames else arrays.y
        self._untamed = None if y is arrays.y else arrays
        self._roots = np.ones(len(y)) if arrays.roots is None else arrays.roots
        for column, name in zip((*X.T, arrays.y), arrays.names, strict=True):
            check_magnitude(column, name)
        rows = DenseRows(X, y * self._roots, arrays.counts, arrays.sampled).with_unit_mean()
        if rows.n < 3:
            raise DataError(
                f"Too few rows: a {self.kind} needs at least 3, but there are {rows.n}."
            )
        self._y, self._intercept = rows.with_columns(X[:, :0].copy()), arrays.intercept
        # If most rows share a response, or it has two values, clipping would predict only one.
        shares = np.bincount(np.unique(y, return_inverse=True)[1], rows.counts)
        self._tied = len(shares) == 2 or 2 * shares.max() > shares.sum()
        copies = replicates(X, y, rows.draws)
        self._distinct = rows.size if copies is None else int(copies.max()) + 1
        self._sets = copies if how.sets is None else how.sets
        if self._sets is not None and self._sets.max() < 2:
            raise DataError(f"Too few groups: a {self.kind} needs at least 3 to leave out in turn.")
        design = Standardised.of(rows, self._roots, self._intercept, how.free, how.references)
        if not self._prepare(rows, design):
            raise DataError(
                f"No predictor varies{', but for the unpenalized ones' * bool(how.free)}"
                f", so there is nothing for a {self.kind} to shrink."
            )
        self._tried: list[tuple[float, float, float]] = []

    @abstractmethod
    def _prepare(self, rows: DenseRows, design: Standardised) -> bool:
        """Take in the design, and tell whether any column is left to penalise."""

    @abstractmethod
    def _best(
        self, score: Score, strength: float | None, last: PenalisedFit | None, scale: float
    ) -> PenalisedFit:
        """Fit at this strength, or find the best. `last` is that of the threshold before."""

    @abstractmethod
    def _estimate(self, best: PenalisedFit, scale: float, tuned: bool) -> PenalisedEstimate: ...

    def tuned(self, loss: Loss, grid: Array | None, strength: float | None) -> PenalisedEstimate:
        fit = self._tuned(loss, grid, strength)
        if (arrays := self._untamed) is None:
            return fit
        restored = _restored(fit, arrays.y * self._roots)
        return restored or type(self)(arrays, self._how, self._maxiter, False).tuned(
            loss, grid, strength
        )

    def _tuned(self, loss: Loss, grid: Array | None, strength: float | None) -> PenalisedEstimate:
        """Go down the thresholds, and find the best strength at each."""
        self._tried, y, counts = [], self._y.y, self._y.counts
        last = squares = self._best(Score(loss, math.inf), strength, None, 0.0)
        # Outliers spoil least squares' residuals, but not the spread of the response.
        spreads = np.nan_to_num(squares.loo_resid), y - counted.median(y, counts)
        scale = min((x for x in (mad_scale(x, counts) for x in spreads) if x > 0), default=0.0)
        clips = loss is not squared and not self._tied and scale
        finite = (scale * 2**_OCTAVES).tolist() if clips else []
        if grid is not None:
            finite = grid[np.isfinite(grid)][::-1].tolist()
        bests = [squares] if grid is None or math.isinf(grid[-1]) else []
        self._tried = self._tried if bests else []
        for threshold in finite:
            bests.append(last := self._best(Score(loss, threshold), strength, last, scale))
            # The scale was too large, as when outliers forced a strong penalty on least squares.
            gaining = len(bests) > 2 and self._gains(last, bests[-2])
            if grid is None and threshold == finite[-1] and gaining and len(finite) < 30:
                finite.append(threshold / 2)
        return self._estimate(self._among(bests), scale, strength is None)

    def _gains(self, fit: PenalisedFit, before: PenalisedFit) -> bool:
        return fit.error < 0.97 * before.error

    def _among(self, bests: list[PenalisedFit]) -> PenalisedFit:
        """Errors at small thresholds are erratic, so the least of them is often luck."""
        least = min(bests, key=lambda fit: fit.error)
        return next(fit for fit in bests if fit is least or fit.ties(least))

    def _noted(self, fit: PenalisedFit) -> PenalisedFit:
        self._tried.append((fit.point.threshold, fit.strength, fit.error))
        fit_done()
        return fit

    def _recorded(
        self, best: PenalisedFit, basis: Basis, scale: float, at_edge: bool
    ) -> PenalisedEstimate:
        nan, held = math.nan, best.residuals
        choice = tuning.Tuning([best.point], np.full(1, nan), np.ones(1, bool), 0, nan, nan)
        fit = recorded(held.rows.size, basis, held, "leave-one-out", choice, scale)
        sets = 0 if self._sets is None else int(self._sets.max()) + 1
        tried = np.array(sorted(self._tried))
        own = dict(strength=best.strength, tried=tried, left_out=best.loo_resid, sets=sets)
        return PenalisedEstimate.of(fit, at_edge=at_edge, exact=False, **own)


def _tamed(y: Array) -> Array:
    """Draw in a value such as 1e20, whose rounding error would swamp all other rows."""
    middle = np.median(y)
    sizes = np.abs(y - middle)
    reach = _REACH * np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    return y.clip(middle - reach, middle + reach) if sizes.max() > reach else y


def _restored(fit: PenalisedEstimate, y: Array) -> PenalisedEstimate | None:
    """Put those values back. If they lie far beyond the threshold, that changes no coefficient."""
    held = fit.held
    excess = y - held.rows.y
    if ((held.resid * np.sign(excess))[excess != 0] < 1000 * fit.threshold).any():
        return None
    held = replace(held.on(replace(held.rows, y=y)), resid=held.resid + excess)
    tried = fit.tried[np.isfinite(fit.tried[:, 0])] + [0, 0, held.mean(np.abs(excess))]
    loo = None if fit.left_out is None else fit.left_out + excess
    return replace(fit, residuals=held, tried=tried, left_out=loo)
