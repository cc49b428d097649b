"""The joint covariance of several fits of the same rows, and the test that they agree.

Each row pulls on every fit, and the products of those pulls give the correlations between the
fits. Each fit's own covariance, with all its corrections, then sets the scale.

With absorbed effects, that covariance centres each level on its few rows near the quantile, whose
scatter the fits do not share. Under equal slopes the level's plain mean is right, and sets it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import block_diag, eigh

from robustm._core.algebra import ALONE, Array, Indices, linalg, row_blocks
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._core.newton import Objective
from robustm._core.rows import Additive
from robustm._core.score import Score
from robustm._inference import sandwich
from robustm._inference.clusters import crossed, joined
from robustm._inference.covariance import Covariance
from robustm._inference.influence import Normals
from robustm._inference.intervals import Wald

_SINGULAR = 1e-10  # of the largest variance


class _Fit(NamedTuple):
    """What a worker needs of a fit. It must not carry the table."""

    score: Score
    theta: Array
    normals: Normals
    held: Residuals | None

    @classmethod
    def of(cls, fit: Estimate) -> Self:
        held = fit.residuals if isinstance(fit.residuals, Residuals) else None
        return cls(fit.score, fit.point.theta, Normals.of(fit), held)

    def on(self, block: Residuals) -> Residuals:
        rows = block.rows
        return self.held or Residuals.of(Objective(rows, self.score), rows.resid(self.theta))


@dataclass(frozen=True)
class _Sums(Additive):
    hessians: Array  # one for each fit
    meat: Array  # of all fits' scores, side by side


def _sums(fits: Sequence[_Fit], block: Residuals, groups: Indices | None = None) -> _Sums:
    hessians, parts, rows = [], [], block.rows
    for fit in fits:
        own = fit.on(block)
        bends = sandwich.curvatures(fit.normals, own)
        columns, room = own.rows.dense, 1 - own.hat
        if rows.factors and groups is not None:  # a cluster's sum loses nothing to its effects
            room = 1 - columns.row_squares()
        hessians.append(columns.gram(bends))
        parts.append((columns, np.where(room < ALONE, 0.0, own.psi / np.maximum(room, ALONE))))
    width = sum(x.p for x, _ in parts)
    meat = linalg.zeros_square(width)
    if groups is None:
        roots = np.sqrt(rows.counted(np.ones(rows.n)) * rows.together)
        for b in row_blocks(rows.n, width):
            scores = np.hstack([x.columns_at(b) * (psi[b] * roots[b])[:, None] for x, psi in parts])
            meat = linalg.add_gram(meat, scores)
    else:
        sums = [linalg.group_sums(x.columns(), rows.counted(psi), groups) for x, psi in parts]
        meat = linalg.add_gram(meat, np.hstack(sums))
    return _Sums(np.array(hessians), linalg.symmetric(meat))


@dataclass(frozen=True)
class Joint:
    fits: Sequence[Estimate]
    covs: Sequence[Covariance]
    pulls: Array  # the sums of their products, for all fits' theta side by side

    @classmethod
    def of(cls, fits: Sequence[Estimate], covs: Sequence[Covariance], groups: Any) -> Self:
        """The fits share one basis. `groups` are clusters as in `clustered`, or None."""
        source, work = fits[0].residuals, partial(_sums, [_Fit.of(fit) for fit in fits])
        if groups is None:
            ways = [source.total(work)]
        else:
            ways = [source.total_by_group(work, way)[0] for way in crossed(groups)]
        meat = joined([way.meat for way in ways])
        bread = block_diag(*(linalg.inverse_power(x, 1.0) for x in ways[0].hessians))
        return cls(fits, covs, linalg.product(linalg.product(bread, meat), bread))

    def covariance(self, rows: Array) -> Array:
        """Return that of every fit's ``rows @ theta``. Its diagonal blocks are the fits' own."""
        every = block_diag(*[rows] * len(self.fits))
        raw, k = linalg.product_with_transposed(linalg.product(every, self.pulls), every), len(rows)
        if self.fits[0].factors:
            return raw
        # Matching whole blocks, and not each variance, keeps a test free of the factors' coding.
        scale = block_diag(
            *(
                _power(cov.of(rows), 0.5) @ _power(raw[at : at + k, at : at + k], -0.5)
                for at, cov in zip(range(0, len(raw), k), self.covs, strict=True)
            )
        )
        return linalg.product_with_transposed(linalg.product(scale, raw), scale)

    def equal(self, rows: Array) -> Wald:
        """Test by F that ``rows @ theta`` is the same in all fits; NaN if that cannot be done."""
        count, most = len(rows) * (len(self.fits) - 1), min(cov.df for cov in self.covs)
        untestable = Wald(math.nan, math.nan, count, most)
        # With under two clusters for each difference it rejects too often; see the study.
        if not count or (self.covs[0].counts_clusters and count > most / 2):
            return untestable
        rows = linalg.orthonormal_rows(rows)
        df = float(np.min([_degrees(cov, rows) for cov in self.covs]))
        if not df > 0:
            return untestable
        steps = np.kron(np.diff(np.eye(len(self.fits)), axis=0), np.eye(len(rows)))
        gaps = steps @ np.concatenate([linalg.times(rows, fit.theta) for fit in self.fits])
        variances, axes = eigh(steps @ self.covariance(rows) @ steps.T)
        if variances[0] <= _SINGULAR * variances[-1]:
            return untestable
        statistic = float(np.sum((gaps @ axes) ** 2 / variances)) / count
        if self.covs[0].counts_clusters:
            # Hotelling's law: inverting a matrix that few clusters estimate inflates the statistic.
            statistic, df = statistic * (most - count + 1) / most, min(df, most - count + 1)
        return Wald(statistic, float(scipy.special.fdtrc(count, df, statistic)), count, df)


def _degrees(cov: Covariance, rows: Array) -> float:
    """As in one fit's test, take the harmonic mean over contrasts that are uncorrelated."""
    if not cov.shares:
        return cov.df
    return float(1 / np.mean(1 / cov.degrees(eigh(cov.of(rows))[1].T @ rows)))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = eigh(matrix)
    kept = values > _SINGULAR * max(values[-1], 0.0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T
