"""The search for noise that is correlated over time: by a time column, or in the rows' order."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from robustm._core.algebra import Array
from robustm._core.estimate import Estimate
from robustm._design import FormulaEncoder, clocks, spare_columns
from robustm._inference import order, series
from robustm._inference.dependence import Dependence
from robustm._inference.periods import FEW_PERIODS, repeats
from robustm._results.fitted import Fitted

# The chances of a false alarm, set by tests/studies/default_intervals.py.
_CHANCE = 0.005
_CHANCE_IN_A_SERIES = 0.1  # where a time column or a predictor already shows one
_PERSISTENT, _PERSISTENT_NOISE = 0.8, 0.5  # correlations that mark a series
_TWIN = 0.85  # a rank correlation with the response
_MOST_KEYS, _MOST_SLOPES = 100, 20
_MOST_LEVELS = 200  # absorbed ones, which HAC has to write out
_MOST_IN_A_PERIOD = 53  # rows of one series, such as a year's weeks


class SeriesSearch:
    """`noise` is the fit of the rows in memory, whose residuals are tested."""

    def __init__(self, fit: Fitted, noise: Estimate | None = None) -> None:
        self._fit, self._noise = fit, noise or fit.inspected.estimate
        self._applies = fit.held_rows.counts is None and series.suits(self._noise)
        self._affordable = self._noise.p - len(self._noise.theta) <= _MOST_LEVELS
        slopes = np.flatnonzero(fit.estimate.basis.kept != fit.layout.intercept)
        self._slopes = slopes[:_MOST_SLOPES].tolist()

    def along(self, given: Dependence) -> Dependence:
        """Complete the record of a series whose times the caller gave."""
        time = self._fit.time
        if time is None or not self._applies:
            return given
        correlated = self._is_correlated(self._psi, time, _CHANCE_IN_A_SERIES)
        drifts = self._drifts(time, correlated)
        return replace(given, may_wander=correlated or drifts, may_drift=drifts)

    def by_a_clock(self) -> Dependence:
        """Try the columns that give each row a time of its own."""
        for names, time in self._clocks if self._applies and self._affordable else ():
            if not repeats(time):
                chance = _CHANCE_IN_A_SERIES if clocks.is_regular(time) else _CHANCE
                correlated = self._is_correlated(self._psi, time, chance)
                drifts = self._drifts(time, correlated) and clocks.is_regular(time)
                if correlated or drifts:
                    return _series(time, names, drifts)
        return Dependence()

    def instead_of(self, found: Dependence) -> Dependence:
        """Return a series if no groups were found, or if they are only its years or days."""
        if not self._applies or found.time is not None or found.why == "panel":
            return found
        periods = [x for x in self._clocks if repeats(x[1]) and found.names in ((), x[0])]
        if found.kind and not periods:
            return found
        is_one = not found.kind or _is_one_series(periods[0][1])
        if is_one and self._affordable and (in_order := self._in_order()).kind:
            return replace(in_order, unsettled=found.unsettled, untried=found.untried)
        for names, time in periods:
            # Unless they were found to group the rows, they must look like the waves of a panel.
            counts = np.unique(time, return_counts=True)[1]
            is_even = counts.sum() ** 2 > 0.9 * len(counts) * (counts @ counts)
            enough = len(counts) >= FEW_PERIODS and (found.kind or is_even)
            if enough and series.slow_pvalue(self._noise, self._psi, time) < _CHANCE:
                lasting = _series(time, names, self._drifts(time, True))
                return replace(lasting, unsettled=found.unsettled, untried=found.untried)
        return found

    def _in_order(self) -> Dependence:
        """Without times, the rows may be a series, or lie in blocks, or have been sorted."""
        time, psi, noise = self._fit.rows.positions.astype(float), self._psi, self._noise
        if is_series := self._looks_like_a_series():
            correlated = self._is_correlated(psi, time, _CHANCE_IN_A_SERIES)
        else:
            correlated = series.neighbours_pvalue(noise, psi, time) < _CHANCE
        drifts = is_series and self._drifts(time, correlated, rising=False)
        if not (correlated or drifts) or order.is_sorted_by_response(self._response, self._fitted):
            return Dependence()
        if order.is_due_to_copies(self._response, self._fitted, psi) or self._is_sorted_by_a_twin():
            return Dependence()
        # Sorting makes neighbours alike wherever the model is a little off.
        for key in self._keys:
            psi = order.less_a_curve(psi, key)
        if self._keys and not self._is_correlated(psi, time, _CHANCE):
            return Dependence()
        return replace(_series(time, (), drifts), may_wander=is_series)

    def _is_sorted_by_a_twin(self) -> bool:
        """As a race is by the gun's time, where the response is each runner's own."""
        fitted = order.likeness(self._fitted, self._response)
        return any(
            order.likeness(x, self._response) > max(fitted, _TWIN) + 0.05 for x in self._keys
        )

    def _looks_like_a_series(self) -> bool:
        error = 1 / np.sqrt(len(self._psi))
        if order.persistence(self._psi[None])[0] > max(_PERSISTENT_NOISE, 3 * error):
            return True
        # A column of a few values in long runs is one by which the table was sorted.
        least, few = max(_PERSISTENT, 4 * error), min(1 / error, len(self._psi) / 20) + 2
        if len(self._psi) > 2 * len(some := order.stretches(len(self._psi))):
            glance = np.vstack(
                [self._response[some], self._fit.design_columns(self._slopes, some).T]
            )
            if order.persistence(glance).max() < _PERSISTENT / 3:
                return False
        every = np.vstack([self._response, self._columns])
        return any(
            len(np.unique(x)) > few and not order.is_sorted(x)
            for x in every[order.persistence(every) > least]
        ) and not any(map(order.is_design, self._columns))

    def _is_correlated(self, psi: Array, time: Array, chance: float) -> bool:
        tests = (series.slow_pvalue,) + (series.neighbours_pvalue,) * (not repeats(time))
        return any(test(self._noise, psi, time) < chance / len(tests) for test in tests)

    def _drifts(self, time: Array, correlated: bool, rising: bool = True) -> bool:
        """Might the response have a trend of its own, which the model credits to a predictor?

        Without correlated noise, only a predictor that is itself a series raises that doubt. One
        that is always `rising` may be a design, such as doses, unless the times are known.
        """
        if not order.trends(self._response, time):
            return False
        if self._reads_a_clock or any(order.is_clock(x, time) for x in self._columns):
            return False
        return correlated or any(
            len(np.unique(x)) > 2 and (rising or not order.is_monotone(x)) and order.trends(w, time)
            for x, w in zip(self._columns, self._weights.T, strict=True)
        )

    @cached_property
    def _psi(self) -> Array:
        return series.bounded_psi(self._noise)

    @cached_property
    def _clocks(self) -> list[tuple[tuple[str, ...], Array]]:
        fit, formula = self._fit, self._fit.call.formula
        response = spare_columns.response_columns(formula) if formula else set()
        return clocks.times_in(fit.rows, response, self._used)

    @cached_property
    def _used(self) -> set[str]:
        encoder = self._fit.encoder
        variables = encoder.variables.values() if isinstance(encoder, FormulaEncoder) else ()
        return spare_columns.columns_read(variables)

    @cached_property
    def _reads_a_clock(self) -> bool:
        return any(len(names) == 1 and names[0] in self._used for names, _ in self._clocks)

    @cached_property
    def _columns(self) -> Array:
        """The first predictors, as rows, rounded so that their ties are ties again."""
        if not self._slopes:
            return np.empty((0, len(self._psi)))
        columns = self._fit.design_columns(self._slopes).T
        return (columns / np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1e-300)).round(9)

    @cached_property
    def _weights(self) -> Array:
        """Each row's weight in each slope."""
        fit = self._fit
        contrasts = fit.in_sample(fit.transform[self._slopes])
        return self._noise.held.rows.times(contrasts.T)

    @cached_property
    def _fitted(self) -> Array:
        return self._fit.inspected.fitted_values()

    @cached_property
    def _response(self) -> Array:
        return self._fit.inspected.response_values()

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
        if not self._used.intersection(rows.names):
            yield from self._columns


def _series(time: Array, names: tuple[str, ...], drifts: bool) -> Dependence:
    return Dependence(None, time, names, "found", may_wander=True, may_drift=drifts)


def _is_one_series(periods: Array) -> bool:
    counts = np.unique(periods, return_counts=True)[1]
    return order.is_monotone(periods) and counts.max() <= _MOST_IN_A_PERIOD
