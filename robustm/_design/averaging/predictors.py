"""The columns of the data that a model reads, each as a number or as a set of levels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.frames import Table
from robustm._design.data.vectors import (
    DATE,
    NUMBER,
    Vector,
    as_factor,
    as_level,
    label_of,
    period_in,
    places_among,
)
from robustm._design.expressions.indicators import main_reference
from robustm._design.expressions.replay import Recipe, Replay, steps_in
from robustm._design.messages import listing, quote
from robustm._design.model.encoders import FormulaEncoder
from robustm.exceptions import DataError, InputError

Columns = Mapping[str, Vector]


@dataclass(frozen=True, eq=False)
class Values:
    """Some values of one column, as a formula reads them and as a table shows them."""

    vector: Vector
    labels: list[Any]


@dataclass(frozen=True, eq=False)
class Predictor:
    name: str
    recipe: Recipe
    column: Vector  # on the rows used
    levels: Values | None  # of a factor; also of a number with two values, as in emmeans
    reference: int  # the position of the level that others are compared with
    is_number: bool

    @property
    def is_date(self) -> bool:
        return self.column.kind == DATE

    def read(self, given: Sequence[Any]) -> Values:
        """Check values that the caller asks for."""
        if not all(map(pd.api.types.is_scalar, given)):
            raise InputError(f"The values of {quote(self.name)} must be a flat list.")
        if self.levels is not None and not self.is_number:
            places = {label_of(label): at for at, label in enumerate(self.levels.labels)}
            found = np.array([places.get(label_of(value), -1) for value in given])
            numbers = [as_level(x) if isinstance(x, float | np.floating) else None for x in given]
            found = np.where(found < 0, places_among(numbers, self.levels.labels)[:-1], found)
            if unknown := [value for value, at in zip(given, found, strict=True) if at < 0]:
                raise DataError(
                    f"{quote(self.name)} has no level {quote(unknown[0])} in the rows used. Its "
                    f"levels are {listing(self.levels.labels)}."
                )
            return Values(taken(self.levels.vector, found), [self.levels.labels[i] for i in found])
        vector = _read(pd.Series(list(given)), self.recipe)
        if not np.isfinite(vector.values).all():
            raise DataError(f"The values of {quote(self.name)} must be finite, and not missing.")
        return Values(vector, list(given))


def taken(vector: Vector, positions: np.ndarray) -> Vector:
    """Take rows, and keep the exact values of long identifiers."""
    exact = None if vector.integers is None else vector.integers.take(positions)
    return replace(vector.take(positions), integers=exact)


def moved(vector: Vector, values: np.ndarray) -> Vector:
    return replace(vector, values=values, integers=None)


def columns_in(recipe: Recipe) -> Iterator[Recipe]:
    """Yield the steps that read a column, as which a lag counts."""
    return (step for step in steps_in(recipe, behind_lags=False) if step["step"] == "column")


def compute(variable: Mapping[str, Any], columns: Columns) -> Vector:
    """Compute one of an encoder's variables from the columns that it reads."""
    replay = Replay(Table(pd.DataFrame(index=range(len(next(iter(columns.values())))))))
    replay.columns = dict(columns)
    return replay.variable(variable["name"], variable["recipe"])


def find_predictors(encoder: FormulaEncoder, table: Table) -> dict[str, Predictor]:
    recipes: dict[str, Recipe] = {}
    factors: dict[str, list[int]] = {}  # for each column, the factors made of it alone
    for number, variable in encoder.variables.items():
        read = {recipe["name"]: recipe for recipe in columns_in(variable["recipe"])}
        recipes |= read
        for name in read if variable["levels"] is not None else ():
            if len(read) == 1 or variable["recipe"].get("name") == "interaction":
                factors.setdefault(name, []).append(number)
    for name, recipe in recipes.items():
        if recipe.get("outside"):
            raise InputError(
                f"The values of {quote(name)} came from outside the data, or from whole columns, "
                "so the fit cannot vary them. Make them a column of the data, and fit again."
            )
    columns = {name: _read(table.column(name), recipe) for name, recipe in recipes.items()}
    return {
        name: _predictor(recipes[name], columns, encoder, factors.get(name, [])) for name in recipes
    }


def _read(series: pd.Series, recipe: Recipe) -> Vector:
    written, period = pd.api.types.infer_dtype(series), period_in(recipe["zone"])
    if period is not None and written in ("string", "integer"):
        try:
            series = pd.Series(pd.PeriodIndex(series.astype(str), dtype=period))
        except ValueError as error:
            raise DataError(f"{quote(recipe['name'])} needs periods such as 2024Q1.") from error
    elif recipe["holds"] == DATE and written == "string":
        try:
            series = pd.to_datetime(
                series.map(partial(_instant, recipe["zone"])), utc=bool(recipe["zone"])
            )
        except ValueError as error:
            raise DataError(f"{quote(recipe['name'])} needs dates such as 2024-01-31.") from error
    return Replay(Table(series.to_frame(recipe["name"]), "the values given")).column(recipe)


def _instant(zone: str | None, text: Any) -> Any:
    """Text without an offset is the column's own local time."""
    time = pd.to_datetime(text, format="ISO8601") if isinstance(text, str) else pd.NaT
    return time.tz_localize(zone) if zone and time.tzinfo is None else time


def _predictor(
    recipe: Recipe, columns: Columns, encoder: FormulaEncoder, factors: list[int]
) -> Predictor:
    name = recipe["name"]
    column = columns[name]
    is_number = column.kind in (NUMBER, DATE)
    if is_number and not factors and not _has_two_values(column.values):
        return Predictor(name, recipe, column, None, 0, True)
    distinct = as_factor(column)
    codes, rows = np.unique(distinct.values, return_index=True)
    rows, reference = rows[codes >= 0], 0  # a row for each value
    for number in factors:
        variable = encoder.variables[number]
        if variable["recipe"].get("name") == "interaction":
            is_number &= recipe not in variable["recipe"]["args"]
            continue
        coded = as_factor(compute(variable, {name: taken(column, rows)})).values
        if len(set(coded.tolist())) == len(rows):  # as factor(x) does, and cut(x, 3) does not
            rows, reference, is_number = rows[coded.argsort()], _reference(encoder, number), False
            break
    labels = [distinct.levels[code] for code in distinct.values[rows]]
    levels = None if is_number and len(rows) != 2 else Values(taken(column, rows), labels)
    return Predictor(name, recipe, column, levels, min(reference, len(rows) - 1), is_number)


def _has_two_values(values: np.ndarray) -> bool:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return bool(low < high and not ((values > low) & (values < high)).any())


def _reference(encoder: FormulaEncoder, number: int) -> int:
    """Return the level that treatment contrasts leave out, or else the first."""
    every = encoder.variables[number]["levels"]
    for variable, indicators, _ in encoder.plan.sources:
        if variable == number and indicators is not None and len(indicators) < len(every):
            return main_reference(encoder.variables[number], indicators) or 0
    return 0
