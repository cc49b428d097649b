"""Data made ready for any number of fits: in memory or on Dask, with or without some rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from robustm._core.algebra import Indices
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.problem import Problem
from robustm._core.problems.refits import like
from robustm._core.rows.arrays import Arrays
from robustm._dask.table import PartitionedTable
from robustm._design import Design, group_codes, names_of
from robustm._fitting.request import Request
from robustm._inference.covariance import INDEPENDENT, NONE, covariance
from robustm._inference.dependence import Dependence
from robustm._inference.noise import NoiseCheck
from robustm._leverage.hat_values import leverage_points
from robustm._results import absorbed
from robustm._results.call import Call
from robustm._results.checks.solution import noting_a_plane
from robustm._results.checks.terms import name_small
from robustm._results.estimator import KNOWN, Estimator
from robustm._results.fitted import Fitted, Partitioned, probes_of
from robustm._results.set_aside import SetAside


class Prepared(Protocol):
    def fit(self, estimator: Estimator, call: Call) -> Fitted: ...


class InMemory:
    """Rows that are alone in an absorbed level would pass for rows without noise, so they wait."""

    screened = False

    def __init__(self, design: Design, request: Request, estimators: Sequence[Estimator]) -> None:
        uneven = design.weights is not None and np.ptp(design.weights) > 0
        options = ["absorbed effects"] * bool(design.absorbed) + ["unequal weights"] * bool(uneven)
        options += ["sunab"] * bool(design.layout.staggered)
        estimators = [suited(estimator, design) for estimator in estimators]
        for estimator in estimators:
            estimator.check(*request.options, *options)
        arrays = arrays_of(design)
        kept = arrays.informative()
        self._with_singles = None if kept is None else (arrays, kept)
        arrays = arrays if kept is None else arrays.among(kept)
        makers = {type(x).prepare: x for x in estimators}
        self._problems = {k: x.prepare(arrays, design, request.maxiter) for k, x in makers.items()}
        design = _with_units_counted(design, kept)
        # The problem has its own copy of X, so this one can go before the work starts.
        self._design = replace(design, X=design.X[:0].copy())
        self._probes, self._names = (
            probes_of(design.encoder),
            names_of(request.given["groups"], request.given["time"]),
        )

    def fit(self, estimator: Estimator, call: Call) -> Fitted:
        estimator = suited(estimator, self._design)
        estimate = estimator.estimate(self._problems[type(estimator).prepare], self._probes)
        estimate = estimate if estimator.no_intervals else noting_a_plane(estimate, estimate)
        if self._with_singles is not None:
            arrays, kept = self._with_singles
            estimate = estimate.with_single_rows(arrays.beside(estimate.held.rows, kept), kept)
        design = self._design
        weights, offset, time = (
            None if x is None else x.copy() for x in (design.weights, design.offset, design.time)
        )
        given = Dependence(design.groups, time, self._names, strata=design.strata)
        parts = (design.layout, design.rows, design.encoder, offset, weights, given)
        factors = tuple(factor for factor, _ in design.absorbed)
        more = factors, design.panel, design.cautions
        return Fitted(call, estimator, estimate, NONE, *parts, None, *more, screened=self.screened)


def suited(asked: Estimator, design: Design) -> Estimator:
    return next((found for each in KNOWN if (found := each.instead_of(asked, design))), asked)


def _with_units_counted(design: Design, kept: np.ndarray | None) -> Design:
    if design.panel is None or design.panel.unit is None:
        return design
    codes = group_codes(design.panel.unit, design.rows)
    units = len(np.unique(codes if kept is None else codes[kept]))
    return replace(design, panel=design.panel._replace(units=units))


def arrays_of(design: Design) -> Arrays:
    y = design.y if design.offset is None else design.y - design.offset
    layout, sampled = design.layout, design.sampling_weights is not None
    counts = design.sampling_weights if sampled else design.frequencies
    names, factors = (*layout.columns, layout.response), tuple(x for _, x in design.absorbed)
    arrays = Arrays(design.X, y, names, layout.intercept, design.weights, counts, sampled, factors)
    return arrays._replace(derived=layout.derived)


class OnDask:
    def __init__(self, table: PartitionedTable, groups: str | None) -> None:
        self._table, self._problem = table, table.problem()
        self._probes = probes_of(table.design.encoder)
        self._given = Dependence(groups, names=names_of(groups, None))

    def fit(self, estimator: Estimator, call: Call) -> Fitted:
        weights = self._table.sample.responses.weights
        if weights is not None and np.ptp(weights) > 0:
            estimator.check("unequal weights")
        estimate, table = estimator.estimate(self._problem, self._probes), self._table
        design, sample = table.design, table.sample
        on_sample = like(estimate, self._sample_problem, estimate.score.loss)
        estimate, weights = noting_a_plane(estimate, on_sample), sample.responses.weights
        shared = (design.layout, table.sample_used(), design.encoder, sample.offset, weights)
        plain = "rhat" if estimate.shows_spread else "sandwich"
        inspected = Fitted(
            call, estimator, on_sample, covariance(on_sample, plain), *shared, INDEPENDENT
        )
        small = name_small(table.small_levels(), sample.notable)
        far = leverage_points(estimate.n, estimate.p, sample.notable.to_numpy())
        labels = [str(label) for label in sample.notable.index[far]]
        partitioned = Partitioned(inspected, small, labels, table.squares.risk)
        # The flags want this verdict, and a stored fit could no longer reach the rows.
        cov = replace(NONE, noise=NoiseCheck.of(estimate, self._probes).verdict)
        return Fitted(call, estimator, estimate, cov, *shared, self._given, partitioned)

    @cached_property
    def _sample_problem(self) -> Problem:
        return MemoryProblem(*self._table.sample.responses.rows.rebased())


class WithoutBadPoints:
    """Fits the other rows, and then all of them, to say what the bad points would do."""

    def __init__(
        self, rest: Prepared, whole: Prepared, aside: SetAside, codes: Sequence[Indices] = ()
    ) -> None:
        self._rest, self._whole, self._aside, self._codes = rest, whole, aside, codes

    def fit(self, estimator: Estimator, call: Call) -> Fitted:
        with_them = float(self._whole.fit(estimator, call).coefficients[self._aside.column])
        fit, aside = self._rest.fit(estimator, call), replace(self._aside, with_them=with_them)
        if len(aside.X):
            linear = aside.X @ np.nan_to_num(fit.coefficients)
            for effects, codes in zip(
                absorbed.fixed_effects(fit).values(), self._codes, strict=True
            ):
                linear += effects.to_numpy()[codes]
            aside = replace(aside, fitted=aside.fitted + linear, resid=aside.resid - linear)
        return replace(fit, aside=aside)
