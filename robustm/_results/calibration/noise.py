"""The variance of the gap between a new reading and the fitted curve."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustm._core.algebra import Array, counted
from robustm._core.linearisation import pooled_variance
from robustm._inference import intervals
from robustm._inference.covariance import Covariance
from robustm._inference.power import PowerLaw
from robustm._inference.spread import Spread
from robustm._results.fitted import Fitted


@dataclass(frozen=True)
class Noise:
    cov: Covariance
    variance: float  # of the reading, before any `spread`
    df: float
    spread: Spread | PowerLaw | None
    stretch: float = 1.0  # of the curve's variance
    weight: float = 1.0  # of one reading

    @classmethod
    def of(cls, fit: Fitted, alpha: float) -> Self:
        """Return the noise of one reading of weight 1."""
        estimate, cov = fit.estimate, fit.cov
        variance = pooled_variance(estimate.baseline)
        classical = np.isinf(estimate.threshold) and not (fit.follows_spread or estimate.sampled)
        if classical or estimate.exact or not cov.df > 0:
            return cls(cov, variance, cov.df, None)
        errors = fit.prediction_errors
        if isinstance(spread := errors.spread, PowerLaw):
            variance = 1.0
        elif spread is not None or estimate.sampled:
            variance = float(np.average(errors.ratios**2, weights=errors.counts))
        # A robust variance discounts the tails, which a new reading has in full. Their quantile
        # makes up for that, but only with enough rows for one to lie beyond it.
        if (len(errors.ratios) if estimate.sampled else estimate.n) >= 1 / alpha:
            (size,) = counted.quantile(
                np.abs(errors.ratios), np.array([1 - alpha]), errors.counts, weibull=True
            )
            tails = float(size / intervals.half_widths(np.ones(1), cov.df, alpha)[0]) ** 2
            variance = tails if isinstance(spread, Spread) else max(variance, tails)
        return cls(cov, variance, cov.df, spread)

    def of_sample(self, row: Array, weight: float, count: float, squares: float) -> Self:
        """Return the noise of a mean of replicates, whose scatter is pooled with the fit's."""
        own = replace(self, weight=weight)
        if count == 1 or self.cov.counts_clusters:  # replicates would share their group's noise
            return replace(own, variance=self.variance / weight)
        df = self.df + count - 1
        pooled = (self.df * self.variance + weight * squares / own._relative(row)[0]) / df
        # Without a root, the curve's variance is a multiple of the same estimate.
        stretch = pooled / self.variance if self.cov.root is None else 1.0
        return replace(own, variance=pooled / (weight * count), df=df, stretch=stretch)

    def errors(self, rows: Array) -> Array:
        return np.sqrt(np.add(*self._parts(rows)))

    def degrees(self, row: Array) -> float:
        """Weigh the two parts' degrees of freedom; NaN if the curve's interval is withheld."""
        (own,), (curve, reading) = self.cov.degrees(row), self._parts(row)
        if self.cov.root is None:
            return self.df
        # Both come from the same residuals, so their degrees of freedom do not add up.
        return float(((curve + reading) / (curve / own + reading / self.df))[0])

    def _parts(self, rows: Array) -> tuple[Array, Array]:
        return self.stretch * self.cov.variances(rows), self.variance * self._relative(rows)

    def _relative(self, rows: Array) -> Array:
        return np.ones(len(rows)) if self.spread is None else self.spread(rows, self.weight) ** 2
