"""Covariances of theta, the coefficients of the orthonormal design."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr

from robustm._core import linalg
from robustm._core.estimate import Estimate, Residuals
from robustm._core.influence import ALONE, hessian_roots
from robustm._core.linalg import Array, Indices
from robustm.exceptions import DataError, InputError

KINDS = ("rhat", "sandwich", "cluster", "H1", "H2", "H3", "weighted")

_LEAST_CURVATURE = 0.1  # of X'WX: negative psi' in a few rows can cancel all the rest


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
    _check_suits(fit, kind)
    if kind in ("rhat", "weighted"):  # X'X, or X'WX, is the identity in the fit's coordinates
        return Covariance(kind, fit.df, pooled_variance(fit))
    if kind == "sandwich":
        meat = fit.residuals.total(partial(_row_meat, _stand_in(fit)))
        return Covariance(kind, fit.df, *_sandwich(fit, meat))
    if kind == "cluster":
        meat, count = fit.residuals.total_by_group(partial(_cluster_meat, _stand_in(fit)), groups)
        if count < 2:
            raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
        return Covariance(kind, count - 1.0, *_sandwich(fit, meat * (count - 1) / count))
    return _hubers(fit, kind)


def _check_suits(fit: Estimate, kind: str) -> None:
    if kind == "weighted" and fit.convex:
        raise InputError('cov_type="weighted" is for losses that are not convex; use "rhat".')
    if (kind == "rhat" and not fit.convex) or (kind in ("H1", "H3") and fit.rule == "MM"):
        raise InputError(
            f"cov_type={kind!r} would count the predictors of rows that this fit rejects, and give "
            'intervals that are too short. Use "weighted", "sandwich" or "cluster".'
        )


def pooled_variance(fit: Estimate) -> float:
    """Return what stands in for least squares' sigma^2: R_hat (n - p) / p.

    Against X'WX, which a fit that rejects rows uses, it is scaled by the mean weight.
    """
    variance = fit.risk_adjusted * (fit.n - fit.p) / fit.p
    return variance if fit.convex or fit.trace <= 0 else variance * float(fit.held.weights.mean())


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
        return Covariance(kind, df, correction * spread / mean, _inverse_power(hessian, 0.5))
    bread = _inverse_power(hessian, 1.0)
    return Covariance(kind, df, spread / correction, bread if design is None else bread @ design.T)


def _sandwich(fit: Estimate, meat: Array) -> tuple[float, Array | None]:
    if fit.trace <= 0:
        return np.inf, None
    hessian = fit.residuals.total(partial(_steady_hessian, hessian_roots(fit)))
    if not fit.convex:  # a level whose rows are all rejected has no scores, yet is not certain
        meat = meat + _stand_in(fit) * (np.eye(fit.p) - fit.held.rows.gram(fit.held.weights))
    bread = _inverse_power(hessian, 1.0, linalg.NULL_EIGENVALUE if fit.convex else _LEAST_CURVATURE)
    values, vectors = linalg.eigen(meat)
    return 1.0, linalg.product(bread, vectors * np.sqrt(np.maximum(values, 0.0)))


def _steady_hessian(roots: list[Array], block: Residuals) -> Array:
    """Return the Gram matrix under each row's curvature, which is 1 for least squares.

    psi' overstates it, as the fit pulls p rows inside the threshold whatever the noise.
    ``V_ii / (1 - hat)`` discounts those, but is 0 throughout a level with one inlier. So a
    row is drawn towards the same quantity under the weights psi / r, which do not vanish, by
    half its leverage: little in a large level, much in a small one.
    """
    slope_root, weight_root = roots
    room, weights, h = 1 - block.hat, block.weights, block.rows.leverage(weight_root)
    by_slope = block.slopes * np.maximum(1 - block.slopes * block.rows.leverage(slope_root), 0.0)
    by_weight = weights * np.maximum(1 - weights * h, 0.0)
    blend = by_slope + np.minimum(h / 2, 1.0) * (by_weight - by_slope)
    steady = np.where(room < ALONE, 1.0, blend / np.maximum(room, ALONE))
    return block.rows.gram(np.maximum(steady, np.minimum(block.slopes, 0.0)))


def _inverse_power(upper: Array, power: float, floor: float = linalg.NULL_EIGENVALUE) -> Array:
    """Invert a Hessian. A direction with no curvature gets a vast variance, not none."""
    values, vectors = linalg.eigen(upper)
    return linalg.product(vectors / np.maximum(values, floor) ** power, vectors.T)


def _stand_in(fit: Estimate) -> float:
    """Return the variance for what one row or cluster determines alone, and so cannot show."""
    return pooled_variance(fit) if fit.trace > 0 else 0.0


def _row_meat(stand_in: float, block: Residuals, among: Array | float = 1.0) -> Array:
    """Return the meat of HC3."""
    room = 1 - block.hat
    squares = np.where(room < ALONE, stand_in, (block.psi / np.maximum(room, ALONE)) ** 2)
    return block.rows.gram(squares * among)


def _cluster_meat(stand_in: float, block: Residuals, groups: Indices) -> Array:
    """Return the meat of CR3, the leave-one-cluster-out jackknife to first order."""
    sizes, q, presence = np.bincount(groups), block.rows.q, block.presence
    psi = np.divide(block.psi, presence, out=np.zeros(len(q)), where=presence > 0)
    meat = _row_meat(stand_in, block, among=sizes[groups] == 1)
    order, ends = groups.argsort(kind="stable"), sizes.cumsum()
    # Clusters of one size are decomposed together.
    for size in np.unique(sizes[sizes > 1]):
        members = order[ends[sizes == size][:, None] - np.arange(1, size + 1)]
        for part in np.array_split(
            members, min(members.size * q.shape[1] // 2**22 + 1, len(members))
        ):
            scores = _jackknife_scores(q[part] * presence[part, None], psi[part], stand_in)
            meat = linalg.add_gram(meat, scores)
    return meat


def _jackknife_scores(q: Array, psi: Array, stand_in: float) -> Array:
    """Return rows whose Gram matrix is the meat of some clusters: q is (clusters, rows, p).

    A cluster's score ``Q'psi`` is divided, direction by direction, by the share of the
    information that the other clusters hold.
    """
    left, singular, right = np.linalg.svd(q, full_matrices=False)
    room = 1 - singular**2
    alone = room < ALONE
    loading = np.einsum("gik,gi->gk", left, psi) * singular / np.where(alone, np.inf, room)
    return np.concatenate([np.einsum("gk,gkp->gp", loading, right), stand_in**0.5 * right[alone]])
