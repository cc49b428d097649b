"""Evaluate a formula on some rows of a table so that they get their values in the whole table."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from robustm._combinations import check_combination
from robustm._design.data.frames import Table
from robustm._design.data.vectors import FACTOR, NUMBER, Vector, as_factor
from robustm._design.expressions import python_calls, replay
from robustm._design.expressions.arguments import constants, flag, match_arguments
from robustm._design.expressions.evaluate import Evaluator, Result, foreign_call
from robustm._design.expressions.functions import BUILTINS, SUMMARIES, call_builtin
from robustm._design.expressions.transforms import Moments
from robustm._design.language.syntax import Node
from robustm._design.messages import quote
from robustm._design.partitioned.summary import (
    TableSummary,
    TallyKey,
    check_level_count,
    tally_cells,
)
from robustm.exceptions import FormulaError, RobustmError

State = dict[str, Any]
# Other code could read a factor's codes, which differ between partitions.
_BY_LABEL = ("astype", "eq", "isin", "isna", "isnull", "map", "ne", "notna", "notnull", "str")
AS_A_COLUMN = "Compute it as a column of the frame first."
_AS_A_NUMBER = "Compute the number first and use that, or write scale() or center()."


@dataclass
class TransformState:
    """What the passes so far have settled about the whole table."""

    columns: dict[str, replay.Recipe] = field(default_factory=dict)
    states: dict[Node, State] = field(default_factory=dict)
    samples: dict[Node, dict[str, Any]] = field(default_factory=dict)  # of Python calls


class Need(Enum):
    """What a call of a built-in needs from the rest of its column."""

    NOTHING = auto()
    MOMENTS = auto()
    LEVELS = auto()  # its values depend on which levels the whole table has
    RECORD = auto()  # they do not, but it checks those levels, or keeps them for new data
    BOUNDS = auto()  # a spline, whose arguments settle its basis


class _Pending(RobustmError):
    """An expression cannot be computed until this pass is over."""


class PartitionEvaluator(Evaluator):
    """Uses what is learnt, notes in `summary` what is still to learn, and refuses the rest."""

    def __init__(self, table: Table, context: Mapping[str, Any], learnt: TransformState) -> None:
        super().__init__(table, context)
        self.learnt, self.summary = learnt, TableSummary()
        self.root: Node | None = None

    def variable(self, node: Node) -> Result:
        self.root = node.bare()
        try:
            return super().variable(node)
        except _Pending:  # the other variables go on, so that one pass serves them all
            self.summary.pending = True
            return Result(Vector(NUMBER, np.full(len(self.index), np.nan)), {"step": "pending"})

    def evaluate(self, node: Node) -> Result:
        result = super().evaluate(node)
        if node.bare() is self.root and not result.per_row:
            raise refusal(node, AS_A_COLUMN, "takes its values from outside the frame")
        return result

    def is_column(self, value: Any) -> bool:
        """A caller's list is no column, even if it happens to be as long as this partition."""
        return False

    def column(self, name: str) -> Result:
        if name not in self.columns and name in self.learnt.columns:
            self.read_as(self.learnt.columns[name])
        return super().column(name)

    def read_as(self, recipe: replay.Recipe) -> None:
        self.columns[recipe["name"]] = Result(replay.Replay(self.table).column(recipe), recipe)

    def indexed(self, node: Node) -> Result:
        if self.evaluate(node.children[0]).per_row:
            raise refusal(node, _AS_A_NUMBER)
        return super().indexed(node)

    def apply(
        self, node: Node, name: str, args: list[Any], keywords: dict[str, Any]
    ) -> tuple[Any, State]:
        inputs = list(python_calls.vectors_in([*args, *keywords.values()]))
        if not inputs:
            return super().apply(node, name, args, keywords)
        given = match_arguments(BUILTINS[name], args, keywords)
        need, state = _need_of(node, name, given), State()
        if node in self.learnt.states:
            state = copy.deepcopy(self.learnt.states[node])
        elif need == Need.BOUNDS:
            # The spline is set up on its bounds, since a partition may have no finite value.
            bounds = Vector(NUMBER, np.array(constants(_bounds(given), "the boundary knots")))
            call_builtin(name, [], given | {"x": bounds}, state)
        elif name == "scale" and all(given.get(x, True) is not True for x in ("center", "scale")):
            state["moments"] = Moments(n=1)  # it scales by constants
        elif need != Need.NOTHING and not self.settle(node, need, inputs, state):
            return self.stand_in(node, name, need, inputs[0]), state
        value = call_builtin(name, args, keywords, state)
        if not isinstance(value, Vector) and name != "I":
            raise refusal(node, _AS_A_NUMBER)
        return value, state

    def settle(self, node: Node, need: Need, inputs: list[Vector], state: State) -> bool:
        """Note what the call needs of these rows, and tell whether it can go ahead already."""
        self.summary.rows_seen[node] = len(self.index)
        if need == Need.MOMENTS:
            self.summary.moments[node] = Moments.of(inputs[0])
            return False
        tally = tally_cells(node.text, inputs, np.arange(len(self.index)))
        self.summary.tallies[TallyKey("call", node, node.text)] = tally
        if need == Need.LEVELS and inputs[0].has_levels:
            check_level_count(node.text, len(inputs[0].levels))
            self.summary.levels[node] = frozenset(inputs[0].levels)
        return need == Need.RECORD

    def stand_in(self, node: Node, name: str, need: Need, x: Vector) -> Vector:
        """Spare a pass: an outermost call has the gaps of its argument, and no finer cells."""
        if node is not self.root or name in ("as.numeric", "as.double", "as.integer"):
            raise _Pending
        return (
            as_factor(x) if need == Need.LEVELS else Vector(NUMBER, x.values, undefined=x.undefined)
        )

    def python(self, node: Node, owner: Result, path: tuple[str, ...], *arguments: Any) -> Result:
        call = foreign_call(owner, path, *arguments)
        has_factor = any(vector.kind == FACTOR for vector in call.vectors())
        if has_factor and not (owner.per_row and path and path[0] in _BY_LABEL):
            raise refusal(node, AS_A_COLUMN, "hands a factor to Python code")
        result = super().python(node, owner, path, *arguments)
        if not call.vectors():
            return result
        if not result.per_row:
            raise refusal(node, _AS_A_NUMBER)
        sample = self.learnt.samples.get(node)
        if result.recipe["state"] or not (
            python_calls.is_elementwise(call)
            or python_calls.treats_rows_alone(call, result.value, sample)
        ):
            raise refusal(node, AS_A_COLUMN, "gives a row a value that depends on other rows")
        return result


class ExampleEvaluator(PartitionEvaluator):
    """Runs on the example rows of a finished pass, and adds what they settle to `learnt`."""

    def __init__(
        self, table: Table, context: Mapping[str, Any], learnt: TransformState, found: TableSummary
    ) -> None:
        super().__init__(table, context, learnt)
        self.found = found

    def settle(self, node: Node, need: Need, inputs: list[Vector], state: State) -> bool:
        if self.found.rows_seen[node] < self.found.counts["n_input"]:
            raise _Pending
        if node in self.found.moments:
            state["moments"] = self.found.moments[node]
        elif not self.found.levels.get(node, frozenset()) <= set(as_factor(inputs[0]).levels):
            raise refusal(node, "Wrap its argument in factor().", "counts levels that have no rows")
        self.learnt.states[node] = state  # which the call is about to fill in
        return True

    def python(self, node: Node, *call: Any) -> Result:
        result = super().python(node, *call)
        if result.recipe.get("sample") is not None:
            self.learnt.samples[node] = result.recipe["sample"]
        return result


def refusal(node: Node, advice: str, cause: str = "needs the whole column at once") -> FormulaError:
    return FormulaError(f"{quote(node.text)} {cause}, which is not offered on Dask. {advice}")


def _need_of(node: Node, name: str, given: dict[str, Any]) -> Need:
    """Classify a call on columns by its matched arguments, or refuse it."""
    if name in SUMMARIES:
        raise refusal(node, _AS_A_NUMBER)
    if name == "sunab":
        check_combination("sunab", "Dask", error=FormulaError)
    if name == "ave":
        raise refusal(node, "Compute the means as a column first.")
    if name == "poly" and not flag(given.get("raw", False), "raw"):
        raise refusal(node, "Write poly(scale(x), degree, raw=TRUE), which spans the same curves.")
    if name == "cut" and len(constants(given["breaks"], "breaks")) == 1:
        raise refusal(node, "Give the breaks themselves, as in cut(x, c(0, 10, 20)).")
    if name in ("bs", "ns", "cr", "cc"):
        _check_spline(node, name, given)
        return Need.BOUNDS
    if name in ("scale", "center", "standardize"):
        return Need.MOMENTS
    if name == "interaction" or given.get("levels") is not None:
        return Need.RECORD
    if name in ("as.numeric", "as.double", "as.integer"):
        return Need.LEVELS if getattr(given["x"], "kind", None) == FACTOR else Need.NOTHING
    if name == "factor" and given.get("labels") is not None:  # which go by position
        return Need.LEVELS
    return Need.LEVELS if name in ("relevel", "ordered", "as.ordered") else Need.NOTHING


def _check_spline(node: Node, name: str, given: dict[str, Any]) -> None:
    placed = given.get("knots") is not None or (name in ("bs", "ns") and given.get("df") is None)
    if not placed or _bounds(given) is None:
        ends = "Boundary.knots=" if name in ("bs", "ns") else "lower_bound= and upper_bound="
        raise refusal(node, f"Give knots=, and {ends}.")
    if isinstance(given.get("constraints"), str):
        raise refusal(node, "Leave out constraints=, and remove the intercept instead.")


def _bounds(given: dict[str, Any]) -> Any:
    ends = [given.get("lower_bound"), given.get("upper_bound")]
    return given.get("boundary_knots") if any(end is None for end in ends) else ends
