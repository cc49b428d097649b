"""Coefficients chosen by a pattern in their names, as by `keep` in fixest."""

import re
from typing import Any

import numpy as np

from robustm._design.messages import listing, quote
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError


def constraints_meant(fit: Fitted, constraints: Any, keep: Any) -> Any:
    """Return the constraints given, or those that set the matching coefficients to 0."""
    if (constraints is None) == (keep is None):
        raise InputError(
            'Give either constraints, such as "a = 0, b = 0", or keep=, a pattern in the names of '
            "the coefficients to test."
        )
    if keep is None:
        return constraints
    patterns, names = [keep] if isinstance(keep, str) else keep, fit.layout.shown
    is_list = isinstance(patterns, list | tuple) and len(patterns) > 0
    if not is_list or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise InputError('keep must be a regular expression such as "::-", or a list of them.')
    chosen = sorted({place for pattern in patterns for place in _matches(pattern, names)})
    return (np.array(chosen)[:, None] == np.arange(len(names))).astype(float)


def _matches(pattern: str, names: tuple[str, ...]) -> list[int]:
    escape = "In a regular expression, brackets need a backslash, which re.escape adds."
    try:
        found = [place for place, name in enumerate(names) if re.search(pattern, name)]
    except re.error as error:
        raise InputError(f"Cannot read keep={quote(pattern)}: {error}. {escape}") from None
    if not found:
        hint = f" {escape}" * any(pattern in name for name in names)
        raise InputError(
            f"keep={quote(pattern)} matches no coefficient. They are {listing(names)}.{hint}"
        )
    return found
