"""Data from the linear model, with the truth kept beside them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustm._arguments import check_choice, check_count, lists_its_keywords
from robustm.exceptions import InputError
from robustm.losses._loss import Array
from robustm.theory._noise import as_noise

# Each has mean 0 and variance 1.
_DESIGNS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "rademacher": lambda rng, shape: 2.0 * rng.integers(0, 2, shape) - 1.0,
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "t4": lambda rng, shape: rng.standard_t(4, shape) / math.sqrt(2),
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """One draw of ``y = X @ coef + noise``, as `make_data` returns it.

    Attributes
    ----------
    X : array (n, p)
    y : array (n,)
    coef : array (p,)
        The true coefficients.
    cov : array (p, p) or None
        The covariance Sigma of a row of X; None is the identity.
    """

    __module__ = "robustm.simulation"  # so that pickles name the public path, which will not move

    X: Array = field(repr=False)
    y: Array = field(repr=False)
    coef: Array = field(repr=False)
    cov: Array | None = field(repr=False)

    def risk(self, estimate: Any) -> Any:
        """Return the true out-of-sample error, ``(estimate - coef)' Sigma (estimate - coef)``.

        Parameters
        ----------
        estimate : array (p,) or (k, p)
            Such as a fit's `params`, for one number, or its `coef_path`, for one a row.

        Examples
        --------
        >>> data = make_data(10, 2, [-1, 1], coef=[1, 1], cov=[[4, 0], [0, 1]], seed=0)
        >>> data.risk([2, 3])
        8.0
        """
        values, p = _numbers("estimate", estimate), len(self.coef)
        if values.ndim not in (1, 2) or values.shape[-1] != p:
            raise InputError(f"estimate must have the shape ({p},) or (k, {p}): {values.shape}.")
        errors = values - self.coef
        risks = (errors * (errors if self.cov is None else errors @ self.cov)).sum(axis=-1)
        return float(risks) if values.ndim == 1 else risks


@lists_its_keywords
def make_data(
    n: int,
    p: int,
    noise: Any,
    *,
    design: str = "gaussian",
    cov: Any = None,
    coef: Any = None,
    seed: int | np.random.Generator | None = None,
) -> Dataset:
    """Draw n independent rows of a linear model with p predictors and no intercept.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of predictors.
    noise : scipy.stats distribution or sample
        As in `robustm.theory.solve`. A sample is drawn from with replacement.
    design : {"gaussian", "rademacher", "uniform", "t4"}
        The law of the independent entries of X, scaled to a variance of 1.
    cov : array (p, p), optional
        A positive definite covariance for the rows, which its Cholesky factor imposes.
    coef : array (p,), optional
        The true coefficients; by default 0. The error of an M-estimator does not depend on them.
    seed : int or numpy.random.Generator, optional
        Without it, each call gives other data.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from scipy import stats
    >>> data = make_data(200, 60, stats.t(2), design="rademacher", seed=1)
    >>> data.X.shape, data.y.shape
    ((200, 60), (200,))
    """
    n, p, law = check_count("n", n), check_count("p", p), as_noise(noise)
    check_choice("design", design, _DESIGNS)
    truth = np.zeros(p) if coef is None else _shaped("coef", coef, (p,))
    covariance = None if cov is None else _shaped("cov", cov, (p, p))
    root = None if covariance is None else _cholesky(covariance)
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = check_count("seed", seed, least=0)
    rng = np.random.default_rng(seed)
    X = _DESIGNS[design](rng, (n, p))
    if root is not None:
        X = X @ root.T
    y = law.draw(rng, n)
    return Dataset(X, y if coef is None else y + X @ truth, truth, covariance)


def _numbers(name: str, value: Any) -> Array:
    try:
        if not np.iscomplexobj(value):
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of real numbers, not {value!r:.60}.")


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = _numbers(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a missing or infinite value.")
    return array


def _cholesky(cov: Array) -> Array:
    scales = np.sqrt(np.abs(np.diag(cov)))
    if (np.abs(cov - cov.T) > 1e-10 * np.outer(scales, scales)).any():
        raise InputError("cov must be symmetric.")
    try:
        return np.linalg.cholesky(cov).astype(float)
    except np.linalg.LinAlgError:
        raise InputError("cov must be positive definite.") from None
