"""Robust linear regression that tunes its own threshold.

Start with `rlm_adaptive`. The method is that of Bellec and Koriyama, "Error estimation and
adaptive tuning for unregularized robust M-estimator", JMLR 26 (2025).
"""

from robustm import losses
from robustm._fit import rlm, rlm_adaptive, rlm_adaptive_fit, rlm_fit
from robustm._io import read_table
from robustm._results.results import RLMResults
from robustm._version import __version__
from robustm.exceptions import RobustmError, RobustmWarning

__all__ = [
    "RLMResults",
    "RobustmError",
    "RobustmWarning",
    "__version__",
    "losses",
    "read_table",
    "rlm",
    "rlm_adaptive",
    "rlm_adaptive_fit",
    "rlm_fit",
]
