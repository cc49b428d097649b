"""A check that only advises must not cost the reader the summary."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# The tests empty this, so that there a fault in a check is an error.
SURVIVED: tuple[type[Exception], ...] = (Exception,)


class Unchecked(Exception):
    """The data do not allow a check, for the reason given."""


class Attempts:
    """Runs checks, and remembers why any could not be done."""

    def __init__(self) -> None:
        self.failed: dict[str, str] = {}

    def __call__(self, what: str, work: Callable[[], T], otherwise: T) -> T:
        try:
            return work()
        except Unchecked as reason:
            self.failed[what] = str(reason)
        except SURVIVED as fault:
            self.failed[what] = f"it stopped with {type(fault).__name__}"
        return otherwise
