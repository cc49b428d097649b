"""Replay, on new data, the steps that computed a variable for the fit.

A recipe is a dict of plain values whose "step" is one of those in `Replay.run`. Stored fits hold
recipes, so the steps and the states of the built-in functions must stay readable.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import nearest
from robustm._design.data import storage
from robustm._design.data.dtypes import as_instants, from_series
from robustm._design.data.frames import Table
from robustm._design.data.vectors import (
    DATE,
    FACTOR,
    LOGICAL,
    NUMBER,
    TEXT,
    Vector,
    as_factor,
    drop_unused,
    level_numbers,
    period_in,
    recode,
    sort_levels,
    to_series,
)
from robustm._design.expressions import lags, python_calls
from robustm._design.expressions.functions import call_builtin
from robustm._design.expressions.operators import operate
from robustm._design.messages import blame, first, quote, row_name
from robustm.exceptions import DataError

Recipe = dict[str, Any]
WORDS = {NUMBER: "numbers", LOGICAL: "true or false", DATE: "dates", TEXT: "text"}


def constant(value: Any) -> Recipe:
    """Record a constant, copied if it is a container that its owner could change."""
    mutable = type(value) in (np.ndarray, list, dict, set, pd.Series)
    return {"step": "constant", "value": value.copy() if mutable else value}


def column(name: str, vector: Vector) -> Recipe:
    """Record a column's name, and the kind of values that it must have in new data."""
    recipe: Recipe = dict(step="column", name=name, holds=_content(vector), zone=vector.zone)
    if vector.kind == FACTOR:
        recipe |= {"levels": vector.levels, "ordered": vector.ordered}
    return recipe


def steps_in(recipe: Recipe, behind_lags: bool = True) -> Iterator[Recipe]:
    """Yield a recipe and all those within it."""
    yield recipe
    inner = [*recipe.get("args", ()), *recipe.get("keywords", {}).values(), recipe.get("owner")]
    for each in filter(None, [*inner, recipe.get("lag", {}).get("of") if behind_lags else None]):
        yield from steps_in(each, behind_lags)


def _content(vector: Vector) -> str:
    """Return the kind of the values, looking through a factor to its levels."""
    if vector.kind != FACTOR:
        return vector.kind
    if not vector.levels or any(isinstance(level, str) for level in vector.levels):
        return TEXT
    return LOGICAL if all(isinstance(level, bool) for level in vector.levels) else NUMBER


class Replay:
    """Runs recipes on one table of new data."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.columns: dict[str, Vector] = {}

    def variable(self, name: str, recipe: Recipe) -> Vector:
        with blame(name, self.table.index):
            return self.run(recipe)

    def run(self, recipe: Recipe) -> Any:
        step = recipe["step"]
        if step == "constant":
            return storage.loaded(recipe["value"])
        if step == "column":
            if recipe["name"] not in self.columns:
                self.columns[recipe["name"]] = self.column(recipe)
            return self.columns[recipe["name"]]
        args = [self.run(each) for each in recipe["args"]]
        if step == "list":
            return args
        if step == "operate":
            return operate(recipe["operators"], args)
        keywords = {name: self.run(each) for name, each in recipe["keywords"].items()}
        state = copy.deepcopy(storage.loaded(recipe["state"]))
        if step == "builtin":
            return call_builtin(recipe["name"], args, keywords, state)
        owner, path = self.run(recipe["owner"]), tuple(recipe["path"])
        call = python_calls.Call(owner, path, args if recipe["called"] else None, keywords, state)
        if recipe["sample"] is None:
            return python_calls.run(call, self.table.index)
        return python_calls.run_checked(call, self.table.index, recipe["sample"])

    def column(self, recipe: Recipe) -> Vector:
        """Read a column, in the form that it had in the fitted data."""
        name, holds = recipe["name"], recipe["holds"]
        if name not in self.table and "lag" in recipe:
            return lags.replayed(name, recipe["lag"], self.table, self.run)
        if name not in self.table and recipe.get("outside"):
            raise DataError(
                f"The new data has no column {quote(name)}. In the fit, its values came from "
                "outside the data or from whole columns, so they belong to the fitted rows alone. "
                "Give the new rows' values in a column of that name."
            )
        if name not in self.table:
            match = nearest(name, self.table.names)
            raise DataError(
                f"The new data has no column {quote(name)}, which the model needs. "
                + (f"The nearest name there is {quote(match)}." if match else "Add it.")
            )
        vector = from_series(self.table.column(name), quote(name))
        if vector.absent().all():  # of whatever dtype
            blank = np.full(len(vector), -1 if holds == TEXT else np.nan)
            vector = Vector(holds, blank, zone=recipe["zone"], name=vector.name)
        elif vector.kind == DATE and holds == TEXT and "levels" in recipe:
            vector = as_factor(vector)  # a factor of dates has their labels as its levels
        elif vector.kind == holds == DATE:
            vector = _in_fitted_calendar(vector, period_in(recipe["zone"]))
        self.check_content(vector, recipe)
        if "levels" in recipe:
            return _as_fitted_factor(vector, recipe)
        if vector.kind != FACTOR:
            return replace(vector, zone=recipe["zone"])
        if holds == TEXT:
            return replace(sort_levels(vector), kind=TEXT, ordered=False)
        values = np.array([*vector.levels, np.nan], dtype=np.float64)[vector.values]
        return Vector(holds, values, name=vector.name)

    def check_content(self, vector: Vector, recipe: Recipe) -> None:
        found, holds = _content(vector), recipe["holds"]
        if found == holds == DATE and (vector.zone is None) != (recipe["zone"] is None):
            raise DataError(
                f"The dates in {vector.name} have a time zone in only one of the fitted data and "
                "the new data. Give both a zone, or neither."
            )
        if found == holds:
            return
        example = ""
        if found == TEXT:
            words = np.append(np.isnan(level_numbers(vector)), False)[vector.values]
            at = first(words if words.any() else ~vector.absent())
            word = quote(vector.levels[vector.values[at]])
            example = f", such as {word} in {row_name(self.table.index, at)}"
        raise DataError(
            f"The column {vector.name} held {WORDS[holds]} in the fitted data, but holds "
            f"{WORDS[found]} in the new data{example}. Convert it."
        )


def _in_fitted_calendar(vector: Vector, period: Any) -> Vector:
    """A period stands for its beginning among dates, and a date for its period among periods."""
    if period is None:
        return as_instants(vector)
    if vector.period is None:
        dates = to_series(vector).dt.tz_localize(None)
        return from_series(dates.dt.to_period(period.freq), vector.name)
    if vector.period != period:
        raise DataError(
            f"The column {vector.name} held {period} in the fitted data, but holds "
            f"{vector.period} in the new data. Convert it with .dt.asfreq()."
        )
    return vector


def _as_fitted_factor(vector: Vector, recipe: Recipe) -> Vector:
    """Put the fitted levels first. Unseen ones have no place in the order, so they undo it."""
    factor = drop_unused(as_factor(vector))
    levels = list(dict.fromkeys([*recipe["levels"], *factor.levels]))
    ordered = recipe["ordered"] and len(levels) == len(recipe["levels"])
    return replace(recode(factor, levels), ordered=ordered)
