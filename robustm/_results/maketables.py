"""A fit in the plug-in format of maketables, so that it shows absorbed effects and clusters."""

import re
from typing import Any

import pandas as pd

_STATISTICS = {"N": "nobs", "r2": "rsquared", "se_type": "cov_type"}
_STATISTICS |= {name: name for name in ("df_model", "df_resid", "fvalue", "f_pvalue")}


class Plugin:
    """Stands apart from the result: maketables reads anything with `params` as statsmodels'."""

    def __init__(self, result: Any) -> None:
        self._result, fit = result, result._fit
        # maketables splits this at every plus sign, and has no escape for one.
        names = (re.sub(r"\s*\+\s*", " plus ", factor.name) for factor in fit.absorbed)
        self.__maketables_fixef_string__ = "+".join(names) or None
        self.__maketables_depvar__ = fit.layout.response
        self._clusters = fit.dependence.names if fit.cov.kind == "cluster" else ()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        fit = self._result
        table = pd.DataFrame({"b": fit.params, "se": fit.bse, "t": fit.tvalues, "p": fit.pvalues})
        table[["ci95l", "ci95u"]], table[["ci90l", "ci90u"]] = fit.conf_int(), fit.conf_int(0.1)
        return table

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type" and self._clusters:
            return "by: " + "+".join(self._clusters)
        if key == "r2_within" and self.__maketables_fixef_string__:
            return self._result.rsquared
        return getattr(self._result, _STATISTICS[key]) if key in _STATISTICS else None
