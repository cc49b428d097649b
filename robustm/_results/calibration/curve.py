"""The fitted curve along one predictor, traced on a grid that brackets its crossings."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from robustm._core.algebra import Array, Indices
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

    @cached_property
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

    def crossings(self, heights: Array) -> list[list[float]]:
        """Return where it has each height: in the calibrated range, or else on the way out."""
        found, brackets = [], []
        for height in heights:
            gaps = self.y - height
            # So that a reading at the very end of the range is not put outside by rounding.
            gaps[:-1][np.abs(gaps[:-1]) <= self._rounding / 100] = 0
            found.append(self.x[gaps == 0].tolist())
            brackets.append(np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) < 0))
        owners, k = np.arange(len(heights)).repeat([*map(len, brackets)]), np.concatenate(brackets)

        def gap(x: Array, which: Indices) -> Array:
            return np.nan_to_num(self.at(x)[1] - heights[owners[which]], nan=_HUGE)

        x, left = roots(gap, self.x[k], self.x[k + 1])
        # A jump or a pole changes the sign too, but is no crossing.
        real = np.abs(left) <= 1e-6 * np.abs(self.y[k + 1] - self.y[k]) + self._rounding[k]
        for owner, each in zip(owners[real], x[real].tolist(), strict=True):
            found[owner].append(each)
        # Beyond a turn lies another branch, of which the data say nothing.
        ends = self.x[self.inside][[1, -2]]
        return [
            [x for x in own if self.low <= x <= self.high]
            or [x for x in own if not self.turns(ends[int(x > self.high)], x)]
            for own in found
        ]


def roots(
    function: Callable[[Array, Indices], Array], ones: Array, others: Array
) -> tuple[Array, Array]:
    """Return where the sign changes between each two points, and the value there.

    The function also gets the places of the pairs, as all are solved together.
    """
    from scipy.optimize.elementwise import find_root  # slow to import

    def at(share: Array, which: Indices) -> Array:
        return np.where(share < 1, ones[which] + share * (others - ones)[which], others[which])

    if not len(ones):
        return ones, ones
    every, limits = np.arange(len(ones)), {"xatol": 1e-12, "fatol": 0.0}
    found = find_root(lambda t, k: function(at(t, k), k), (0, 1), args=(every,), tolerances=limits)
    # The change may be at one of the points, within rounding.
    nearer = np.abs(found.f_bracket).argmin(axis=0)
    return at(np.choose(nearer, found.bracket), every), np.choose(nearer, found.f_bracket)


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
