"""The passes that learn the model, and its assembly from what they found."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.build import checked_factor, make_encoder, predictors_of
from robustm._design.data.frames import Table
from robustm._design.data.vectors import Vector, as_factor, drop_unused
from robustm._design.expressions import replay
from robustm._design.expressions.evaluate import Result
from robustm._design.language.terms import name_of
from robustm._design.messages import quote
from robustm._design.model.cells import binary_cells, factor_cells
from robustm._design.model.columns import Columns, plan_columns
from robustm._design.model.encoders import FormulaEncoder
from robustm._design.model.records import Cells, Layout, Term
from robustm._design.model.row_options import RowOptions
from robustm._design.model.selection import why_no_rows
from robustm._design.partitioned.coder import CellSizes, Coder, cell_keys
from robustm._design.partitioned.evaluate import ExampleEvaluator, TransformState
from robustm._design.partitioned.examples import example_column
from robustm._design.partitioned.scan import ANY_ROW, cells_key, scan
from robustm._design.partitioned.spec import ModelSpec, resolve
from robustm._design.partitioned.summary import TableSummary, TallyKey, merge_summaries
from robustm.exceptions import DataError

LevelCounts = tuple[str, tuple[str, ...], np.ndarray]


class _Counted(NamedTuple):
    """The cells of the variables `members`, on example `rows` that stand for `counts` rows each."""

    members: tuple[int, ...]
    cells: Cells
    rows: np.ndarray
    counts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cells.codes, self.counts).astype(np.int64)

    def sizes_by_key(self, results: dict[int, Result]) -> dict[tuple[Any, ...], int]:
        keys = cell_keys([results[number].value.take(self.rows) for number in self.members])
        return dict(zip(keys, self.sizes[self.cells.codes].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class TableDesign:
    """A regression problem whose rows stay in their partitions.

    `level_counts` takes the place of `layout.cells`: each term's name, its cells' labels, and
    their numbers of rows. `cell_sizes` has the same numbers, for `coder` to look rows up in.
    """

    layout: Layout
    encoder: FormulaEncoder
    coder: Coder
    n: int
    n_missing: int
    n_subset: int
    n_zero_weight: int
    level_counts: tuple[LevelCounts, ...]
    cell_sizes: CellSizes


def learn_design(
    formula: str,
    meta: pd.DataFrame,
    over_partitions: Callable[..., Any],
    *,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> TableDesign:
    """Learn the model in one pass, and one more for each depth at which a learnt value is used.

    Parameters
    ----------
    meta : the table's columns and dtypes, without rows.
    over_partitions : called as (function, combine, columns). It applies the function to those
        columns of each partition, and reduces the results with combine(a, b).
    **options : the fields of `RowOptions`, as columns' names and conditions but not as arrays.
    """
    spec = resolve(formula, meta, RowOptions(**options), context)
    learnt = TransformState()
    while True:
        summary = over_partitions(partial(scan, spec, learnt), merge_summaries, spec.columns)
        if not summary.pending and ANY_ROW not in summary.tallies:
            raise DataError(why_no_rows(summary.counts, summary.missing_by_name))
        earlier, (learnt, results) = learnt, _updated(spec, learnt, summary)
        if results is not None:
            return _assemble(spec, learnt, summary, results)
        if earlier.columns and len(learnt.states) == len(earlier.states):
            raise DataError(
                f"A variable of {quote(formula)} is a factor in some partitions only. "
                "Compute it as a column of one type."
            )


def _updated(
    spec: ModelSpec, earlier: TransformState, summary: TableSummary
) -> tuple[TransformState, dict[int, Result] | None]:
    """Return what is known after a pass, and if that is all, the variables on the examples."""
    examples = {name: example_column(summary, name) for name in spec.declared}
    forms = {name: replay.column(name, vector) for name, vector in examples.items()}
    learnt = TransformState(forms, dict(earlier.states), dict(earlier.samples))
    if summary.broken or (summary.has_mixed_types() and not earlier.columns):
        return learnt, None
    # The table has only the names and the length of the examples; the evaluator gets the values.
    blank = pd.DataFrame(0.0, range(len(summary.labels)), [str(label) for label in spec.columns])
    evaluator = ExampleEvaluator(Table(blank), spec.context, learnt, summary)
    evaluator.columns = {name: Result(examples[name], forms[name]) for name in examples}
    results = spec.compute(evaluator).results
    return learnt, None if summary.pending or evaluator.summary.pending else results


def _assemble(
    spec: ModelSpec, learnt: TransformState, summary: TableSummary, results: dict[int, Result]
) -> TableDesign:
    model, names = spec.model, spec.names
    vectors = {i: _final(summary, result, i, names) for i, result in results.items()}
    predictors = predictors_of(model, vectors, _tallied(summary, ANY_ROW)[0])
    factors = {number: vector for number, vector in predictors.items() if vector.has_levels}
    columns = plan_columns(model, names, predictors, 0)
    encoder = make_encoder(model, names, results, factors, columns)
    variables = {
        i: {"name": v["name"], "levels": v["levels"]} for i, v in encoder.variables.items()
    }
    intercept = 0 if model.intercept else None
    counted = [
        *_factor_counts(spec, summary, results, set(factors)),
        *_pair_counts(spec, summary, results, columns),
    ]
    return TableDesign(
        layout=Layout(name_of(spec.response), columns.names, intercept, columns.terms, ()),
        encoder=encoder,
        coder=Coder(spec, learnt, variables, columns.plan),
        n=_rows_used(summary),
        n_missing=summary.counts["n_missing"],
        n_subset=summary.counts["n_subset"],
        n_zero_weight=summary.counts["n_zero_weight"],
        level_counts=tuple((each.cells.term, each.cells.labels, each.sizes) for each in counted),
        cell_sizes={each.members: each.sizes_by_key(results) for each in counted},
    )


def _rows_used(summary: TableSummary) -> int:
    return (summary.tallies[ANY_ROW] or {})[None][0]


def _tallied(summary: TableSummary, key: TallyKey) -> tuple[np.ndarray, np.ndarray]:
    """Return the examples of a tally of the rows used, and how many rows each stands for."""
    entries = list((summary.tallies.get(key) or {}).values())
    counts, rows = np.array(entries, dtype=np.int64).reshape(-1, 2).T
    if counts.sum() != _rows_used(summary):
        raise DataError(
            f"{quote(key.name)} gives numbers in some partitions and levels in others. "
            "Compute it as a column of one type."
        )
    return rows, counts


def _final(summary: TableSummary, result: Result, number: int, names: list[str]) -> Vector:
    """Cut a factor down to the levels of the rows used, and check it."""
    if not result.value.has_levels:
        return result.value
    rows, counts = _tallied(summary, cells_key((number,), names))
    labels = summary.labels[rows]
    return checked_factor(result, names[number], rows, lambda at: f"row {labels[at]!r}", counts)


def _factor_counts(
    spec: ModelSpec, summary: TableSummary, results: dict[int, Result], factors: set[int]
) -> Iterator[_Counted]:
    seen: set[tuple[int, ...]] = {()}
    for term in spec.model.terms:
        if (members := tuple(sorted(factors.intersection(term)))) not in seen:
            seen.add(members)
            rows, counts = _tallied(summary, cells_key(members, spec.names))
            occupied = {i: drop_unused(as_factor(results[i].value.take(rows))) for i in members}
            yield _Counted(members, factor_cells([term], spec.names, occupied)[0], rows, counts)


def _pair_counts(
    spec: ModelSpec, summary: TableSummary, results: dict[int, Result], columns: Columns
) -> Iterator[_Counted]:
    for term, (number, *others) in zip(columns.terms, spec.model.terms, strict=True):
        key = TallyKey("pair", number, spec.names[number])
        if not others and summary.tallies.get(key):
            rows, counts = _tallied(summary, key)
            column = results[number].value.values[rows].reshape(-1, 1)
            for cells in binary_cells(column, [Term(term.name, (0,), term.variables)]):
                yield _Counted((number,), cells, rows, counts)
