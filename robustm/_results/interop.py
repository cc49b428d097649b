"""What lets other libraries' table makers read a result, and guides users of statsmodels.

statsmodels' `summary_col` reads the attributes named as in statsmodels, and beyond those
needs only the names under `model`.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from robustm._arguments import hint, lists_its_keywords
from robustm._results.fitted import Fitted
from robustm._results.maketables import Plugin
from robustm.exceptions import InputError

_INSTEAD = {
    name: advice
    for names, advice in {
        "fit": "The function has fitted the model already, so leave .fit() out.",
        "get_prediction": 'Use predict(newdata, interval="confidence") or interval="prediction".',
        "get_influence outlier_test": "Use augment(), for each row's leverage and influence.",
        "save load": "Use pickle.dump(fit, file) and pickle.load(file).",
        "aic bic llf info_criteria rsquared_adj": "A robust fit has no likelihood. To compare "
        "formulas use compare_formulas or anova(other), and to compare losses compare_losses.",
        "get_robustcov_results cov_kwds": "Use with_cov(cov_type, groups).",
        "HC0_se HC1_se HC2_se HC3_se": 'Use with_cov("sandwich").bse.',
        "cov_HC0 cov_HC1 cov_HC2 cov_HC3": 'Use with_cov("sandwich").cov_params().',
        "cov bcov_scaled cov_params_default normalized_cov_params": "Use cov_params().",
        "t_test_pairwise": "Use avg_comparisons(variable, pairwise=True).",
        "get_margeff": "Use avg_slopes().",
        "wald_test_terms": "Use anova().",
        "compare_f_test compare_lr_test compare_lm_test": "Use anova(other).",
        "summary2": "Use summary(), or tidy() and glance() for frames.",
        "sresid resid_pearson": "Use resid / scale.",
    }.items()
    for name in names.split()
}


class ModelNames(NamedTuple):
    """The names of the response and of the columns, as a statsmodels model gives them."""

    endog_names: str
    exog_names: list[str]


class Interoperable:
    _fit: Fitted

    @property
    def model(self) -> ModelNames:
        """`endog_names` and `exog_names`, where table makers look for them."""
        return ModelNames(self._fit.layout.response, list(self._fit.layout.shown))

    @lists_its_keywords
    def with_names(self, names: Any) -> Self:
        """Return the same fit with some coefficients renamed, to share rows in a table.

        `names` maps old names to new ones. Or it is another fit, as from statsmodels, whose
        spelling is taken wherever two names differ only in spaces, or in ``^`` for ``**``.
        """
        layout = self._fit.layout
        if hasattr(getattr(names, "params", None), "index"):
            names = _spelt_as(layout.columns, map(str, names.params.index))
        if not isinstance(names, Mapping) or not all(isinstance(x, str) for x in names.values()):
            raise InputError("names must map old names to new ones, or be a fit with named params.")
        if unknown := [name for name in names if name not in layout.columns]:
            advice = hint(unknown[0], list(layout.columns))
            raise InputError(f"There is no coefficient {unknown[0]!r}.{advice}")
        columns = tuple(names.get(name, name) for name in layout.columns)
        if len(set(columns)) < len(columns):
            raise InputError("Two coefficients would have the same name.")
        return type(self)(replace(self._fit, layout=replace(layout, columns=columns)))  # type: ignore[call-arg]

    if not TYPE_CHECKING:  # or a checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name == "to_list":  # maketables asks each argument for the models that it holds
                return lambda: [Plugin(self)]
            if hasattr(type(self), name):  # a property failed, and its own error says more
                object.__getattribute__(self, name)
            advice = f" {_INSTEAD[name]}" if name in _INSTEAD else ""
            raise AttributeError(f"An RLMResults has no attribute {name!r}.{advice}")


def _spelt_as(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    def plain(name: str) -> str:
        # A level in brackets and text in quotes keep their spaces.
        pattern = r"""(\[[^\]]*\]|"[^"]*"|'[^']*')|(?<=\w)(\s+)(?=\w)|\s+"""
        return re.sub(pattern, lambda m: m[1] or m[2] or "", name)

    spellings = {plain(name): name for name in theirs}
    # Only our ^ is a power: in statsmodels it is a bitwise operator.
    return {name: spellings.get(plain(name.replace("^", "**")), name) for name in ours}
