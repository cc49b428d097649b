"""Restricted maximum likelihood, with the coefficients and the noise's variance profiled out.

See Bates, Maechler, Bolker and Walker (J. Statistical Software 67, 2015). The factors here are
square and not triangular, so that no order of the terms can trap the search at a boundary.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.optimize on first use
from scipy.linalg import block_diag

from robustm._core.algebra import Array, Mask
from robustm._estimators.mixed.blocks import Cross, Elimination, Nest

_MOST_SEARCHES = 6
_ENOUGH = 0.003  # standard errors
_NEGLIGIBLE = 1e-7  # the variance of a group's effect, over that of the mean of its noise


class Components(NamedTuple):
    factors: list[Array]  # of each level's covariance, relative to the noise's variance
    variance: float  # of the noise
    df: float  # n less the trace of the hat matrix
    converged: bool


def reml(
    nest: Nest, y: Array, free: Sequence[Mask], start: Sequence[Array] | None, tolerance: float
) -> Components:
    """`free` marks the entries of each covariance that may differ from 0."""
    cross = nest.cross(y)
    factors = [np.eye(len(mask)) / 2 for mask in free] if start is None else list(start)
    for _ in range(_MOST_SEARCHES):
        factors, converged = _search(nest, cross, free, factors, tolerance)
        if converged:
            break
    solved = Elimination(nest, cross, factors)
    root, _, squares, _ = profiled(solved.dense, cross.dense[-1, -1])
    df = len(y) - solved.hat_trace(root)
    return Components(factors, squares / (len(y) - len(nest.x)), df, converged)


def deviance(nest: Nest, cross: Cross, factors: Sequence[Array]) -> tuple[float, list[Array]]:
    """Return -2 times the log likelihood, and its gradient in each relative covariance."""
    solved, df = Elimination(nest, cross, factors), nest.x.shape[1] - len(nest.x)
    root, theta, squares, log_det = profiled(solved.dense, cross.dense[-1, -1])
    adjoint = np.c_[root, np.r_[-theta, 1] * (df / squares) ** 0.5]
    return solved.log_det + log_det + df * np.log(squares), solved.gradients(adjoint)


def _search(
    nest: Nest, cross: Cross, free: Sequence[Mask], start: list[Array], tolerance: float
) -> tuple[list[Array], bool]:
    """Work in about the standard errors at the start, which suit only an end that is not far."""
    counts, n = [len(level.starts) for level in nest.levels], nest.x.shape[1]
    noise = [np.eye(len(mask)) * count / n for mask, count in zip(free, counts, strict=True)]
    units = [
        _root((x @ x.T + each) / count) * mask
        for x, each, count, mask in zip(start, noise, counts, free, strict=True)
    ]
    unit, mask = block_diag(*units), block_diag(*free)
    parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, free)]))]

    def factors(values: Array) -> Array:
        found = np.zeros(mask.shape)
        found[mask] = values
        return unit @ found

    def objective(values: Array) -> tuple[float, Array]:
        factor, gradient = factors(values), np.zeros(mask.shape)
        value, each = deviance(nest, cross, [factor[part, part] for part in parts])
        for part, own in zip(parts, each, strict=True):
            gradient[part, part] = own
        return value, (2 * unit @ gradient @ factor)[mask]

    # At a factor of 0 the gradient vanishes, so no search sets out from there.
    first = block_diag(*(_root(x @ x.T + y / 100) for x, y in zip(start, noise, strict=True)))
    options = {"gtol": tolerance, "ftol": 0.0, "maxiter": 100, "maxls": 10}
    found = scipy.optimize.minimize(
        objective, np.linalg.solve(unit, first)[mask], jac=True, method="L-BFGS-B", options=options
    )
    factor = factors(found.x)
    best = [
        _root((factor @ factor.T)[part, part], _NEGLIGIBLE * each[0, 0]) * mask[part, part]
        for part, each in zip(parts, noise, strict=True)
    ]
    # Rounding may end the search before the gradient is as small as was asked.
    in_own_units = np.abs(found.jac).max() * max(np.abs(found.x).max() / max(counts) ** 0.5, 1.0)
    return best, bool(in_own_units < max(3 * tolerance, _ENOUGH))


def profiled(dense: Array, total: float) -> tuple[Array, Array, float, float]:
    """Return a root of theta's covariance, theta, the penalised squares, and log det X'V^-1 X.

    The root has a last row of zeros, for the response.
    """
    values, vectors = np.linalg.eigh(dense[:-1, :-1])
    values = np.maximum(values, 1e-16)
    root = vectors / np.sqrt(values)
    theta = root @ (root.T @ dense[:-1, -1])
    squares = max(dense[-1, -1] - theta @ dense[:-1, -1], 1e-15 * total, 1e-300)
    return np.r_[root, [0 * theta]], theta, squares, float(np.log(values).sum())


def _root(matrix: Array, least: float = 0.0) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.where(values > least, values, 0.0)) @ vectors.T
