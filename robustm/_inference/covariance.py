"""Covariances of theta, the coefficients of the orthonormal design."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import qr

from robustm._core.algebra import Array, Mask, Probes, linalg
from robustm._core.linearisation import Linearisation, pooled_variance
from robustm._inference import sandwich, wandering
from robustm._inference.clusters import Clustered, clustered
from robustm._inference.dependence import Dependence
from robustm._inference.noise import NoiseCheck, Verdict, without_gross_errors
from robustm._inference.periods import over_periods, repeats
from robustm._inference.power import MOST_ROWS, PowerLaw
from robustm._inference.series import autocorrelated
from robustm._inference.uneven import margin, rescaled_sandwich
from robustm._inference.window import window_shares
from robustm.exceptions import InputError

KINDS = (
    "auto",
    "uneven",
    "rhat",
    "sandwich",
    "cluster",
    "HAC",
    "H1",
    "H2",
    "H3",
    "weighted",
    "power",
)

_MOST_UNSHOWN = 0.05  # of a variance; too small by that much, an interval still covers 0.944


@dataclass(frozen=True)
class Covariance:
    """``multiple * root @ root.T``, where no root means the identity.

    The root is kept because one undetermined level can make a variance 1e20 times the others,
    which in the product would leave nothing of them.
    """

    kind: str
    df: float  # of the t distribution that goes with it
    multiple: float = 1.0  # may be infinite
    root: Array | None = None
    scatter: float = 0.0  # the relative variance of one row's part in it, for joint tests
    noise: Verdict = ""  # what the check of the noise found, if one was made
    automatic: bool = False  # whether the kind, and any groups, were chosen from the data
    shares: tuple[Any, ...] = ()  # `Shares` or a `Satterthwaite`: each contrast's df, up to `df`
    alone: Array | None = None  # orthonormal rows: what single clusters determine
    widened: bool = False  # whether it was raised to the bound for noise that wanders
    invalid: str = ""  # the flag under which no interval holds, so that all are withheld
    confounded: tuple[int, ...] = ()  # the columns whose coefficients are not estimable

    @property
    def follows_spread(self) -> bool:
        """Whether prediction intervals should be wider where the noise is."""
        follows = self.kind in ("uneven", "cluster", "power") or bool(self.shares)
        return follows and self.noise in ("uneven", "suspect")

    @property
    def counts_clusters(self) -> bool:
        """Whether `df` is the number of clusters less 1, and so the most constraints to test."""
        return self.kind in ("cluster", "HAC")

    def error(self, fit: Linearisation) -> float:
        """Return the out-of-sample error that this implies, as R_hat does under even noise."""
        trace = fit.p if self.root is None else float(linalg.row_squares(self.root).sum())
        return self.multiple * trace / (fit.n - fit.p)

    def degrees(self, rows: Array) -> Array:
        """Return the degrees of freedom of each contrast; NaN if its interval is withheld."""
        found = np.where(self.withholds(rows) | bool(self.invalid), np.nan, self.df)
        known = ~np.isnan(found)
        for way in self.shares if known.any() else ():
            found[known] = np.minimum(found[known], np.maximum(way.degrees(rows[known]), 1.0))
        return found

    def withholds(self, rows: Array) -> Mask:
        """Mark the contrasts that rest on single clusters, whose noise the data cannot show."""
        if self.alone is None or not len(rows):
            return np.zeros(len(rows), dtype=bool)
        own = linalg.row_squares(linalg.product_with_transposed(rows, self.alone))
        return own > _MOST_UNSHOWN * linalg.row_squares(rows)

    def errors(self, rows: Array) -> Array:
        withheld = self.withholds(rows) | (self.kind == "none") | bool(self.invalid)
        return np.where(withheld, np.nan, np.sqrt(self.variances(rows)))

    def taken_to(self, matrix: Array) -> Self:
        """Express it in other coordinates, whose contrasts the matrix takes to these."""
        shares = tuple(
            replace(x, to_own=matrix if x.to_own is None else matrix @ x.to_own)
            for x in self.shares
        )
        return replace(self, root=self.image(matrix), shares=shares, alone=None)

    def image(self, rows: Array) -> Array:
        return rows if self.root is None else linalg.product(rows, self.root)

    def of(self, rows: Array) -> Array:
        """Return the covariance matrix of ``rows @ theta``."""
        image = self.image(rows)
        upper = linalg.add_gram(linalg.zeros_square(len(rows)), image.T)
        return self._scaled(linalg.symmetric(upper))

    def variances(self, rows: Array) -> Array:
        return self._scaled(linalg.row_squares(self.image(rows)))

    def _scaled(self, shape: Array) -> Array:
        return np.multiply(shape, self.multiple, out=np.zeros_like(shape), where=shape != 0)


INDEPENDENT = Dependence()
NONE = Covariance("none", np.nan, np.nan)  # of a fit without intervals, or before the choice


def covariance(
    fit: Linearisation,
    kind: str,
    dependence: Dependence = INDEPENDENT,
    probes: Probes | None = None,
) -> Covariance:
    found = _covariance(fit, kind, dependence, probes)
    if fit.narrow_window and kind != "power":  # which takes its density from the law
        found = replace(found, shares=(*found.shares, *window_shares(fit)))
    return _with_biases(fit, found, dependence, probes)


def of_independent_rows(fit: Linearisation, probes: Probes | None = None) -> Covariance:
    """Take R_hat's covariance where the noise looks even, and one that needs no such thing else."""
    if fit.sampled or not fit.shows_spread:
        return covariance(fit, "sandwich", probes=probes)
    check = NoiseCheck.of(without_gross_errors(fit), probes)
    even = check.verdict in ("even", "") and fit.pools
    plain = "rhat" if fit.convex else "weighted"
    found = _covariance(fit, plain, INDEPENDENT, probes) if even else _uneven(fit, check)
    return _with_biases(fit, replace(found, noise=check.verdict), INDEPENDENT, probes)


def _with_biases(
    fit: Linearisation, found: Covariance, dependence: Dependence, probes: Probes | None
) -> Covariance:
    if (bias := fit.bias) is not None:
        return _allowing_for(bias, found)
    if fit.baseline is fit:
        return found
    # The mean fitted value is the baseline's, and so is its variance.
    sums = fit.residuals.total(lambda x: x.rows.reported_part.constant)
    if linalg.dot(sums, sums) < fit.n / 2:  # it is not among the estimates
        return found
    along = sums[None] / linalg.norm(sums)
    baseline = _covariance(fit.baseline, found.kind, dependence, probes)
    own, due = (x.variances(along)[0] for x in (found, baseline))
    root = np.eye(len(sums)) if found.root is None else found.root
    stretch = math.sqrt(due / own) if 0 < own < math.inf else 1.0
    return replace(found, root=root + (stretch - 1) * np.outer(along, found.image(along)))


def _allowing_for(bias: Array, found: Covariance) -> Covariance:
    """Add its square. Any coordinates that are reported beyond the dense ones get none."""
    if not 0 < found.multiple < math.inf:
        return found
    root = np.eye(len(bias)) if found.root is None else found.root
    bias = np.r_[bias / math.sqrt(found.multiple), np.zeros(len(root) - len(bias))]
    return replace(found, root=np.column_stack([root, bias]))


def _covariance(
    fit: Linearisation, kind: str, dependence: Dependence, probes: Probes | None
) -> Covariance:
    if kind in ("rhat", "weighted"):  # X'X, or X'WX, is the identity in the fit's coordinates
        return Covariance(kind, fit.df, pooled_variance(fit))
    if kind == "uneven":
        return _uneven(fit, NoiseCheck.of(without_gross_errors(fit), probes))
    if kind == "sandwich" and not fit.sampled:
        return Covariance(kind, fit.df, *sandwich.by_rows(fit))
    if kind in ("sandwich", "cluster"):  # under sampling weights, a few rows may be all that count
        groups = np.arange(fit.n) if dependence.groups is None else dependence.groups
        return _over_clusters(fit, kind, clustered(fit, groups, dependence.strata), probes)
    if kind == "HAC":
        return _over_time(fit, dependence, probes)
    if kind == "power":
        return _by_power_law(fit)
    return _hubers(fit, kind)


def _over_clusters(
    fit: Linearisation, kind: str, found: Clustered, probes: Probes | None
) -> Covariance:
    df, multiple, root, shares, alone = found
    # Only prediction intervals need it now, and with absorbed effects they follow no spread.
    noise = "" if fit.factors or not fit.shows_spread else NoiseCheck.of(fit, probes).verdict
    return Covariance(
        kind, df, multiple, root, noise=noise, shares=shares, alone=alone if len(alone) else None
    )


def _over_time(fit: Linearisation, dependence: Dependence, probes: Probes | None) -> Covariance:
    time = dependence.time
    assert time is not None
    work = over_periods if repeats(time) else autocorrelated
    found = _over_clusters(fit, "HAC", work(fit, time), probes)
    if not dependence.may_wander or found.root is None or fit.exact:
        return found
    excess = wandering.excess_root(fit, time, found.root, dependence.may_drift)
    return replace(found, root=np.hstack([found.root, excess]), widened=bool(excess.size))


def _by_power_law(fit: Linearisation) -> Covariance:
    if (law := PowerLaw.of(fit)) is None:
        raise InputError(
            f'cov_type="power" is for a curve through at most {MOST_ROWS} noisy rows, with few '
            'terms and no absorbed effects or sampling weights. Use "auto" or "sandwich".'
        )
    noise: Verdict = "uneven" if law.is_clear else "suspect"
    return Covariance("power", law.df, 1.0, law.root(fit), noise=noise)


def _uneven(fit: Linearisation, check: NoiseCheck) -> Covariance:
    if not check.verdict:  # the residuals show no noise, so there is none to follow
        return Covariance("uneven", fit.df, pooled_variance(fit))
    if not fit.convex:  # R_hat has no theory there to be rescaled to
        multiple, root = sandwich.by_rows(fit)
        return Covariance("uneven", fit.df, multiple * margin(fit), root, noise=check.verdict)
    multiple, root, scatter = rescaled_sandwich(fit, check.level_sizes)
    return Covariance("uneven", fit.df, multiple, root, scatter, check.verdict)


def _hubers(fit: Linearisation, kind: str) -> Covariance:
    """Huber's three estimates (Robust Statistics, 1981, section 7.6), as in statsmodels."""
    df, mean = fit.n - fit.p, fit.slope_mean
    if mean <= 0:
        return Covariance(kind, df, np.inf)
    correction = 1 + fit.p / fit.n * fit.slope_variance / mean**2
    spread = fit.point.psi_squares / df
    # X'X is the identity, unless the coordinates are those of a fit that rejects rows.
    design = None
    if not fit.convex:
        rows = fit.held.rows
        design = qr(rows.rooted(rows.profiled(np.ones(rows.n)).columns()), mode="raw")[1]
    if kind == "H1":
        root = None if design is None else linalg.triangular_inverse(design)
        return Covariance(kind, df, correction**2 * spread / mean**2, root)
    hessian = fit.residuals.total(lambda x: x.rows.profiled(x.slopes).gram(x.slopes))
    if kind == "H2":
        return Covariance(kind, df, correction * spread / mean, linalg.inverse_power(hessian, 0.5))
    if fit.factors:
        within = fit.held.rows.profiled(fit.held.slopes, shortest=True)
        design = linalg.square_root(within.gram(np.ones(within.n))).T
    # The factors stay apart, or a direction with no curvature would leave its rounding in all.
    values, vectors = linalg.eigen(hessian)
    root = vectors / np.maximum(values, linalg.NULL_EIGENVALUE)
    root = root if design is None else root @ (design @ vectors).T
    return Covariance(kind, df, spread / correction, root)
