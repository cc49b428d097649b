"""A formula and its options, resolved against a table's columns before any row is read."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from robustm._combinations import check_combination
from robustm._design.build import compute_response, compute_variables, warn_of_idle_powers
from robustm._design.data.frames import Table
from robustm._design.data.vectors import NUMBER, TEXT, Vector
from robustm._design.expressions import replay
from robustm._design.expressions.evaluate import Evaluator, Result, parse_condition
from robustm._design.language.shorthands import LAGS
from robustm._design.language.syntax import Node
from robustm._design.language.terms import Model, expand, split_formula
from robustm._design.messages import blame
from robustm._design.model.columns import variable_names
from robustm._design.model.row_options import RowOptions
from robustm._design.model.selection import Response, Selection, select_rows
from robustm._design.partitioned.evaluate import AS_A_COLUMN, refusal
from robustm.exceptions import DataError, FormulaError

_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Variables:
    """A formula's variables on some rows. `gaps` marks the predictors' missing values."""

    response: Response
    results: dict[int, Result]
    gaps: list[tuple[str, np.ndarray]]
    condition: Vector | None


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """All that a worker needs to read a partition."""

    response: Node
    model: Model
    names: list[str]
    options: RowOptions
    condition: Node | None
    context: dict[str, Any]
    columns: list[Any]  # the labels of all the columns needed
    declared: dict[str, replay.Recipe]  # the likely form of each that an expression reads

    def compute(self, evaluator: Evaluator) -> Variables:
        response = compute_response(self.response, evaluator)
        results, gaps = compute_variables(self.model, self.names, evaluator)
        condition = None if self.condition is None else evaluator.variable(self.condition).value
        return Variables(response, results, gaps, condition)

    def select(self, table: Table, values: Variables) -> Selection:
        # The condition was computed with the variables, as it too may learn from all the rows.
        def evaluate(_: str) -> Vector:
            return cast(Vector, values.condition)

        return select_rows(
            table, values.response, values.gaps, self.options, evaluate, in_partition=True
        )


@contextmanager
def within_partition() -> Iterator[None]:
    """Keep a message from passing a partition's row numbers off as the table's."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{error} (Rows are counted within one partition.)") from None


def resolve(
    formula: str, meta: pd.DataFrame, options: RowOptions, context: Mapping[str, Any] | None
) -> ModelSpec:
    """Check the arguments and the names, given the table without its rows."""
    table = Table(meta)
    options.check_for_partitions(table)
    left, _ = split_formula(formula)
    finder = _NameFinder(table, context)
    finder.search(left)
    others = tuple(name for name in table.names if name not in finder.columns)
    model = expand(formula, others, finder.hidden_shorthands)
    bars = ["absorbed effects"] * bool(model.absorbed) + ["random effects"] * bool(model.random)
    check_combination("Dask", *bars, error=FormulaError)
    warn_of_idle_powers(model)
    condition = None if options.condition is None else parse_condition(options.condition, table)
    unread = options.column_names()
    in_terms = {number for term in model.terms for number in term}
    for number, variable in enumerate(model.variables):
        node = variable.bare()
        if number not in in_terms and node.kind == "name" and node.value in table:
            unread.append(node.value)  # subtracted, so only its gaps matter
        else:
            for part in node.children[1:] if number in model.offsets else [node]:
                finder.search(part)
    if condition is not None:
        finder.search(condition)
    needed = {table.column(name).name for name in [*finder.columns, *unread]}
    return ModelSpec(
        response=left,
        model=model,
        names=variable_names(model),
        options=options,
        condition=condition,
        context=finder.used,
        columns=[label for label in meta.columns.tolist() if label in needed],
        declared={name: _declared(table.column(name), r) for name, r in finder.columns.items()},
    )


def _declared(empty: pd.Series, result: Result) -> replay.Recipe:
    """Without values, a column of strings or objects reads as numbers; text is more likely."""
    is_text = result.value.kind == NUMBER and empty.dtype.kind in "OUS"
    return result.recipe | {"holds": TEXT} if is_text else result.recipe


class _NameFinder(Evaluator):
    """Looks up an expression's names without computing it, and keeps the caller's that it uses."""

    def __init__(self, table: Table, context: Mapping[str, Any] | None) -> None:
        super().__init__(table, context)
        self.used: dict[str, Any] = {}

    def search(self, node: Node, calling: bool = False) -> None:
        if calling and node.kind == "name" and node.value in LAGS and self.is_builtin(node.value):
            check_combination("Dask", "lags", error=FormulaError)
        if node.kind == "name" and not (calling and self.is_builtin(node.value)):
            with blame(node.text, self.index):
                self.owner_and_path(node, calling)
        for place, child in enumerate(node.children):
            if place == 2 and node.calls("C") and self.is_contrast_name(child):
                continue
            self.search(child, node.kind == "call" and place == 0)

    def look_up(self, name: str, node: Node, calling: bool) -> Result | None:
        found = super().look_up(name, node, calling)
        if found is not None and not found.per_row and name in self.context:
            value = self.context[name]
            # Lazy outputs read it long after the fit, when the caller may have changed it.
            self.used[name] = copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
            if hasattr(type(value), "__dask_graph__"):
                raise refusal(node, AS_A_COLUMN, "takes its values from outside the frame")
        return found

    def is_column(self, value: Any) -> bool:
        return False
