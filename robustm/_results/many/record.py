"""What stands behind the result, its labelled tables, and its pickled form.

Every release must open what earlier ones stored. When what is written changes, raise `FORMAT`,
migrate older states in `from_state`, and add a file of the new format to the fixtures.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from robustm._arguments import check_choice
from robustm._core.algebra import Array
from robustm._core.uncertainty.inference import interval, p_values
from robustm._design import Design, Layout, read_constraints
from robustm._design.data import storage
from robustm._design.many.table import Responses
from robustm._results.averages.multiplicity import ADJUSTMENTS
from robustm._results.call import Call
from robustm._results.hypotheses import ALTERNATIVES
from robustm._results.many.separate import Separate
from robustm._results.many.shared import Shared
from robustm._version import __version__
from robustm.exceptions import InputError, RobustmError

FORMAT = 1
METHODS = tuple(method for method in ADJUSTMENTS if method != "tukey")  # which needs pairs


@dataclass(frozen=True, eq=False)
class Record:
    call: Call
    loss: str
    layout: Layout
    names: pd.Index  # of the responses
    samples: pd.Index  # the rows of the design
    dropped: dict[str, int]  # rows, by cause
    absorbed: dict[str, int]  # each factor's number of levels
    cautions: dict[str, str]  # about the formula, by flag
    engine: Shared | Separate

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
        labels = (responses.names, rows.index)
        return cls(call, loss, layout, *labels, dropped, absorbed, cautions, engine)

    @cached_property
    def coefficients(self) -> tuple[Array, Array, Array]:
        """The estimates, errors and df, each with a row for each response."""
        kept = ~self.engine.aliased
        found = np.full((3, len(self.names), len(kept)), np.nan)
        found[:, :, kept] = self.engine.contrasts(np.eye(len(kept))[kept])
        return found[0], found[1], found[2]

    def by_response(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.names.copy(), list(self.layout.columns), copy=True)

    def tidy(self, alpha: float, adjust: str, places: list[int] | None = None) -> pd.DataFrame:
        places = list(range(len(self.layout.columns))) if places is None else places
        estimates, errors, df = (x[:, places] for x in self.coefficients)
        terms = [self.layout.columns[j] for j in places]
        return self._t_table(terms, estimates, errors, df, alpha, adjust)

    def t_test(self, constraints: Any, alternative: str, alpha: float, adjust: str) -> pd.DataFrame:
        check_choice("alternative", alternative, ALTERNATIVES)
        matrix, values, labels = read_constraints(constraints, self.layout.columns)
        for column in np.flatnonzero(self.engine.aliased & matrix.any(axis=0)):
            raise InputError(
                f"{self.layout.columns[column]!r} is collinear with earlier columns, so it has no "
                "coefficient to test."
            )
        found = self.engine.contrasts(matrix)
        return self._t_table(list(labels), *found, alpha, adjust, values, alternative)

    def anova(self, adjust: str, places: list[int] | None = None) -> pd.DataFrame:
        places = list(range(len(self.layout.terms))) if places is None else places
        found = np.empty((3, len(self.names), len(places)))
        for k, place in enumerate(places):
            found[:, :, k] = self.engine.anova(self.layout, place)
        statistic, df_num, df_denom = found
        p = scipy.special.fdtrc(df_num, df_denom, statistic)
        columns = {"df_num": df_num, "df_denom": df_denom, "statistic": statistic, "pvalue": p}
        terms = [self.layout.terms[place].name for place in places]
        return self._long(terms, columns | {"p_adjusted": _adjusted(p, adjust)})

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
            "loss": self.loss,
            "layout": self.layout.to_state(),
            "names": storage.frame_state(pd.DataFrame(index=self.names)),
            "samples": storage.frame_state(pd.DataFrame(index=self.samples)),
            "dropped": self.dropped,
            "absorbed": self.absorbed,
            "cautions": self.cautions,
            "shared": isinstance(self.engine, Shared),
            "engine": self.engine.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if state["format"] > FORMAT:
            raise RobustmError(
                f"This result was stored by robustm {state['robustm']} in format {state['format']}"
                f", but robustm {__version__} reads formats up to {FORMAT}. Upgrade robustm."
            )
        names, samples = (storage.frame_from_state(state[x]).index for x in ("names", "samples"))
        engine = (Shared if state["shared"] else Separate).from_state(state["engine"])
        head = (Call(*state["call"]), state["loss"], Layout.from_state(state["layout"]))
        facts = (state["dropped"], state["absorbed"], state["cautions"])
        return cls(*head, names, samples, *facts, engine)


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
