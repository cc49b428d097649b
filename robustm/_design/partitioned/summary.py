"""What one pass learns of a table: counts, and an example row for each thing counted.

The examples have every level that matters. So the ordinary evaluator, run on these few rows,
orders, names and checks the levels just as it would on the whole table.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.vectors import Vector, as_factor
from robustm._design.expressions.factors import cross
from robustm._design.expressions.transforms import Moments
from robustm._design.language.syntax import Node
from robustm._design.limits import MAX_CODED
from robustm._design.messages import quote
from robustm._design.model.cells import GLANCE
from robustm.exceptions import DataError

MAX_LEVELS = MAX_CODED + 1

# For each value met, its number of rows and the position of one of them.
Tally = dict[Any, tuple[int, int]]


@dataclass(frozen=True)
class TallyKey:
    """What a tally counts.

    kind     of                    values                          among
    type     a column's name       its type in each partition      all rows
    call     a call                the levels of its arguments     all rows
    cells    variables' numbers    their levels' combinations      the rows used
    row      None                  None                            the rows used
    pair     a variable's number   its numbers, if at most two     the rows used
    """

    kind: str
    of: Any
    name: str = field(compare=False)  # for messages


@dataclass
class TableSummary:
    """The findings in some partitions. While `pending`, a further pass must count the rows."""

    pending: bool = False
    broken: bool = False  # a partition gave up early, so only the columns' types are known
    counts: Counter[str] = field(default_factory=Counter)
    missing_by_name: Counter[str] = field(default_factory=Counter)
    rows_seen: Counter[Node] = field(default_factory=Counter)  # by each call that learns
    moments: dict[Node, Moments] = field(default_factory=dict)
    levels: dict[Node, frozenset[Any]] = field(default_factory=dict)  # unused ones included
    categories: dict[str, frozenset[tuple[Any, ...]]] = field(default_factory=dict)
    tallies: dict[TallyKey, Tally | None] = field(default_factory=dict)  # None: no pair
    examples: dict[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray = field(default_factory=lambda: np.empty(0, object))  # of the examples

    def has_mixed_types(self) -> bool:
        """Tell whether some column was read in two ways, such as text and categories."""
        return any(k.kind == "type" and len(types or {}) > 1 for k, types in self.tallies.items())

    def keep_examples(self, columns: dict[str, Vector], index: pd.Index) -> None:
        """Copy the rows that the tallies point to out of their partition."""
        rows = self.renumber()
        self.examples = {name: _cells(vector, rows) for name, vector in columns.items()}
        self.labels = np.fromiter(index[rows].tolist(), object, len(rows))

    def renumber(self) -> np.ndarray:
        """Return the rows that the tallies point to, and point to places in that list instead."""
        tallies = list(filter(None, self.tallies.values()))
        rows = sorted({row for tally in tallies for _, row in tally.values()})
        places = {row: place for place, row in enumerate(rows)}
        for tally in tallies:
            tally.update({value: (count, places[row]) for value, (count, row) in tally.items()})
        return np.array(rows, dtype=np.intp)


def _cells(vector: Vector, rows: np.ndarray) -> np.ndarray:
    """Return plain values, which join up whatever dtypes their partitions had."""
    if vector.has_levels:
        return np.array([*vector.levels, None], dtype=object)[vector.values[rows]]
    if vector.integers is not None:
        return vector.integers.iloc[rows].to_numpy(dtype=object, na_value=None)
    return vector.values[rows].astype(object)


def merge_summaries(a: TableSummary, b: TableSummary) -> TableSummary:
    """Join the findings in two sets of partitions, changing neither."""
    if not a.counts["n_input"] or not b.counts["n_input"]:
        return a if a.counts["n_input"] else b
    tallies = {
        key: _merge_tallies(key, a.tallies.get(key, {}), b.tallies.get(key, {}), len(a.labels))
        for key in a.tallies | b.tallies
    }
    merged = TableSummary(
        a.pending or b.pending,
        a.broken or b.broken,
        Counter(_union(a.counts, b.counts, int.__add__)),
        Counter(_union(a.missing_by_name, b.missing_by_name, int.__add__)),
        a.rows_seen + b.rows_seen,
        _union(a.moments, b.moments, Moments.merge),
        _union(a.levels, b.levels, frozenset.union),
        _union(a.categories, b.categories, frozenset.union),
        tallies,
    )
    rows = merged.renumber()
    merged.labels = np.concatenate([a.labels, b.labels])[rows]
    merged.examples = {k: np.concatenate([v, b.examples[k]])[rows] for k, v in a.examples.items()}
    return merged


def _union(a: dict[Any, Any], b: dict[Any, Any], join: Callable[[Any, Any], Any]) -> dict[Any, Any]:
    return {**a, **b, **{key: join(a[key], b[key]) for key in a if key in b}}


def _merge_tallies(key: TallyKey, a: Tally | None, b: Tally | None, shift: int) -> Tally | None:
    if a is None or b is None:
        return None
    shifted = {value: (count, row + shift) for value, (count, row) in b.items()}
    merged = _union(a, shifted, lambda ours, theirs: (ours[0] + theirs[0], ours[1]))
    check_level_count(key.name, len(merged))
    return None if key.kind == "pair" and len(merged) > 2 else merged


def check_level_count(name: str, count: int, limit: int = MAX_LEVELS) -> None:
    if count > limit:
        raise DataError(
            f"{quote(name)} has at least {count:,} levels, like an identifier, and the limit is "
            f"{limit:,}. Remove it from the formula (with '.', subtract it), merge its levels, "
            "or convert it if it holds numbers or dates."
        )


def tally_cells(name: str, vectors: list[Vector], positions: np.ndarray) -> Tally:
    """Count the combinations of levels in `vectors`, which hold the rows at `positions`."""
    factors = [as_factor(vector) for vector in vectors]
    codes, cells = (factors[0].values, factors[0].levels) if len(factors) == 1 else cross(factors)
    counts = np.bincount(codes + 1, minlength=len(cells) + 1)[1:]
    check_level_count(name, int(np.count_nonzero(counts)))
    rows = np.empty(len(cells) + 1, np.intp)  # the last takes the missing values
    rows[codes[::-1]] = positions[::-1]
    return {cells[code]: (int(counts[code]), int(rows[code])) for code in np.flatnonzero(counts)}


def tally_pair(column: np.ndarray, positions: np.ndarray) -> Tally | None:
    """Count the numbers at `positions`, unless there are more than two different ones."""
    if len(set(column[positions[:GLANCE]].tolist())) > 2:
        return None
    values = column[positions]
    masks = {float(end): values == end for end in (values.min(), values.max())}
    tally = {end: (int(m.sum()), int(positions[m.argmax()])) for end, m in masks.items()}
    return tally if sum(count for count, _ in tally.values()) == len(values) else None
