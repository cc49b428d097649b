"""The core's row interfaces, for rows that stay on the workers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.linalg import qr

from robustm._core.algebra import Array, Basis, Indices, row_blocks
from robustm._core.linearisation import Residuals
from robustm._core.newton import Objective
from robustm._core.passes.quantiles import quantiles
from robustm._core.rows import DenseRows, Rows, T
from robustm._core.score import Score
from robustm._core.thresholds.responses import Responses
from robustm._dask.passes import combined, over_delayed
from robustm._design.partitioned import Coder, PartitionDesign, group_keys
from robustm.exceptions import InputError


def weighted(part: PartitionDesign, block: slice = slice(None)) -> tuple[Array, Array]:
    """Return some rows of a coded partition, less the offset and times the root weights."""
    X, y = part.X[block], _less_offset(part, block)
    if part.weights is None:
        return X, y
    roots = np.sqrt(part.weights[block])
    return X * roots[:, None], y * roots


def _less_offset(part: PartitionDesign, block: slice) -> Array:
    return part.y[block] if part.offset is None else part.y[block] - part.offset[block]


def r_factor_of(coder: Coder, partition: pd.DataFrame) -> Array | None:
    """Return R of the QR decomposition of ``[X, y]``. That of stacked R's is that of the whole."""
    part = coder(partition)
    blocks = (np.column_stack(weighted(part, block)) for block in row_blocks(*part.X.shape))
    return combined(merge_r_factors, map(_r_factor, blocks))


def merge_r_factors(one: Array, other: Array) -> Array:
    return _r_factor(np.concatenate([one, other]))


def _r_factor(matrix: Array) -> Array:
    return qr(matrix, mode="raw", overwrite_a=True, check_finite=False)[1]


@dataclass(frozen=True)
class Reader:
    """What a worker needs to turn a partition into rows of the orthonormal design."""

    coder: Coder
    basis: Basis

    def rows(self, part: PartitionDesign, block: slice = slice(None)) -> DenseRows:
        X, y = weighted(part, block)
        q = self.basis.coordinates(X) if len(X) else np.empty((0, len(self.basis.kept)))
        return DenseRows(np.ascontiguousarray(q), np.ascontiguousarray(y))

    def responses(self, part: PartitionDesign, block: slice = slice(None)) -> Responses:
        weights = None if part.weights is None else part.weights[block]
        return Responses(self.rows(part, block), _less_offset(part, block), weights)

    def over_blocks(self, function: Any, combine: Any, partition: pd.DataFrame) -> Any:
        part = self.coder(partition)
        blocks = (self.responses(part, block) for block in row_blocks(*part.X.shape))
        return combined(combine, map(function, blocks))


@dataclass(frozen=True)
class PartitionedRows:
    frame: Any
    reader: Reader
    n: int

    @property
    def p(self) -> int:
        return len(self.reader.basis.kept)

    @cached_property
    def parts(self) -> list[Any]:
        return self.frame[list(self.reader.coder.columns)].to_delayed()

    def over_blocks(self, function: Callable[[Rows], T], combine: Callable[[T, T], T]) -> T:
        return self.over_responses(lambda block: function(block.rows), combine)

    def over_responses(self, function: Callable[[Responses], T], combine: Callable[[T, T], T]) -> T:
        return over_delayed(
            self.parts, partial(self.reader.over_blocks, function, combine), combine
        )


@dataclass(frozen=True)
class PartitionedResponses:
    rows: PartitionedRows
    sample: Responses  # large enough for every common value to repeat in it

    def total(self, function: Callable[[Responses], Array]) -> Array:
        return self.rows.over_responses(function, operator.add)

    def candidates(self) -> Array:
        return self.sample.candidates()


@dataclass(frozen=True)
class BlockResiduals:
    """Gives the residuals of a block of rows."""

    score: Score
    theta: Array
    shift: float = 0.0

    def __call__(self, rows: Rows) -> Residuals:
        return Residuals.of(Objective(rows, self.score), rows.resid(self.theta), self.shift)


class _NotInMemory:
    def held(self) -> NoReturn:
        raise InputError(
            "This needs all rows in memory, so it is not offered for a fit of a Dask frame: "
            "prediction intervals, and anova() between two fits (use wald_test)."
        )


@dataclass(frozen=True)
class PartitionedResiduals(_NotInMemory):
    table: PartitionedRows
    under: BlockResiduals

    @property
    def score(self) -> Score:
        return self.under.score

    @property
    def rows(self) -> DenseRows:
        return DenseRows(np.empty((0, self.table.p)), np.empty(0))

    def total(self, function: Callable[[Residuals], T]) -> T:
        under = self.under  # so that the task does not carry the frame
        return self.table.over_blocks(lambda block: function(under(block)), operator.add)

    def quantiles(self, function: Callable[[Residuals], Array], shares: Array) -> Array:
        under = self.under
        return quantiles(self.table, lambda block: function(under(block)), shares)

    def total_by_group(
        self, function: Callable[[Residuals, Indices], T], groups: Any
    ) -> tuple[T, int]:
        """Shuffle the rows among the workers, so that each group lies in one partition."""
        frame, reader = self.table.frame, self.table.reader
        if not isinstance(groups, str) or groups not in frame.columns:
            raise InputError(
                f"On a Dask frame, groups must name one of its columns, not {groups!r}."
            )
        keyed = partial(_keyed_rows, reader, groups)
        columns = list(dict.fromkeys([*reader.coder.columns, groups]))
        meta = _as_frame(np.empty((0, self.table.p + 1)), np.empty(0, np.uint64))
        shuffled = (
            frame[columns].map_partitions(keyed, meta=meta).shuffle("group", ignore_index=True)
        )
        work = partial(_over_groups, function, self.under)
        return over_delayed(shuffled.to_delayed(), work, lambda a, b: (a[0] + b[0], a[1] + b[1]))


@dataclass(frozen=True)
class DetachedResiduals(_NotInMemory):
    """Stands in for the rows of a Dask fit that was stored: they stayed behind."""

    score: Score

    @property
    def rows(self) -> NoReturn:
        self.total()

    def total(self, *args: Any) -> NoReturn:
        raise InputError(
            "A stored fit of a Dask frame does not hold the frame, so it cannot give per-row "
            "outputs or another covariance. Use predict(frame), or fit again."
        )

    total_by_group = quantiles = total


def _as_frame(values: Array, keys: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix("q").assign(group=keys)


def _keyed_rows(reader: Reader, groups: str, partition: pd.DataFrame) -> pd.DataFrame:
    part = reader.coder(partition)
    rows = reader.rows(part)
    keys = group_keys(partition, groups, part.positions)
    return _as_frame(np.column_stack([rows.columns(), rows.y]), keys)


def _over_groups(
    function: Any, under: BlockResiduals, partition: pd.DataFrame
) -> tuple[Array, int] | None:
    if not len(partition):
        return None
    keys, codes = np.unique(partition["group"].to_numpy(), return_inverse=True)
    values = partition.drop(columns="group").to_numpy()
    rows = DenseRows(np.ascontiguousarray(values[:, :-1]), values[:, -1].copy())
    return function(under(rows), codes), len(keys)
