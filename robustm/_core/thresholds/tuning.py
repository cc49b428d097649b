"""Choosing the threshold by R_hat.

``argmin`` is the paper's rule. At everyday sizes tr(V) is a noisy count, the minimum picks
its lucky draws, and the intervals come out too short. ``stable`` smooths first, leaves
out thresholds where tr(V) is small, and distrusts a gain over least squares that is within the
noise. All three precautions fade as n - p grows.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from robustm._core.algebra import Array
from robustm._core.thresholds.paper import TIE, Point, first_least
from robustm._core.thresholds.path import PointSource
from robustm._core.thresholds.ties import Ties
from robustm.losses import huber

Rule = Literal["stable", "argmin"]
RULES = get_args(Rule)

# Set by the simulations in tests/studies/calibration.py.
_KERNEL_SD = 0.5  # in log(threshold)
_LEAST_DF_SHARE = 0.38  # of n - p
_SMOOTHING_GONE = 2500  # the n - p at which the smoothing has faded out
_FLOOR_HALVED = 5000  # the n - p at which that least share has fallen to half

_WINDOW = _KERNEL_SD * math.sqrt(7)  # the half-width of a biweight kernel with that sd
_FIRST_OCTAVES, _MOST_OCTAVES = 3, 10  # either side of the scale


@dataclass(frozen=True)
class Tuning:
    points: list[Point]  # the candidates, ascending; those that cannot win may be missing
    steady_risk: Array  # what the rule minimises: R_hat, perhaps smoothed, times the handicap
    allowed: np.ndarray  # which candidates the rule could choose
    best: int
    risk_adjusted: float
    df: float
    at_edge: bool = False
    handicap: float = 1.0  # how many times ties may flatter the chosen R_hat
    thresholds: tuple[float, ...] = ()  # of all the candidates

    @property
    def collapsed(self) -> bool:
        """Whether R_hat still falls as threshold^2 at the low end: the inliers lie on a plane."""
        if not (self.at_edge and self.points[self.best].threshold == self.thresholds[0]):
            return False
        lowest, above = self.points[:2]
        steady = math.isclose(lowest.trace, above.trace, rel_tol=0.01) and lowest.trace > 4
        sizes = [math.sqrt(x.psi_squares) / x.threshold for x in (lowest, above)]
        apart = above.threshold > 1.15 * lowest.threshold
        return apart and steady and math.isclose(sizes[0], sizes[1], rel_tol=1e-3)


def fixed(point: Point) -> Tuning:
    """Describe a threshold that was not chosen by R_hat."""
    return replace(_argmin([point], np.ones(1)), thresholds=(point.threshold,))


def tune(
    path: PointSource, scale: float, least: float, ties: Ties | None, grid: Array | None, rule: Rule
) -> Tuning:
    """Choose among `grid`, or on a lattice about `scale` that goes no lower than `least`."""
    smooths = rule == "stable" and _smoothing(path.n - path.p) > 0
    lattice = _Lattice(scale, least, ties, _per_octave(path), _WINDOW if smooths else 0.0)
    if grid is None:
        return _tune_on_lattice(path, lattice, rule)
    if not smooths:
        return _choose(path, grid.tolist(), [], ties, rule)
    # Smoothing reads the lattice alone, so it cannot depend on how the grid is spaced.
    return _choose(path, grid.tolist(), lattice.around(grid).tolist(), ties, rule)


def _per_octave(path: PointSource) -> float:
    """Huber's tr(V) is a ragged count, unless n is huge. A smooth R_hat needs fewer points."""
    if path.score.loss is huber:
        return 4 if path.n - path.p < 100_000 else 2
    return 2 if path.p < 500 else 4 / 3


@dataclass(frozen=True)
class _Lattice:
    scale: float
    least: float
    ties: Ties | None
    per_octave: float
    window: float  # how far the smoothing reads, in log(threshold)

    @property
    def reach(self) -> float:
        """The window, in steps."""
        return self.window / math.log(2) * self.per_octave

    def at(self, steps: np.ndarray) -> Array:
        thresholds = self.scale * 2.0 ** (steps / self.per_octave)
        thresholds = thresholds[thresholds >= self.least]
        return thresholds if self.ties is None else self.ties.allowed(thresholds)

    def step_of(self, thresholds: Array | float) -> Array:
        return (np.log2(thresholds) - math.log2(self.scale)) * self.per_octave

    def around(self, grid: Array) -> Array:
        centres = self.step_of(np.minimum(grid[np.isfinite(grid)], 1e300))[:, None]
        steps = np.round(centres) + np.arange(-int(self.reach) - 1, int(self.reach) + 2)
        near = np.abs(steps - centres) < self.reach
        return self.at(np.unique(steps[near]))


def _tune_on_lattice(path: PointSource, lattice: _Lattice, rule: Rule) -> Tuning:
    """Widen the lattice until all that bears on the best point lies inside it."""
    margin = max(int(lattice.reach), 1)
    limit, high = (round(n * lattice.per_octave) for n in (_MOST_OCTAVES, _FIRST_OCTAVES))
    low = -high
    while True:
        thresholds = [*lattice.at(np.arange(low, high + 1)).tolist(), math.inf]
        support = thresholds[:-1] if lattice.window else []
        tuning = _choose(path, thresholds, support, lattice.ties, rule)
        best = tuning.points[tuning.best].threshold
        clipping_none = [x.threshold for x in tuning.points if not x.beyond]
        # With no row beyond the lattice, a finite threshold is Huber's least squares too.
        if math.isinf(best) and not (path.score.loss is huber and thresholds[-2] in clipping_none):
            return tuning
        step = high if math.isinf(best) else round(float(lattice.step_of(best)))
        # With many rows each round may cost passes over them, so it goes far.
        stride = margin if path.n < 20_000 else round(_FIRST_OCTAVES * lattice.per_octave)
        lower = step - stride if step - margin < low else low
        higher = step + stride if step + margin > high else high
        wider = max(lower, -limit), min(higher, limit)
        if wider == (low, high):
            return tuning
        low, high = wider


def _choose(
    path: PointSource, thresholds: list[float], support: list[float], ties: Ties | None, rule: Rule
) -> Tuning:
    if ties is None and not support:
        points, around = path.contenders(thresholds, df_needed(path, rule)), []
    else:
        every = path.points(thresholds + support)
        points, around = every[: len(thresholds)], every[len(thresholds) :]
    choice = judged(path, points, around, ties, rule)
    best = points[choice.best]
    # No wider grid would help beyond least squares, or at the least threshold that ties allow.
    lowest = ties is not None and choice.best == 0 and best.threshold <= 1.5 * ties.least
    at_an_end = len(thresholds) > 1 and best.threshold in (thresholds[0], thresholds[-1])
    at_edge = at_an_end and best.beyond > 0 and not lowest
    return replace(choice, at_edge=at_edge, thresholds=tuple(thresholds))


def judged(
    path: PointSource, points: list[Point], support: list[Point], ties: Ties | None, rule: Rule
) -> Tuning:
    handicaps = np.ones(len(points)) if ties is None else ties.handicaps(path.score.loss, points)
    if rule == "argmin":
        choice = _argmin(points, handicaps)
    else:
        choice = _stable(points, support, path.points([math.inf])[0], handicaps)
    return replace(choice, handicap=float(handicaps[choice.best]))


def df_needed(path: PointSource, rule: Rule) -> float:
    return least_df(path.n - path.p) * (rule == "stable")


def _argmin(points: list[Point], handicaps: Array) -> Tuning:
    risk = _handicapped(np.array([point.risk for point in points]), handicaps)
    best = first_least(risk)
    return Tuning(points, risk, np.isfinite(risk), best, points[best].risk, points[best].df)


def _handicapped(risk: Array, handicaps: Array) -> Array:
    return np.multiply(risk, handicaps, out=handicaps.copy(), where=np.isfinite(handicaps))


def least_df(spare: float) -> float:
    """Return the degrees of freedom below which the stable rule distrusts R_hat."""
    return _LEAST_DF_SHARE * spare / (1 + spare / _FLOOR_HALVED)


def _smoothing(spare: float) -> float:
    return max(1 - spare / _SMOOTHING_GONE, 0.0)


def _stable(points: list[Point], support: list[Point], squares: Point, handicaps: Array) -> Tuning:
    p, spare = squares.rank, squares.df
    trace, size, df = _smoothed(points, support, _smoothing(spare))
    smooth = np.divide(p * size**2, trace**2, out=np.full(len(points), np.inf), where=trace > 0)
    risk = _handicapped(smooth, handicaps)
    allowed = (df >= least_df(spare)) & np.isfinite(handicaps)
    best = first_least(np.where(allowed, risk, np.inf))
    adjusted = float(smooth[best])
    if 0 < risk[best] < squares.risk * (1 - TIE):
        gain = math.log(squares.risk / risk[best])
        noise = math.sqrt(max(1 - df[best] / spare, 1e-12) / df[best])  # of log tr(V), as a count
        if gain < noise / 2 and math.isinf(points[-1].threshold):
            best = first_least(np.where(np.abs(risk / risk[-1] - 1) <= TIE, risk, np.inf))
            adjusted = float(smooth[best])
        else:
            # The intervals take the whole gain only once it is several times the noise.
            adjusted *= math.exp(gain * math.exp(-((gain / noise) ** 2) / 8))
    # The threshold is one more fitted parameter, and costs a degree of freedom if there is one.
    left = float(max(df[best] - 1, min(df[best], 1.0)))
    return Tuning(points, risk, allowed, best, adjusted, left)


def _smoothed(points: list[Point], support: list[Point], strength: float) -> Array:
    """Return tr(V), |psi| and df at the points, each drawn to its local mean over `support`."""

    def measures(some: list[Point]) -> Array:
        return np.array([(x.trace, math.sqrt(x.psi_squares), x.df) for x in some]).reshape(-1, 3)

    at, known = (np.log([x.threshold for x in some]) for some in (points, support))
    distance = (at[:, None] - known) / _WINDOW
    kernel = np.maximum(1 - distance**2, 0.0) ** 2
    mass = kernel.sum(axis=1, keepdims=True)
    raw = measures(points)
    local = np.divide(kernel @ measures(support), mass, out=raw.copy(), where=mass > 0)
    return (strength * local + (1 - strength) * raw).T
