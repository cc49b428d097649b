"""From a formula and a Dask frame to a problem for the core."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._core.algebra.basis import Basis, basis_of_triangle
from robustm._core.newton.solver import least_squares
from robustm._core.passes.screening import sample_size
from robustm._core.problems.in_memory import MemoryProblem
from robustm._core.problems.in_passes import PassProblem
from robustm._core.problems.problem import Problem
from robustm._core.rows import DenseRows
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm._core.thresholds import Point, PointSource
from robustm._core.thresholds.responses import Responses
from robustm._dask import meta_of
from robustm._dask.partitions import (
    BlockResiduals,
    PartitionedResiduals,
    PartitionedResponses,
    PartitionedRows,
    Reader,
    merge_r_factors,
    r_factor_of,
)
from robustm._dask.passes import over_partitions
from robustm._dask.sample import RowSample, draw_sample, stacked
from robustm._design import RowsUsed
from robustm._design.partitioned import Coder, learn_design
from robustm._leverage import screen
from robustm._leverage.hat_values import FEW_ROWS

MOST_SPARE = 50  # unused columns to search for groups


class PartitionedTable:
    """Two passes learn the design and its orthonormal basis."""

    def __init__(
        self, formula: str, frame: Any, options: Mapping[str, Any], searched: bool
    ) -> None:
        frame = frame.copy()  # assigning a column changes a Dask frame in place
        meta = meta_of(frame)
        self.design = learn_design(formula, meta, partial(over_partitions, frame), **options)
        self._frame, coder = frame, self.design.coder
        # Floats are nearly always measurements, and reading them all would be dear.
        unused = meta.drop(columns=coder.columns).dtypes
        labels = [name for name, dtype in unused.items() if searched and dtype.kind not in "fcb"]
        self._spare = [options["groups"]] if options["groups"] else labels[:MOST_SPARE]
        self._orthonormalise()

    def without(self, bad: Any) -> tuple["PartitionedTable", pd.Index]:
        """Return the table without the rows that `bad` marks, and their labels."""
        coder, rest = replace(self.design.coder, bad=bad), copy.copy(self)
        work = partial(_labels_set_aside, coder)
        labels = over_partitions(self._frame, work, pd.Index.append, coder.columns)
        rest.design = replace(self.design, coder=coder, n=self.design.n - len(labels))
        del rest.sample
        rest._orthonormalise()
        return rest, labels

    def bad_points(self) -> screen.Found | None:
        """Search the sample as it was measured, where each row counts for those not drawn."""
        layout, (X, y, weights, counts) = self.design.layout, self.sample.measured
        names, plain = (*layout.columns, layout.response), (counts == 1).all()
        arrays = Arrays(X, y, names, layout.intercept, weights, None if plain else counts)
        return screen.bad_points(arrays._replace(derived=layout.derived), thinning=counts.max())

    def _orthonormalise(self) -> None:
        frame, layout, coder, n = self._frame, self.design.layout, self.design.coder, self.design.n
        triangle = over_partitions(
            frame, partial(r_factor_of, coder), merge_r_factors, coder.columns
        )
        names = (*layout.columns, layout.response)
        q, y, basis = basis_of_triangle(triangle, n, layout.intercept, names)
        self.rows = PartitionedRows(frame, Reader(coder, basis), n)
        fit, spare = least_squares(DenseRows(q, y)), float(n - len(basis.kept))
        self.squares = Point(
            fit.threshold, fit.theta, fit.psi_squares, spare, spare, 0, True, q.shape[1]
        )

    def problem(self) -> Problem:
        rows, basis = self.rows, self.rows.reader.basis
        if rows.n > sample_size(rows):
            responses = PartitionedResponses(rows, self.sample.responses)
            return PassProblem(rows, basis, responses, self.squares, self.residuals)
        whole = stacked(rows.over_responses(lambda block: [block], list.__add__))
        return _SmallProblem(whole, basis, self)

    def residuals(self, score: Score, theta: Array, shift: float) -> PartitionedResiduals:
        return PartitionedResiduals(self.rows, BlockResiduals(score, theta, shift))

    @cached_property
    def sample(self) -> RowSample:
        return draw_sample(self.rows, self.design.cell_sizes, self._spare)

    def sample_used(self) -> RowsUsed:
        """Return the sample's labels, with the whole table's counts of rows left out."""
        design, spare = self.design, self.sample.spare
        dropped = (design.n_missing, design.n_subset, design.n_zero_weight)
        return RowsUsed(
            spare.index, np.arange(len(spare)), design.n + sum(dropped), *dropped, spare
        )

    def small_levels(self) -> list[tuple[str, str]]:
        """Return the term and the label of each level with few rows."""
        return [
            (term, labels[level])
            for term, labels, counts in self.design.level_counts
            for level in np.flatnonzero((counts > 0) & (counts < FEW_ROWS))
        ]


class _SmallProblem(MemoryProblem):
    """No more rows than the first sample would have, so that sample is the whole problem."""

    def __init__(self, whole: Responses, basis: Basis, table: PartitionedTable) -> None:
        super().__init__(whole.rows, basis, responses=whole)
        self._table = table

    def under(self, path: PointSource, point: Point, shift: float = 0.0) -> tuple[Point, Any]:
        return point, self._table.residuals(path.score.at(point.threshold), point.theta, shift)


def _labels_set_aside(coder: Coder, partition: pd.DataFrame) -> pd.Index:
    part = coder.keeping_all()(partition)
    return partition.index[part.positions[coder.sets_aside(part)]]
