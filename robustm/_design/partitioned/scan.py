"""Summarise one partition: its columns' types, its rows used and left out, and their levels."""

import pandas as pd

from robustm._design.build import checked_factor
from robustm._design.data.checks import check_finite
from robustm._design.data.dtypes import from_series
from robustm._design.data.frames import Table
from robustm._design.data.vectors import FACTOR, LOGICAL, Vector, drop_unused
from robustm._design.expressions.evaluate import Result
from robustm._design.messages import blame, quote, row_name
from robustm._design.model.cautions import check_levels_given
from robustm._design.partitioned.evaluate import PartitionEvaluator, TransformState
from robustm._design.partitioned.examples import note_column
from robustm._design.partitioned.spec import ModelSpec, Variables, within_partition
from robustm._design.partitioned.summary import (
    MAX_LEVELS,
    TableSummary,
    TallyKey,
    tally_cells,
    tally_pair,
)
from robustm.exceptions import InputError

ANY_ROW = TallyKey("row", None, "")  # so that even y ~ 1 has an example of the rows used


def scan(spec: ModelSpec, learnt: TransformState, partition: pd.DataFrame) -> TableSummary:
    if not len(partition):
        return TableSummary()
    table = Table(partition)
    evaluator = PartitionEvaluator(table, spec.context, learnt)
    summary = evaluator.summary
    with within_partition():
        columns = {}
        for name in spec.declared:
            with blame(name, table.index):
                columns[name] = from_series(table.column(name), quote(name))
                note_column(summary, name, columns[name])
        values = _compute(spec, evaluator, columns)
        if values is None or summary.pending:
            summary.pending, summary.counts["n_input"] = True, len(table)
        else:
            _count(spec, table, values, summary)
    summary.keep_examples(columns, table.index)
    return summary


def _compute(
    spec: ModelSpec, evaluator: PartitionEvaluator, columns: dict[str, Vector]
) -> Variables | None:
    """Return None after an error that may be due only to a wrong guess at a column's type."""
    if evaluator.learnt.columns:
        return spec.compute(evaluator)
    guessed = False
    for name, vector in columns.items():
        blank = TallyKey("type", name, name) not in evaluator.summary.tallies
        guessed |= blank or vector.ordered
        if blank and vector.kind != FACTOR:
            evaluator.read_as(spec.declared[name])
        else:
            evaluator.columns[name] = Result(vector, spec.declared[name])
    try:
        return spec.compute(evaluator)
    except InputError:
        if not guessed:
            raise
        evaluator.summary.broken = True
        return None


def _count(spec: ModelSpec, table: Table, values: Variables, summary: TableSummary) -> None:
    chosen = spec.select(table, values)
    check_levels_given(spec.names, values.results, chosen)
    summary.counts.update(chosen.counts)
    summary.missing_by_name.update(chosen.missing_by_name())
    index, rows = table.index, chosen.positions
    if not len(rows):
        return
    summary.tallies[ANY_ROW] = {None: (len(rows), int(rows[0]))}
    factors = {}
    for number, result in values.results.items():
        vector, name = result.value, spec.names[number]
        check_finite(vector, name, index, chosen.used)
        if vector.has_levels or vector.kind == LOGICAL:
            factors[number] = vector.take(rows)
            # A factor that will be refused anyway gets the more telling errors, as of a stray word.
            is_large = len(vector.levels) > MAX_LEVELS
            if is_large and len(drop_unused(factors[number]).levels) > MAX_LEVELS:
                checked_factor(result, name, rows, lambda at: row_name(index, int(rows[at])))
        elif (number,) in spec.model.terms and vector.values.size == len(table):
            pair = tally_pair(vector.values.ravel(), rows)
            summary.tallies[TallyKey("pair", number, name)] = pair
    sets = [tuple(sorted(factors.keys() & term)) for term in spec.model.terms]
    for members in dict.fromkeys([*((number,) for number in factors), *filter(None, sets)]):
        key = cells_key(members, spec.names)
        summary.tallies[key] = tally_cells(key.name, [factors[i] for i in members], rows)


def cells_key(members: tuple[int, ...], names: list[str]) -> TallyKey:
    return TallyKey("cells", members, ":".join(names[number] for number in members))
