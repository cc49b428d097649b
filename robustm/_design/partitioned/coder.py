"""The numbers of one partition, under the model of the whole table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.data.checks import read_column
from robustm._design.data.frames import Table
from robustm._design.data.vectors import Vector, as_factor
from robustm._design.limits import check_size
from robustm._design.messages import first, quote, row_name
from robustm._design.model.encoders import coded_values
from robustm._design.model.matrix import Plan, fill
from robustm._design.partitioned.evaluate import PartitionEvaluator, TransformState
from robustm._design.partitioned.spec import ModelSpec, Variables, within_partition
from robustm.exceptions import DataError

# For the variables of a term, the number of rows used under each of their `cell_keys`.
CellSizes = dict[tuple[int, ...], dict[tuple[Any, ...], int]]


def cell_keys(vectors: list[Vector]) -> list[tuple[Any, ...]]:
    """Name each row's cell by its levels or numbers, which mean the same in every partition."""
    columns = (
        [v.levels[code] for code in v.values] if v.has_levels else v.values.ravel().tolist()
        for v in vectors
    )
    return list(zip(*columns, strict=True))


class PartitionDesign(NamedTuple):
    """As in `Design`, for the m rows at `positions` in a partition; m may be 0."""

    X: np.ndarray
    y: np.ndarray
    offset: np.ndarray | None
    weights: np.ndarray | None
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class Coder:
    """Gives a partition its design. Each variable is a dict of its "name" and "levels"."""

    spec: ModelSpec
    learnt: TransformState
    variables: dict[int, dict[str, Any]]
    plan: Plan
    bad: Callable[..., np.ndarray] | None = None  # marks rows to set aside, by X, y and weights

    @property
    def columns(self) -> list[Any]:
        """The labels of the columns that a partition must have."""
        return list(self.spec.columns)

    def __call__(self, partition: pd.DataFrame) -> PartitionDesign:
        with within_partition():
            part = self._code(Table(partition)) if len(partition) else self._nothing()
        if self.bad is None:
            return part
        kept = ~self.sets_aside(part)
        return PartitionDesign(*(None if x is None else x[kept] for x in part))  # type: ignore[arg-type]

    def sets_aside(self, part: PartitionDesign) -> np.ndarray:
        if self.bad is None or not len(part.y):
            return np.zeros(len(part.y), bool)
        return self.bad(part.X, part.y - (0 if part.offset is None else part.offset), part.weights)

    def keeping_all(self) -> "Coder":
        return replace(self, bad=None)

    def smallest_cells(self, used: pd.DataFrame, sizes: CellSizes) -> np.ndarray:
        """Return the size, in the whole table, of the smallest cell that each used row is in."""
        least = np.full(len(used), np.inf)
        if len(used):
            with within_partition():
                results = self._values(Table(used)).results
            for members, counts in sizes.items():
                keys = cell_keys([results[number].value for number in members])
                least = np.minimum(least, [counts.get(key, np.inf) for key in keys])
        return least

    def _values(self, table: Table) -> Variables:
        return self.spec.compute(PartitionEvaluator(table, self.spec.context, self.learnt))

    def _code(self, table: Table) -> PartitionDesign:
        spec, index, values = self.spec, table.index, self._values(table)
        chosen = spec.select(table, values)
        positions = chosen.positions
        if not len(positions):
            return self._nothing()
        check_size(len(positions), len(self.plan.products), "Use smaller partitions.")
        coded = {
            number: coded_values(values.results[number].value, variable, index, chosen.used)
            for number, variable in self.variables.items()
        }
        offsets = [coded[number][positions] for number in spec.model.offsets]
        return PartitionDesign(
            fill(self.plan, coded, positions, index),
            chosen.y,
            np.sum(offsets, axis=0) if offsets else None,
            chosen.weights,
            positions,
        )

    def _nothing(self) -> PartitionDesign:
        return PartitionDesign(
            np.empty((0, len(self.plan.products))),
            np.empty(0),
            np.empty(0) if self.spec.model.offsets else None,
            None if self.spec.options.weights is None else np.empty(0),
            np.empty(0, np.intp),
        )


def group_keys(partition: pd.DataFrame, name: Any, positions: np.ndarray) -> np.ndarray:
    """Hash the groups of the rows at `positions` to 64 bits, by label and so whatever the dtype."""
    column = Table(partition).column(str(name)).iloc[positions]
    vector = read_column(column, str(name), column.index)
    if column.dtype.kind == "f" and (np.abs(vector.values) >= 2**53).any():
        raise DataError(
            f"The group {quote(name)} holds floats too long to be told apart. Dask makes floats of "
            'integers beside a null; read the files with dtype_backend="numpy_nullable".'
        )
    factor = as_factor(vector)
    if factor.absent().any():
        row = row_name(partition.index, int(positions[first(factor.absent())]))
        raise DataError(
            f"The group {quote(name)} is missing in {row} of a partition, which the fit used. "
            "Fill it in, or fit again with groups=, which leaves such rows out."
        )
    labels = np.array([str(level) for level in factor.levels], dtype=object)
    return pd.util.hash_array(labels, categorize=False)[factor.values]
