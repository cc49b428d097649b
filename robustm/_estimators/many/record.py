"""What stands behind the result, its labelled tables, and its pickled form.

Every release must open what earlier ones stored. When what is written changes, raise `FORMAT`,
migrate older states in `_migrated`, and add a file of the new format to the fixtures.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from robustm._arguments import check_choice
from robustm._core.algebra import Array, Indices, Mask
from robustm._core.algebra.basis import orthonormalise
from robustm._design import Design, Layout, read_constraints
from robustm._design.data import storage
from robustm._estimators.many.batched.contrasts import LONE_ROW, Contrasts, Joint
from robustm._estimators.many.separate import Separate
from robustm._estimators.many.shared import Shared
from robustm._estimators.many.table import Responses
from robustm._estimators.many.words import no_test
from robustm._inference.intervals import interval, p_values
from robustm._results.averages.multiplicity import ADJUSTMENTS
from robustm._results.call import Call
from robustm._results.hypotheses import ALTERNATIVES
from robustm._results.stored import check_format
from robustm._version import __version__
from robustm.exceptions import InputError

FORMAT = 2
METHODS = tuple(method for method in ADJUSTMENTS if method != "tukey")  # which needs pairs


@dataclass(frozen=True, eq=False)
class Record:
    call: Call
    loss: str
    layout: Layout
    names: pd.Index  # of the responses
    nobs: int
    positions: Indices | None  # of the rows in the data, which format 1 may not tell
    shifts: Array  # what adding 1 to a response adds to the coefficients that are means
    dropped: dict[str, int]  # rows, by cause
    absorbed: dict[str, int]  # each factor's number of levels
    cautions: dict[str, str]  # about the formula, by flag
    engine: Shared | Separate
    samples: pd.Index | None = None  # the rows' labels, which are not pickled
    version: str = __version__  # that fitted it
    _joint: dict[int, Joint] = field(default_factory=dict)  # the F tests made so far

    @classmethod
    def of(
        cls, call: Call, loss: str, design: Design, responses: Responses, engine: Shared | Separate
    ) -> Self:
        rows = design.rows
        dropped = {
            "n_missing": rows.n_missing,
            "n_outside_subset": rows.n_subset,
            "n_zero_weight": rows.n_zero_weight,
            "n_unmatched": responses.unmatched,
        }
        absorbed = {factor.name: len(factor.cells) for factor, _ in design.absorbed}
        layout = replace(design.layout, cells=())
        cautions = {each.code: each.sentence for each in design.cautions}
        names = responses.names.rename("response")
        if isinstance(names, pd.CategoricalIndex):
            names = names.remove_unused_categories()
        shape = (names, len(rows.positions), rows.positions, _shifts(design))
        return cls(call, loss, layout, *shape, dropped, absorbed, cautions, engine, rows.index)

    @cached_property
    def labels(self) -> list[str]:
        """The responses' names for a reader, who must be able to tell them apart."""
        shown = [str(name) for name in self.names]
        missing = self.names.isna() | (np.array(shown) == "")
        for j in np.flatnonzero(missing | self.names.duplicated(keep=False)):
            shown[j] = f"column {j}" if missing[j] else f"{shown[j]} (column {j})"
        return shown

    @property
    def unfitted(self) -> dict[str, str]:
        return {x: why for x, why in zip(self.labels, self.engine.reasons, strict=True) if why}

    def obstacles(self, matrix: Array) -> list[str]:
        """Return the flag for which the design allows no test of each contrast, or else ""."""
        known, few = self.engine.determines(matrix), np.zeros(len(matrix), dtype=bool)
        if isinstance(self.engine, Shared):  # separate fits check this for themselves
            few[known] = self.engine.deciding_rows(matrix[known]) < LONE_ROW
        return np.select([~known, few], ["confounded", "small_group"], "").tolist()

    def are_means(self, matrix: Array) -> Mask:
        """Tell which contrasts depend on the responses' origin, so that 0 is no natural null."""
        return np.abs(matrix @ self.shifts) > 1e-8 * (np.abs(matrix) @ np.abs(self.shifts))

    @cached_property
    def withheld(self) -> list[str]:
        """The flag for which each coefficient has no test in any response, or else ""."""
        flags = self.obstacles(np.eye(len(self.shifts)))
        pairs = zip(flags, self.coefficients.noisy & self.pinned, strict=True)
        return [flag or "heteroskedastic" * bool(noisy) for flag, noisy in pairs]

    @property
    def pinned(self) -> bool:
        return isinstance(self.engine, Shared) and self.engine.cov_type == "rhat"

    @cached_property
    def incomplete(self) -> Mask:
        """The fitted responses that lack a test which the design could give."""
        lacking = np.isnan(self.coefficients.errors[:, np.array(self.withheld) == ""])
        return lacking.any(axis=1) & (np.array(self.engine.reasons) == "")

    def contrasts(self, matrix: Array) -> Contrasts:
        found = self.engine.contrasts(matrix)
        found.errors[:, np.array(self.obstacles(matrix)) != ""] = np.nan
        return found

    @cached_property
    def coefficients(self) -> Contrasts:
        """The estimates, errors and df, each with a row for each response."""
        kept = ~self.engine.aliased
        found, noisy = np.full((3, len(self.names), len(kept)), np.nan), np.zeros_like(kept)
        own = self.contrasts(np.eye(len(kept))[kept])
        found[:, :, kept], noisy[kept] = own[:3], own.noisy
        return Contrasts(found[0], found[1], found[2], noisy)

    def joint(self, place: int) -> Joint:
        """Return a term's F tests, which a level of one row spoils as it does its own."""
        spoiling = ("", "small_group")  # the other flags concern a coefficient, and not its term
        if place not in self._joint:
            self._joint[place] = found = self.engine.anova(self.layout, place)
            if isinstance(self.engine, Shared):
                at = [j for j in self.layout.terms[place].columns if self.withheld[j] in spoiling]
                estimates, errors = (x[:, at] for x in self.coefficients[:2])
                found.statistic[(np.isnan(errors) & ~np.isnan(estimates)).any(axis=1)] = np.nan
        return self._joint[place]

    def by_response(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.names.copy(), list(self.layout.columns), copy=True)

    def tidy(self, alpha: float, adjust: str, places: list[int] | None = None) -> pd.DataFrame:
        places = list(range(len(self.layout.columns))) if places is None else places
        estimates, errors, df = (x[:, places] for x in self.coefficients[:3])
        terms = [self.layout.columns[j] for j in places]
        table = self._t_table(terms, estimates, errors, df, alpha, adjust)
        means = [bool(self.shifts[j]) and j != self.layout.intercept for j in places]
        table.loc[np.tile(means, len(self.names)), "p_adjusted"] = np.nan
        return table

    def t_test(self, constraints: Any, alternative: str, alpha: float, adjust: str) -> pd.DataFrame:
        check_choice("alternative", alternative, ALTERNATIVES)
        matrix, values, labels = read_constraints(constraints, self.layout.columns)
        for label, flag in zip(labels, self.obstacles(matrix), strict=True):
            if flag:
                raise InputError(no_test(flag, [label]))
        found = self.engine.contrasts(matrix)
        for k in np.flatnonzero(found.noisy & self.pinned):
            raise InputError(no_test("heteroskedastic", [labels[k]]))
        return self._t_table(list(labels), *found[:3], alpha, adjust, values, alternative)

    def anova(self, adjust: str, places: list[int] | None = None) -> pd.DataFrame:
        places = list(range(len(self.layout.terms))) if places is None else places
        found = np.empty((3, len(self.names), len(places)))
        for k, place in enumerate(places):
            found[:, :, k] = self.joint(place)[:3]
        statistic, df_num, df_denom = found
        p = scipy.special.fdtrc(df_num, df_denom, statistic)
        columns = {"df_num": df_num, "df_denom": df_denom, "statistic": statistic, "pvalue": p}
        terms = [self.layout.terms[place].name for place in places]
        means = [self.shifts[list(self.layout.terms[place].columns)].any() for place in places]
        adjusted = _adjusted(np.where(means, np.nan, p), adjust)
        return self._long(terms, columns | {"p_adjusted": adjusted})

    def _t_table(
        self,
        terms: list[str],
        estimates: Array,
        errors: Array,
        df: Array,
        alpha: float,
        adjust: str,
        values: Array | float = 0.0,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        statistic = t_values(estimates - values, errors)
        p = p_values(statistic, df, alternative)
        low, high = interval(estimates, errors, df, alpha, alternative)
        columns = {
            "estimate": estimates,
            "std_error": errors,
            "statistic": statistic,
            "p_value": p,
            "conf_low": low,
            "conf_high": high,
            "p_adjusted": _adjusted(p, adjust),
        }
        return self._long(terms, columns)

    def _long(self, terms: list[str], columns: dict[str, Array]) -> pd.DataFrame:
        labels = {
            "response": self.names.repeat(len(terms)),
            "term": np.tile(np.array(terms, dtype=object), len(self.names)),
        }
        return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})

    def to_state(self) -> dict[str, Any]:
        call = self.call
        return {
            "format": FORMAT,
            "robustm": __version__,
            "call": (call.function, call.positional, dict(call.keywords)),
            "fitted_by": self.version,
            "loss": self.loss,
            "layout": self.layout.to_state(),
            "names": storage.frame_state(pd.DataFrame(index=self.names)),
            "nobs": self.nobs,
            "positions": self.positions,
            "shifts": self.shifts,
            "dropped": self.dropped,
            "absorbed": self.absorbed,
            "cautions": self.cautions,
            "shared": isinstance(self.engine, Shared),
            "engine": self.engine.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        check_format(state, FORMAT)
        state = _migrated(state)
        names = storage.frame_from_state(state["names"]).index
        shape = (names, state["nobs"], state["positions"], state["shifts"])
        engine = (Shared if state["shared"] else Separate).from_state(state["engine"])
        head = (Call(*state["call"]), state["loss"], Layout.from_state(state["layout"]))
        facts = (state["dropped"], state["absorbed"], state["cautions"])
        return cls(*head, *shape, *facts, engine, state.get("samples"), state["fitted_by"])


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] < 2:  # the rows had labels, and the means can only be told by their names
        samples = storage.frame_from_state(state["samples"]).index
        layout, engine = Layout.from_state(state["layout"]), state["engine"]
        shifts = (np.arange(len(layout.columns)) == layout.intercept).astype(float)
        if layout.intercept is None and not state["absorbed"]:
            full = (x for x in layout.terms if len(x.columns) > 1)
            means = (x for x in full if "[T." not in layout.columns[x.columns[0]])
            shifts[next((list(x.columns) for x in means), [])] = 1.0
        if state["shared"]:
            pooled = "rhat" if "cov_type" in state["call"][2] else "auto"
            engine = engine | {"cov_type": "uneven" if engine["uneven"] else pooled, "levels": 0}
            engine["wild"] = np.zeros(len(engine["scales"]), dtype=bool)
        else:
            engine = engine | {"basis": None, "flags": None}
        positions = None if any(state["dropped"].values()) else np.arange(len(samples))
        rows = {"samples": samples, "nobs": len(samples), "positions": positions}
        state = state | rows | {"shifts": shifts, "engine": engine, "fitted_by": state["robustm"]}
    return state


def _shifts(design: Design) -> Array:
    """Fit the constant 1. A line through the origin fits it only roughly, and is no mean."""
    layout, found = design.layout, np.zeros(len(design.layout.columns))
    if layout.intercept is not None:
        found[layout.intercept] = 1.0
    elif not design.absorbed:
        q, basis = orthonormalise(design.X, None, None, layout.columns)
        fitted = q @ q.sum(axis=0)
        if np.abs(fitted * (1 - fitted)).max() < 1e-7:
            found[basis.kept] = basis.coefficients(q.sum(axis=0))
            found[np.abs(found) * basis.sizes < 1e-6] = 0.0
    return found


def t_values(effects: Array, errors: Array) -> Array:
    usable = np.isfinite(errors) & (errors > 0)
    return np.divide(effects, errors, out=np.full(effects.shape, np.nan), where=usable)


def _adjusted(p: Array, method: str) -> Array:
    """Each column is a family. As in R's p.adjust, a response without a test is not counted."""
    check_choice("adjust", method, METHODS)
    from statsmodels.stats.multitest import multipletests  # slow to import

    found = np.full(p.shape, np.nan)
    for k in np.flatnonzero(~np.isnan(p).all(axis=0)):
        tested = ~np.isnan(p[:, k])
        found[tested, k] = multipletests(p[tested, k], method=method)[1]
    return found
