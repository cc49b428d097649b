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
import scipy  # which loads scipy.special on first use
from scipy.linalg import qr, solve_banded

from robustm._core.algebra import ALONE, Array, Indices, linalg
from robustm._core.linearisation import Linearisation
from robustm._core.rows.kinds import written_out
from robustm._inference import sandwich
from robustm._inference.clusters import Clustered
from robustm._inference.jackknife import Batch, Jackknife, batches
from robustm.exceptions import DataError

# Set by tests/studies/dependent.py.
_STRETCHES = 2.0  # their number is the root of this times n
_MOST_SHARE = 0.25  # where one stretch holds more, as of a brief event, its rows count singly
_MOST_CORRELATION = 0.97  # nearer 1, the long-run variance would grow without bound
_LEAST_ROWS = 10
_MATTERS = 0.1  # the least correlation to allow for
_WAVES = 8


class _Series(NamedTuple):
    """The rows in order of time. `steps` says how many usual intervals lie between neighbours."""

    q: Array
    psi: Array
    steps: Indices
    overlap: Array  # the hat matrix between neighbours, by which the fit lowers their covariance

    @classmethod
    def of(cls, fit: Linearisation, time: Array, rough: bool = False) -> "_Series":
        held, order = fit.held, time.argsort(kind="stable")
        gaps, presence = np.diff(time[order]), held.presence
        steps = np.clip(np.round(gaps / np.quantile(gaps, 0.5, method="lower")), 1, 1e6)
        rows = held.rows if (order[1:] > order[:-1]).all() else held.rows[order]
        q = rows.rough_columns() if rough else rows.columns()
        q = q if fit.convex else q * presence[order, None]
        overlap = np.einsum("ij,ij->i", q[1:], q[:-1])
        overlap += rows.effects.overlap() if rows.effects else 0.0
        return cls(q, held.full_psi[order], steps.astype(np.intp), overlap)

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


def autocorrelated(fit: Linearisation, time: Array) -> Clustered:
    n, p = fit.n, fit.p
    if n < _LEAST_ROWS:
        raise DataError(f'cov_type="HAC" needs at least {_LEAST_ROWS} rows, but there are {n}.')
    dense, to_dense = written_out(fit.held.rows)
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


def suits(fit: Linearisation) -> bool:
    return fit.held.rows.n >= max(_LEAST_ROWS, fit.p + 5) and fit.trace > 0


def bounded_psi(fit: Linearisation) -> Array:
    """Least squares has no bound of its own. Skewed noise is off centre once it is clipped."""
    rows, psi = fit.held.rows, fit.held.full_psi.clip(-2 * fit.scale, 2 * fit.scale)
    recentres = fit.convex and fit.threshold > 2 * fit.scale
    return psi - rows.fitted(rows.regress(psi)) if recentres else psi


def slow_waves(time: Array, count: int) -> Array:
    """Return a constant and the slowest cosines, as orthonormal columns; fewer for few times."""
    periods = np.unique(time, return_inverse=True)[1]
    size = int(periods.max()) + 1
    angles = np.pi * np.outer(np.arange(size) + 0.5, np.arange(min(count, size // 4) + 1)) / size
    if size < len(time):
        return qr(np.cos(angles)[periods], mode="economic")[0]
    return (np.cos(angles) * np.sqrt(np.where(angles, 2, 1) / size))[periods]


def neighbours_pvalue(fit: Linearisation, psi: Array, time: Array) -> float:
    """Test for a correlation of neighbouring scores that is positive, and large enough to count."""
    u = psi if (time[:-1] <= time[1:]).all() else psi[time.argsort(kind="stable")]
    products, squares = u[1:] * u[:-1], linalg.dot(u, u)
    variance = squares / (len(u) - fit.p)
    # The fit lowers the products by the overlaps of neighbours, which sum to p at most.
    if products.sum() + fit.p * variance <= _MATTERS * squares:
        return 1.0
    total = products.sum() + float(_Series.of(fit, time, rough=True).overlap.sum()) * variance
    if total <= _MATTERS * squares:
        return 1.0
    return float(scipy.special.ndtr(-total / max(linalg.norm(products), 1e-300)))


def slow_pvalue(fit: Linearisation, psi: Array, time: Array) -> float:
    """Test whether slow waves hold too much of the scores, which seasons hide from neighbours."""
    held, waves = fit.held, slow_waves(time, _WAVES)
    rows, spare = held.rows, len(psi) - fit.p
    if fit.factors:
        left = np.column_stack([x - rows.fitted(rows.regress(x)) for x in waves.T])
        gram = linalg.inner(left, left)
    else:
        taken = rows.inner(waves if fit.convex else waves * held.presence[:, None])
        gram = np.eye(waves.shape[1]) - taken.T @ taken
    along, found = linalg.transposed_times(waves, psi), [1.0]
    # The waves are largest at the ends, so noise that is larger there must not pass for slow.
    noise = waves * psi[:, None] * math.sqrt(len(psi) / spare)
    for count in {min(2, len(along)), len(along)}:  # a trend, and all of them
        room, axes = np.linalg.eigh(gram[:count, :count])
        axes = axes[:, room > 1e-3] / np.sqrt(room[room > 1e-3])
        df, slow = axes.shape[1], float(np.sum((along[:count] @ axes) ** 2))
        if 0 < df < spare:
            usual = max(np.mean(noise[:, :count] ** 2) * len(psi), linalg.dot(psi, psi) / spare)
            share = min(slow / max(usual * spare, 1e-300), 1.0)
            found.append(2 * float(scipy.special.betaincc(df / 2, (spare - df) / 2, share)))
    return min(found)
