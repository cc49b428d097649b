"""Covariances of theta, the coefficients of the orthonormal design."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from robustm._core import linalg
from robustm._core.estimate import Estimate
from robustm._core.influence import ALONE, hat_values, steady_slopes
from robustm._core.linalg import Array, Indices
from robustm.exceptions import DataError

KINDS = ("rhat", "sandwich", "cluster", "H1", "H2", "H3")


@dataclass(frozen=True)
class Covariance:
    """``multiple * matrix``, where no matrix means the identity."""

    kind: str
    df: float  # of the t distribution that goes with it
    multiple: float = 1.0
    matrix: Array | None = None

    def shape_of(self, rows: Array) -> Array:
        """Return ``rows @ matrix @ rows.T``, without the multiple, which may be infinite."""
        image = rows if self.matrix is None else linalg.product(rows, self.matrix)
        full = linalg.product(image, rows.T)
        return (full + full.T) / 2

    def variances(self, rows: Array) -> Array:
        """Return the variance of each element of ``rows @ theta``."""
        image = rows if self.matrix is None else linalg.product(rows, self.matrix)
        shape = np.maximum(np.einsum("ij,ij->i", image, rows), 0.0)
        return np.multiply(shape, self.multiple, out=np.zeros_like(shape), where=shape != 0)


def covariance(fit: Estimate, kind: str, groups: Indices | None = None) -> Covariance:
    if kind == "rhat":
        return Covariance(kind, fit.df, pooled_variance(fit))
    if kind == "sandwich":
        return Covariance(kind, fit.df, *_sandwich(fit, _row_scores(fit)))
    if kind == "cluster":
        assert groups is not None
        count = int(groups.max()) + 1
        if count < 2:
            raise DataError('cov_type="cluster" needs at least two groups, but there is one.')
        return Covariance(kind, count - 1.0, *_sandwich(fit, _cluster_scores(fit, groups, count)))
    return _hubers(fit, kind)


def pooled_variance(fit: Estimate) -> float:
    """Return what stands in for least squares' sigma^2: R_hat (n - p) / p."""
    return fit.risk_adjusted * (fit.rows.n - fit.rows.p) / fit.rows.p


def _hubers(fit: Estimate, kind: str) -> Covariance:
    """Huber's three estimates (Robust Statistics, 1981, section 7.6), as in statsmodels."""
    n, p = fit.rows.n, fit.rows.p
    mean = float(fit.slopes.mean())
    if mean <= 0:
        return Covariance(kind, n - p, np.inf)
    correction = 1 + p / n * float(fit.slopes.var()) / mean**2
    spread = linalg.dot(fit.psi, fit.psi) / (n - p)
    if kind == "H1":
        return Covariance(kind, n - p, correction**2 * spread / mean**2)
    bread = _floored_inverse(fit.rows.gram(fit.slopes))
    if kind == "H2":
        return Covariance(kind, n - p, correction * spread / mean, bread)
    return Covariance(kind, n - p, spread / correction, linalg.product(bread, bread))


def _sandwich(fit: Estimate, meat: Array) -> tuple[float, Array | None]:
    if fit.trace <= 0:
        return np.inf, None
    bread = _floored_inverse(fit.rows.gram(steady_slopes(fit)))
    return 1.0, linalg.product(linalg.product(bread, linalg.symmetric(meat)), bread)


def _floored_inverse(upper: Array) -> Array:
    """Invert a Hessian. A direction with no curvature gets a vast variance, not none."""
    values, vectors = eigh(upper, lower=False)
    return linalg.product(vectors / np.maximum(values, linalg.NULL_EIGENVALUE), vectors.T)


def _stand_in(fit: Estimate) -> float:
    """Return the variance for what one row or cluster determines alone, and so cannot show."""
    return pooled_variance(fit) if fit.trace > 0 else 0.0


def _row_squares(fit: Estimate) -> Array:
    room = 1 - hat_values(fit)
    return np.where(room < ALONE, _stand_in(fit), (fit.psi / np.maximum(room, ALONE)) ** 2)


def _row_scores(fit: Estimate) -> Array:
    """Return the meat of HC3."""
    return fit.rows.gram(_row_squares(fit))


def _cluster_scores(fit: Estimate, groups: Indices, count: int) -> Array:
    """Return the meat of CR3, the leave-one-cluster-out jackknife to first order."""
    sizes = np.bincount(groups)
    meat = fit.rows.gram(_row_squares(fit) * (sizes[groups] == 1))
    order, ends = groups.argsort(kind="stable"), sizes.cumsum()
    # Clusters of one size are decomposed together.
    for size in np.unique(sizes[sizes > 1]):
        members = order[ends[sizes == size][:, None] - np.arange(1, size + 1)]
        for part in np.array_split(members, -(-members.size * fit.rows.p // 2**22)):
            if len(part):
                scores = jackknife_scores(fit.rows.q[part], fit.psi[part], _stand_in(fit))
                meat = linalg.add_gram(meat, scores)
    return meat * (count - 1) / count


def jackknife_scores(q: Array, psi: Array, stand_in: float) -> Array:
    """Return rows whose Gram matrix is the meat of some clusters: q is (clusters, rows, p).

    A cluster's score ``Q'psi`` is divided, direction by direction, by the share of the
    information that the other clusters hold.
    """
    left, singular, right = np.linalg.svd(q, full_matrices=False)
    room = 1 - singular**2
    alone = room < ALONE
    loading = np.einsum("gik,gi->gk", left, psi) * singular / np.where(alone, np.inf, room)
    return np.concatenate([np.einsum("gk,gkp->gp", loading, right), stand_in**0.5 * right[alone]])
