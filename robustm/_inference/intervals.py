"""Intervals and Wald tests from an estimate and its covariance."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its subpackages on first use
from scipy.linalg import qr, solve_triangular

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import Linearisation
from robustm._inference.covariance import Covariance
from robustm.exceptions import InputError

_FREE = 3  # constraints whose joint test needs no further allowance; see tests/studies/designs.py


class Wald(NamedTuple):
    statistic: float
    pvalue: float
    df_num: int
    df_denom: float


def t_statistics(
    fit: Linearisation, effects: Array, errors: Array, df: Array | float = 1.0
) -> Array:
    """Return effect / error, or NaN where that would be rounding error over rounding error."""
    usable = np.isfinite(errors) & (errors > 0) & (not fit.exact) & ~np.isnan(df)
    return np.divide(effects, errors, out=np.full(len(effects), np.nan), where=usable)


def p_values(statistics: Array, df: Array | float, alternative: str = "two-sided") -> Array:
    tail = scipy.special.stdtr(np.where(np.greater(df, 0), df, np.nan), -np.abs(statistics))
    if alternative == "two-sided":
        return 2 * tail
    return np.where((statistics > 0) == (alternative == "greater"), tail, 1 - tail)


def half_widths(errors: Array, df: Array | float, alpha: float) -> Array:
    distinct, places = np.unique(df, return_inverse=True)  # the quantile is slow
    quantiles = -scipy.special.stdtrit(np.where(distinct > 0, distinct, np.nan), alpha / 2)
    quantiles = np.where(distinct <= 0, np.inf, quantiles)[places]
    with np.errstate(over="ignore"):
        return np.multiply(errors, quantiles, out=np.zeros_like(errors), where=errors != 0)


def interval(
    effects: Array, errors: Array, df: Array, alpha: float, alternative: str
) -> tuple[Array, Array]:
    """Return both ends, one of which is infinite if the alternative is one-sided."""
    tails = alpha if alternative == "two-sided" else 2 * alpha
    half = half_widths(errors.ravel(), df.ravel(), tails).reshape(errors.shape)
    endless = np.where(np.isnan(half), np.nan, np.inf)
    low = -endless if alternative == "less" else effects - half
    return low, endless if alternative == "greater" else effects + half


def wald(fit: Linearisation, cov: Covariance, rows: Array, values: Array | None = None) -> Wald:
    """Test ``rows @ theta = values`` by F. It is NaN if the covariance cannot support it.

    Without `values`, which are then 0, the rows must be independent.
    """
    count = len(rows)
    untestable = Wald(math.nan, math.nan, count, cov.df)
    if not count:
        return untestable
    # Orthonormal rows state the same hypothesis, without the design's ill-conditioning.
    if values is None:
        basis = linalg.orthonormal_rows(rows).T
        gap = linalg.times(basis.T, fit.theta)
    else:
        basis, triangle = qr(rows.T, mode="economic")
        lengths = np.sqrt(linalg.row_squares(rows))
        if count > len(fit.theta) or (np.abs(triangle.diagonal()) <= 1e-12 * lengths).any():
            raise InputError("The constraints repeat or contradict each other; leave one out.")
        gap = linalg.times(basis.T, fit.theta) - solve_triangular(triangle, values, trans="T")
    if fit.exact or cov.invalid or not 0 < cov.multiple < math.inf:
        return untestable
    if cov.counts_clusters and count > cov.df:
        return untestable
    df = cov.df
    # Each contrast's own df, and a matrix that may be singular, need the dearer decomposition.
    if cov.root is not None and not cov.shares and (factor := _regular(cov, basis.T)) is not None:
        gap = solve_triangular(factor, gap, trans="T", check_finite=False)
    elif cov.root is not None:
        directions, spread = linalg.singular(cov.image(basis.T))
        if spread[-1] <= 1e-7 * np.median(spread):
            return untestable
        gap = linalg.times(directions.T, gap) / spread
        if cov.shares:  # the harmonic mean over contrasts that are uncorrelated
            each = cov.degrees(linalg.product(directions.T, basis.T))
            df = float(1 / np.mean(1 / each))
            if cov.kind == "cluster" and count > _FREE:
                df = min(df, _hotelling(each))
        if not df > 0:
            return untestable._replace(df_denom=0.0) if df == 0 else untestable
    # Inverting a noisy matrix inflates the statistic, the more so the larger it is.
    inflation = 1 + max(count - _FREE, 0) * cov.scatter / (fit.n - count)
    statistic = linalg.dot(gap, gap) / (cov.multiple * count * inflation)
    return Wald(statistic, float(scipy.special.fdtrc(count, df, statistic)), count, df)


def _hotelling(each: Array) -> float:
    """Return the degrees of freedom at which F has Hotelling's 5% point; 0 if it has none.

    The matrix counts as a Wishart with the same total variance (Tipton and Pustejovsky, JEBS 40,
    2015), where the clusters behind one contrast are taken to be among those behind a better one.
    """
    count = len(each)
    whole = count * (count + 1) / float((2 * np.arange(1, count + 1) / np.sort(each)).sum())
    if not (left := whole - (count - _FREE)) >= 1:
        return 0.0 if left < 1 else math.nan
    critical = scipy.special.fdtri(count, left, 0.95) * whole / left
    return float(
        scipy.optimize.brentq(
            lambda df: scipy.special.fdtrc(count, df, critical) - 0.05, 0.1, whole
        )
    )


def _regular(cov: Covariance, rows: Array) -> Array | None:
    """Return the Cholesky factor of these rows' covariance, if that is well conditioned."""
    shape = linalg.add_gram(linalg.zeros_square(len(rows)), cov.image(rows).T)
    factor = linalg.cholesky(shape)
    least = 0.0 if factor is None else linalg.smallest_eigenvalue(factor)
    return factor if least > 1e-5 * shape.diagonal().max() else None


def wald_beyond(fit: Linearisation, cov: Covariance, rows: Array, earlier: Array) -> Wald:
    """Test what `rows` add to `earlier`, which takes as many clusters as to test them all."""
    added = _beyond(cov, rows, earlier)
    if cov.counts_clusters and len(rows) > cov.df:
        return Wald(math.nan, math.nan, len(added), cov.df)
    return wald(fit, cov, added)


def _beyond(cov: Covariance, rows: Array, earlier: Array) -> Array:
    """Return the part of `rows` uncorrelated with `earlier`, which it spans: R's car's type II."""
    if not len(earlier):
        return rows
    if len(rows) <= len(earlier):
        return rows[:0]
    rows, earlier = linalg.orthonormal_rows(rows), linalg.orthonormal_rows(earlier)
    added = qr(rows @ earlier.T)[0][:, len(earlier) :].T @ rows
    slopes = np.linalg.lstsq(cov.image(earlier).T, cov.image(added).T, rcond=None)[0]
    return added - slopes.T @ earlier


def nesting_rows(larger: Linearisation, smaller: Linearisation) -> Array | None:
    """Return the restrictions that turn one model into the other, or None if there are none."""
    big, small = (fit.held.rows.rooted(fit.held.rows.columns()) for fit in (larger, smaller))
    if larger.convex:
        overlap = linalg.product(big.T, small)
    else:  # the columns are not orthonormal, and a rejected row may be huge
        sizes = np.maximum(np.sqrt(linalg.row_squares(big)), 1.0)[:, None]
        big, small = big / sizes, small / sizes
        overlap = np.asarray(np.linalg.lstsq(big, small, rcond=None)[0], dtype=float)
    left = linalg.row_squares((small - linalg.product(big, overlap)).T)
    if (left > 1e-10 * linalg.row_squares(small.T)).any():
        return None
    return qr(overlap)[0][:, small.shape[1] :].T


def r_squared(fit: Linearisation, baseline: Array) -> float:
    """Return explained / (explained + unexplained), with psi / mean(psi') for the residuals.

    `baseline` holds the rows that vanish when only the intercept is fitted. An outlier adds
    a bounded amount to either part, and least squares gives the usual R-squared.
    """
    if not len(baseline):
        return 0.0
    along = linalg.times(linalg.orthonormal_rows(baseline), fit.theta)
    fit = fit.baseline
    explained, slope = linalg.dot(along, along), fit.slope_mean
    if slope <= 0 or math.sqrt(explained / fit.n) <= fit.rounding:
        return math.nan if fit.exact or slope <= 0 else 0.0
    # Where rows are rejected, both parts are of those that remain.
    kept = (
        1.0 if fit.convex else fit.held.mean(fit.held.weights) * fit.held.mean(fit.held.weights > 0)
    )
    return float(explained / (explained + kept * fit.point.psi_squares / slope**2))
