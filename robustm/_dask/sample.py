"""The rows of a Dask frame that the checks and the plots read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._core.algebra import Array
from robustm._core.algebra.counted import among
from robustm._core.passes.screening import block_generator
from robustm._core.rows import DenseRows
from robustm._core.thresholds.responses import Responses
from robustm._dask.partitions import PartitionedRows, Reader
from robustm._dask.passes import over_delayed
from robustm._design.partitioned import CellSizes
from robustm._leverage.hat_values import NOTABLE_LEVERAGE, unexplained_leverage

SAMPLE_ROWS = 50_000
_FARTHEST, _FAR = 20, 10  # rows of a partition, with so many times the mean leverage


@dataclass(frozen=True)
class RowSample:
    """An even sample of the rows, and the few of all whose leverage is notable."""

    spare: pd.DataFrame  # their labels, with the columns that may say which belong together
    responses: Responses
    offset: Array | None
    notable: pd.Series  # by label, the hat values that no small level explains
    measured: tuple[Any, ...]  # X, y, weights and counts of the sample, and of the farthest rows


def draw_sample(rows: PartitionedRows, sizes: CellSizes, spare: list[Any]) -> RowSample:
    share = max(SAMPLE_ROWS, 20 * rows.p) / rows.n
    work = partial(_of_partition, rows.reader, sizes, share, spare)
    read = rows.reader.coder.columns
    unread = [name for name in spare if name not in read]
    parts = rows.frame[[*read, *unread]].to_delayed() if unread else rows.parts
    found: list[RowSample] = over_delayed(parts, work, list.__add__)
    return RowSample(
        pd.concat([each.spare for each in found]),
        stacked([each.responses for each in found]),
        _joined([each.offset for each in found]),
        pd.concat([each.notable for each in found]),
        tuple(map(_joined, zip(*(each.measured for each in found), strict=True))),
    )


def stacked(blocks: list[Responses]) -> Responses:
    columns = zip(*((b.rows.columns(), b.rows.y, b.values, b.weights) for b in blocks), strict=True)
    q, y, values, weights = map(_joined, columns)
    return Responses(DenseRows(q, y), values, weights)


def _joined(arrays: Sequence[Any]) -> Any:
    return None if arrays[0] is None else np.concatenate(arrays)


def _of_partition(
    reader: Reader, sizes: CellSizes, share: float, spare: list[Any], partition: pd.DataFrame
) -> list[RowSample] | None:
    part = reader.coder(partition)
    if not len(part.y):
        return None
    (rows, values, _), labels = reader.responses(part), partition.index[part.positions]
    drawn, hat = block_generator(rows.dense).random(rows.n) < share, rows.leverage()
    weights, offset = (None if x is None else x[drawn] for x in (part.weights, part.offset))
    high = hat > NOTABLE_LEVERAGE
    smallest = reader.coder.smallest_cells(partition.iloc[part.positions[high]], sizes)
    notable = pd.Series(unexplained_leverage(hat[high], smallest), index=labels[high])
    responses = Responses(rows[drawn], values[drawn], weights)
    farthest = np.zeros(rows.n, bool)
    farthest[np.argsort(-hat)[:_FARTHEST]] = True
    farthest &= hat > _FAR * hat.mean()
    own = drawn | farthest
    counts = np.where(farthest[own], 1.0, max(round(1 / share), 1))
    measured = part.X[own], values[own], among(part.weights, own), counts
    labelled = partition[spare].iloc[part.positions[drawn]]
    return [RowSample(labelled, responses, offset, notable, measured)]
