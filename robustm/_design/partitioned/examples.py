"""Note each column's type in each partition, and give its example rows the type of the whole."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.data.dtypes import from_series
from robustm._design.data.vectors import FACTOR, NUMBER, TEXT, Vector, level_numbers, positions_in
from robustm._design.expressions import replay
from robustm._design.limits import MAX_SEQUENCE
from robustm._design.messages import first, listing, quote
from robustm._design.partitioned.summary import TableSummary, TallyKey, check_level_count
from robustm.exceptions import DataError

_GLANCE = 1_000  # levels searched for a word to show in an error


class _ColumnType(NamedTuple):
    holds: str
    zone: str | None
    categorical: bool
    ordered: bool


def note_column(summary: TableSummary, name: str, vector: Vector) -> None:
    """Record a partition's column. One without any value says nothing about the type."""
    if vector.kind == FACTOR:
        check_level_count(name, len(vector.levels), MAX_SEQUENCE)
        summary.categories[name] = frozenset([vector.levels])
    present = ~vector.absent()
    if not present.any():
        return
    if vector.kind == TEXT:
        words = np.isnan(level_numbers(replace(vector, levels=vector.levels[-_GLANCE:])))
        if words.any():
            present = vector.values == len(vector.levels) - len(words) + first(words)
    holds = replay.column(name, vector)["holds"]
    form = _ColumnType(holds, vector.zone, vector.kind == FACTOR, vector.ordered)
    summary.tallies[TallyKey("type", name, name)] = {form: (1, first(present))}


def example_column(summary: TableSummary, name: str) -> Vector:
    """Return the examples of a column as if they were taken from the joined partitions."""
    cells, forms = summary.examples[name], summary.tallies.get(TallyKey("type", name, name)) or {}
    if len({(form.holds, form.zone) for form in forms}) > 1:
        found = {
            replay.WORDS[form.holds]
            + (f" such as {quote(cells[row])}" if form.holds == TEXT else "")
            + (f" in the zone {form.zone}" if form.zone else "")
            for form, (_, row) in forms.items()
        }
        raise DataError(
            f"The column {quote(name)} differs between partitions: it holds "
            f"{', and '.join(sorted(found))}. "
            "Correct the values, or give it one type with astype()."
        )
    if name in summary.categories and all(form.categorical for form in forms):
        ordered = any(form.ordered for form in forms)
        levels = _joint_categories(name, summary.categories[name], ordered)
        return Vector(FACTOR, positions_in(cells, levels)[:-1], levels, ordered, name=quote(name))
    vector = from_series(pd.Series(cells, dtype=object), quote(name))
    form = next(iter(forms), None)
    if form is None or form.holds in (NUMBER, TEXT):
        return vector
    return Vector(form.holds, vector.values, zone=form.zone, name=vector.name)


def _joint_categories(
    name: str, lists: frozenset[tuple[Any, ...]], ordered: bool
) -> tuple[Any, ...]:
    """Follow a list that holds all the others in their order; otherwise sort.

    The order of appearance would make the reference level depend on the partitioning.
    """
    longest = max(lists, key=len)
    places = [positions_in(levels, longest)[:-1] for levels in lists]
    if all((np.diff(each, prepend=-1) > 0).all() for each in places):
        return longest
    levels = sorted(set().union(*lists), key=lambda level: (isinstance(level, str), level))
    if ordered:
        raise DataError(
            f"The partitions do not agree on the order of the categories of {quote(name)}, "
            f"{listing(levels)}. Set them with astype() and an ordered pandas.CategoricalDtype."
        )
    return tuple(levels)
