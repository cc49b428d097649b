"""A digest of a task that is the same in every process: its code, and the values it refers to."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic)


def fingerprint(task: Any) -> str:
    """Follow the functions of the task's own module; those of others count by name."""
    home = getattr(getattr(task, "func", task), "__module__", None)
    digest = hashlib.sha256()
    for piece in _pieces(task, home, ()):
        digest.update(piece.encode("utf-8", "backslashreplace") + b"\0")
    return digest.hexdigest()


def _pieces(value: Any, home: str | None, ancestors: tuple[int, ...]) -> Iterator[str]:
    yield type(value).__name__
    if id(value) in ancestors:
        return
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    else:
        parts = _parts(value, home)
        yield str(len(parts))
        for part in parts:
            yield from _pieces(part, home, (*ancestors, id(value)))


def _parts(value: Any, home: str | None) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_parts(value, home)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType | type):
        return [value.__name__]
    if isinstance(value, np.random.RandomState):
        return []  # Each of SciPy's distributions holds one, which a task does not draw from.
    return _state(value)


def _function_parts(function: types.FunctionType, home: str | None) -> list[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__module__ != home:
        return [function.__module__, function.__qualname__, closure]
    used = sorted(set(_names(function.__code__)) & function.__globals__.keys())
    referred = [function.__globals__[name] for name in used]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, referred]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _state(value: Any) -> list[Any]:
    """Return what pickle would store, less what the object has only cached."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # A lock or an open file: it is no setting.
        return [getattr(value, "__name__", None)]
    if isinstance(recipe, str):
        return [recipe]
    _, arguments, state, *items = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        state = {name: item for name, item in state.items() if not _is_cached(value, name)}
    return [arguments, state, *(list(more or ()) for more in items)]


def _is_cached(value: Any, name: Any) -> bool:
    return isinstance(getattr(type(value), str(name), None), functools.cached_property)
