"""The limit of the risk at a given threshold."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import check_grid, check_threshold, is_number, lists_its_keywords
from robustm.exceptions import InputError
from robustm.losses import squared
from robustm.losses._loss import Array
from robustm.losses._resolve import resolve_loss
from robustm.theory._expectations import corners, expectation_for
from robustm.theory._noise import as_noise
from robustm.theory._quadrature import Atoms, graded_edges
from robustm.theory._roots import Equations, NoRoot, find_root

# The relative change in risk and kappa at which each finer rule is taken to have settled.
_SETTLED = {2: 1e-6, 4: 1e-5, 8: 5e-5}
_LARGEST_RESIDUAL = 1e-7
_WIDEST_RATIO = 1e30  # of the threshold to the noise, either way


@dataclass(frozen=True)
class Limit:
    """Where a fit tends as n and p grow with ``p / n = gamma``.

    Attributes
    ----------
    loss : str
        The name of the loss.
    threshold : float
        In the noise's units; infinite for least squares.
    gamma : float
        The ratio p / n.
    risk : float
        ``alpha**2``, the limit of the out-of-sample error R and of its estimate R_hat.
    kappa : float
        The limit of ``p / tr(V)``.

    Examples
    --------
    >>> solve("squared", float("inf"), [-2.0, 2.0], 0.5)
    Limit(loss='squared', threshold=inf, gamma=0.5, risk=4.0, kappa=1.0)
    """

    __module__ = "robustm.theory"  # so that pickles name the public path, which will not move

    loss: str
    threshold: float
    gamma: float
    risk: float
    kappa: float

    @property
    def alpha(self) -> float:
        """The square root of `risk`."""
        return math.sqrt(self.risk)


class System:
    """The equations of one loss and one noise, prepared once for any threshold and gamma."""

    def __init__(self, loss: Any, noise: Any) -> None:
        self.loss = resolve_loss(loss).loss
        self.noise = as_noise(noise)
        self.scale = float(self.noise.sizes[1])
        if not 1e-100 < self.scale < 1e100:
            raise InputError(f"The noise's scale is {self.scale:.3g}; use units nearer to 1.")
        self._means = expectation_for(self.loss)

    def limit(self, threshold: float, gamma: float) -> Limit:
        if math.isinf(threshold):
            return self._least_squares(gamma)
        if self.loss is squared:
            raise InputError("The squared loss has no threshold; pass math.inf.")
        if not 1 / _WIDEST_RATIO < threshold / self.scale < _WIDEST_RATIO:
            raise self._failure(threshold, gamma, "the threshold is too far from that scale")
        try:
            alpha, kappa = np.exp(self._settled_root(threshold, gamma))
        except NoRoot:
            raise self._failure(threshold, gamma, "no root was found") from None
        if 100 * threshold * (1 + kappa + alpha) > self.noise.reach:
            raise self._failure(threshold, gamma, "the noise takes too many integer values")
        return Limit(self.loss.name, threshold, gamma, float(alpha * threshold) ** 2, float(kappa))

    def _least_squares(self, gamma: float) -> Limit:
        if math.isinf(self.noise.mean_square):
            raise InputError(
                "Least squares has no finite risk, because the noise has no finite variance. "
                'Use a robust loss, such as "huber", at a finite threshold.'
            )
        kappa = gamma / (1 - gamma)
        return Limit(self.loss.name, math.inf, gamma, kappa * self.noise.mean_square, kappa)

    def _settled_root(self, threshold: float, gamma: float) -> Array:
        """Solve on ever finer rules, each centred on the last root, until two roots agree."""
        odds, scale = gamma / (1 - gamma), self.scale / threshold
        root = np.log([scale * math.sqrt(odds), odds * max(1.0, scale)])
        for fineness in (1, 1, *_SETTLED):
            equations = self._equations(threshold, gamma, root, fineness)
            previous, root = root, find_root(equations, root)
            change = np.abs((root - previous) * [2, 1]).max()
            if change < _SETTLED.get(fineness, 0.0):
                break
        else:
            raise self._failure(threshold, gamma, f"refining still moves it by {change:.1g}")
        if not (residual := np.abs(equations(root)).max()) < _LARGEST_RESIDUAL:
            raise self._failure(threshold, gamma, f"the equations are off by {residual:.1g}")
        return root

    def _equations(self, threshold: float, gamma: float, near: Array, fineness: int) -> Equations:
        """Return the relative errors of both equations, with alpha in units of the threshold."""
        blur = self.noise.blur / threshold
        alpha, kappa = np.exp(near)
        edges = graded_edges(corners(self.loss, kappa), math.hypot(alpha, blur), fineness)
        points, weights = self.noise.atoms(threshold * edges, fineness)
        atoms = Atoms(np.clip(points, -1e100 * threshold, 1e100 * threshold) / threshold, weights)

        def errors(logs: Array) -> Array:
            alpha, kappa = np.exp(logs)
            means = self._means(atoms, fineness, math.hypot(alpha, blur), kappa)
            # As odds, the second keeps its sensitivity when gamma is near 1.
            odds = means.slope / max(1 - means.slope, 1e-17)
            ratios = [means.square / (gamma * alpha**2), odds * (1 - gamma) / gamma]
            return np.log(np.maximum(ratios, 1e-300))

        return errors

    def _failure(self, threshold: float, gamma: float, cause: str) -> InputError:
        return InputError(
            f"The limit cannot be computed accurately at the threshold {threshold:g} and gamma "
            f"{gamma:.10g}, for noise of scale {self.scale:.3g}: {cause}."
        )


def check_gamma(gamma: Any) -> float:
    if not is_number(gamma) or not 0 < gamma < 1:
        raise InputError(
            f"gamma is p / n, and must lie strictly between 0 and 1, not {gamma!r}. "
            "Without a penalty, a fit needs more rows than predictors."
        )
    return float(gamma)


@lists_its_keywords
def solve(loss: Any, threshold: float, noise: Any, gamma: float) -> Limit:
    """Return the limit of the out-of-sample error as n and p grow with ``p / n = gamma``.

    The design is Gaussian with mean 0 and any covariance, and there is no intercept, so the
    noise counts as it is given and is not centred. The quadrature is refined until the
    answer settles; if it does not, that is an error.

    Parameters
    ----------
    loss : str, Loss or statsmodels RobustNorm
        A convex loss, as in `robustm.rlm`.
    threshold : float
        In the noise's units. ``math.inf`` is least squares, and goes with ``"squared"``.
    noise : scipy.stats distribution or sample
        Continuous or discrete, with tails of any weight; or an `independent_sum`.
    gamma : float
        The ratio p / n, strictly between 0 and 1.

    Returns
    -------
    Limit

    Examples
    --------
    >>> from scipy import stats
    >>> limit = solve("huber", 1.0, stats.t(2), 0.3)
    >>> round(limit.risk, 4), round(limit.kappa, 4)
    (1.0072, 0.7756)
    """
    threshold, gamma = check_threshold(threshold), check_gamma(gamma)
    return System(loss, noise).limit(threshold, gamma)


@lists_its_keywords
def risk_curve(loss: Any, grid: Iterable[float], noise: Any, gamma: float) -> pd.DataFrame:
    """Do as `solve` for each threshold of a grid.

    Returns
    -------
    DataFrame
        `threshold`, `risk` and `kappa`, in a row for each distinct threshold, ascending.

    Examples
    --------
    >>> from scipy import stats
    >>> risk_curve("huber", [1, 2, 10], stats.t(2), 0.3).round(3)
       threshold   risk  kappa
    0        1.0  1.007  0.776
    1        2.0  1.112  0.523
    2       10.0  2.170  0.432
    """
    thresholds, gamma = check_grid(grid), check_gamma(gamma)
    system = System(loss, noise)
    limits = [system.limit(float(threshold), gamma) for threshold in thresholds]
    return pd.DataFrame(limits)[["threshold", "risk", "kappa"]]
