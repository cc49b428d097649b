"""The design behind ``"~ x"`` with a table of responses, or behind ``"cbind(a, b) ~ x"``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.build import build_design, compute_response
from robustm._design.data.frames import Table, as_frame
from robustm._design.data.vectors import NUMBER, Vector
from robustm._design.expressions.evaluate import Evaluator, Result
from robustm._design.language.syntax import Node
from robustm._design.language.terms import split_formula
from robustm._design.messages import quote, row_name
from robustm._design.model.records import Design
from robustm._estimators.many.table import Responses, read_responses
from robustm.exceptions import DataError, FormulaError, InputError


class ManyModel:
    """`design` is on all the rows whose predictors are complete; its own response is 0."""

    def __init__(
        self, formula: Any, data: Any, given: Any, context: Mapping[str, Any], **options: Any
    ) -> None:
        self.formula = _two_sided(formula, given is not None)
        self._data, self._options = as_frame(data), options | {"context": context}
        self._read: dict[str, Result] = {}  # the data's columns that "." must not stand for
        if given is not None:
            self.responses = read_responses(given, self._data)
            evaluator = Evaluator(Table(self._data), {})
            for label in self._data.columns.intersection(self.responses.names.dropna()):
                evaluator.variable(Node("name", str(label), text=str(label), quoted=True))
            self._read = evaluator.columns
        self._bound = given is None
        self.design = self._built("the responses", np.zeros(len(self._data)))
        if options["missing"] == "raise":
            self._check_complete()

    @property
    def rows(self) -> np.ndarray:
        """The rows of the responses that the design has, in its order."""
        return self.responses.places[self.design.rows.positions]

    def design_of(self, place: int) -> Design:
        """Return the design that one response would get by itself."""
        names, values, places = self.responses
        return self._built(str(names[place]), values[places, place].astype(float))

    def _built(self, name: str, values: np.ndarray) -> Design:
        def respond(left: Node, evaluator: Evaluator) -> tuple[str, Result]:
            if self._bound:
                self.responses, self._bound = _from_cbind(left, evaluator), False
                self._read = dict(evaluator.columns)
            evaluator.columns.update(self._read)
            return name, Result(Vector(NUMBER, values), {"step": "column", "name": name})

        return build_design(self.formula, self._data, respond, **self._options)

    def _check_complete(self) -> None:
        gaps = np.isnan(self.responses.values)[self.rows]
        if gaps.any():
            row, column = np.unravel_index(np.argmax(gaps), gaps.shape)
            where = row_name(self._data.index, int(self.design.rows.positions[row]))
            raise DataError(
                f"{quote(self.responses.names[column])} is missing in {where}; missing cells: "
                f'{gaps.sum():,}. Fill them in, or pass missing="drop" to leave each out of its '
                "own response."
            )


def _two_sided(formula: Any, with_table: bool) -> str:
    if isinstance(formula, str) and formula.lstrip().startswith("~"):
        if with_table:
            return f".responses {formula.lstrip()}"
        raise InputError(
            f"The formula {quote(formula)} has no left side, so it needs responses, a table with "
            'a column for each. Or name columns of the data, as in "cbind(a, b) ~ x".'
        )
    if isinstance(formula, str) and "~" not in formula:
        raise FormulaError(f"The formula {quote(formula)} needs a '~', as in \"~ group + age\".")
    left, _ = split_formula(formula)
    if with_table:
        raise InputError(
            f"The formula has the left side {quote(left.text)}, and responses is given too. Leave "
            'one out, as in "~ group + age".'
        )
    if not left.bare().calls("cbind") or len(left.bare().children) < 2:
        raise FormulaError(
            f'The left side must list the responses, as in "cbind(a, b) ~ x", but is '
            f"{quote(left.text)}. For one response, use rlm_adaptive."
        )
    return formula


def _from_cbind(left: Node, evaluator: Evaluator) -> Responses:
    names, columns = [], []
    for node in left.bare().children[1:]:
        named = node.kind == "keyword"
        name, vector = compute_response(node.children[0] if named else node, evaluator)
        names.append(node.value if named else name)
        # What is undefined, as log(-1) is, must not pass for a missing cell.
        columns.append(np.where(vector.absent() & ~vector.missing(), np.inf, vector.values))
    values = np.column_stack(columns)
    return Responses(pd.Index(names), values, np.arange(len(values)))
