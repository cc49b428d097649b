"""The variance components and the effects, under the formula's own names."""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.model.random import MixedEncoder, RandomEncoder
from robustm._estimators.mixed.estimate import MixedEstimate
from robustm._results.fitted import Fitted


class Effects(NamedTuple):
    values: pd.DataFrame
    errors: pd.DataFrame  # their conditional standard deviations
    spreads: pd.Series  # those of the groups' law


def own(fit: Fitted) -> MixedEstimate:
    assert isinstance(fit.estimate, MixedEstimate)
    return fit.estimate


def encoder_of(fit: Fitted) -> MixedEncoder:
    assert isinstance(fit.encoder, MixedEncoder)
    return fit.encoder


def terms_of(fit: Fitted, level: int) -> list[RandomEncoder]:
    return [encoder_of(fit).random[k] for k in own(fit).model.structure.factors[level].terms]


def columns_of(fit: Fitted, level: int) -> list[str]:
    return [name for term in terms_of(fit, level) for name in term.columns.plan.names]


def label(level: Any) -> str:
    return ":".join(map(str, level)) if isinstance(level, tuple) else str(level)


def with_numbered_groups(fit: Fitted) -> Fitted:
    def numbered(term: RandomEncoder) -> RandomEncoder:
        variables = [
            x | {"levels": [f"#{k}" for k, _ in enumerate(x["levels"], 1)]}
            for x in term.factor.variables
        ]
        return term._replace(factor=replace(term.factor, variables=variables))

    encoder = encoder_of(fit)
    return replace(fit, encoder=replace(encoder, random=tuple(map(numbered, encoder.random))))


def variance_components(fit: Fitted) -> pd.DataFrame:
    estimate, rows = own(fit), []
    for level, covariance in enumerate(estimate.covariances()):
        group, names = terms_of(fit, level)[0].factor.name, columns_of(fit, level)
        spreads, free = np.sqrt(covariance.diagonal()), estimate.model.structure.factors[level].free
        rows += [(group, name, spread, np.nan) for name, spread in zip(names, spreads, strict=True)]
        for i, j in (pair for pair in combinations(range(len(names)), 2) if free[pair]):
            correlation = np.clip(covariance[i, j] / (spreads[i] * spreads[j] or np.nan), -1, 1)
            rows.append((group, f"{names[i]}, {names[j]}", np.nan, correlation))
    rows.append(("Residual", "", estimate.scale, np.nan))
    return pd.DataFrame(rows, columns=["group", "term", "sd", "corr"])


def icc(fit: Fitted) -> float:
    """The groups' mean share of the variance that the fixed part leaves (Johnson, MEE 5, 2014)."""
    estimate = own(fit)
    noise = np.broadcast_to(fit.root_weights**-2.0, fit.estimate.n)[estimate.model.structure.order]
    between = sum(float((x.z**2 @ noise).sum()) for x in estimate.mixed.nest.levels)
    between *= estimate.mixed.components.variance
    return between / ((between + estimate.scale**2 * noise.sum()) or np.nan)


def effects(fit: Fitted) -> dict[str, Effects]:
    estimate, found = own(fit), {}
    mixed, covariances = estimate.mixed, estimate.covariances()
    spreads = mixed.under(np.full(estimate.n, mixed.curvature)).spreads()
    variance = mixed.components.variance * mixed.curvature
    for level, to_own in enumerate(estimate.to_own):
        factor, names = terms_of(fit, level)[0].factor, columns_of(fit, level)
        codes = estimate.model.structure.factors[level].codes
        moves = (np.einsum("ij,jrg->irg", to_own, each[level]) for each in spreads[level:])
        sizes = np.sqrt(variance * sum(np.square(x).sum(axis=1) for x in moves))
        order = codes.argsort()
        values, errors = (
            pd.DataFrame(x.T[order], factor.labels[codes[order]], names)
            for x in (to_own @ mixed.effects[level], sizes)
        )
        spread = pd.Series(covariances[level].diagonal() ** 0.5, names)
        found[factor.name] = Effects(values, errors, spread)
    return found
