"""Compute an expression on the fitted data, and record a recipe that does the same on new data.

Whatever has no value for each row, be it a literal, a caller's variable or `mean(x)`, enters
the recipe as a constant. That is how a prediction uses what the fit saw.
"""

import copy
import datetime
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._arguments import nearest
from robustm._design.data.dtypes import from_series
from robustm._design.data.frames import Table, check_same_index
from robustm._design.data.operands import as_vector, to_constant
from robustm._design.data.vectors import (
    DATE,
    LOGICAL,
    NUMBER,
    Vector,
    is_yearly,
    label_of,
    to_series,
)
from robustm._design.expressions import functions, python_calls, replay
from robustm._design.expressions.contrasts import CONTRASTS
from robustm._design.expressions.lags import Lags, check_arguments, read_arguments
from robustm._design.expressions.operators import operate
from robustm._design.expressions.replay import Recipe
from robustm._design.language.shorthands import LAGS, SHORTHANDS
from robustm._design.language.syntax import COMPARISONS, Node, parse
from robustm._design.language.terms import name_of
from robustm._design.language.tokens import as_written
from robustm._design.messages import BadValue, blame, first, listing, quote
from robustm.exceptions import FormulaError, InputError

# A function imported from one of these, under a built-in's name, is a lesser twin of it.
_TWIN_MODULES = ("math", "builtins", "numpy", "statistics", "patsy", "formulaic")
_INSTANTS = (datetime.date, np.datetime64)
_MOST_REPEATED = 2_000_000
_R_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")


class Result(NamedTuple):
    value: Any
    recipe: Recipe

    @property
    def per_row(self) -> bool:
        return self.recipe["step"] != "constant"


def _constant(value: Any) -> Result:
    return Result(value, replay.constant(value))


def parse_condition(text: str, table: Table) -> Node:
    """Read a `subset`, which may also be just a column's name."""
    return parse(as_written(text) if text in table else text)


class Evaluator:
    """Finds a name in the data, then among the caller's names, then among the built-ins.

    With `repeats`, built-ins such as mean() and ns() learn from each row that many times.
    """

    def __init__(
        self,
        table: Table,
        context: Mapping[str, Any] | None,
        repeats: np.ndarray | None = None,
        lags: Lags | None = None,
    ) -> None:
        if context is not None and not isinstance(context, Mapping):
            raise InputError(f"context must map names to values; it is {type(context).__name__}.")
        self.table, self.index, self.repeats = table, table.index, repeats
        self.context = {} if context is None else context
        self.columns: dict[str, Result] = {}  # those read so far
        self.lags = lags
        self._lagged: dict[Node, Result] = {}

    def variable(self, node: Node) -> Result:
        """Compute what must have a value for each row."""
        with blame(node.text, self.index):
            result = self.evaluate(node)
            if not result.per_row and python_calls.has_rows(result.value, self.index):
                result = self.outside(result.value, node)
        if not isinstance(result.value, Vector):
            hint = self.hint(node.value) if node.kind == "name" else "Use a column of the data."
            raise FormulaError(
                f"{quote(node.text)} does not have a value for each of the {len(self.index):,} "
                f"rows. {hint}"
            )
        if self.lags is not None and self.lags.taken:
            read = [step for step in replay.steps_in(result.recipe) if step["step"] == "column"]
            if lagged := [step["name"] for step in read if "lag" in step]:
                origins = self.lags.origins(lagged, alone=len(read) == len(lagged) + 1)
                return Result(replace(result.value, origins=origins), result.recipe)
        return result

    def condition(self, text: str) -> Vector:
        return self.variable(parse_condition(text, self.table)).value

    def evaluate(self, node: Node) -> Result:
        node = node.bare()
        if node.kind == "literal":
            return _constant(node.value)
        if node.kind == "all":
            return _constant(slice(None))
        if node.kind == "dot":
            raise ValueError("'.' stands for the other columns only as a term on the right side")
        if node.kind == "list":
            return self.listed(node)
        if node.kind in ("name", "attribute"):
            owner, path = self.owner_and_path(node)
            result = self.python(node, owner, path, None, {}) if path else owner
        elif node.kind == "call":
            result = self.call(node)
        else:
            result = self.indexed(node) if node.kind == "index" else self.operation(node)
        if isinstance(result.value, Vector) and node.kind != "name":
            return Result(replace(result.value, name=quote(node.text)), result.recipe)
        return result

    def listed(self, node: Node) -> Result:
        items = [self.evaluate(child) for child in node.children]
        values = [item.value for item in items]
        if any(item.per_row for item in items):
            return Result(values, {"step": "list", "args": [item.recipe for item in items]})
        return _constant(values)

    def operation(self, node: Node) -> Result:
        operators = [node.value] if node.kind == "prefix" else list(node.value)
        operands = [self.argument(child) for child in node.children]
        if operators[0] in (*COMPARISONS, "%in%", "in", "not in"):
            written = zip(node.children, operands, strict=True)
            for dates, (child, other) in product(operands, written):
                is_difference = "-" in dates.recipe.get("operators", ())
                if dates.per_row and not other.per_row and not is_difference:
                    self.check_comparable(dates.value, other.value, child)
        value = operate(operators, [operand.value for operand in operands])
        recipe = {"step": "operate", "operators": operators, "args": [o.recipe for o in operands]}
        return Result(value, recipe) if isinstance(value, Vector) else _constant(value)

    def check_comparable(self, dates: Any, value: Any, node: Node) -> None:
        """Refuse a year where days or quarters are counted, and a date where periods are."""
        if not isinstance(dates, Vector) or dates.kind != DATE or dates.absent().all():
            return
        given = as_vector(value)
        names = [x.value for x in node.walk() if x.kind == "name"]
        if given.kind != NUMBER or any(name in self.table for name in names):  # as in median(t)
            return
        raw = np.ravel(np.array(self.evaluate(node).value, dtype=object))
        is_date = "as.Date" in names or any(isinstance(x, _INSTANTS) for x in raw)
        if dates.period is None:
            wrong = not is_date and bool(((given.values >= 1500) & (given.values < 2200)).all())
        else:
            wrong = is_date or not is_yearly(dates.period)
        if wrong:
            example = label_of(to_series(dates).dropna().iloc[0])
            raise ValueError(
                f"{dates.name} holds {'dates' if dates.period is None else 'periods'}, so compare "
                f'it with text such as "{example}", or compare its .dt.year with a year'
            )

    def argument(self, node: Node) -> Result:
        """Evaluate an operand or a built-in's argument, bringing constants to a plain form."""
        result = self.evaluate(node)
        return result if result.per_row else _constant(_simplified(result.value))

    def owner_and_path(self, node: Node, calling: bool = False) -> tuple[Result, tuple[str, ...]]:
        """Split `Air.Flow.mean` into the longest beginning that is known, and its attributes."""
        if node.kind == "attribute":
            return self.evaluate(node.children[0]), _public(node.value.split("."))
        if node.kind != "name":
            return self.evaluate(node), ()
        parts = [node.value] if node.quoted else node.value.split(".", 50)
        for count in range(len(parts), 0, -1):
            name, path = ".".join(parts[:count]), parts[count:]
            owner = self.look_up(name, node, calling and not path)
            if owner is not None and (not path or _has_attribute(owner.value, path[0], calling)):
                return owner, _public(path)
        if calling:
            raise FormulaError(functions.unknown_function(node.value))
        raise FormulaError(
            f"{quote(node.value)} is neither a column of the data nor a variable. "
            + self.hint(node.value)
        )

    def look_up(self, name: str, node: Node, calling: bool) -> Result | None:
        if name in self.table and not calling:
            return self.column(name)
        if name in self.context and (callable(self.context[name]) or not calling):
            value = self.context[name]
            if name in CONTRASTS and _is_twin(value):
                return _constant(CONTRASTS[name]())
            # A frame stays whole, since it is its columns that a formula goes on to use.
            if name == node.value and self.is_column(value):
                return self.outside(value, node)
            return _constant(value)
        if name in CONTRASTS:
            return _constant(CONTRASTS[name]())
        return _constant(functions.CONSTANTS[name]) if name in functions.CONSTANTS else None

    def hint(self, name: str) -> str:
        spaced = (c for c in self.table.names if c.startswith(name) and as_written(c) != c)
        match = nearest(name, self.table.names) or next(spaced, None)
        if match is not None:
            return f"Did you mean {quote(as_written(match))}?"
        return f"The columns are {listing(self.table.names) or 'none'}."

    def column(self, name: str) -> Result:
        if name not in self.columns:
            vector = from_series(self.table.column(name), quote(name))
            self.columns[name] = Result(vector, replay.column(name, vector))
        return self.columns[name]

    def is_column(self, value: Any) -> bool:
        return python_calls.has_rows(value, self.index) and not isinstance(value, pd.DataFrame)

    def outside(self, value: Any, node: Node) -> Result:
        """Take per-row values from outside the data; new data must bring a column of that name."""
        if isinstance(value, pd.Series | pd.DataFrame):
            check_same_index(value.index, self.index, quote(node.text))
        vector = python_calls.read_rows(value, quote(node.text))
        name = node.value if node.kind == "name" else node.text
        return Result(vector, replay.column(name, vector) | {"outside": True})

    def call(self, node: Node) -> Result:
        function, *arguments = node.children
        positional = [each for each in arguments if each.kind != "keyword"]
        named = {each.value: each.children[0] for each in arguments if each.kind == "keyword"}
        if len(positional) + len(named) < len(arguments):
            raise ValueError("an argument is given twice")
        if function.kind == "name" and self.is_builtin(function.value):
            compute = self.lagged if function.value in LAGS else self.builtin
            return compute(node, function.value, positional, named)
        owner, path = self.owner_and_path(function, calling=True)
        if not owner.per_row:
            owner, path = _constant(reduce(getattr, path, owner.value)), ()
            if owner.value is np.where and len(positional) == 3:  # which ignores missing values
                return self.builtin(node, "ifelse", positional, named)
        args = [self.evaluate(each) for each in positional]
        return self.python(node, owner, path, args, {k: self.evaluate(v) for k, v in named.items()})

    def is_builtin(self, name: str) -> bool:
        """As in R, the caller's own function hides a built-in; I() and C() are syntax."""
        own = self.context.get(name)
        if name in SHORTHANDS:  # these have no twins: NumPy's diff is another function
            return not callable(own)
        is_visible = name in ("I", "C") or not callable(own) or _is_twin(own)
        return name in functions.BUILTINS and is_visible

    @property
    def hidden_shorthands(self) -> frozenset[str]:
        return frozenset(name for name in SHORTHANDS if not self.is_builtin(name))

    def lagged(
        self, node: Node, function: str, positional: list[Node], named: dict[str, Node]
    ) -> Result:
        if self.lags is None:
            raise FormulaError(
                f"{quote(node.text)} needs to know each row's unit and time. Pass "
                'panel=("unit", "time") with the names of those columns, or time= for one series.'
            )
        if node not in self._lagged:
            name, given = name_of(node), read_arguments(function, positional, named)
            if name in self.table:
                raise ValueError("a column has this very name; rename it, or put it in backticks")
            x, k = self.argument(given["x"]), self.argument(given["k"]).value if "k" in given else 1
            k = check_arguments(function, x.value, k)
            inner = [step["name"] for step in replay.steps_in(x.recipe) if "lag" in step]
            value, how = self.lags.take(name, function, x.value, k, inner)
            recipe = replay.column(name, value) | {"lag": how | {"of": x.recipe}}
            self._lagged[node] = Result(value, recipe)
        return self._lagged[node]

    def builtin(
        self, node: Node, name: str, positional: list[Node], named: dict[str, Node]
    ) -> Result:
        if name == "C" and len(positional) > 1 and self.is_contrast_name(positional[1]):
            positional = [positional[0], Node("literal", positional[1].value), *positional[2:]]
        if name == "ave" and "FUN" in named and named["FUN"].kind == "name":
            named = named | {"FUN": Node("literal", named["FUN"].value)}
        args = [self.argument(each) for each in positional]
        keywords = {keyword: self.argument(each) for keyword, each in named.items()}
        given = {keyword: result.value for keyword, result in keywords.items()}
        value, state = self.apply(node, name, _values(args), given)
        if not isinstance(value, Vector):
            if any(python_calls.vectors_in(value)):
                raise ValueError("a list of columns stands where one column is needed")
            return _constant(value)
        if name == "I" and args:
            return args[0]
        recipe = {"step": "builtin", "name": name, "state": state}
        return Result(value, recipe | _argument_recipes(args, keywords))

    def apply(
        self, node: Node, name: str, args: list[Any], keywords: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Return the value of the built-in that `node` calls, and what it learnt from the rows."""
        state: dict[str, Any] = {}
        if self.repeats is not None and self.repeats.any() and name in functions.LEARNERS:
            rows = _repeated_rows(self.repeats)

            def repeated(value: Any) -> Any:
                return value.take(rows) if isinstance(value, Vector) else value

            named = {key: repeated(value) for key, value in keywords.items()}
            learnt = functions.call_builtin(name, [*map(repeated, args)], named, state)
            if not isinstance(learnt, Vector):
                return learnt, state
        return functions.call_builtin(name, args, keywords, state), state

    def is_contrast_name(self, node: Node) -> bool:
        """Recognise R's shorthand C(g, sum)."""
        is_known = node.kind == "name" and node.value in _R_CONTRASTS
        return is_known and (node.value not in self.context or _is_twin(self.context[node.value]))

    def python(
        self,
        node: Node,
        owner: Result,
        path: tuple[str, ...],
        args: list[Result] | None,
        keywords: dict[str, Result],
    ) -> Result:
        """Call Python code, or with `args` None, read an attribute."""
        call = foreign_call(owner, path, args, keywords)
        value = python_calls.run(call, self.index)
        if not isinstance(value, Vector):
            return self.outside(value, node) if self.is_column(value) else _constant(value)
        is_safe = python_calls.is_elementwise(call)
        sample = None if is_safe else python_calls.take_sample(call, value)
        recipe = {"step": "python", "owner": owner.recipe, "path": path, "called": args is not None}
        recipe |= {"state": call.state, "sample": sample}
        return Result(value, recipe | _argument_recipes(args or [], keywords))

    def indexed(self, node: Node) -> Result:
        """Index by a condition, or one of the caller's objects by Python's rules."""
        target, *keys = (self.evaluate(child) for child in node.children)
        key = keys[0].value if len(keys) == 1 else tuple(_values(keys))
        if isinstance(target.value, Vector) and isinstance(key, Vector) and key.kind == LOGICAL:
            return _constant(_where_true(target.value, key))
        root = node.children[0]
        while root.kind in ("index", "attribute"):
            root = root.children[0]
        is_callers = root.kind == "name" and root.value.split(".")[0] in self.context
        has_range = any(child.kind == "chain" and ":" in child.value for child in node.children)
        if not is_callers or root.value in self.table or has_range or any(k.per_row for k in keys):
            raise ValueError(
                "R counts from 1 and Python from 0, so [ ] takes only a condition, or a fixed "
                "index into one of your own variables"
            )
        source = target.value.values if isinstance(target.value, Vector) else target.value
        value = source[key]
        return self.outside(value, node) if self.is_column(value) else _constant(value)


def _repeated_rows(repeats: np.ndarray) -> np.ndarray:
    """Repeat each row's position; in proportion, if the copies would be too many to hold."""
    thinned = np.round(repeats * min(_MOST_REPEATED / repeats.sum(), 1.0))
    return np.arange(len(repeats)).repeat(np.maximum(thinned, repeats > 0).astype(np.intp))


def _where_true(vector: Vector, condition: Vector) -> Any:
    rows = condition.values == 1
    if vector.undefined is not None and (bad := vector.undefined & rows).any():
        raise BadValue(first(bad), f"{vector.name} is not a number", "Narrow the condition.")
    return to_constant(vector.take(np.flatnonzero(rows)))


def foreign_call(
    owner: Result, path: tuple[str, ...], args: list[Result] | None, keywords: dict[str, Result]
) -> python_calls.Call:
    values = None if args is None else _values(args)
    named = {keyword: result.value for keyword, result in keywords.items()}
    return python_calls.Call(owner.value, path, values, named, {})


def _values(results: list[Result]) -> list[Any]:
    return [result.value for result in results]


def _argument_recipes(args: list[Result], keywords: dict[str, Result]) -> Recipe:
    named = {name: result.recipe for name, result in keywords.items()}
    return {"args": [result.recipe for result in args], "keywords": named}


def _simplified(value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return to_constant(as_vector(value))
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return value.item()
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        value = value.tolist()
    if isinstance(value, list | tuple | set | frozenset | range):
        return [_simplified(item) for item in value]
    return copy.copy(value) if isinstance(value, np.ndarray) else value


def _is_twin(function: Any) -> bool:
    module = "numpy" if isinstance(function, np.ufunc) else getattr(function, "__module__", None)
    return str(module).split(".")[0] in _TWIN_MODULES


def _has_attribute(owner: Any, name: str, calling: bool) -> bool:
    if not isinstance(owner, Vector):
        return hasattr(owner, name)
    # Uncalled, `price.index` is far more likely an absent column than the index of `price`.
    return hasattr(pd.Series, name) if calling else name in ("dt", "cat", "str", "values")


def _public(path: list[str]) -> tuple[str, ...]:
    if any(part.startswith("_") for part in path):
        raise ValueError("attributes that begin with '_' are private")
    return tuple(path)
