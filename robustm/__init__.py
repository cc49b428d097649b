"""Robust linear regression that tunes its own threshold.

Start with `rlm_adaptive`. The method is that of Bellec and Koriyama, "Error estimation and
adaptive tuning for unregularized robust M-estimator", JMLR 26 (2025).
"""

import importlib
from types import ModuleType

from robustm import losses
from robustm._api.compare_formulas import compare_formulas
from robustm._api.compare_losses import compare_losses
from robustm._api.fit import rlm, rlm_adaptive, rlm_adaptive_fit, rlm_fit
from robustm._api.many import rlm_many
from robustm._api.quantiles import rq, rq_fit
from robustm._comparisons.formulas import FormulaComparison
from robustm._comparisons.losses import LossComparison
from robustm._estimators.many.results import ManyResults
from robustm._estimators.mixed.estimator import MixedResults
from robustm._estimators.quantile.several import QuantileFits
from robustm._io import read_table
from robustm._results.checks.diagnostics import Diagnostics
from robustm._results.hypotheses import TTest, WaldTest
from robustm._results.results import RLMResults
from robustm._version import __version__
from robustm.exceptions import RobustmError, RobustmWarning

__all__ = [
    "Diagnostics",
    "FormulaComparison",
    "LossComparison",
    "ManyResults",
    "MixedResults",
    "QuantileFits",
    "RLMResults",
    "RobustmError",
    "RobustmWarning",
    "TTest",
    "WaldTest",
    "__version__",
    "compare_formulas",
    "compare_losses",
    "losses",
    "read_table",
    "rlm",
    "rlm_adaptive",
    "rlm_adaptive_fit",
    "rlm_fit",
    "rlm_many",
    "rq",
    "rq_fit",
]


def __getattr__(name: str) -> ModuleType:
    """Load the heavier submodules on first use."""
    if name in ("simulation", "sklearn", "theory"):
        return importlib.import_module(f"robustm.{name}")
    raise AttributeError(f"module 'robustm' has no attribute {name!r}")
