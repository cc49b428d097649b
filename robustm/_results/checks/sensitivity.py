"""The checks that set a fit beside another: least squares, or itself without its far rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Indices, Mask, counted, linalg
from robustm._core.estimate import Estimate
from robustm._core.problems import fits, refits
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.rows.arrays import Arrays
from robustm._design import spare_columns
from robustm._display.numbers import resolved
from robustm._inference.covariance import Covariance, covariance
from robustm._inference.dependence import Dependence
from robustm._inference.difference import Coefficients, conflicting, differing, leaving_room
from robustm._inference.influence import Influence
from robustm._inference.intervals import half_widths
from robustm._leverage import far_rows, hat_values
from robustm._leverage.fences import Fences
from robustm._leverage.screen import bad_points
from robustm._results import staggered
from robustm._results.checks.unchecked import Attempts, Unchecked
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_CHANCE = 0.004  # of a false alarm of skewed noise
_MATERIAL = 0.25  # of a coefficient
_BESIDE_A_SAMPLE = 4.0  # of the sample's standard errors


class Change(NamedTuple):
    """A coefficient with its standard error, and its value under another fit."""

    term: str
    value: float
    other: float
    error: float

    def shown(self, value: float) -> str:
        return resolved(value, self.error)


class Beside(NamedTuple):
    """A coefficient beside that of least squares."""

    change: Change
    half_width: float  # of the latter's 95% interval
    clear: bool  # whether they differ beyond chance
    conflicts: bool  # and lead to different conclusions


class Pulled(NamedTuple):
    rows: list[str]
    move: Change  # to the value without them
    tail: str = ""  # the skewed predictor whose long tail they are, if they are
    are_bad: bool = False  # whether a tuned fit would set them aside

    @property
    def matters(self) -> bool:
        """In a large table, a move of many standard errors may leave the effect much as it was."""
        _, value, other, _ = self.move
        return self.are_bad or abs(other - value) > _MATERIAL * max(abs(value), abs(other))


class Sensitivity:
    """Works on the rows in memory, which for a Dask frame are a sample in its own coordinates."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self._seen = fit, fit.inspected.estimate
        self._kept = kept = fit.estimate.basis.kept
        self._slopes = (kept != fit.layout.intercept) & (kept < len(fit.layout.shown))
        self._columns = kept[self._slopes]

    @cached_property
    def problem(self) -> MemoryProblem:
        """The same rows, ready for other fits."""
        return refits.problem_of(self._seen)

    @cached_property
    def squares(self) -> Estimate:
        return fits.least_squares(self.problem)

    @cached_property
    def classical_risk(self) -> float:
        """R_hat of Huber's loss at the classical threshold; 0 if that fit is exact."""
        return refits.classical_risk(self.problem, self._seen)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self._seen, self.fit.in_sample(self.fit.transform[self._slopes]))

    def may_differ_from(self, other: "Sensitivity") -> bool:
        """Two robust losses can differ only where the mean and the typical response may."""
        if not (self.off_the_mean or other.off_the_mean):
            return False
        if not (self._seen.downweighted and other._seen.downweighted):
            return True
        (values, widths), (others, other_widths) = self._intervals, other._intervals
        room = leaving_room(values, widths, others - values, other_widths)
        return bool(len(room) or len(self._differing(other.coefficients)))

    @cached_property
    def _intervals(self) -> tuple[Array, Array]:
        """The slopes, and half the widths of their 95% intervals."""
        fit, columns = self.fit, self._columns
        return fit.coefficients[columns], half_widths(fit.errors, fit.degrees, 0.05)[columns]

    @cached_property
    def skew(self) -> int:
        """The side of the noise's long tail, or 0."""
        return _skew_side(self._seen, self.fit.inspected.rough_influence)

    @cached_property
    def off_the_mean(self) -> list[Beside]:
        """The coefficients whose mean's effect lies elsewhere, or may well; the clearest first."""
        fit, seen, own = self.fit, self._seen, self.coefficients
        # Least squares would follow wild rows, and not the mean.
        if (
            not (seen.downweighted and len(own.rows))
            or fit.target == "mean"
            or ((pulled := Attempts()("far rows", lambda: self.pulled, None)) and pulled.are_bad)
            or (not seen.convex and (seen.held.weights[self._far] == 0).any())
        ):
            return []
        rows = own.rows if seen.convex else self.squares.basis.coordinates(own.rows)
        mean = Coefficients(self.squares, np.ascontiguousarray(rows))
        clear = self._differing(mean).tolist()
        if not (clear or self.skew) or seen.exact:
            return []
        cov, gaps = self._squares_covariance(), mean.values - own.values
        halves = half_widths(cov.errors(mean.rows), cov.degrees(mean.rows), 0.05)
        unsettled = leaving_room(*self._intervals, gaps, halves).tolist() if self.skew else []
        conflicts = conflicting(*self._intervals, self._intervals[0] + gaps, halves)
        conflicts &= ~np.isin(self._columns, fit.layout.marginal)
        found = [
            Beside(
                self._change(j, gaps[j]), float(halves[j]), j in clear, j in clear and conflicts[j]
            )
            for j in dict.fromkeys(clear + unsettled)
        ]
        return sorted(found, key=lambda x: not x.conflicts)

    @cached_property
    def pulled(self) -> Pulled | None:
        """The far rows that move a coefficient by more than its uncertainty, and that move."""
        fit, own = self.fit, self.coefficients
        if fit.estimator.resists_far_rows or fit.estimate.exact or not len(own.rows):
            return None
        if (
            not (fit.aside or fit.screened)
            and self._seen.convex
            and (found := bad_points(self._arrays))
        ):
            j = int(self._columns.searchsorted(self._kept[found.column]))
            change = self._change(j, far_rows.without(own, found.rows)[0].values[j] - own.values[j])
            labels = [str(label) for label in fit.rows.index[found.rows]]
            return Pulled(labels, change._replace(error=found.error), are_bad=True)
        grouped = fit.cov.shares or fit.groups is not None
        clustered = np.nan_to_num(fit.errors[self._columns], posinf=np.inf) if grouped else 0.0
        try:
            move = far_rows.move(own, self._far, clustered)
        except InputError:
            raise Unchecked("the other rows cannot be fitted without them") from None
        if move:
            labels = [str(label) for label in fit.rows.index[move.rows]]
            change, X = self._change(move.coefficient, move.shift), self._arrays.X
            tail = Fences.of(X).long_tail(X[move.rows])
            name = "" if tail is None else self._arrays.names[tail]
            return Pulled(labels, change._replace(error=move.error), name)
        if fit.partitioned and fit.partitioned.far_rows and not self._far.any():
            # These rows are not in the sample, so its fit is one without them.
            shifts = own.values - fit.coefficients[self._columns]
            size = np.abs(shifts) / np.maximum(own.errors, 1e-300)
            if size[most := int(size.argmax())] > _BESIDE_A_SAMPLE:
                return Pulled(fit.partitioned.far_rows, self._change(most, shifts[most]))
        return None

    @cached_property
    def _arrays(self) -> Arrays:
        """The design and the response, rounded so that their ties are ties again."""
        fit, seen, rows = self.fit, self.fit.inspected, self._seen.held.rows
        X = fit.design_columns(list(range(len(self._kept))))
        units = 10 ** np.ceil(np.log10(np.abs(X).max(axis=0)) - 12)
        names = [*(fit.layout.columns[j] for j in self._kept), fit.layout.response]
        intercept = next(iter(np.flatnonzero(self._kept == fit.layout.intercept).tolist()), None)
        given = seen.weights, rows.counts, rows.sampled, self._seen.factors
        derived = tuple(np.flatnonzero(np.isin(self._kept, fit.layout.derived)).tolist())
        rounded, y = np.round(X / units) * units, rows.y / seen.root_weights
        return Arrays(rounded, y, names, intercept, *given, derived)

    @cached_property
    def _dependence(self) -> Dependence:
        """That of the rows in memory. A Dask frame's groups are only a column's name."""
        fit = self.fit
        if not isinstance(fit.groups, str):
            return fit.dependence
        if fit.groups not in fit.rows.names:
            raise Unchecked("the sample does not hold the groups")
        return Dependence(spare_columns.labels_of(fit.rows.column(fit.groups)).codes)

    @cached_property
    def _far(self) -> Mask:
        fit, seen = self.fit, self._seen
        factor, rows = fit.estimate.basis.factor, seen.held.rows
        if fit.partitioned is not None:
            factor = seen.basis.factor @ factor[seen.basis.kept]
        measured = self._slopes
        if fit.layout.staggered:
            measured = measured & (self._kept < fit.layout.terms[-1].columns[0])

        def columns(which: slice | Indices) -> Array:
            found = rows.design_at(which, factor)
            return found if fit.weights is None else found / np.sqrt(fit.weights[which])[:, None]

        far = far_rows.far_rows(columns, measured, rows.n, rows.draws)
        if fit.partitioned is None:
            hat = unexplained_leverage(fit)
            far[hat_values.leverage_points(seen.n, len(seen.theta), hat, rows.draws)] = True
            return far
        hat = linalg.row_squares(seen.held.rows.times(seen.basis.factor))
        named = fit.rows.index.map(str).isin(fit.partitioned.far_rows)  # but labels may repeat
        return far | (named & (hat > hat_values.NOTABLE_LEVERAGE))

    def _squares_covariance(self) -> Covariance:
        dependence = self._dependence
        probes = self.fit.probes if self._seen.convex else None  # or its columns are others
        return covariance(self.squares, dependence.kind or "sandwich", dependence, probes)

    def _differing(self, other: Coefficients) -> Indices:
        own, other = map(self._less_the_constant, (self.coefficients, other))
        return differing(own, other, self._dependence.clusters)

    def _less_the_constant(self, some: Coefficients) -> Coefficients:
        """Without an intercept, a factor's levels carry it, and skewed noise shifts them all."""
        rows = some.fit.held.rows
        if self.fit.layout.intercept is not None or self.fit.absorbed:
            return some
        ones = np.broadcast_to(self.fit.root_weights, rows.n) * some.fit.held.presence
        along = rows.project(ones * some.fit.held.presence) / linalg.norm(rows.rooted(ones))
        if linalg.norm(along) < 1 - 1e-8:  # the columns do not span a constant
            return some
        return some._replace(rows=some.rows - np.outer(some.rows @ along, along))

    def _change(self, position: int, shift: float) -> Change:
        fit, column = self.fit, self._columns[position]
        value, error = float(fit.coefficients[column]), float(fit.errors[column])
        return Change(fit.layout.columns[column], value, value + float(shift), error)


def unexplained_leverage(fit: Fitted) -> Array:
    """Return the hat values, but 0 where a small level accounts for one, and less absorbed ones."""
    rows = fit.held_rows
    hat = rows.dense.leverage() if fit.absorbed else fit.rough_influence.leverage
    if term := fit.layout.staggered:  # a treated row's is that of its cohort's cell
        hat = hat * np.isnan(term.since)[staggered.cells_of(fit.layout)]
    for cells in fit.layout.cells:
        sizes = np.bincount(cells.codes, rows.draws)
        hat = hat_values.unexplained_leverage(hat, sizes[cells.codes])
    return hat


def _skew_side(fit: Estimate, rows: Influence) -> int:
    """Return +1 or -1 if the outermost fifth of the residuals lies mostly on that side, else 0."""
    telling = ~np.isnan(rows.loo_resid) & (fit.held.weights > 0)  # not fitted exactly, or rejected
    values, draws = rows.studentised[telling], counted.among(fit.held.rows.draws, telling)
    if (len(values) if draws is None else draws.sum()) < 10:
        return 0
    values -= counted.median(values, draws)
    edge = counted.quantile(np.abs(values), 0.8, draws)
    copies = np.ones(len(values)) if draws is None else draws
    above, below = copies[values > edge].sum(), copies[values < -edge].sum()
    outer, excess = above + below, above - below
    if abs(excess) <= 0.3 * outer:
        return 0
    most = (outer + abs(excess)) // 2
    chance = 2 * scipy.special.betainc(most, outer - most + 1, 0.5)  # the binomial's tail
    return int(np.sign(excess)) if chance < _CHANCE else 0
