"""What stands behind a result: the core's estimate, joined to the names and rows of the data."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from robustm._combinations import check_combination
from robustm._core.algebra import Probes, counted
from robustm._core.algebra.linalg import Array, Indices, Mask, norm
from robustm._core.estimate import Estimate
from robustm._core.rows import Rows
from robustm._design import (
    AbsorbedFactor,
    Averager,
    Caution,
    Encoder,
    FormulaEncoder,
    Layout,
    Panel,
    RowsUsed,
    level_probes,
)
from robustm._display.wording.fit_summary import withheld_as
from robustm._inference import intervals
from robustm._inference.covariance import Covariance
from robustm._inference.dependence import Dependence
from robustm._inference.influence import Influence, influence, rough_influence
from robustm._inference.periods import repeats
from robustm._inference.prediction_errors import PredictionErrors
from robustm._inference.risk import log_risk_scores
from robustm._results.call import Call
from robustm._results.estimator import Estimator
from robustm._results.set_aside import SetAside
from robustm._runtime import warn
from robustm._version import __version__
from robustm.exceptions import InputError


def probes_of(encoder: Encoder) -> Probes | None:
    found = level_probes(encoder)
    return found and Probes(*found)


def withheld_for(what: str) -> str:
    return (
        f"Intervals and tests are withheld for {what}: that depends on the own effect of single "
        "groups or rows, which the data cannot tell from their noise."
    )


@dataclass(frozen=True, eq=False)
class Partitioned:
    """What a fit of a Dask frame keeps in place of its rows."""

    sample: "Fitted"  # an even sample, fitted at the same threshold
    small_levels: list[str]
    far_rows: list[str]
    least_squares_risk: float


@dataclass(frozen=True, eq=False)
class Fitted:
    call: Call
    estimator: Estimator
    estimate: Estimate
    cov: Covariance
    layout: Layout
    rows: RowsUsed
    encoder: Encoder
    offset: Array | None
    weights: Array | None
    dependence: Dependence
    partitioned: Partitioned | None = None  # if so, `rows`, `offset` and `weights` are the sample's
    absorbed: tuple[AbsorbedFactor, ...] = ()
    panel: Panel | None = None
    cautions: tuple[Caution, ...] = ()  # what was found in the formula
    aside: SetAside | None = None  # the rows that were set aside, which are not among `rows`
    version: str = __version__  # that fitted it
    screened: bool = False  # whether it is known that there are no bad leverage points

    @property
    def inspected(self) -> "Fitted":
        """The fit whose rows the checks and the plots read."""
        return self if self.partitioned is None else self.partitioned.sample

    @property
    def informative(self) -> "Fitted":
        """This fit without the rows that are alone in an absorbed level, for its checks."""
        return self if self.estimate.informative is self.estimate else self._in_company

    @property
    def informative_rows(self) -> Mask:
        kept = self.held_rows.informative[1]
        return np.ones(self.held_rows.n, dtype=bool) if kept is None else kept

    @cached_property
    def _in_company(self) -> "Fitted":
        kept = self.informative_rows
        cells = tuple(replace(x, codes=x.codes[kept]) for x in self.layout.cells)
        return replace(
            self,
            estimate=self.estimate.informative,
            layout=replace(self.layout, cells=cells),
            rows=self.rows.among(kept),
            offset=counted.among(self.offset, kept),
            weights=counted.among(self.weights, kept),
            dependence=self.dependence.among(kept),
        )

    @cached_property
    def probes(self) -> Probes | None:
        return probes_of(self.encoder)

    @property
    def groups(self) -> Indices | str | None:
        return self.dependence.groups

    @property
    def time(self) -> Array | None:
        return self.dependence.time

    @property
    def target(self) -> str:
        return self.estimator.target(self.estimate)

    @property
    def clustered_by(self) -> str:
        """What ``"auto"`` chose to cluster by, if it did."""
        chosen = self.dependence
        return " and ".join(chosen.names) if chosen.why and chosen.kind == "cluster" else ""

    def in_sample(self, contrasts: Array) -> Array:
        """Take contrasts of theta to the coordinates of the rows that the checks read."""
        if self.partitioned is None:
            return contrasts
        return np.ascontiguousarray(self.inspected.estimate.basis.coordinates(contrasts))

    @cached_property
    def transform(self) -> Array:
        """The (p, p) matrix that takes theta to the coefficients that are not aliased."""
        return self.estimate.basis.transform()

    @cached_property
    def coefficients(self) -> Array:
        return self.spread(self.estimate.basis.coefficients(self.estimate.theta))

    @cached_property
    def errors(self) -> Array:
        """Under Nickell's bias they are still the estimates' spreads, and those of lm."""
        cov = replace(self.cov, invalid="") if self.cov.invalid == "lagged_response" else self.cov
        return self.spread(cov.errors(self.transform))

    @cached_property
    def degrees(self) -> Array:
        """The degrees of freedom of each coefficient; NaN if it has no interval and no test."""
        found = self.spread(self.cov.degrees(self.transform))
        found[list(self.cov.confounded)] = np.nan
        return found

    @cached_property
    def unestimable(self) -> list[int]:
        """The columns whose coefficients depend on which aliased one was dropped."""
        basis = self.estimate.basis
        if not len(basis.aliased):
            return []
        return basis.kept[~basis.determines(np.eye(len(basis.centre))[basis.kept])].tolist()

    @property
    def why_invalid(self) -> str:
        return next((x.reason for x in self.estimator.checks if x.code == self.cov.invalid), "")

    def why_withheld(self, what: str) -> str:
        if self.cov.invalid:
            return withheld_as(what, self.why_invalid)
        return withheld_for(what) + bool(self.clustered_by) * (
            f" The errors were clustered by {self.clustered_by}; if you know that its rows are "
            f'independent, call with_cov("{self.estimator.independent}").'
        )

    @property
    def withheld(self) -> list[int]:
        """The columns whose coefficients rest on single clusters."""
        return self.shown_of(self.estimate.basis.kept[self.cov.withholds(self.transform)])

    def check_intervals(self) -> None:
        if reason := self.estimator.no_intervals:
            raise InputError(reason)

    def warn_without_intervals(self) -> None:
        if reason := self.estimator.no_intervals:
            warn(reason)

    @cached_property
    def loo_resid(self) -> Array:
        return self.estimator.loo_resid(self) / self.root_weights

    @property
    def loo_error(self) -> float:
        known = ~np.isnan(self.loo_resid)
        counts = counted.among(self.held_rows.counts, known)
        return (
            float(np.average(np.abs(self.loo_resid[known]), weights=counts))
            if known.any()
            else np.nan
        )

    @cached_property
    def periods(self) -> int:
        """The number of distinct times, if some repeat; else 0."""
        time = self.informative.time
        return len(np.unique(time)) if time is not None and repeats(time) else 0

    @property
    def follows_spread(self) -> bool:
        """Whether prediction intervals are wider where the noise is."""
        return self.cov.follows_spread and not self.absorbed

    @property
    def held_rows(self) -> Rows:
        return self.inspected.estimate.held.rows

    @cached_property
    def influence(self) -> Influence:
        found, own = influence(self.estimate.held), self.estimate.loo_resid
        return found if own is None else replace(found, loo_resid=own)

    @cached_property
    def rough_influence(self) -> Influence:
        """That for the checks, which need few digits."""
        quick = self.estimate.loo_resid is None and rough_influence(self.estimate.held)
        return quick or self.influence

    @cached_property
    def prediction_errors(self) -> PredictionErrors:
        return self.estimator.prediction_errors(self)

    @cached_property
    def averager(self) -> Averager:
        if not isinstance(self.encoder, FormulaEncoder):
            raise InputError(
                "Averages and effects need a formula, to know which columns belong to one "
                "variable. For a fit of arrays, use t_test or predict."
            )
        if self.partitioned is not None:
            check_combination("Dask", "averages")
        return Averager(self.encoder, self.rows.with_lags(), self.held_rows.counts, self.renamed)

    @cached_property
    def renamed(self) -> dict[str, str]:
        """The new name of each of a formula's coefficients that `with_names` changed."""
        if not isinstance(self.encoder, FormulaEncoder):
            return {}
        pairs = zip(self.encoder.plan.names, self.layout.columns, strict=True)
        found = {old: new for old, new in pairs if old != new}
        # A column whose name needs quotes in a formula has none as a variable.
        bare = (x for x in self.encoder.variables.values() if x["recipe"]["step"] == "column")
        return found | {x["recipe"]["name"]: found[x["name"]] for x in bare if x["name"] in found}

    def shown(self, name: str) -> str:
        """A variable that is one coefficient goes by that coefficient's name."""
        return self.renamed.get(name, name)

    @cached_property
    def scores(self) -> Array:
        """Each row's pull on log R_hat."""
        seen = self.informative.inspected
        share = seen.estimate.n / self.informative.estimate.n
        return log_risk_scores(seen.estimate, seen.rough_influence) * np.sqrt(share)

    @property
    def relative_risk_se(self) -> float:
        return norm(self.scores)

    @property
    def outlying_size(self) -> float:
        """The size of a studentised residual that marks an outlier."""
        return self.inspected.influence.outlying_size(
            10 * self.estimate.rounding, self.held_rows.counts
        )

    @property
    def root_weights(self) -> Array | float:
        return 1.0 if self.weights is None else np.sqrt(self.weights)

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.layout.columns[j] for j in self.shown_of(self.estimate.basis.aliased))

    def t_values(self) -> Array:
        return intervals.t_statistics(self.estimate, self.coefficients, self.errors, self.degrees)

    def response_values(self) -> Array:
        own = self.estimate.held.rows.y / self.root_weights
        return own if self.offset is None else own + self.offset

    def fitted_values(self) -> Array:
        linear = self.estimate.fitted / self.root_weights
        return linear if self.offset is None else linear + self.offset

    def design_columns(self, places: list[int], among: Indices | None = None) -> Array:
        """Return some of the kept columns, up to a constant, on the rows that the checks read."""
        seen, basis = self.inspected, self.estimate.basis
        rows, along = seen.estimate.held.rows, basis.factor[:, places]
        if self.partitioned is not None:
            along = seen.estimate.basis.factor @ along[seen.estimate.basis.kept]
        rows, roots = rows if among is None else rows[among], seen.root_weights
        columns = rows.times(along) + rows.explained(basis.kept[places])
        return (
            columns.T / (roots if among is None or seen.weights is None else np.take(roots, among))
        ).T

    def restrictions(self, columns: list[int]) -> Array:
        """Return the rows that vanish on theta when the model is without these columns."""
        self.check_intervals()
        basis = self.estimate.basis
        return basis.blind_to_aliased(self.transform[np.isin(basis.kept, columns)], columns)

    def slope_restrictions(self, hidden: bool = False) -> Array:
        """Return the rows that vanish when only the intercept is fitted."""
        last = range(len(self.layout.shown), len(self.layout.columns)) if hidden else ()
        return self.restrictions([*(j for term in self.layout.terms for j in term.columns), *last])

    def spread(self, values: Array) -> Array:
        """Give the first axis one place for each column, with NaN for the aliased ones."""
        full = np.full((len(self.layout.columns), *values.shape[1:]), np.nan)
        full[self.estimate.basis.kept] = values
        return full

    def shown_of(self, columns: Iterable[int]) -> list[int]:
        return [int(j) for j in columns if j < len(self.layout.shown)]

    def by_column(self, values: Array) -> pd.Series:
        return pd.Series(values[: len(self.layout.shown)], list(self.layout.shown), copy=True)

    def by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.rows.index.copy(), copy=True)
