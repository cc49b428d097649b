"""Match and check the arguments of the built-in functions."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from robustm._design.data.operands import numbers_of
from robustm._design.data.vectors import Vector
from robustm._design.messages import listing, quote

_KIND = inspect.Parameter


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(function).parameters)


def call_as_r(
    function: Callable[..., Any], args: list[Any], keywords: dict[str, Any], state: dict[str, Any]
) -> Any:
    """Call a function with keywords matched first, by any unique beginning, and then the rest.

    A function that learns from the data keeps what it learnt in its argument `state`.
    """
    named = match_arguments(function, args, keywords)
    if "state" in _parameters(function):
        named["state"] = state
    return function(*args, **named) if _takes_any_number(function) else function(**named)


def _takes_any_number(function: Callable[..., Any]) -> bool:
    return any(p.kind == _KIND.VAR_POSITIONAL for p in _parameters(function).values())


def match_arguments(
    function: Callable[..., Any], args: list[Any], keywords: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments given under their parameters' names, apart from any `*args`."""
    parameters = _parameters(function)
    names = [n for n, p in parameters.items() if p.kind != _KIND.VAR_POSITIONAL and n != "state"]
    named = {_full_name(keyword, names): value for keyword, value in keywords.items()}
    if len(named) < len(keywords):
        raise ValueError("an argument is given twice")
    if _takes_any_number(function):
        return named
    free = [n for n in names if n not in named and parameters[n].kind != _KIND.KEYWORD_ONLY]
    if len(args) > len(free):
        raise ValueError(f"there are too many arguments; it takes {_as_in_r(names)}")
    named.update(zip(free, args, strict=False))
    if needed := [n for n in names if n not in named and parameters[n].default is _KIND.empty]:
        raise ValueError(f"it needs the argument {_as_in_r(needed)}")
    return named


def _full_name(keyword: str, names: list[str]) -> str:
    spelt = keyword.replace(".", "_").lower()
    matches = [name for name in names if name.rstrip("_") == spelt]
    matches = matches or [name for name in names if name.startswith(spelt)]
    if len(matches) != 1:
        allowed = f"; it takes {_as_in_r(names)}" if names else ""
        raise ValueError(f"it has no argument {quote(keyword)}{allowed}")
    return matches[0]


def _as_in_r(names: list[str]) -> str:
    return listing([name.rstrip("_").replace("_", ".") for name in names], 12)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, int) or value not in (0, 1):
        raise ValueError(f"{name} must be TRUE or FALSE")
    return bool(value)


def whole(value: Any, name: str, low: int, high: int) -> int:
    if not isinstance(value, int | float) or not low <= value <= high or value % 1:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}")
    return int(value)


def constants(value: Any, name: str) -> np.ndarray:
    """Return an argument that holds a few numbers, such as knots."""
    if isinstance(value, Vector):
        raise ValueError(f"{name} must be fixed numbers, not one for each row of the data")
    values = numbers_of(value)
    if np.isnan(values).any():
        raise ValueError(f"{name} must not be missing")
    return values


def constant(value: Any, name: str) -> float:
    values = constants(value, name)
    if len(values) != 1:
        raise ValueError(f"{name} must be one number")
    return float(values[0])
