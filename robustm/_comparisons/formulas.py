"""The result of comparing formulas by their leave-one-out errors."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from robustm._comparisons.formula_words import formula_blocks
from robustm._core.algebra import Array, Mask
from robustm._display.summary import Summary
from robustm._results import stored, tables
from robustm._results.attributes import Immutable
from robustm._results.call import Call
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults
from robustm.exceptions import DataError


class FormulaComparison(Immutable):
    """Several formulas fitted to the same rows, and ranked. Get one from `compare_formulas`."""

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    _call: Call
    _fits: dict[str, RLMResults]  # best first

    def __init__(self, call: Call, fits: Mapping[str, RLMResults]) -> None:
        self.__dict__.update(_call=call, _fits=fits)
        if not self._scored.any():
            raise DataError("No row can be predicted from the others under every formula.")
        order = sorted(fits, key=lambda name: float(f"{self._mean(self._sizes(name)):.10e}"))
        self.__dict__["_fits"] = {name: fits[name] for name in order}

    @property
    def fits(self) -> Mapping[str, RLMResults]:
        """Every fit, best first, under its formula."""
        return MappingProxyType(self._fits)

    @property
    def best(self) -> RLMResults:
        """The fit with the least error. Its intervals do not allow for having been chosen."""
        return next(iter(self._fits.values()))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each formula, best first.

        ``difference`` is `loo_error` less the first's, and ``difference_se`` its standard error
        from pairing the rows. ``verdict`` is "tie" for all within that of the first, "best" for a
        clear winner, and otherwise "worse".
        """
        least, rows = self._sizes(next(iter(self._fits))), []
        for formula, fit in self._fits.items():
            sizes = self._sizes(formula)
            gap, error = self._mean(sizes - least), self._error_of_mean(sizes - least)
            verdict = "tie" if gap <= error + 1e-9 * self._mean(least) else "worse"
            rows.append([formula, fit.rank, self._mean(sizes), gap, error, verdict])
        if all(row[-1] == "worse" for row in rows[1:]):
            rows[0][-1] = "best"
        columns = ["formula", "rank", "loo_error", "difference", "difference_se", "verdict"]
        return pd.DataFrame(rows, columns=columns)

    def summary(self) -> Summary:
        """Return the conclusion and the ranking, as text, HTML or LaTeX."""
        described = tables.overview(self._any) | {
            "call": str(self._call),
            "table": self.table.to_dict("records"),
            "unscored": int(np.count_nonzero(~self._scored)),
            "grouped": self._any.groups is not None or self._any.time is not None,
        }
        return Summary(formula_blocks(described))

    @property
    def _any(self) -> Fitted:
        return self.best._fit

    @cached_property
    def _scored(self) -> Mask:
        """The rows that every fit can predict from the others."""
        return ~np.isnan(np.sum([fit._fit.loo_resid for fit in self._fits.values()], axis=0))

    @cached_property
    def _shares(self) -> Array:
        counts = self._any.held_rows.counted(self._scored.astype(float))
        return counts / counts.sum()

    def _sizes(self, formula: str) -> Array:
        return np.where(self._scored, np.abs(self._fits[formula]._fit.loo_resid), 0.0)

    def _mean(self, values: Array) -> float:
        return float(self._shares @ values)

    def _error_of_mean(self, values: Array) -> float:
        """Over independent rows, or over the clusters of whichever grouping gives more."""
        parts, rows = self._shares * (values - self._mean(values)), self._any.held_rows
        ways = self._any.dependence.clusters
        if ways is None:
            count = rows[self._scored].size
            variances = [
                np.sum(parts**2 / (1.0 if rows.draws is None else rows.draws))
                * count
                / max(count - 1, 1)
            ]
        else:
            sums = [np.bincount(way, parts) for way in ways.reshape(rows.n, -1).T]
            variances = [np.sum(x**2) * len(x) / (len(x) - 1) for x in sums]
        return float(np.sqrt(max(variances)))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return stored.comparison_to_state(
            self._call, {k: x._fit for k, x in self._fits.items()}, ()
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        call, fits, _ = stored.comparison_from_state(state)
        self.__dict__.update(_call=call, _fits={k: RLMResults(x) for k, x in fits.items()})
