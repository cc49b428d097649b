"""The covariance of a mixed fit's coefficients: by a jackknife of the groups, or by the model."""

from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Indices
from robustm._core.linearisation import Linearisation, Residuals
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows
from robustm._core.score import Score
from robustm._estimators.mixed.blocks import Elimination
from robustm._estimators.mixed.estimate import MixedEstimate
from robustm._estimators.mixed.reml import profiled
from robustm._inference.covariance import Covariance, covariance
from robustm._inference.dependence import Dependence
from robustm._inference.shares import Satterthwaite
from robustm.losses import squared

_LEAST_CURVATURE = 0.02  # of a clipped row, so that a level with no inlier keeps a finite error
_STEP = 1e-5
_CHANCE = 0.2  # that the groups seem to disagree when they do not, over all the coefficients


def jackknife(fit: MixedEstimate, groups: Indices) -> Covariance:
    """Leave out each cluster in turn. None may split a group of the outermost factor.

    With the effects eliminated, the fit is to first order one of least squares on the rows' columns
    less their own predicted effects, and on one more row for each effect.
    """
    mixed, structure = fit.mixed, fit.model.structure
    nest, weights = mixed.nest, np.maximum(mixed.slopes, _LEAST_CURVATURE)
    equations = mixed.under(weights)
    root = profiled(equations.dense, 0.0)[0]
    effects, roots, size = equations.effects(root), np.sqrt(weights), mixed.curvature**0.5
    columns = [nest.fitted(root[:-1], [-x for x in effects]) * roots]
    columns += [size * x for level in effects for x in level]
    scores = np.concatenate([mixed.psi / roots, *(size * x.ravel() for x in mixed.effects)])
    firsts = [x.starts for x in nest.levels for _ in x.z]
    places = structure.order[np.concatenate([np.arange(len(roots)), *firsts])]
    rows, count = DenseRows(np.ascontiguousarray(np.hstack(columns).T), scores), len(scores)
    point = replace(fit.point, threshold=np.inf, theta=np.zeros(fit.p))
    held = Residuals(Objective(rows, Score(squared)), scores, scores, np.ones(count))
    risk = mixed.variance * mixed.curvature * fit.p / (count - fit.p)
    linear = _Scores(count, fit.basis, held, point, fit.scale, 1.0, 0.0, risk, fit.df, False)
    # What one group decides alone has the variance that the model gives it.
    return covariance(linear, "cluster", Dependence(groups[places])).taken_to(root[:-1])


class _Scores(Linearisation):
    shows_spread = False


def by_the_model(fit: MixedEstimate, even: bool) -> Covariance:
    """Take the effects for normal, and the noise for `even` or else as each row shows it."""
    mixed = fit.mixed
    nest, variance = mixed.nest, mixed.variance
    if not 0 < variance < np.inf:
        return Covariance("rhat" if even else "uneven", fit.df, variance)
    ratio = mixed.components.variance / variance
    units = [np.eye(len(x.z)) * ratio**0.5 for x in nest.levels]
    equations = Elimination(nest, nest.cross(mixed.psi), units)
    root, df = profiled(equations.dense, 0.0)[0], float(fit.n - fit.p)
    shares = (_satterthwaite(fit, ratio),)
    if even:
        return Covariance("rhat", df, variance, root[:-1], shares=shares)
    effects = equations.effects(root)
    within = nest.fitted(root[:-1], [-x for x in effects])
    room = 1 - fit.held.hat[fit.model.structure.order]
    # A residual's square shows its own row's variance by room^2, and that of the rest by room h.
    shown = mixed.psi**2 / (mixed.psi @ mixed.psi) * room.sum()
    sizes = np.where(room > 1e-6, shown / np.maximum(room, 1e-6), 1.0)
    meat = np.eye(fit.p) + (within * (sizes - 1)) @ within.T
    values, vectors = np.linalg.eigh(meat)
    own = root[:-1] @ (vectors * np.sqrt(values.clip(0.0)))
    return Covariance("uneven", df, variance, own, shares=shares)


def _satterthwaite(fit: MixedEstimate, ratio: float) -> Satterthwaite:
    """Use the expected information in the variances themselves, which holds at 0 too."""
    nest, factors = fit.model.problem.nest, fit.model.structure.factors
    cross, n = nest.cross(np.zeros(fit.n)), fit.n
    own = [ratio * x @ x.T for x in fit.mixed.components.factors]
    directions = []
    for k, factor in enumerate(factors):
        q = len(factor.free)
        unit = np.linalg.cholesky(own[k] + np.eye(q) * len(factor.starts) / n).T
        pairs = np.argwhere(np.triu(factor.free))
        directions += [(k, np.outer(x, x)) for x in unit[pairs].sum(axis=1)]

    def moved(level: int, change: Array | float) -> Array:
        """Return the log determinants' slope in every direction, and then the covariance."""
        each = [np.linalg.eigh(x + change if k == level else x) for k, x in enumerate(own)]
        equations = Elimination(nest, cross, [v * np.sqrt(w.clip(0.0)) for w, v in each])
        root = profiled(equations.dense, 0.0)[0]
        gradients = equations.gradients(root)
        return np.r_[
            [(gradients[k] * x).sum() for k, x in directions], (root @ root.T)[:-1, :-1].ravel()
        ]

    count, start = len(directions), moved(0, 0.0)
    slopes = np.array([moved(k, _STEP * x) - start for k, x in directions]) / _STEP
    information = np.block([[-slopes[:, :count], start[:count, None]], [start[:count], n - fit.p]])
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    changes = (vectors / np.sqrt(values.clip(1e-4))).T @ np.vstack(
        [slopes[:, count:], start[count:]]
    )
    return Satterthwaite(start[count:].reshape(fit.p, fit.p), changes.reshape(-1, fit.p, fit.p))


def groups_disagree(modelled: Covariance, clustered: Covariance, rows: Array) -> bool:
    """Does the jackknife give some coefficient far more variance than the model allows?"""
    ratios, df = clustered.variances(rows) / modelled.variances(rows), clustered.degrees(rows)
    # It overstates a variance by about as much as the groups are few.
    chances = scipy.special.chdtrc(df, ratios * df**2 / (df + 1))
    return bool((chances < _CHANCE / max(len(rows), 1)).any())
