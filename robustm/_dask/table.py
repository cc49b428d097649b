"""From a formula and a Dask frame to a problem for the core."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.basis import Basis, basis_of_triangle
from robustm._core.diagnostics import NOTABLE_LEVERAGE
from robustm._core.in_memory import MemoryProblem
from robustm._core.in_passes import PassProblem
from robustm._core.linalg import Array
from robustm._core.path import Point, PointSource
from robustm._core.problem import Problem
from robustm._core.rows import Rows, block_generator
from robustm._core.screening import sample_size
from robustm._core.solver import least_squares
from robustm._dask.passes import over_delayed, over_partitions
from robustm._dask.rows import (
    PartitionedResiduals,
    PartitionedRows,
    Reader,
    UnderFit,
    merge_triangles,
    triangle_of,
)
from robustm._design import learn_design
from robustm._runtime import warn
from robustm.losses import Loss

SAMPLE_ROWS = 50_000


@dataclass(frozen=True)
class Survey:
    """An even sample of the rows, and the few whose leverage is notable."""

    labels: pd.Index
    rows: Rows
    weights: Array | None
    offset: Array | None
    notable: pd.Series  # hat values, by label


class Table:
    """Two passes learn the design and its orthonormal basis."""

    def __init__(self, formula: str, frame: Any, options: Mapping[str, Any]) -> None:
        self.design = learn_design(formula, frame._meta, partial(over_partitions, frame), **options)
        _warn_of_dates_as_text(self.design.level_counts)
        layout, coder, n = self.design.layout, self.design.coder, self.design.n
        triangle = over_partitions(
            frame, partial(triangle_of, coder), merge_triangles, coder.columns
        )
        names = (*layout.columns, layout.response)
        condensed, basis = basis_of_triangle(triangle, n, layout.intercept, names)
        self.rows = PartitionedRows(frame, Reader(coder, basis), n)
        fit, spare = least_squares(condensed), float(n - len(basis.kept))
        self.squares = Point(fit.threshold, fit.theta, fit.psi_squares, spare, spare, 0, True)

    def problem(self) -> Problem:
        rows, basis = self.rows, self.rows.reader.basis
        if rows.n > sample_size(rows):
            return PassProblem(rows, basis, self.squares, self.residuals)
        blocks = rows.over_blocks(lambda block: [block], list.__add__)
        whole = Rows(np.concatenate([b.q for b in blocks]), np.concatenate([b.y for b in blocks]))
        return _SmallProblem(whole, basis, self)

    def residuals(self, loss: Loss, point: Point) -> PartitionedResiduals:
        return PartitionedResiduals(self.rows, UnderFit(loss, point.threshold, point.theta))

    @cached_property
    def survey(self) -> Survey:
        share = max(SAMPLE_ROWS, 20 * self.rows.p) / self.rows.n
        work = partial(_survey, self.rows.reader, share)
        found: list[Survey] = over_delayed(self.rows.parts, work, list.__add__)

        def joined(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        return Survey(
            found[0].labels.append([each.labels for each in found[1:]]),
            Rows(joined([each.rows.q for each in found]), joined([each.rows.y for each in found])),
            joined([each.weights for each in found]),
            joined([each.offset for each in found]),
            pd.concat([each.notable for each in found]),
        )


class _SmallProblem(MemoryProblem):
    """No more rows than the first sample would have, so that sample is the whole problem."""

    def __init__(self, rows: Rows, basis: Basis, table: Table) -> None:
        super().__init__(rows, basis)
        self._table = table

    def _residuals(self, path: PointSource, point: Point) -> Any:
        return self._table.residuals(path.loss, point)


def _warn_of_dates_as_text(level_counts: Any) -> None:
    for term, labels, _ in level_counts:
        if "(" not in term and all(re.fullmatch(r"\d{4}-\d\d-\d\d", label) for label in labels):
            warn(
                f"{term!r} holds dates as text, which is how Dask keeps date objects, and so is a "
                f"factor. For a slope convert it with to_datetime; else write factor({term})."
            )


def _survey(reader: Reader, share: float, partition: pd.DataFrame) -> list[Survey] | None:
    part = reader.coder(partition)
    if not len(part.y):
        return None
    rows, labels = reader.rows(part), partition.index[part.positions]
    drawn, hat = block_generator(rows).random(rows.n) < share, rows.leverage()
    weights, offset = (None if x is None else x[drawn] for x in (part.weights, part.offset))
    notable = pd.Series(hat[hat > NOTABLE_LEVERAGE], index=labels[hat > NOTABLE_LEVERAGE])
    return [Survey(labels[drawn], Rows(rows.q[drawn], rows.y[drawn]), weights, offset, notable)]
