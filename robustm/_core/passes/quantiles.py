"""Exact quantiles in two passes.

The bits of floats sort as the numbers do. The first pass counts rows by their leading bits, and
the second fetches the buckets that hold the places wanted.
"""

from collections.abc import Callable

import numpy as np

from robustm._core.algebra import Array
from robustm._core.rows import Rows, RowSource

Counted = tuple[np.ndarray, np.ndarray]


def quantiles(rows: RowSource, values_of: Callable[[Rows], Array], shares: Array) -> Array:
    below, beyond = np.divmod(shares * (rows.n - 1), 1)
    places = np.minimum([below, below + 1], rows.n - 1)
    dropped = 52 - max(10, (rows.n * len(shares)).bit_length() // 2)

    def bucket(values: Array) -> np.ndarray:
        return (np.abs(values).view(np.int64) >> dropped) * np.where(values < 0, -1, 1)

    def fetch(block: Rows) -> Counted:
        values = values_of(block)
        return np.unique(values[np.isin(bucket(values), buckets[wanted])], return_counts=True)

    buckets, counts = rows.over_blocks(
        lambda block: np.unique(bucket(values_of(block)), return_counts=True), _merged
    )
    wanted = np.unique(holding := counts.cumsum().searchsorted(places, side="right"))
    values, repeats = rows.over_blocks(fetch, _merged)
    counts[wanted] = 0
    low, high = values[repeats.cumsum().searchsorted(places - counts.cumsum()[holding], "right")]
    return low * (1 - beyond) + high * beyond


def _merged(one: Counted, other: Counted) -> Counted:
    keys, places = np.unique(np.concatenate([one[0], other[0]]), return_inverse=True)
    counts = np.bincount(places, np.concatenate([one[1], other[1]]), len(keys))
    return keys, counts.astype(np.int64)
