"""Survey one partition: its columns' types, its rows used and left out, and their levels."""

import numpy as np
import pandas as pd

from robustm._design.build import checked_factor
from robustm._design.data.checks import check_finite
from robustm._design.data.frames import Table
from robustm._design.data.vectors import FACTOR, LOGICAL, Vector, drop_unused
from robustm._design.expressions.evaluate import Evaluator, Result
from robustm._design.messages import blame, row_name
from robustm._design.model.cautions import check_levels_given
from robustm._design.partitioned.evaluate import Learnt, PartitionEvaluator
from robustm._design.partitioned.examples import note_column
from robustm._design.partitioned.request import Request, Values, within_partition
from robustm._design.partitioned.survey import MAX_LEVELS, Survey, Topic, tally_cells, tally_pair
from robustm.exceptions import InputError

ANY_ROW = Topic("row", None, "")  # so that even y ~ 1 has an example of the rows used


def scan(request: Request, learnt: Learnt, partition: pd.DataFrame) -> Survey:
    if not len(partition):
        return Survey()
    table = Table(partition)
    evaluator = PartitionEvaluator(table, request.context, learnt)
    survey = evaluator.survey
    with within_partition():
        columns = _read_columns(request, table, survey)
        values = _compute(request, evaluator, columns)
        if values is None or survey.pending:
            survey.pending, survey.counts["n_input"] = True, len(table)
        else:
            _count(request, table, values, survey)
    survey.keep_examples(columns, table.index)
    return survey


def _read_columns(request: Request, table: Table, survey: Survey) -> dict[str, Vector]:
    reader = Evaluator(table, None)
    for name in request.declared:
        with blame(name, table.index):
            note_column(survey, name, reader.column(name).value)
    return {name: result.value for name, result in reader.columns.items()}


def _compute(
    request: Request, evaluator: PartitionEvaluator, columns: dict[str, Vector]
) -> Values | None:
    """Return None after an error that may be due only to a wrong guess at a column's type."""
    if evaluator.learnt.columns:
        return request.compute(evaluator)
    guessed = False
    for name, vector in columns.items():
        blank = Topic("form", name, name) not in evaluator.survey.tallies
        guessed |= blank or vector.ordered
        if blank and vector.kind != FACTOR:
            evaluator.read_as(request.declared[name])
        else:
            evaluator.columns[name] = Result(vector, request.declared[name])
    try:
        return request.compute(evaluator)
    except InputError:
        if not guessed:
            raise
        evaluator.survey.broken = True
        return None


def _count(request: Request, table: Table, values: Values, survey: Survey) -> None:
    chosen = request.select(table, values)
    check_levels_given(request.names, values.results, chosen)
    survey.counts.update(chosen.counts)
    survey.missing_by_name.update(chosen.missing_by_name())
    positions = chosen.positions
    if not len(positions):
        return
    survey.tallies[ANY_ROW] = {None: (len(positions), int(positions[0]))}
    factors = {}
    for number, result in values.results.items():
        vector, name = result.value, request.names[number]
        check_finite(vector, name, table.index, chosen.used)
        if vector.has_levels or vector.kind == LOGICAL:
            factors[number] = vector.take(positions)
            _check_if_too_many(result, name, table.index, positions)
        elif (number,) in request.model.terms and vector.values.size == len(table):
            survey.tallies[Topic("pair", number, name)] = tally_pair(
                vector.values.ravel(), positions
            )
    sets = [tuple(sorted(factors.keys() & term)) for term in request.model.terms]
    for members in dict.fromkeys([*((number,) for number in factors), *filter(None, sets)]):
        topic = cells_topic(members, request.names)
        survey.tallies[topic] = tally_cells(topic.name, [factors[i] for i in members], positions)


def cells_topic(members: tuple[int, ...], names: list[str]) -> Topic:
    return Topic("cells", members, ":".join(names[number] for number in members))


def _check_if_too_many(result: Result, name: str, index: pd.Index, positions: np.ndarray) -> None:
    """A factor that will be refused anyway gets the more telling errors, as of a stray word."""
    vector = result.value
    if (
        len(vector.levels) > MAX_LEVELS
        and len(drop_unused(vector.take(positions)).levels) > MAX_LEVELS
    ):
        checked_factor(result, name, positions, lambda at: row_name(index, int(positions[at])))
