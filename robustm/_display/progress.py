"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE = 2.0  # seconds


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each unit of work.

    With `wanted` None, the bar appears after a while, and only where a person is watching.
    """
    if wanted is False or (wanted is None and not _watched()):
        yield lambda: None
        return
    due = time.monotonic() + (0 if wanted else _PATIENCE)
    bar: Any = None
    done = 0

    def advance() -> None:
        nonlocal bar, done
        done += 1
        if bar is not None:
            bar.update()
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(desc=label, unit=f" {unit}", total=total, initial=done, leave=bool(wanted))

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _watched() -> bool:
    """Tell whether standard error goes to a terminal or to a notebook."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(stream, "isatty", lambda: False)())
