"""The search for rows that are far, that the rest contradict, and that move a slope.

A pilot fit all but leaves out the far rows, by tiny weights, so that it still gives their
residuals. Where a slope is weak no residual shows a mistake, but then the row has an ordinary
response, and it decides the slope alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Basis, Mask, counted, linalg
from robustm._core.estimate import Estimate
from robustm._core.problems import fits
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.rows.arrays import Arrays
from robustm._leverage.fences import Distances, Fences, within_levels
from robustm.losses import huber

# Set by tests/studies/leverage.py. Residuals are in standard deviations, and moves in errors.
_MOST_FAR, _MOST_CODED = 0.3, 0.15  # of the rows
_LEAST_SPARE = 5  # rows beyond the coefficients, to contradict any other
_SUSPECT, _CONTRADICTED, _GROSS = 3.0, 3.5, 7.0
_FOLLOWS = 0.5  # of the response's spread: how far a tail's responses go the way of the slope
_ORDINARY, _NEAR = 2.5, 2.5  # of a response, and of a predictor in a column that has mistakes
_GAP, _WELL_BEYOND = 1.5, 2.0  # times the farthest usual value; times the fence
_SIDES = 3.0  # times the farthest value on the other side
_MOVE, _MOVE_IF_GROSS = 2.5, 1.2
_DECIDE, _MOVE_IF_THEY_DECIDE = 2.0, 1.5  # the errors without the rows, over those with them

_FAINT, _ALONE = 1e-8, 1e-6

Fitter = Callable[[Arrays], Estimate]


class _Pilot(NamedTuple):
    fit: Estimate
    slopes: Array  # 0 for the intercept and for aliased columns
    errors: Array
    scale: float
    faint: Array  # what each row's weight was multiplied by

    @property
    def resid(self) -> Array:
        return self.fit.held.resid / np.sqrt(self.faint)


@dataclass(frozen=True)
class Rule:
    """Marks the bad points among any rows, so that it can be sent to a table's partitions."""

    fences: Fences
    basis: Basis
    coefficients: Array
    scale: float
    least: float  # the distance from which a row counts as far
    coded: Array  # for each column, the distance beyond which a value stands clear of all others
    tails: Mask  # the columns whose far values are a long tail, within whose fence none is wrong
    thinning: float  # the rows that each of the pilot's stands for, if it saw only a sample
    spoilt: Mask | None = None  # the columns that hold mistakes
    needed: float = _CONTRADICTED
    undeniable: bool = False  # whether to mark only the rows that a residual contradicts

    def __call__(self, X: Array, y: Array, weights: Array | None) -> Mask:
        roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
        resid = (y - linalg.times(X, self.coefficients)) * roots
        leverage = linalg.row_squares(self.basis.coordinates(X)) * roots**2
        return self.marks(self.fences.distances(X), resid, leverage, roots).sum(axis=1) > 0

    def marks(self, far: Distances, resid: Array, leverage: Array, roots: Array) -> Mask:
        """Mark each row's mistaken cells."""
        farthest = far.sizes.max(axis=1, initial=0.0)
        out = (far.sizes > self.fences.plain) & (farthest > self.least)[:, None]
        apart, slopes = out & (far.shares > 1), self.coefficients[far.columns] * roots[:, None]
        size = np.abs(resid)[:, None]
        z = size / self.scale / np.sqrt(1 + self.thinning * leverage[:, None])
        # The residual if the value had been a usual one.
        mended = np.abs(resid[:, None] + far.gaps * slopes)
        ordinary = mended < _ORDINARY * np.hypot(self.scale, slopes * far.spreads)
        found = apart & (z > self.needed)
        found |= out & ~self.tails & ordinary & (z > _GROSS) & (mended < size / 3)
        if not self.undeniable:
            found |= apart & (far.sizes > self.coded) & (ordinary | (mended < size))
        if self.spoilt is not None:  # less is needed in such a column
            nearer = (far.sizes > _NEAR) & (z > _SUSPECT) & (mended < size / 2)
            if not self.undeniable:
                nearer |= (apart & ordinary) | (out & (mended < size))
            found |= nearer & self.spoilt & (apart | ~self.tails)
        # A row that the others cannot predict, as in a level of its own, does them no harm.
        return found & (leverage * _faint(farthest) < _ALONE)[:, None]


class Found(NamedTuple):
    rows: Mask
    rule: Rule
    column: int  # whose slope they move most
    error: float  # of that slope, without them


def bad_points(
    arrays: Arrays, if_wide: Fitter | None = None, thinning: float = 1.0
) -> Found | None:
    """`if_wide` makes the pilot fits if the columns are too many for an ordinary one."""
    X, draws = arrays.X, None if arrays.sampled else arrays.counts
    fences = Fences.of(X, draws)
    far = fences.distances(X)
    if arrays.factors:
        far = far.beside(within_levels(X, max(arrays.factors, key=np.max), fences.plain))
    fitter = if_wide if 3 * X.shape[1] > len(X) else None
    if not (far.shares > _WELL_BEYOND if fitter else far.sizes > fences.plain).any():
        return None
    farthest = far.sizes.max(axis=1)
    least = max(fences.plain, float(counted.quantile(farthest, 1 - _MOST_FAR, draws)))
    spare = np.count_nonzero(farthest <= least) - (0 if fitter else X.shape[1])
    if not (farthest > least).any() or spare < _LEAST_SPARE:
        return None
    pilots = _Pilots(arrays, _faint(farthest), fitter)
    first = pilots.without(farthest > least)
    coefficients = np.zeros(X.shape[1])
    coefficients[first.fit.basis.kept] = first.fit.basis.coefficients(first.fit.theta)
    coded = _clear_of_others(far, (far.shares > 1) & (farthest > least)[:, None], draws)
    coded[np.isin(far.columns, arrays.derived)] = np.inf  # whose ends decide them by design
    roots = np.ones(len(X)) if arrays.roots is None else arrays.roots
    tails = _are_tails(far, fences.plain, first, roots)
    rule = Rule(fences, first.fit.basis, coefficients, first.scale, least, coded, tails, thinning)
    if fitter:  # whose errors are only a guess, so a row must be wrong beyond doubt
        rule = replace(rule, needed=_GROSS, undeniable=True)
    leverage = np.zeros(len(X)) if fitter else first.fit.held.rows.leverage() / first.faint
    given = far, first.resid, leverage, roots

    def marked(rule: Rule) -> tuple[Mask, Rule]:
        rule = replace(rule, spoilt=rule.marks(*given).sum(axis=0) > 0)
        return rule.marks(*given).sum(axis=1) > 0, rule

    (some, strict), (every, wide) = marked(replace(rule, undeniable=True)), marked(rule)
    if not fitter and all(_harmless(first, rows) for rows in (some, every)):
        return None
    z = np.abs(first.resid[some]) / first.scale / np.sqrt(1 + thinning * leverage[some])
    none, needed = np.zeros_like(some), _MOVE_IF_GROSS if (z > _GROSS).all() else _MOVE
    # Rows that agree with the rest go only if they move a slope by themselves.
    for rows, rule, beside, move in [
        (every, wide, some, _MOVE),
        (some, strict, none, needed),
        (every, wide, none, _MOVE),
    ]:
        own = far.columns[rule.spoilt]
        if (rows == beside).all():
            continue
        if _moves(rest := pilots.without(rows), pilots.without(beside), move)[own].any():
            moves = np.abs(rest.slopes - pilots.without(none).slopes) / rest.errors
            column = int(own[moves[own].argmax()])
            return Found(rows, rule, column, float(rest.errors[column]))
    return None


def among_informative(arrays: Arrays, if_wide: Fitter | None = None) -> Found | None:
    """Search all but the rows that an absorbed effect of their own fits exactly."""
    if (kept := arrays.informative()) is None:
        return bad_points(arrays, if_wide)
    found = bad_points(arrays.among(kept), if_wide) if kept.any() else None
    return found and found._replace(rows=linalg.spread(found.rows.astype(float), kept, 0.0) > 0)


def _clear_of_others(far: Distances, apart: Mask, draws: Array | None) -> Array:
    """Values as far on the other side, or very many, are the heavy tails of a column."""
    usual = np.where(apart, 0.0, far.sizes).max(axis=0)
    fence = np.where(apart, far.sizes / np.maximum(far.shares, 1.0), np.inf).min(axis=0)
    sides = [np.where(apart & (side * far.gaps > 0), far.sizes, 0).max(axis=0) for side in (-1, 1)]
    least = np.maximum(np.minimum(_GAP * usual, _WELL_BEYOND * fence), _SIDES * np.minimum(*sides))
    return np.where(np.average(apart, axis=0, weights=draws) > _MOST_CODED, np.inf, least)


def _are_tails(far: Distances, plain: float, pilot: _Pilot, roots: Array) -> Mask:
    """The responses of a tail are high or low with it, and those of mistakes are ordinary."""
    slopes = pilot.slopes[far.columns] * roots[:, None]
    own = far.gaps * slopes
    along = (pilot.resid[:, None] + own) * np.sign(own)
    follows = along > _FOLLOWS * np.hypot(pilot.scale, slopes * far.spreads)
    return 2 * (follows & (far.sizes > plain)).sum(axis=0) > (far.sizes > plain).sum(axis=0)


def _faint(farthest: Array) -> Array:
    return _FAINT / np.maximum(farthest, 1.0) ** 2


def _moves(rest: _Pilot, whole: _Pilot, needed: float) -> Mask:
    """Rows that decide a slope shrink its error, so a small move leaves their interval."""
    move, decide = np.abs(rest.slopes - whole.slopes), rest.errors > _DECIDE * whole.errors
    least = np.where(decide, _MOVE_IF_THEY_DECIDE * whole.errors, needed * rest.errors)
    return move > least


def _harmless(pilot: _Pilot, rows: Mask) -> bool:
    """Spare further fits where one Newton step, which overshoots, moves no slope by its error."""
    held, basis = pilot.fit.held, pilot.fit.basis
    copies = held.rows.counted(np.ones(len(rows)))[rows]
    weights = (held.rows.columns_at(rows) / np.sqrt(pilot.faint[rows, None])) @ basis.transform().T
    pulls = pilot.resid[rows].clip(-pilot.fit.threshold, pilot.fit.threshold) * copies
    errors = pilot.errors[basis.kept]
    weigh_little = copies @ weights**2 < (errors / pilot.scale) ** 2
    return bool((weigh_little & (np.abs(pulls @ weights) < 0.8 * errors)).all())


class _Pilots:
    """Fits that all but leave out some rows. All share the threshold of the first."""

    def __init__(self, arrays: Arrays, faint: Array, fitter: Fitter | None) -> None:
        self._arrays, self._faint, self._fitter = arrays, faint, fitter
        self._made: dict[bytes, _Pilot] = {}

    def without(self, rows: Mask) -> _Pilot:
        if (key := np.packbits(rows).tobytes()) not in self._made:
            self._made[key] = self._fit(np.where(rows, self._faint, 1.0))
        return self._made[key]

    def _fit(self, faint: Array) -> _Pilot:
        arrays, scale = self._arrays, next((x.scale for x in self._made.values()), 0.0)
        weights = faint if arrays.weights is None else faint * arrays.weights
        slopes, errors = np.zeros(arrays.X.shape[1]), np.full(arrays.X.shape[1], np.inf)
        if self._fitter:
            fit = self._fitter(arrays._replace(weights=weights))
            assert fit.loo_resid is not None
            scale = scale or self._scale(np.nan_to_num(fit.loo_resid), faint == 1, 1e-140)
            centred = arrays.X - np.average(arrays.X, axis=0, weights=weights)
            errors = scale / np.sqrt(weights @ centred**2 + 1e-200)
        else:
            problem = MemoryProblem.of(arrays._replace(weights=weights))
            least = max(problem.anchor.scale, 1000 * problem.least)
            scale = scale or self._scale(problem.anchor.pilot.resid, faint == 1, least)
            fit = fits.fixed(problem, huber, max(1.345 * scale, 2 * problem.least))
            errors[fit.basis.kept] = scale * np.sqrt(linalg.row_squares(fit.basis.transform()))
        slopes[fit.basis.kept] = fit.basis.coefficients(fit.theta)
        if arrays.intercept is not None:
            slopes[arrays.intercept], errors[arrays.intercept] = 0.0, np.inf
        return _Pilot(fit, slopes, errors, scale, faint)

    def _scale(self, resid: Array, present: Mask, least: float) -> float:
        """Take a high quantile, for skewed noise; or the root mean square, beside a heap."""
        y, counts = self._arrays.y, counted.among(self._arrays.counts, present)
        scale = max(least, float(counted.quantile(np.abs(resid[present]), 0.8, counts)) / 1.2816)
        if np.average((y == np.median(y))[present], weights=counts) > 0.5:
            scale = max(scale, float(np.average(resid[present] ** 2, weights=counts)) ** 0.5)
        return scale
