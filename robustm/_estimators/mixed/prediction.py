"""Predictions with the effects of known groups, and the variance of the others."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._core.linearisation import Residuals
from robustm._design import spare_columns
from robustm._design.data.frames import Table, as_frame
from robustm._design.messages import quote
from robustm._estimators.m_estimate.estimator import Untuned
from robustm._estimators.mixed.tables import encoder_of, own, terms_of
from robustm._inference.intervals import half_widths
from robustm._inference.prediction_errors import ordinary
from robustm._results import prediction
from robustm._results.fitted import Fitted
from robustm.exceptions import DataError, InputError

_POINTS, _RATIOS = 999, 33  # of the noise's law; of the effects' spread to the noise's

Terms = list[tuple[Array, np.ndarray]]  # each level's columns (q, rows), and groups or -1


def predict(
    fit: Fitted, newdata: Any, interval: str | None, alpha: float, weights: Any, random: bool
) -> Any:
    if weights is not None and (interval != "prediction" or newdata is None):
        raise InputError('weights are used only with newdata and interval="prediction".')
    needs_terms = random or interval == "prediction"
    if newdata is not None:
        target = prediction.new_rows(fit, newdata, True)
        terms = _of_new_rows(fit, newdata, random) if needs_terms else []
        sizes = None
        if interval == "prediction":
            sizes = prediction.precisions_of(fit, newdata, weights, target.index)
        return _answer(fit, target, terms, interval, alpha, sizes)
    estimate, structure = own(fit), own(fit).model.structure
    target = prediction.old_rows(fit, True)
    fixed = target.values - estimate.random_part / fit.root_weights
    terms = [
        (structure.unsorted(x.z.T).T / fit.root_weights, np.where(random, structure.groups(k), -1))
        for k, x in enumerate(estimate.mixed.nest.levels if needs_terms else [])
    ]
    found = _answer(fit, target._replace(values=fixed), terms, interval, alpha, fit.weights)
    if not (aside := fit.aside):
        return found
    given = aside.weights if interval == "prediction" else None
    theirs = predict(fit, aside.rows.with_lags(), interval, alpha, given, random)
    return aside.joined(found, theirs, fit.rows)


def _of_new_rows(fit: Fitted, newdata: Any, random: bool) -> Terms:
    estimate, found = own(fit), []
    table = Table(as_frame(newdata, "newdata"))
    for level, to_own in enumerate(estimate.to_own):
        terms, factor = terms_of(fit, level), estimate.model.structure.factors[level]
        z = to_own.T @ np.hstack([term.columns.encode(newdata).X for term in terms]).T
        groups = np.full(len(terms[0].factor.cells) + 1, -1)
        groups[factor.codes] = np.arange(len(factor.codes))
        for name in spare_columns.columns_read(terms[0].factor.variables) if random else ():
            if name not in table:
                raise DataError(
                    f"The new data has no column {quote(name)}. For the average group, or for a "
                    "new one, pass random=False."
                )
        found.append((z, groups[terms[0].codes(newdata)] if random else np.full(len(table), -1)))
    return found


def _answer(
    fit: Fitted, target: Any, terms: Terms, interval: str | None, alpha: float, weights: Any
) -> Any:
    mixed, values, rows = own(fit).mixed, target.values.copy(), target.q
    for (z, groups), effects in zip(terms, mixed.effects, strict=False):
        values += (z * effects[:, groups] * (groups >= 0)).sum(axis=0)
    if interval is None:
        return pd.Series(values, target.index)
    equations = mixed.under(np.full(fit.estimate.n, mixed.curvature))

    def through(moves: list[Array]) -> Array:
        each = zip(terms, moves, strict=False)
        parts = (
            np.einsum("ig,irg->gr", np.nan_to_num(z) * (g >= 0), x[..., g]) for (z, g), x in each
        )
        return sum(parts, np.zeros((len(values), 1)))

    # A group's own effect makes up for part of the error of the fixed coefficients.
    rows = rows - through(equations.effects(np.eye(rows.shape[1] + 1, rows.shape[1])))
    unknown = [(through(x) ** 2).sum(axis=1) * mixed.curvature for x in equations.spreads()]
    if interval == "prediction":
        unknown += [(z**2).sum(axis=0) * (groups < 0) for z, groups in terms]
    effects = np.sum(unknown, axis=0) * mixed.components.variance
    errors = np.sqrt(fit.cov.errors(rows) ** 2 + effects)
    groups_df, df = len(mixed.nest.levels[-1].starts) - 1, fit.cov.degrees(target.q)
    df = np.where(effects > 0, np.minimum(groups_df, df), df)
    if interval == "confidence":
        low = -(high := half_widths(errors, df, alpha))
    else:
        sizes = 1.0 if weights is None else weights**-0.5
        low, high = _with_noise(fit, errors, sizes, groups_df, alpha)
    ends = np.array([values + low, values + high])
    ends[:, target.doubtful] = np.nan
    return pd.DataFrame({"fit": values, "lower": ends[0], "upper": ends[1]}, index=target.index)


def _with_noise(fit: Fitted, errors: Array, sizes: Any, df: float, alpha: float) -> Array:
    """Return the quantiles of the rows' noise, as it was seen, plus a t law of these `errors`."""
    seen = fit.influence.studentised[ordinary(fit.influence.loo_resid)]
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    noise = np.quantile(seen, shares, method="weibull")
    if len(seen) < 2 / alpha - 1:  # too few to show their tails
        noise = np.sqrt(np.mean(seen**2)) * scipy.special.stdtrit(max(fit.estimate.df, 1), shares)
    ratios = errors / sizes
    if not (known := np.isfinite(ratios)).any():
        return np.full((2, len(errors)), np.nan)
    grid = np.quantile(ratios[known], np.linspace(0, 1, _RATIOS))
    grid = np.unique(grid.clip(1e-9 * fit.estimate.scale + 1e-150))
    reach = np.abs(noise).max() - grid[-1] * scipy.special.stdtrit(df, alpha / 4)

    def end(ratio: float, share: float) -> float:
        def excess(x: float) -> float:
            return scipy.special.stdtr(df, (x - noise) / ratio).mean() - share

        return scipy.optimize.brentq(excess, -reach, reach, rtol=1e-6, xtol=1e-9 * reach)

    ends = ([end(ratio, share) for ratio in grid] for share in (alpha / 2, 1 - alpha / 2))
    return np.array([np.interp(ratios, grid, each) for each in ends]) * sizes


def for_a_new_group(fit: Fitted) -> Fitted:
    """Return the fixed part as a fit whose noise includes the groups' effects."""
    if fit.weights is not None or any(
        tuple(x.columns.plan.names) != ("Intercept",) for x in encoder_of(fit).random
    ):
        raise InputError(
            "With random slopes or weights, the groups' part in a reading's error varies, so "
            "inverse_predict is not offered. Use random intercepts alone, or pass groups=."
        )
    estimate, held = own(fit), fit.estimate.held
    variance = estimate.mixed.variance + sum(x.item() for x in estimate.covariances())
    resid = held.rows.resid(estimate.theta)
    marginal = Estimate.of(
        estimate,
        residuals=Residuals.of(held.objective, resid),
        risk_adjusted=variance * estimate.p / (estimate.n - estimate.p),
    )
    df = min(fit.cov.df, len(estimate.mixed.nest.levels[-1].starts) - 1.0)
    cov = replace(fit.cov, kind="cluster", df=df, noise="even")
    return replace(fit, estimator=Untuned(), estimate=marginal, cov=cov)
