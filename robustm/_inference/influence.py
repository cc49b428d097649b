"""What each row does to the fit: leverage, leave-one-out residuals and influence."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustm._core.algebra import ALONE, Array, Indices, counted
from robustm._core.linearisation import Linearisation, Residuals
from robustm._core.rows import Additive
from robustm._core.thresholds import mad_scale
from robustm._core.thresholds.traces import v_diagonal

OUTLYING = 3.0  # robust standard deviations


@dataclass(frozen=True)
class Influence:
    leverage: Array  # the hat values of the design
    v_diagonal: Array  # each row's part of tr(V)
    loo_resid: Array  # NaN where the other rows cannot predict this one

    @property
    def studentised(self) -> Array:
        """Residuals with about equal spread; for least squares, ``r / sqrt(1 - h)``."""
        return self.loo_resid * np.sqrt(np.maximum(1 - self.leverage, 0.0))

    def outlying_size(self, least: float, counts: Array | None) -> float:
        """Return the studentised size that marks an outlier; up to `least` is rounding error."""
        known = ~np.isnan(self.loo_resid)
        scale = mad_scale(self.studentised[known], counted.among(counts, known))
        return max(OUTLYING * scale, least)


@dataclass(frozen=True)
class Normals(Additive):
    """A fit's `Normal` under psi', and that under psi / r."""

    by_slope: Any
    by_weight: Any

    @classmethod
    def of(cls, fit: Linearisation) -> "Normals":
        return fit.residuals.total(lambda x: cls(x.by_slope, x.by_weight))

    def leverages(self, block: Residuals) -> tuple[Array, Array]:
        return self.by_slope.leverage(block.rows), self.by_weight.leverage(block.rows)


def influence(fit: Residuals, normals: Normals | None = None) -> Influence:
    """Take one Newton step away from each row. `normals` are needed if these are not all rows."""
    step = _Step(fit, normals)
    return Influence(fit.hat, step.v_diagonal, fit.resid + step.pull * step.h)


def rough_influence(fit: Residuals) -> Influence | None:
    """Do as `influence` to five digits or more, if that is quicker and no row is all but alone."""
    h = fit.roughly_by_slope.leverage(fit.rows) if fit.roughly_by_slope else None
    if h is None or (room := 1 - fit.slopes * h).min() < 0.01:
        return None
    return Influence(fit.rough_hat, v_diagonal(fit.slopes, h), fit.resid + fit.psi / room * h)


def cooks_distance(fit: Residuals, normals: Normals, variance: float) -> Array:
    """This leaves out absorbed effects, so that it is the distance of the slopes."""
    step, reach = _Step(fit, normals), normals.by_slope.reach(fit.rows)
    if step.flat.any():
        reach = np.where(step.flat, normals.by_weight.reach(fit.rows), reach)
    scale = fit.rows.dense.p * variance if variance > 0 else np.nan
    return step.pull**2 * reach * fit.rows.together / scale


class _Step:
    def __init__(self, fit: Residuals, normals: Normals | None) -> None:
        normal = (normals or fit).by_slope
        self.h = normal.leverage(fit.rows)
        room, alone = 1 - fit.slopes * self.h, 1 - fit.hat < ALONE
        self.v_diagonal = v_diagonal(fit.slopes, self.h)
        # Without the only inlier of a level the Hessian is singular, though other rows remain.
        # In a level with no inlier it is singular already. The weights psi / r serve for both.
        self.flat = ((room < ALONE) | normal.undetermined(fit.rows, fit.hat)) & ~alone
        if self.flat.any():
            normal = (normals or fit).by_weight
            other = normal.leverage(fit.rows)
            self.h = np.where(self.flat, other, self.h)
            room = np.where(self.flat, 1 - fit.weights * other, room)
        self.pull = fit.psi / np.where(alone | (room <= 0), np.nan, room)


def beyond_a_gap(values: Array) -> Indices:
    """Return the places of a few values that lie over 100 times as far out as all the others."""
    if not len(values):
        return np.empty(0, np.intp)
    rest = sizes = np.abs(values - np.median(values))
    for _ in range(3):  # a few different codes may stand together
        farthest = rest.max()
        rest = rest[rest < farthest]
        if len(rest) < 0.75 * len(sizes) or not rest.any():
            break
        if farthest > 100 * rest.max():
            return np.flatnonzero(sizes >= farthest)
    return np.empty(0, np.intp)
