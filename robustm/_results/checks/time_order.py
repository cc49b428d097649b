"""The checks that go by the order of the rows, or by their times."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.checks import order
from robustm._core.uncertainty import series
from robustm._results.fitted import Fitted

_MOST_KEYS = 100
_FEWEST_RETURNS = 15  # n (1 - correlation); a random walk gives less nine times in ten


class TimeOrder:
    def __init__(self, fit: Fitted) -> None:
        self._fit, self._seen = fit, fit.inspected.estimate
        self._applies = (
            fit.cov.kind != "cluster"
            and not fit.periods
            and fit.held_rows.counts is None
            and series.suits(self._seen)
        )
        self._time = np.arange(float(fit.held_rows.n)) if fit.time is None else fit.time
        slopes = fit.estimate.basis.kept != fit.layout.intercept
        self._slopes = np.flatnonzero(slopes).tolist()

    @cached_property
    def correlation(self) -> float | None:
        """That of neighbours' noise, if it is clear, not allowed for, and not due to sorting."""
        if not self._applies or self._fit.time is not None:
            return None
        psi = series.bounded_psi(self._seen)
        found = series.serial_correlation(self._seen, psi)
        if found is None or self._is_sorted_by_response:
            return None
        for key in self._keys:
            psi = order.less_a_curve(psi, key)
        return found if not self._keys or series.serial_correlation(self._seen, psi) else None

    def growth(self, correlation: float) -> Array:
        """Return what it does to each slope's variance, or to the intercept's if that is all."""
        return series.variance_growth(self._seen, self._time, correlation, self._contrasts)

    def trending(self) -> list[str]:
        """Name the predictors that trend, beyond the others, where the response does too."""
        fit, time = self._fit, self._time
        if not self._applies or not order.trend(self._response[:, None], time)[0]:
            return []
        if fit.time is None and self.correlation is None:
            rows = self._seen.held.rows
            left = time - rows.fitted(rows.regress(time * self._seen.held.presence**2))
            explained = order.follows(series.bounded_psi(self._seen), left)
            if not explained or self._is_sorted_by_response or self._keys:
                return []
        weights = linalg.product_with_transposed(self._seen.held.rows.q, self._contrasts)
        return self._names_of_series(order.trend(weights, time))

    def wandering(self) -> list[str]:
        """Name those whose errors HAC cannot find, as the noise hardly returns to its centre."""
        if not self._applies or self._fit.time is None:
            return []
        correlation = series.autoregression(self._seen, self._time)
        if self._seen.n * (1 - correlation) > _FEWEST_RETURNS:
            return []
        return self._names_of_series(self.growth(correlation) > 3)

    def _names_of_series(self, among: np.ndarray) -> list[str]:
        fit = self._fit
        chosen = [j for j, marked in zip(self._slopes, among, strict=False) if marked]
        real = [j for j in chosen if order.is_series(self._column(j), self._time)]
        return [fit.layout.columns[fit.estimate.basis.kept[j]] for j in real]

    def _column(self, place: int) -> Array:
        """Return a column of the design, rounded so that its ties are ties again."""
        column = self._fit.design_columns([place])[:, 0]
        column /= np.abs(column).max() or 1.0
        return column.round(9)

    @cached_property
    def _contrasts(self) -> Array:
        fit = self._fit
        rows = fit.transform[self._slopes] if len(self._slopes) else fit.transform
        return rows if fit.survey is None else self._seen.basis.coordinates(rows)

    @cached_property
    def _fitted(self) -> Array:
        return self._fit.inspected.fitted_values()

    @cached_property
    def _response(self) -> Array:
        return self._fitted + self._seen.held.resid / self._fit.inspected.root_weights

    @cached_property
    def _is_sorted_by_response(self) -> bool:
        return order.is_sorted_by_response(self._response, self._fitted)

    @cached_property
    def _keys(self) -> list[Array]:
        """The first few columns by which the table seems sorted."""
        return list(islice(filter(order.is_sorted, self._numbers()), 3))

    def _numbers(self) -> Iterator[Array]:
        rows = self._fit.rows
        for column in map(rows.column, rows.names[:_MOST_KEYS]):
            if (
                column.dtype.kind in "iuf"
                and np.isfinite(values := column.to_numpy(float, na_value=np.nan)).all()
            ):
                yield values
        yield self._fitted
        yield from map(self._column, self._slopes[:_MOST_KEYS] if not rows.names else ())
