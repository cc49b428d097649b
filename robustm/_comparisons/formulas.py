"""The result of comparing formulas by their leave-one-out errors."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from robustm._comparisons.formula_words import formula_blocks
from robustm._core.algebra import Array, Mask
from robustm._display.summary import Summary
from robustm._results import tables
from robustm._results.call import Call
from robustm._results.fitted import Fitted
from robustm._results.results import RLMResults
from robustm._results.several import SeveralFits
from robustm.exceptions import DataError


class FormulaComparison(SeveralFits):
    """Several formulas fitted to the same rows, and ranked. Get one from `compare_formulas`."""

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    def __init__(self, call: Call, fits: Mapping[str, RLMResults]) -> None:
        super().__init__(call, dict(fits))
        if not self._scored.any():
            raise DataError("No row can be predicted from the others under every formula.")
        order = sorted(fits, key=lambda name: float(f"{self._mean(self._sizes(name)):.10e}"))
        self.__dict__["_fits"] = {name: fits[name] for name in order}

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
            squares = np.sum(parts**2 / (1.0 if rows.draws is None else rows.draws))
            variances = [squares * count / max(count - 1, 1)]
        else:
            sums = [np.bincount(way, parts) for way in ways.reshape(rows.n, -1).T]
            variances = [np.sum(x**2) * len(x) / (len(x) - 1) for x in sums]
        return float(np.sqrt(max(variances)))
