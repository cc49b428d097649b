"""The kinds of noise, each able to turn itself into a quadrature rule."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from robustm.exceptions import InputError
from robustm.losses._loss import Array
from robustm.theory._distributions import Distribution, as_distribution
from robustm.theory._quadrature import Atoms, condensed, resolved_panels, weighted

_LANDMARKS = expit(np.arange(-12.0, 13.0))  # probabilities, from 6e-6 to 1 - 6e-6
_MOST_INTEGERS = 2**20  # on each side of the median


class Noise(ABC):
    """The law of W, as atoms plus an independent normal of standard deviation `blur`."""

    blur = 0.0
    reach = math.inf  # beyond this, the tails are not resolved

    @abstractmethod
    def atoms(self, edges: Array, fineness: int) -> Atoms:
        """Return a rule that is accurate for functions which are smooth between the edges."""

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance, which need not be finite."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Return independent draws."""

    @cached_property
    def mean_square(self) -> float:
        with np.errstate(all="ignore"):
            mean, variance = self.moments()
        total = mean * mean + variance
        return total if math.isfinite(total) and variance >= 0 else math.inf

    @cached_property
    def sizes(self) -> Array:
        """A small, a typical and a large value of abs(W), zeros aside."""
        points, weights = self.atoms(np.zeros(1), 1)
        sizes = np.hypot(points, self.blur)
        if not sizes.any():
            raise InputError("The noise is always 0, so every fit is exact and has no risk.")
        return Atoms(sizes[sizes > 0], weights[sizes > 0]).quantiles(np.array([0.25, 0.5, 0.9]))


class Continuous(Noise):
    def __init__(self, law: Distribution) -> None:
        self.law = law

    def atoms(self, edges: Array, fineness: int) -> Atoms:
        with np.errstate(all="ignore"):
            edges, tails = self._trimmed(edges)
            panels = resolved_panels(edges, self.law.density, self._mass, order=4)
        weights = np.append(panels.weights, tails)
        if not abs(weights.sum() - 1) < 1e-6:
            raise InputError(
                f"The noise's density integrates to {weights.sum():.7g}, not to 1, or disagrees "
                "with its distribution function. Pass a large sample of the noise instead."
            )
        return weighted(np.append(panels.nodes, edges[[0, -1]]), weights)

    def moments(self) -> tuple[float, float]:
        return float(self.law.mean()), float(self.law.variance())

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.asarray(self.law.draw(rng, size), dtype=float)

    @cached_property
    def _landmarks(self) -> Array:
        try:
            return self.law.quantile(_LANDMARKS)
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"SciPy cannot find the noise's quantiles ({error}). Give the distribution its "
                "own _cdf, or pass a large sample of the noise instead."
            ) from error

    def _trimmed(self, edges: Array) -> tuple[Array, list[float]]:
        """Return the edges that have some mass between them, and the mass outside."""
        first, last = self._landmarks[[0, -1]]
        edges = np.union1d(np.clip(edges, *self.law.support()), self._landmarks)
        low, left = _end_of_tail(edges[edges <= first][::-1], self.law.below)
        high, right = _end_of_tail(edges[edges >= last], self.law.above)
        return edges[(low <= edges) & (edges <= high)], [left, right]

    def _mass(self, low: Array, high: Array) -> Array:
        """Subtract within the nearer tail, where small probabilities keep their digits."""
        ends = np.stack([low, high])
        right = low >= self._landmarks[len(_LANDMARKS) // 2]
        values = np.empty_like(ends)
        if right.any():
            values[:, right] = -self.law.above(ends[:, right])
        if not right.all():
            values[:, ~right] = self.law.below(ends[:, ~right])
        return values[1] - values[0]


def _end_of_tail(outwards: Array, tail: Any) -> tuple[float, float]:
    """Stop where the tail is empty, or where SciPy's own numerical integral of it breaks down."""
    masses = tail(outwards)
    sound = (masses[:-1] > 0) & (masses[1:] <= masses[:-1] * (1 + 1e-6))
    last = len(sound) if sound.all() else int(sound.argmin())
    return float(outwards[last]), max(float(masses[last]), 0.0)


class Table(Noise):
    """Finitely many values: a sample, or a table of probabilities."""

    def __init__(self, points: Array, weights: Array) -> None:
        self._atoms = weighted(points, weights)

    def atoms(self, edges: Array, fineness: int) -> Atoms:
        return condensed(self._atoms, edges, fineness)

    def moments(self) -> tuple[float, float]:
        points, weights = self._atoms
        mean = float(weights @ points)
        return mean, float(weights @ (points - mean) ** 2)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self._atoms.points, size, p=self._atoms.weights)


class Lattice(Continuous):
    """A distribution on the integers, perhaps shifted, and perhaps on infinitely many."""

    def atoms(self, edges: Array, fineness: int) -> Atoms:
        return condensed(self._enumerated[0], edges, fineness)

    @property
    def reach(self) -> float:  # type: ignore[override]
        return self._enumerated[1]

    @cached_property
    def _enumerated(self) -> tuple[Atoms, float]:
        median, count = float(self.law.quantile(0.5)), 4
        left_out = 1.0
        while left_out > 1e-14 and count < _MOST_INTEGERS:
            count *= 8
            points = median + np.arange(-count, count + 1.0)
            with np.errstate(all="ignore"):
                weights = np.nan_to_num(self.law.density(points))
            left_out = max(1 - weights.sum(), 0.0)
        # SciPy's probabilities can be off by 1e-9, which is no sign of a longer tail.
        if left_out <= 1e-14 or (left_out < 1e-7 and not weights[[0, -1]].any()):
            return weighted(points, weights), math.inf
        left = float(self.law.below(points[0] - 1))
        weights[[0, -1]] += left, max(left_out - left, 0.0)
        return weighted(points, weights), count - abs(median)


class Sum(Noise):
    def __init__(self, first: Noise, second: Noise) -> None:
        self._parts = (first, second)
        # A normal part joins alpha Z, which is exact and spares the double integral.
        normal = [part.moments() for part in self._parts if _is_normal(part)]
        self._others = [part for part in self._parts if not _is_normal(part)]
        self._shift = sum(mean for mean, _ in normal)
        blurs = [math.sqrt(variance) for _, variance in normal]
        self.blur = math.hypot(*blurs, *(part.blur for part in self._others))

    @property
    def reach(self) -> float:  # type: ignore[override]
        return min(part.reach for part in self._parts)

    def atoms(self, edges: Array, fineness: int) -> Atoms:
        shifted = edges - self._shift
        rules = [part.atoms(shifted, fineness) for part in self._others]
        if len(rules) == 2:
            first, second = (condensed(rule, shifted, fineness) for rule in rules)
            points = np.add.outer(first.points, second.points).ravel()
            pairs = weighted(points, np.outer(first.weights, second.weights).ravel())
            rules = [condensed(pairs, shifted, fineness)]
        points, weights = rules[0] if rules else (np.zeros(1), np.ones(1))
        return Atoms(points + self._shift, weights)

    def moments(self) -> tuple[float, float]:
        first, second = (part.moments() for part in self._parts)
        return first[0] + second[0], first[1] + second[1]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self._parts[0].draw(rng, size) + self._parts[1].draw(rng, size)


def _is_normal(noise: Noise) -> bool:
    return isinstance(noise, Continuous) and noise.law.normal


def independent_sum(first: Any, second: Any) -> Noise:
    """Return the noise that is the sum of two independent ones.

    Parameters
    ----------
    first, second : scipy.stats distribution or sample
        Anything that `solve` takes as its noise.

    Returns
    -------
    object
        To be passed as ``noise``, here or in `robustm.simulation`.

    Examples
    --------
    >>> from scipy import stats
    >>> from robustm.theory import solve
    >>> noise = independent_sum(stats.norm(), stats.cauchy())
    >>> round(solve("huber", 1.0, noise, 0.3).risk, 2)
    3.18
    """
    return Sum(as_noise(first), as_noise(second))


def as_noise(noise: Any) -> Noise:
    if isinstance(noise, Noise):
        return noise
    law = as_distribution(noise)
    if law is None:
        values, counts = np.unique(_sample(noise), return_counts=True)
        return Table(values, counts.astype(float))
    if law.table is not None:
        return Table(*law.table)
    return Lattice(law) if law.discrete else Continuous(law)


def _sample(noise: Any) -> Array:
    try:
        values = np.ma.asanyarray(noise)
    except (TypeError, ValueError):
        values = np.ma.asanyarray(None)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or len(values) < 2:
        raise InputError(
            "noise must be a scipy.stats distribution, such as scipy.stats.t(2), the "
            "independent_sum of two, or a one-dimensional sample of at least two numbers, "
            f"not {noise!r:.60}."
        )
    sample = np.asarray(values.astype(float).filled(np.nan))
    if (bad := np.flatnonzero(~np.isfinite(sample))).size:
        raise InputError(
            f"The sample of noise holds {sample[bad[0]]} at position {bad[0]}; "
            "leave out missing and infinite values."
        )
    return sample
