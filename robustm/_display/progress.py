"""A progress bar on standard error, for work that turns out to be long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
    from tqdm import tqdm

    delay = 0 if wanted else _PATIENCE
    with tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=bool(wanted)) as bar:
        yield bar.update


def _watched() -> bool:
    """Tell whether standard error goes to a terminal or to a notebook."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(stream, "isatty", lambda: False)())
