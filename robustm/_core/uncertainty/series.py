"""Noise that is correlated over time: a covariance that allows for it, and a test for it.

The scores are prewhitened by an autoregression of order 1, as by Andrews and Monahan
(Econometrica 60, 1992), which carries each innovation to all later rows. What dependence is left
is short, so stretches of time serve as clusters, with their jackknife and degrees of freedom.
"""

import math
import operator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_banded

from robustm._core.algebra import ALONE, Array, Indices, linalg
from robustm._core.estimate import Estimate
from robustm._core.uncertainty import sandwich
from robustm._core.uncertainty.clusters import Clustered
from robustm._core.uncertainty.jackknife import Batch, Jackknife, batches
from robustm.exceptions import DataError

# Set by tests/studies/dependent.py.
_STRETCHES = 2.0  # their number is the root of this times n
_MOST_SHARE = 0.25  # where one stretch holds more, as of a brief event, its rows count singly
_MOST_CORRELATION = 0.97  # nearer 1, the long-run variance would grow without bound
_LEAST_ROWS = 10
_CRITICAL = 2.6  # standard errors, for a false alarm in about 0.5% of fits
_MATTERS = 0.1  # the least correlation worth a flag


class _Series(NamedTuple):
    """The rows in order of time. `steps` says how many usual intervals lie between neighbours."""

    q: Array
    psi: Array
    steps: Indices
    overlap: Array  # the hat matrix between neighbours, by which the fit lowers their covariance

    @classmethod
    def of(cls, fit: Estimate, time: Array) -> "_Series":
        held, order = fit.held, time.argsort(kind="stable")
        gaps, presence = np.diff(time[order]), held.presence
        steps = np.clip(np.round(gaps / np.quantile(gaps, 0.5, method="lower")), 1, 1e6)
        rows = held.rows if (order[1:] > order[:-1]).all() else held.rows[order]
        rows = rows if fit.convex else replace(rows, q=rows.q * presence[order, None])
        return cls(rows.q, held.full_psi[order], steps.astype(np.intp), rows.overlap())

    def correlation(self, p: int) -> float:
        """Estimate the autoregression, less the first-order bias that the fit gives it."""
        adjacent, n = self.steps == 1, len(self.psi)
        before, after = self.psi[:-1][adjacent], self.psi[1:][adjacent]
        raw = linalg.dot(before, after) / (linalg.norm(before) * linalg.norm(after) or 1.0)
        bias = (self.overlap[adjacent].mean() * n * (1 + raw) + 2 * raw) / (n - p)
        return float(np.clip(raw + bias, -_MOST_CORRELATION, _MOST_CORRELATION))

    def carried(self, correlation: float, columns: Array) -> Array:
        """Add to each row the later ones, times what is left by then of its innovation."""
        bands = np.array([np.r_[0.0, -(correlation**self.steps)], np.ones(len(self.psi))])
        return solve_banded((0, 1), bands, columns, check_finite=False)


def stretches(time: Array) -> Indices:
    """Cut the rows into stretches of equally many, in order of time."""
    n = len(time)
    return time.argsort().argsort() * math.ceil(math.sqrt(_STRETCHES * n)) // n


def autocorrelated(fit: Estimate, time: Array) -> Clustered:
    n, p = fit.n, fit.p
    if n < _LEAST_ROWS:
        raise DataError(f'cov_type="HAC" needs at least {_LEAST_ROWS} rows, but there are {n}.')
    dense, to_dense = fit.held.rows.as_dense()
    fit = replace(fit, residuals=fit.held.on(dense))
    series = _Series.of(fit, time)
    correlation = series.correlation(p)
    kept = np.r_[0.0, correlation**series.steps]
    sizes = np.sqrt(1 - kept**2)  # of the innovations, which are larger after a gap
    innovations = (series.psi - kept * np.roll(series.psi, 1)) / sizes
    own, triangle = qr(series.carried(correlation, series.q) * sizes[:, None], mode="economic")
    codes = stretches(np.arange(float(n)))
    parts, count = list(batches(own, np.ones(n), codes, _MOST_SHARE)), int(codes[-1]) + 1
    found = reduce(operator.add, (Jackknife.of(batch, innovations) for batch in parts))
    held = np.concatenate(found.alone)
    dominated, fewest = _dominated(parts, innovations, linalg.row_squares(own))
    meat = reduce(linalg.add_gram, dominated, found.meat * (count - 1) / count)
    multiple, root = sandwich.around(fit, triangle.T @ linalg.symmetric(meat) @ triangle)
    others = linalg.add_gram(found.others, held)
    root, to_own = (
        x if x is None or to_dense is None else to_dense @ x for x in (root, triangle.T)
    )
    shares = replace(found.shares(), others=others, other_count=fewest, to_own=to_own)
    return Clustered(count - 1.0, multiple, root, (shares,), np.empty((0, p)))


def _dominated(parts: list[Batch], innovations: Array, hat: Array) -> tuple[list[Array], int]:
    """Return the meat, as rows, of the directions that single stretches dominate.

    They take their own rows' innovations as independent. Few rows may show less than the pooled
    variance by chance, so that is the least. The fewest rows behind any direction that is clearly
    noisier are returned too, for degrees of freedom.
    """
    pooled = linalg.dot(innovations, innovations) / (len(hat) - hat.sum())
    squares = np.where(1 - hat < ALONE, pooled, innovations**2 / np.maximum(1 - hat, ALONE))
    meats, fewest = [], float(len(hat))
    for members, left, singular, right, held in (
        x for batch in parts for x in zip(*batch, strict=True)
    ):
        if held.any():
            variances, axes = linalg.eigen((left[:, held].T * squares[members]) @ left[:, held])
            meats.append(
                (axes * np.maximum(variances, pooled) ** 0.5).T * singular[held] @ right[held]
            )
            behind = 1 / ((left[:, held] @ axes) ** 4).sum(axis=0)
            fewest = behind[variances > 2 * pooled].min(initial=fewest)
    return meats, round(max(fewest, 3))


def suits(fit: Estimate) -> bool:
    return fit.held.rows.n >= max(_LEAST_ROWS, fit.p + 5) and fit.trace > 0


def bounded_psi(fit: Estimate) -> Array:
    """Least squares has no bound of its own. Skewed noise is off centre once it is clipped."""
    rows, psi = fit.held.rows, fit.held.full_psi.clip(-2 * fit.scale, 2 * fit.scale)
    recentres = fit.convex and fit.threshold > 2 * fit.scale
    return psi - rows.fitted(rows.regress(psi)) if recentres else psi


def autoregression(fit: Estimate, time: Array) -> float:
    return _Series.of(fit, time).correlation(fit.p)


def serial_correlation(fit: Estimate, u: Array) -> float | None:
    """Return the correlation of a fit's scores in neighbouring rows, if it is clearly positive."""
    products, squares = u[1:] * u[:-1], linalg.dot(u, u)
    missing = max(_CRITICAL * linalg.norm(products), _MATTERS * squares) - products.sum()
    # The fit lowers the products by the overlaps of neighbours, which sum to p at most.
    if missing >= fit.p * squares / (len(u) - fit.p):
        return None
    series = _Series.of(fit, np.arange(float(len(u))))
    if missing >= series.overlap.sum() * squares / (len(u) - fit.p):
        return None
    return series._replace(psi=u).correlation(fit.p)


def variance_growth(fit: Estimate, time: Array, correlation: float, contrasts: Array) -> Array:
    """Return how many times such an autoregression multiplies the variance of each contrast."""
    series = _Series.of(fit, time)
    weights = linalg.product_with_transposed(series.q, contrasts)
    carried = series.carried(correlation, weights)
    return 2 * np.einsum("ij,ij->j", weights, carried) / linalg.row_squares(weights.T) - 1
