"""A formula and its options, resolved against a table's columns before any row is read."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.build import compute_response, compute_variables, warn_of_idle_powers
from robustm._design.data.checks import check_finite, read_column
from robustm._design.data.frames import Table
from robustm._design.data.vectors import NUMBER, TEXT, Vector
from robustm._design.expressions import replay
from robustm._design.expressions.evaluate import Evaluator, Result, parse_condition
from robustm._design.language.syntax import Node
from robustm._design.language.terms import Model, expand, name_of, split_formula
from robustm._design.messages import blame
from robustm._design.model.columns import variable_names
from robustm._design.model.selection import Marks, check_missing_option, is_label, mark_rows
from robustm._design.partitioned import needs
from robustm.exceptions import DataError, InputError

_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Values:
    """A formula's variables on some rows. `gaps` marks their missing values."""

    response: Vector
    results: dict[int, Result]
    gaps: list[tuple[str, np.ndarray]]
    condition: Vector | None


@dataclass(frozen=True, eq=False)
class Request:
    """All that a worker needs to read a partition."""

    response: Node
    model: Model
    names: list[str]
    weights: str | None
    subset: Node | None
    missing: str
    groups: str | None
    context: dict[str, Any]
    columns: list[Any]  # the labels of all the columns needed
    declared: dict[str, replay.Recipe]  # the likely form of each that an expression reads

    def compute(self, evaluator: Evaluator) -> Values:
        response = compute_response(self.response, evaluator)
        results, gaps = compute_variables(self.model, self.names, evaluator)
        condition = None if self.subset is None else evaluator.variable(self.subset).value
        return Values(
            response, results, [(name_of(self.response), response.missing()), *gaps], condition
        )

    def mark(self, table: Table, values: Values) -> Marks:
        """Choose a partition's rows, and check the response on them."""
        gaps = values.gaps
        if self.groups is not None:
            gaps = [*gaps, ("groups", _absent(table.column(self.groups), self.groups))]
        marks = mark_rows(table, gaps, values.condition, self.weights, self.missing)
        check_finite(values.response, name_of(self.response), table.index, marks.used)
        return marks


def _absent(column: pd.Series, name: str) -> np.ndarray:
    if column.dtype.kind == "f":  # Arrow tells NaN from null
        return read_column(column, name, column.index).absent()
    return column.isna().to_numpy()


@contextmanager
def within_partition() -> Iterator[None]:
    """Keep a message from passing a partition's row numbers off as the table's."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{error} (Rows are counted within one partition.)") from None


def resolve(
    formula: str,
    meta: pd.DataFrame,
    weights: Any,
    subset: Any,
    missing: str,
    groups: Any,
    context: Mapping[str, Any] | None,
) -> Request:
    """Check the arguments and the names, given the table without its rows."""
    _check_options(weights, subset, missing, groups)
    left, _ = split_formula(formula)
    table = Table(meta)
    finder = _NameFinder(table, context)
    finder.search(left)
    model = expand(formula, tuple(name for name in table.names if name not in finder.columns))
    warn_of_idle_powers(model)
    condition = None if subset is None else parse_condition(subset, table)
    weights, groups = (None if label is None else str(label) for label in (weights, groups))
    unread = [name for name in (weights, groups) if name is not None]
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
    return Request(
        response=left,
        model=model,
        names=variable_names(model),
        weights=weights,
        subset=condition,
        missing=missing,
        groups=groups,
        context=finder.used,
        columns=[label for label in meta.columns.tolist() if label in needed],
        declared={name: _declared(table.column(name), r) for name, r in finder.columns.items()},
    )


def _check_options(weights: Any, subset: Any, missing: str, groups: Any) -> None:
    check_missing_option(missing)
    for argument, value in (("weights", weights), ("groups", groups)):
        if value is not None and not is_label(value):
            raise InputError(
                f"On Dask, {argument} must be the name of a column, not {type(value).__name__}. "
                "Add the values to the frame with assign()."
            )
    if subset is not None and not isinstance(subset, str):
        raise InputError(
            'On Dask, subset must be a condition such as "x > 0" or the name of a column, '
            f"not {type(subset).__name__}. Or filter the frame first."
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
                raise needs.refusal(
                    node, needs.AS_A_COLUMN, "takes its values from outside the frame"
                )
        return found

    def is_column(self, value: Any) -> bool:
        return False
