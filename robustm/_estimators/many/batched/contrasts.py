"""Moderated t and F tests for all the responses, a block at a time.

With the `cov_type` "uneven", every test allows for uneven noise. The others pool the variance,
unless that is clearly wrong for a test: then "auto" allows for it, and "rhat" gives no test.
No test is of the frame's levels, so all matrices here are of its k other columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._estimators.many.batched.fit import Fits
from robustm._estimators.many.batched.frame import Normals, left_open
from robustm._estimators.many.batched.uneven import Squares, allowance, clearly_uneven, entanglement

# A contrast of one row with three or more amounts to fewer equally weighty rows than this.
LONE_ROW = 1.9


class Contrasts(NamedTuple):
    """The numbers are (responses, contrasts)."""

    estimates: Array
    errors: Array
    df: Array
    noisy: Mask  # (contrasts,) those that lean on clearly noisier rows


class _Block(NamedTuple):
    """Responses that are all complete, and so share one `inverse`, or else all incomplete."""

    at: Indices
    seen: Mask
    columns: Array  # less their means in each level
    inverse: Array  # (1 or b, k, k) of Q'Q on the rows seen
    free: Array  # (1 or b, k, k) the projection on what those rows leave open
    squares: Squares
    bent: Indices  # the places of those that have a clipped row
    hessians: Array  # of those
    grams: Array

    def covariances(self, rows: Array) -> Array:
        """Return ``Cov(theta) @ rows.T`` for each response, apart from its variance.

        An estimate is less sure where its own rows are clipped. Each row's curvature is the
        square of its weight, which unlike psi' does not jump at the threshold.
        """
        found = np.broadcast_to(self.inverse @ rows.T, (len(self.at), *rows.T.shape)).copy()
        inverses = np.linalg.inv(self.hessians)
        found[self.bent] = inverses @ (self.grams @ (inverses @ rows.T))
        return found

    def images(self, rows: Array) -> Array:
        """Return each row's part in the least-squares estimates, as (1 or b, n, contrasts)."""
        return self.columns @ (self.inverse @ rows.T) * self.seen[: len(self.inverse), :, None]


def _blocks(fits: Fits, depth: int) -> Iterator[_Block]:
    frame, fitted = fits.frame, np.flatnonzero(~np.isnan(fits.theta[:, 0]))
    for block in frame.blocks(len(fitted), depth):
        whole = ~np.isnan(fits.resid[fitted[block]]).any(axis=1)
        for at in (x for x in (fitted[block][whole], fitted[block][~whole]) if len(x)):
            resid = fits.resid[at]
            seen = ~np.isnan(resid)
            resid[~seen] = 0.0
            plain, free = frame.information(seen[:1] if seen.all() else seen)
            inverse = np.linalg.inv(plain.within + free) - free
            with np.errstate(invalid="ignore"):
                squares = Squares.of(resid, fits.scales[at], seen, frame.leverages(plain, inverse))
            sizes = np.maximum(np.abs(resid) / fits.thresholds[at, None], 1.0)
            bent = np.flatnonzero(sizes.max(axis=1) > 1)
            weights = seen[bent] / np.minimum(sizes[bent], 1e4) ** 2
            weights *= (seen[bent].sum(axis=1) / weights.sum(axis=1))[:, None]
            own, normals = bent if len(free) > 1 else np.zeros(1, dtype=int), frame.normals(weights)
            grams = Normals(*(x[own] for x in plain)).about(normals.means)
            matrices = inverse, free, squares, bent, normals.within + free[own], grams
            yield _Block(at, seen, frame.columns(plain), *matrices)


def contrasts(fits: Fits, rows: Array, cov_type: str) -> Contrasts:
    """Estimate ``rows @ theta``. It is NaN where a response's missing cells leave it open."""
    estimates, rows = fits.theta @ rows.T, rows[:, fits.frame.levels :]
    shapes, ratios, chance = np.full((3, *estimates.shape), np.nan)
    for block in _blocks(fits, len(rows)):
        leaning = block.images(rows) ** 2
        leaning /= np.maximum(leaning.sum(axis=1, keepdims=True), 1e-300)
        ratios[block.at], chance[block.at] = block.squares.ratios(leaning)
        shapes[block.at] = np.einsum("kj,bjk->bk", rows, block.covariances(rows))
        # Nothing shows whether a lone row is an outlier.
        shapes[block.at] *= np.where(LONE_ROW * (leaning**2).sum(axis=1) > 1, np.nan, 1.0)
        estimates[block.at] = np.where(left_open(rows, block.free), np.nan, estimates[block.at])
    variances = np.where(np.isnan(estimates), np.nan, shapes * fits.variances[:, None])
    ratios[np.isnan(variances)] = np.nan
    df = np.where(np.isnan(variances), np.nan, fits.df[:, None])
    noisy = np.array([clearly_uneven(each) for each in ratios.T], dtype=bool)
    for k in np.flatnonzero(noisy | (cov_type == "uneven")):
        shared = entanglement(fits.frame, (fits.frame.dense @ rows[k]) ** 2 / (rows[k] @ rows[k]))
        factor, df[:, k] = allowance(ratios[:, k], chance[:, k] + shared, fits.df)
        variances[:, k] *= factor
    if cov_type == "rhat":
        variances[:, noisy] = np.nan
    return Contrasts(estimates, np.sqrt(variances), df, noisy)


class Joint(NamedTuple):
    statistic: Array
    df_num: Array
    df_denom: Array
    noisy: bool


def joint(fits: Fits, rows: Array, earlier: Array, cov_type: str) -> Joint:
    """Test what the orthonormal `rows` add to the orthonormal `earlier`, which they span."""
    q, count = fits.frame.dense, len(rows) - len(earlier)
    rows, earlier = rows[:, fits.frame.levels :], earlier[:, fits.frame.levels :]
    statistic, ratios, chance = np.full((3, len(fits.df)), np.nan)
    profile = np.zeros(fits.frame.n)
    for block in _blocks(fits, len(rows)) if count else ():
        known = np.broadcast_to(~left_open(rows, block.free).any(axis=1), block.at.shape)
        known = known & ~np.isnan(fits.df[block.at])
        total, leaning = _wald(fits, block, rows)
        if len(earlier):
            less = _wald(fits, block, earlier)
            total, leaning = total - less[0], leaning - less[1]
        ratio, by_chance = block.squares.ratios(leaning[:, :, None] / count)
        at = block.at[known]
        statistic[at] = np.maximum(total[known], 0.0) / (count * fits.variances[at])
        ratios[at], chance[at] = ratio[known, 0], by_chance[known, 0]
        profile += block.squares.relative[known].sum(axis=0)
    df_num, df = np.full(len(ratios), float(count)), np.where(np.isnan(ratios), np.nan, fits.df)
    noisy = clearly_uneven(ratios)
    if noisy and cov_type == "rhat":
        return Joint(statistic * np.nan, df_num, df, noisy)
    if not ((noisy or cov_type == "uneven") and profile.any()):
        return Joint(statistic, df_num, df, noisy)
    added = q @ (rows - rows @ earlier.T @ earlier).T
    shared = entanglement(fits.frame, (added**2).sum(axis=1) / count)
    factor, df = allowance(ratios, chance + shared, df)
    # Box (1954): contrasts of unequal noise add up to a chi-square of fewer degrees of freedom.
    shape = added.T @ (profile[:, None] * added)
    box = 1.0 if count == 1 else np.trace(shape) ** 2 / (shape**2).sum() / count
    return Joint(statistic / factor, df_num * box, df, noisy)


def _wald(fits: Fits, block: _Block, rows: Array) -> tuple[Array, Array]:
    """Return the sums of squares, and each row's hat value in what is tested."""
    filler = rows @ block.free @ rows.T  # keeps an undetermined test solvable until it is dropped
    gaps = (fits.theta[block.at, fits.frame.levels :] @ rows.T)[:, :, None]
    total = (gaps * np.linalg.solve(rows @ block.covariances(rows) + filler, gaps)).sum(axis=(1, 2))
    images = block.images(rows)
    plain = np.linalg.inv(rows @ block.inverse @ rows.T + filler)
    return total, (images @ plain * images).sum(axis=2)
