"""The fitted curve along one predictor, traced on a grid that brackets its crossings."""

from collections.abc import Callable

import numpy as np

from robustm._core.algebra import Array
from robustm._design import Means, Predictor
from robustm._design.averaging.predictors import Columns, moved, taken
from robustm._results.averages import linear
from robustm._results.fitted import Fitted
from robustm.exceptions import RobustmError

_INSIDE = 257  # points of each grid over the calibrated range
_OUTSIDE = np.geomspace(1e-3, 1e12, 300)  # in widths of that range; further out is unbounded
_HUGE = 1e60  # in a column of the design; its square must not overflow


class Curve:
    """`others` holds one value of each other predictor."""

    def __init__(self, fit: Fitted, predictor: Predictor, others: Columns) -> None:
        self._fit, self._predictor, self._others = fit, predictor, others
        known = predictor.column.values[np.isfinite(predictor.column.values)]
        self.low, self.high = float(known.min()), float(known.max())
        self.x = _grid(known)
        try:
            self.rows, self.y = self.at(self.x)
        except RobustmError:  # such as a function of the caller's that refuses the far values
            self.x = self.x[(self.x >= self.low) & (self.x <= self.high)]
            self.rows, self.y = self.at(self.x)
        self.inside = (self.x >= self.low) & (self.x <= self.high) & ~np.isnan(self.y)
        sizes = np.abs(self.y[:-1]) + np.abs(self.y[self.inside]).max(initial=0)
        self._rounding, steps = 1e-12 * sizes, np.diff(self.y)
        self._directions = np.where(np.abs(steps) > self._rounding, np.sign(steps), 0.0)

    def at(self, x: Array, slope: bool = False) -> tuple[Array, Array]:
        """Return the rows that multiply theta, and the heights, which are NaN if there is none."""
        averager, name = self._fit.averager, self._predictor.name
        settings = {key: taken(one, np.zeros(len(x), int)) for key, one in self._others.items()}
        settings[name] = moved(taken(self._predictor.column, np.arange(0)), x)
        with np.errstate(all="ignore"):
            means = averager.means(settings, averager.population([], True), name if slope else None)
        rows = np.where(np.abs(means.rows) < _HUGE, means.rows, np.nan)
        return linear.evaluated(self._fit, Means(rows, means.offsets, []))[:2]

    @property
    def has_one_slope(self) -> bool:
        """Whether one coefficient sets its whole shape, as for a line in x or in log(x)."""
        rows = self.rows[self.inside]
        sizes = np.linalg.svd(rows - rows[0], compute_uv=False)
        return bool((sizes[1:] <= 1e-8 * sizes[0]).all())

    def turns(self, start: float, end: float) -> bool:
        """Tell whether it both rises and falls between two points, or breaks off there."""
        low, high = sorted((start, end))
        between = self._directions[(self.x[1:] > low) & (self.x[:-1] < high)]
        broken = np.isnan(self.y[(self.x > low) & (self.x < high)]).any()
        return bool(broken or ((between > 0).any() and (between < 0).any()))

    def crossings(self, height: float) -> list[float]:
        """Return where it has this height: in the calibrated range, or else on the way out."""
        gaps = self.y - height
        # So that a reading at the very end of the range is not put outside by rounding.
        gaps[:-1][np.abs(gaps[:-1]) <= self._rounding / 100] = 0
        places = np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) < 0)
        found = self.x[gaps == 0].tolist()
        near = [k for k in places if self.inside[k] and self.inside[k + 1]]
        within = [x for x in found if self.low <= x <= self.high] + self._solved(near, height)
        if within:
            return within
        found += self._solved([k for k in places if k not in near], height)
        # Beyond a turn lies another branch, of which the data say nothing.
        ends = self.x[self.inside][[1, -2]]
        return [x for x in found if not self.turns(ends[int(x > self.high)], x)]

    def _solved(self, places: list[np.intp], height: float) -> list[float]:
        def gap(x: float) -> float:
            return float(np.nan_to_num(self.at(np.array([x]))[1][0] - height, nan=_HUGE))

        found = []
        for k in places:
            x = root(gap, self.x[k], self.x[k + 1])
            # A jump or a pole changes the sign too, but is no crossing.
            if abs(gap(x)) <= 1e-6 * abs(self.y[k + 1] - self.y[k]) + self._rounding[k]:
                found.append(x)
        return found


def root(function: Callable[[float], float], one: float, other: float) -> float:
    """Return where the sign changes between two points."""
    from scipy.optimize import brentq  # slow to import

    try:
        return float(brentq(function, one, other, xtol=1e-12 * abs(other - one), maxiter=500))
    except ValueError:  # the change is at one of the points, within rounding
        return min(one, other, key=lambda x: abs(function(x)))


def _grid(known: Array) -> Array:
    low, high = known.min(), known.max()
    parts = [
        np.linspace(low, high, _INSIDE),
        np.quantile(known, np.linspace(0, 1, _INSIDE)),
        low - (high - low) * _OUTSIDE,
        high + (high - low) * _OUTSIDE,
        np.zeros(1),
    ]
    if low > 0:  # a logarithm needs points on its own scale, and on the way to 0
        parts += [np.geomspace(low, high, _INSIDE)[1:-1], low / (1 + _OUTSIDE)]
    return np.unique(np.concatenate(parts))
