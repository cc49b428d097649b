"""The call that made a fit, as text that can be run again."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

_LONGEST_LIST = 12
_DEFAULTS = {
    "loss": "huber",
    "rule": "stable",
    "method": "M",
    "missing": "drop",
    "cov_type": "auto",
    "target": "typical",
    "leverage_points": "auto",
}


@dataclass(frozen=True)
class Call:
    function: str
    positional: tuple[str, ...]
    keywords: Mapping[str, str]  # only those that differ from the default
    suffix: str = ""

    @classmethod
    def of(cls, function: str, formula: str | None, **keywords: Any) -> Self:
        positional = ("X", "y") if formula is None else (as_code(formula), "data")
        return cls(function, positional, {}).changed(**keywords)

    @property
    def formula(self) -> str | None:
        return ast.literal_eval(self.positional[0]) if self.positional[1] == "data" else None

    def changed(self, **keywords: Any) -> Self:
        """Set some keywords; None, or the function's default, removes one."""
        kept = {name: text for name, text in self.keywords.items() if name not in keywords}
        given = {
            name: as_code(value)
            for name, value in keywords.items()
            if value is not None and not (isinstance(value, str) and value == _DEFAULTS.get(name))
        }
        return replace(self, keywords=kept | given)

    def __str__(self) -> str:
        named = (f"{name}={text}" for name, text in self.keywords.items())
        return f"{self.function}({', '.join([*self.positional, *named])}){self.suffix}"


def as_code(value: Any) -> str:
    """Write a value as Python does; what is too long to write stands in angle brackets."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        text = repr(str(value))
        return text if '"' in value or "'" in value else f'"{text[1:-1]}"'
    if isinstance(value, float) and math.isinf(value):
        return f'float("{value}")'
    if value is None or isinstance(value, int | float):
        return repr(value)
    if not hasattr(value, "__len__"):
        return f"<{getattr(value, 'name', type(value).__name__)}>"
    if isinstance(value, list | tuple | np.ndarray) and len(value) <= _LONGEST_LIST:
        opening, closing = "()" if isinstance(value, tuple) and len(value) > 1 else "[]"
        return opening + ", ".join(map(as_code, value)) + closing
    return f"<{len(value)} values>"
