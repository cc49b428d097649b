"""What a result says of its absorbed effects, and of predictions that include them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.rows.absorbed.rows import AbsorbedRows
from robustm._core.rows.absorbed.split import has_room
from robustm._core.rows.absorbed.variance_regressors import Dummies
from robustm._design import AbsorbedFactor
from robustm._inference.clusters import crossed
from robustm._inference.covariance import Covariance, covariance
from robustm._inference.group_tests import LEAST_GROUPS
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_MOST_WORK = 3e8  # rows of the fit, times predictions
_CELLS = 2**22


def _rows(fit: Fitted) -> AbsorbedRows:
    rows = fit.estimate.held.rows
    assert isinstance(rows, AbsorbedRows)
    return rows


def factors(fit: Fitted) -> list[tuple[AbsorbedFactor, Indices]]:
    """Return each absorbed factor with its codes."""
    return list(zip(fit.absorbed, fit.estimate.factors, strict=True))


def _theta(fit: Fitted) -> Array:
    return fit.estimate.point.theta[len(fit.estimate.theta) :]


def _coefficients(fit: Fitted) -> Array:
    """Return those of the effects' columns, beside the original design and not its residuals."""
    return _theta(fit) - _rows(fit).loadings @ np.nan_to_num(fit.coefficients)


def fixed_effects(fit: Fitted) -> dict[str, pd.Series]:
    if not fit.absorbed:
        return {}
    effects = _rows(fit).effects
    dummies, values = Dummies.of(effects), np.r_[_coefficients(fit) * effects.scales, 0.0]
    if dummies.relations is not None:
        values -= values[dummies.dropped] @ dummies.relations
    for part in effects.parts[1:]:
        values[-1] += values[part.start]
        values[part] -= values[part.start]
    values[effects.parts[0]] += values[-1]
    pairs = zip(fit.absorbed, effects.parts, strict=True)
    return {x.name: pd.Series(values[part], x.labels, name=x.name) for x, part in pairs}


def described(fit: Fitted) -> dict[str, Any]:
    if not fit.absorbed:
        return {"absorbed": [], "explained": [], "approximate": False, "too_few_to_cluster": []}
    effects, basis = _rows(fit).effects, fit.estimate.basis
    sizes = [np.bincount(codes, fit.held_rows.draws) for codes in effects.codes]
    groups = np.arange(effects.n) if fit.groups is None and fit.estimate.sampled else fit.groups
    groups = fit.dependence.clusters if fit.periods else groups
    ways = [] if groups is None else crossed(groups)
    return {
        "absorbed": [
            {"name": factor.name, "levels": len(size), "singletons": int(np.sum(size == 1))}
            for factor, size in zip(fit.absorbed, sizes, strict=True)
        ],
        "too_few_to_cluster": [
            factor.name
            for factor, size in zip(
                fit.absorbed, _rows(fit).informative[0].effects.sizes, strict=True
            )
            if size < LEAST_GROUPS and fit.cov.automatic and not fit.dependence.kind
        ],
        "explained": [fit.layout.columns[j] for j in basis.aliased[~basis.aliases.any(axis=0)]],
        "approximate": not (
            effects.is_exact and all(has_room(effects, effects.within(x)) for x in ways)
        ),
    }


def levels_of(fit: Fitted, newdata: Any, complete: Mask) -> tuple[sparse.csr_array, Mask]:
    """Return the effects' part of the design for new rows or the rows used, and which exist."""
    effects = _rows(fit).effects
    if newdata is None:
        return effects.of_levels(list(effects.codes)), complete
    codes = [factor.encode(newdata, complete) for factor in fit.absorbed]
    return effects.of_levels([np.maximum(x, 0) for x in codes]), np.min(codes, axis=0) >= 0


def mean_levels(fit: Fitted, groups: np.ndarray | None) -> sparse.csr_array:
    """Average that part over each group of the rows used, or else evenly over the levels."""
    effects = _rows(fit).effects
    if groups is None:
        return sparse.csr_array((effects.scales / np.repeat(effects.sizes, effects.sizes))[None])
    shares = effects.counted(np.ones(effects.n))
    shares = shares / np.bincount(groups, shares)[groups]
    means = sparse.csr_array((shares, (groups, np.arange(effects.n))))
    return means @ effects.of_levels(list(effects.codes))


def split(fit: Fitted, X: Array, levels: sparse.csr_array) -> tuple[Array, Array, Mask]:
    """Return X less the effects' part of it, what those add, and whether the data determine it."""
    rows = _rows(fit)
    gaps = abs(levels @ rows.effects.plain.null_space()).sum(axis=1)
    within = X - levels @ rows.loadings
    return within, levels @ _theta(fit), gaps <= 1e-7 * abs(levels).sum(axis=1)


def leverage(fit: Fitted, levels: sparse.csr_array) -> Array:
    return _rows(fit).effects.plain.leverage(levels)


def uncertainty(
    fit: Fitted,
    q: Array,
    levels: sparse.csr_array,
    judge: Callable[[Covariance, Array, Array], tuple[Array, Array]] | None = None,
) -> tuple[Array, Array]:
    """Return the standard errors and degrees of freedom of predictions.

    The fit's covariance is that of the slopes, so it is computed anew along these directions.
    Under clusters, `judge` gives both from that covariance, the contrasts and the average row.
    """
    rows, cov = _rows(fit), fit.cov
    shifted = fit.estimate.baseline is not fit.estimate  # its constant has a variance of its own
    if cov.root is None and not shifted:
        with_levels = np.c_[q, np.sqrt(leverage(fit, levels))]
        errors = replace(cov, alone=None).errors(with_levels)  # `alone` knows only the slopes
        return np.where(cov.withholds(q), np.nan, errors), cov.degrees(q)
    if len(q) * rows.n > _MOST_WORK:
        raise InputError(
            f"With absorbed effects, each confidence interval under cov_type={cov.kind!r} takes a "
            f'pass over the rows. Ask for fewer than {len(q):,}, or use with_cov("rhat").'
        )
    roots = rows.rooted(np.sqrt(rows.effects.plain.weights))[:, None]
    judge = judge if cov.counts_clusters else None
    constant = roots[:, : shifted or judge is not None] / rows.size**0.5
    found, step = [], min(_CELLS // rows.n + 1, 200)
    for at in range(0, len(q), step):
        sums = levels[at : at + step].toarray().T
        weights = roots * (rows.effects.matrix @ rows.effects.plain.solve(sums))
        basis = orth(np.hstack([weights, constant]), rcond=1e-9)
        along = replace(rows, reported=np.hstack([rows.columns(), basis / roots]))
        wider = covariance(fit.estimate.on(along), cov.kind, fit.dependence, fit.probes)
        contrasts = np.hstack([q[at : at + step], linalg.inner(weights, basis)])
        if judge is None:
            found.append((wider.errors(contrasts), wider.degrees(contrasts)))
        else:
            average = np.hstack([np.zeros_like(q[:1]), linalg.inner(constant, basis)])
            found.append(judge(wider, contrasts, average))
    errors, degrees = np.hstack(found)
    return errors, degrees
