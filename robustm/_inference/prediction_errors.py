"""Prediction intervals, from the quantiles of the leave-one-out residuals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from robustm._core.algebra import Array, Mask, counted, linalg
from robustm._core.linearisation import Linearisation, pooled_variance
from robustm._inference.covariance import Covariance
from robustm._inference.influence import Influence, beyond_a_gap
from robustm._inference.intervals import half_widths
from robustm._inference.power import PowerLaw
from robustm._inference.spread import Spread, learn_spread

_LARGE_SET = 5


def ordinary(resid: Array) -> Mask:
    """A code such as 1e20 says nothing of new rows, yet would end a small table's band."""
    known = ~np.isnan(resid)
    known[np.flatnonzero(known)[beyond_a_gap(resid[known])]] = False
    return known


@dataclass(frozen=True)
class PredictionErrors:
    """Each leave-one-out residual over its spread, and the way to a new row's spread.

    That spread grows with the uncertainty of the row's fitted value, and with the noise there.
    """

    ratios: Array
    counts: Array | None
    cov: Covariance | None  # behind that uncertainty; without one, it is the leverage
    pooled: float
    spread: Spread | PowerLaw | None  # of the noise, if it is uneven
    variance: float  # of the ratios, for where they are too few to give a quantile
    df: float  # of that variance
    sets: int = 0  # of rows whose residuals may be alike, if there are such

    @classmethod
    def of(cls, fit: Linearisation, cov: Covariance, rows: Influence, roots: Array | float) -> Self:
        if cov.kind == "power" and (law := PowerLaw.of(fit)):
            ratios, counts = law.standardised(fit), fit.held.rows.counts
            known = ordinary(ratios)
            return cls(ratios[known], counted.among(counts, known), cov, 1.0, law, 1.0, cov.df)
        pooled, q = pooled_variance(fit), fit.held.rows.columns()
        absorbed = bool(fit.factors)
        plain = absorbed or cov.root is None or cov.kind == "uneven" or not 0 < pooled < np.inf
        share = rows.leverage if plain else cov.variances(q) / pooled
        known = ordinary(rows.loo_resid)
        ratios = rows.loo_resid[known] / np.sqrt(1 + share[known] / (1 - rows.leverage[known]))
        spread, counts = None, counted.among(fit.held.rows.counts, known)
        if cov.follows_spread and not absorbed:
            # Fitted values that have not seen their row, as a new row's has not.
            fitted = ((fit.held.rows.y - rows.loo_resid) / roots)[known]
            unweighted = q[known] / np.broadcast_to(roots, len(q))[known, None]
            certain = cov.noise == "uneven"
            weight = fit.held.mean(np.broadcast_to(roots, len(q)) ** 2)
            spread, own = learn_spread(fit, unweighted, fitted, ratios, counts, certain, weight)
            ratios = ratios / own
        variance, df = pooled_variance(fit.baseline), cov.df
        if len(ratios) and (spread or fit.sampled or not variance < np.inf):
            variance = float(np.average(ratios**2, weights=counts))
            df = df if df > 0 else float(len(ratios) if counts is None else counts.sum())
        return cls(ratios, counts, None if plain else cov, pooled, spread, variance, df)

    @property
    def count(self) -> float:
        return len(self.ratios) if self.counts is None else float(self.counts.sum())

    def reaches(self, alpha: float) -> bool:
        """Tell whether there are enough residuals to show the quantiles of this interval."""
        return 2 / (self.count + 1) <= alpha + 1e-9

    def offsets(self, new: Array, weights: Array, alpha: float) -> tuple[Array, Array]:
        """Return what to add to new fitted values for both ends."""
        share = (
            linalg.row_squares(new) if self.cov is None else self.cov.variances(new) / self.pooled
        )
        low, high = self._ends(alpha)
        spread = 1.0 if self.spread is None else self.spread(new, weights)
        if isinstance(self.spread, PowerLaw):  # the fit's error is large beside the least noise
            size = np.sqrt(spread**2 / weights + share)
        else:
            size = np.sqrt(1 / weights + share) * spread
        return low * size, high * size

    def _ends(self, alpha: float) -> Array:
        ends = self.ratios
        if self.reaches(alpha):
            # A new row falls below the k-th of m with chance k / (m + 1): Weibull's positions.
            tail = alpha / 2
            if self.sets:  # m is then about the number of sets, but for large ones
                m = max(self.sets, self.count / _LARGE_SET)
                tail = max(tail - (0.5 - tail) * (1 / m - 1 / self.count), 1 / (self.count + 1))
            shares = np.array([tail, 1 - tail])
            ends = counted.quantile(self.ratios, shares, self.counts, weibull=True)
            if not isinstance(self.spread, PowerLaw):  # whose ratios have seen their own rows
                return ends
        # Normal noise, but never inside the residuals: a higher level must not be narrower.
        (half,) = half_widths(np.sqrt([self.variance]), self.df, alpha)
        return np.array([ends.min(initial=-half), ends.max(initial=half)])
