"""What depends on the caller's process: its stack, its optional libraries and who watches."""

import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import cast

from robustm.exceptions import MissingDependencyError, RobustmWarning

_WATCHER: ContextVar[Callable[[], None]] = ContextVar("watcher", default=lambda: None)


@contextmanager
def counting_fits(advance: Callable[[], None]) -> Iterator[None]:
    token = _WATCHER.set(advance)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def fit_done() -> None:
    _WATCHER.get()()


def caller_frame() -> tuple[FrameType, int]:
    """Return the innermost frame outside robustm, and how far up from the caller it is."""
    frame, depth = cast(FrameType, inspect.currentframe()), -1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "robustm":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[RobustmWarning] = RobustmWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    warnings.warn(message, category, stacklevel=caller_frame()[1] + 1)


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs {module.split('.')[0]}, which comes with robustm's extra "
            f'"{extra}". In a clone of robustm, run: pip install ".[{extra}]"'
        ) from error
