"""The variance of the gap between a new reading and the fitted curve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from robustm._core.algebra import Array, Indices, counted
from robustm._core.linearisation import pooled_variance
from robustm._inference import intervals
from robustm._inference.covariance import Covariance
from robustm._inference.power import PowerLaw
from robustm._inference.spread import Spread
from robustm._results.fitted import Fitted


@dataclass(frozen=True)
class Noise:
    """Of one reading; or, with an array in each of the numbers' places, of several samples."""

    cov: Covariance
    variance: Any  # of the reading, before any `spread`
    df: Any
    spread: Spread | PowerLaw | None
    stretch: Any = 1.0  # of the curve's variance
    weight: Any = 1.0  # of one reading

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

    def of_samples(self, rows: Array, weights: Array, counts: Array, squares: Array) -> Self:
        """Return the noise of means of replicates, whose scatter is pooled with the fit's."""
        if self.cov.counts_clusters:  # replicates would share their group's noise
            counts, squares = np.ones(len(rows)), np.zeros(len(rows))
        df, own = self.df + counts - 1, replace(self, weight=weights)
        excess = weights * squares / own._relative(rows) - (counts - 1) * self.variance
        pooled = self.variance + excess / df
        # Without a root, the curve's variance is a multiple of the same estimate.
        stretch = pooled / self.variance if self.cov.root is None else np.ones(len(rows))
        return replace(own, variance=pooled / (weights * counts), df=df, stretch=stretch)

    def __getitem__(self, which: Indices | int) -> Self:
        names = "variance", "df", "stretch", "weight"
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def errors(self, rows: Array) -> Array:
        """Take a row for each sample."""
        return np.sqrt(np.add(*self._parts(rows)))

    def errors_along(self, rows: Array) -> Iterator[Array]:
        """Yield each sample's at all these rows."""
        curve, relative = self.cov.variances(rows), self[0]._relative(rows)
        for k, weight in enumerate(self.weight):
            if isinstance(self.spread, PowerLaw) and weight != self.weight[max(k - 1, 0)]:
                relative = self[k]._relative(rows)
            yield np.sqrt(self.stretch[k] * curve + self.variance[k] * relative)

    def degrees(self, rows: Array) -> Array:
        """Weigh the two parts' degrees of freedom; NaN if the curve's interval is withheld."""
        own, (curve, reading) = self.cov.degrees(rows), self._parts(rows)
        if self.cov.root is None:
            return self.df
        # Both come from the same residuals, so their degrees of freedom do not add up.
        return (curve + reading) / (curve / own + reading / self.df)

    def _parts(self, rows: Array) -> tuple[Array, Array]:
        return self.stretch * self.cov.variances(rows), self.variance * self._relative(rows)

    def _relative(self, rows: Array) -> Array:
        return np.ones(len(rows)) if self.spread is None else self.spread(rows, self.weight) ** 2
