"""Covariances of theta, the coefficients of the orthonormal design."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array
from robustm._core.estimate import Estimate, pooled_variance
from robustm._core.uncertainty import sandwich
from robustm._core.uncertainty.noise import NoiseCheck, Verdict
from robustm._core.uncertainty.uneven import rescaled_sandwich
from robustm.exceptions import DataError, InputError

KINDS = ("auto", "uneven", "rhat", "sandwich", "cluster", "H1", "H2", "H3", "weighted")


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
    automatic: bool = False  # whether that check chose the kind

    @property
    def follows_spread(self) -> bool:
        """Whether prediction intervals should be wider where the noise is."""
        return self.kind in ("uneven", "cluster") and self.noise in ("uneven", "suspect")

    def error(self, fit: Estimate) -> float:
        """Return the out-of-sample error that this implies, as R_hat does under even noise."""
        trace = fit.p if self.root is None else float(linalg.row_squares(self.root).sum())
        return self.multiple * trace / (fit.n - fit.p)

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


def covariance(fit: Estimate, kind: str, groups: Any = None) -> Covariance:
    if kind == "auto":
        return _automatic(fit)
    _check_suits(fit, kind)
    if kind in ("rhat", "weighted"):  # X'X, or X'WX, is the identity in the fit's coordinates
        return Covariance(kind, fit.df, pooled_variance(fit))
    if kind == "uneven":
        return _uneven(fit, NoiseCheck.of(fit))
    stand_in = sandwich.stand_in_variance(fit)
    if kind == "sandwich":
        meat = fit.residuals.total(partial(sandwich.row_meat, stand_in))
        return Covariance(kind, fit.df, *sandwich.around(fit, meat))
    if kind == "cluster":
        meat, count = fit.residuals.total_by_group(partial(sandwich.cluster_meat, stand_in), groups)
        if count < 2:
            raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
        multiple, root = sandwich.around(fit, meat * (count - 1) / count)
        return Covariance(kind, count - 1.0, multiple, root, noise=NoiseCheck.of(fit).verdict)
    return _hubers(fit, kind)


def _automatic(fit: Estimate) -> Covariance:
    if not fit.convex:
        return covariance(fit, "weighted")
    check = NoiseCheck.of(fit)
    chosen = covariance(fit, "rhat") if check.verdict in ("even", "") else _uneven(fit, check)
    return replace(chosen, noise=check.verdict, automatic=True)


def _uneven(fit: Estimate, check: NoiseCheck) -> Covariance:
    if not check.verdict:  # the residuals show no noise, so there is none to follow
        return Covariance("uneven", fit.df, pooled_variance(fit))
    multiple, root, scatter = rescaled_sandwich(fit, check.level_sizes)
    return Covariance("uneven", fit.df, multiple, root, scatter, check.verdict)


def _check_suits(fit: Estimate, kind: str) -> None:
    if kind == "weighted" and fit.convex:
        raise InputError('cov_type="weighted" is for losses that are not convex; use "rhat".')
    needs_convex = kind in ("rhat", "uneven") and not fit.convex
    if needs_convex or (kind in ("H1", "H3") and fit.rule == "MM"):
        raise InputError(
            f"cov_type={kind!r} would count the predictors of rows that this fit rejects, and give "
            'intervals that are too short. Use "weighted", "sandwich" or "cluster".'
        )


def _hubers(fit: Estimate, kind: str) -> Covariance:
    """Huber's three estimates (Robust Statistics, 1981, section 7.6), as in statsmodels."""
    df, mean = fit.n - fit.p, fit.slope_mean
    if mean <= 0:
        return Covariance(kind, df, np.inf)
    correction = 1 + fit.p / fit.n * fit.slope_variance / mean**2
    spread = fit.psi_squares / df
    # X'X is the identity, unless the coordinates are those of a fit that rejects rows.
    design = None if fit.convex else qr(fit.held.rows.q, mode="raw")[1]
    if kind == "H1":
        root = None if design is None else linalg.triangular_inverse(design)
        return Covariance(kind, df, correction**2 * spread / mean**2, root)
    hessian = fit.residuals.total(lambda block: block.rows.gram(block.slopes))
    if kind == "H2":
        return Covariance(
            kind, df, correction * spread / mean, sandwich.inverse_power(hessian, 0.5)
        )
    bread = sandwich.inverse_power(hessian, 1.0)
    return Covariance(kind, df, spread / correction, bread if design is None else bread @ design.T)
