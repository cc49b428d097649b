"""One pass: a function on every partition, and a tree that combines the small results."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

Combine = Callable[[Any, Any], Any]

_FAN_IN = 8


def over_partitions(
    frame: Any, function: Callable[..., Any], combine: Combine, columns: Sequence[Any]
) -> Any:
    return over_delayed(frame[list(columns)].to_delayed(), function, combine)


def over_delayed(parts: Sequence[Any], function: Callable[..., Any], combine: Combine) -> Any:
    """A partition with nothing to say returns None."""
    import dask

    apply = dask.delayed(function, pure=False, traverse=False)
    merge = dask.delayed(partial(combined, combine), pure=False, traverse=False)
    level = [apply(part) for part in parts]
    while len(level) > 1:
        level = [merge(level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0].compute()


def combined(combine: Combine, results: Iterable[Any]) -> Any:
    present = [result for result in results if result is not None]
    return reduce(combine, present) if present else None
