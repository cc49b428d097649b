"""Bounds, far above real use, past which a formula is refused before memory is spent."""

import os
from functools import cache

from robustm.exceptions import DataError

MAX_LENGTH = 500_000  # characters in a formula
MAX_DEPTH = 100  # levels of nesting, well inside Python's recursion limit
MAX_TERMS = 20_000  # beyond the columns that '.' stands for
MAX_ORDER = 32  # variables in one interaction
MAX_EXPANSION = 200_000  # terms formed on the way, repeats included: a few seconds' work
MAX_COLUMNS = 100_000
MAX_CODED = 20_000  # columns beyond one for each term, as from the levels of factors
MAX_CELLS = 2**31  # 16 GiB of float64
MAX_BASIS = 500  # columns from one poly(), bs() or ns(); levels under contrasts that are dense
MAX_SEQUENCE = 100_000  # values from a:b, seq() or the breaks of cut()
MAX_ANSWERS = 10_000_000  # rows in a table of averages, each of which takes some 300 bytes


def check_answers(count: int) -> None:
    if count > MAX_ANSWERS:
        raise DataError(
            f"That asks for {count:,} combinations of values and groups, and the limit is "
            f"{MAX_ANSWERS:,}. Ask for fewer values or groups."
        )


def check_size(n: int, p: int, cause: str = "", most: int = MAX_COLUMNS) -> None:
    """Refuse an n x p matrix that is too large; `cause` is a sentence naming the culprit."""
    if p > most:
        raise DataError(
            f"The design needs at least {p:,} columns, and the limit is {most:,}. {cause}"
        )
    allowed = min(MAX_CELLS, _physical_memory() // 16)  # any work on it makes a copy
    if n * p > allowed:
        raise DataError(
            f"The design needs {n:,} rows by {p:,} columns ({n * p / 2**27:,.1f} GiB), "
            f"and the limit on this computer is {allowed / 2**27:.1f} GiB. {cause}"
        )


def check_work(n: int, p: int, copies: int) -> None:
    """Refuse a fit that would hold so many copies of its design, beside its squares and columns."""
    needed = 8 * (copies * n * p + 5 * min(n, p) ** 2 + 12 * n)
    if needed > _physical_memory():
        raise DataError(
            f"A fit of {n:,} rows by {p:,} columns needs at least {needed / 2**30:,.1f} GiB, and "
            f"this computer has {_physical_memory() / 2**30:.1f} GiB. Use fewer terms or rows, "
            "absorb a large factor with '|', or pass a Dask frame."
        )


@cache
def _physical_memory() -> int:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        size = -1
    return size if size > 0 else 8 * MAX_CELLS
