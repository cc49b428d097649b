"""Read the new readings, which may come with replicates and weights."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._arguments import is_number
from robustm._core.algebra import Array
from robustm.exceptions import InputError

_FORMS = "a number, a list of numbers, or a list with a list of replicates for each sample"


class Readings(NamedTuple):
    """Each array has an item for each sample."""

    names: pd.Index | None  # if the caller gave any
    means: Array  # NaN if every replicate is missing
    counts: Array
    squares: Array  # of the replicates about their mean


def read_readings(values: Any) -> Readings:
    index = None
    if isinstance(values, pd.Series | pd.DataFrame):
        index, values = values.index, values.to_numpy(dtype=object)
    elif isinstance(values, Mapping):
        index, values = pd.Index(list(values)), list(values.values())
    samples = [_numbers(each) for each in _items(values)]
    if not samples:
        raise InputError(f"values holds no reading. It must be {_FORMS}.")
    means = np.array([each.mean() if len(each) else np.nan for each in samples])
    squares = [np.square(each - mean).sum() for each, mean in zip(samples, means, strict=True)]
    return Readings(index, means, np.array([len(each) for each in samples]), np.array(squares))


def read_weights(weights: Any, readings: Readings) -> Array:
    """Return a weight for each sample."""
    count, given = len(readings.means), _items(weights)
    if not all(is_number(each) and 0 < each < np.inf for each in given):
        raise InputError("weights must be positive, finite numbers, or an expression.")
    if len(given) not in (1, count):
        raise InputError(f"There are {count:,} samples, but {len(given):,} weights.")
    labelled = isinstance(weights, pd.Series) and readings.names is not None
    if labelled and not weights.index.equals(readings.names):
        raise InputError("weights and values have different indexes; put them in the same order.")
    return np.broadcast_to(np.array(given, dtype=float), count)


def _items(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return np.atleast_1d(given).tolist()
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if several else [given]


def _numbers(sample: Any) -> Array:
    given = [each for each in _items(sample) if each is not None and each is not pd.NA]
    if bad := [each for each in given if not is_number(each)]:
        raise InputError(f"values must be {_FORMS}, but holds {bad[0]!r:.60}.")
    found = np.array(given, dtype=float)
    if np.isinf(found).any():
        raise InputError("The readings must be finite.")
    return found[~np.isnan(found)]
