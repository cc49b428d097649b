"""Robust linear regression that tunes its own threshold."""

from robustm._version import __version__
from robustm.exceptions import RobustmError, RobustmWarning

__all__ = ["RobustmError", "RobustmWarning", "__version__"]
