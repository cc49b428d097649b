"""The mean row of the design under each of some settings of the data's columns.

Each term is averaged by itself. Its variables that read only columns that are set are the same
in every row, and those that read none of them are the same under every setting. So the work is
the rows plus the settings, and not their product, and a balanced grid spans one term's factors.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._design.averaging.derivatives import derivative
from robustm._design.averaging.nests import Nests
from robustm._design.averaging.predictors import (
    Columns,
    Values,
    columns_in,
    compute,
    find_predictors,
    moved,
    taken,
)
from robustm._design.data.checks import read_column
from robustm._design.data.frames import Table
from robustm._design.data.vectors import Vector, as_factor, drop_unused, recode
from robustm._design.limits import check_answers, check_size
from robustm._design.model.encoders import FormulaEncoder
from robustm._design.model.matrix import source_column

_FEWER = "Ask for fewer values or groups."


class Population(NamedTuple):
    """The rows to average over. Without `groups`, they are an even grid of the factors."""

    groups: np.ndarray | None  # each row's code
    labels: pd.DataFrame  # a row for each group


class Means(NamedTuple):
    rows: np.ndarray  # (settings, groups, p)
    offsets: np.ndarray  # (settings, groups)
    undefined: list[str]  # the variables that left some of those NaN


def crossed(sizes: list[int]) -> np.ndarray:
    """Return every combination of positions, as one row for each size; the last varies fastest."""
    check_size(prod(sizes), len(sizes), _FEWER)
    return np.indices(sizes).reshape(len(sizes), prod(sizes))


def settings_of(at: Mapping[str, Values]) -> tuple[Columns, pd.DataFrame]:
    """Return every combination of these values, as columns for the model and as labels."""
    sizes = [len(values.labels) for values in at.values()]
    check_answers(prod(sizes))
    positions = crossed(sizes)
    chosen = list(zip(at.items(), positions, strict=True))
    labels = {name: [values.labels[i] for i in rows] for (name, values), rows in chosen}
    columns = {name: taken(values.vector, rows) for (name, values), rows in chosen}
    return columns, pd.DataFrame(labels, index=range(positions.shape[1]))


class Averager:
    """`shares` weighs the rows in every mean. `renamed` maps coefficients' names to new ones."""

    def __init__(
        self,
        encoder: FormulaEncoder,
        frame: pd.DataFrame,
        shares: np.ndarray | None,
        renamed: Mapping[str, str],
    ) -> None:
        self._table, self._variables = Table(frame), encoder.variables
        self._shares = np.ones(len(frame)) if shares is None else shares
        self.predictors = find_predictors(encoder, self._table)
        self._old_names = {new: old for old, new in renamed.items() if old in self.predictors}
        self._reads = {
            number: {step["name"] for step in columns_in(variable["recipe"])}
            for number, variable in encoder.variables.items()
        }
        # Offsets go last, as columns whose coefficient is 1.
        plan, self._p = encoder.plan, len(encoder.plan.products)
        self._sources = [*plan.sources, *((number, None, None) for number in encoder.offsets)]
        added = range(len(plan.sources), len(self._sources))
        self._products = [*plan.products, *(((source, 0),) for source in added)]
        self._terms: dict[frozenset[int], list[int]] = {}
        for place, product in enumerate(self._products):
            members = frozenset(self._sources[source][0] for source, _ in product)
            self._terms.setdefault(members, []).append(place)

    def column_meant(self, name: str) -> str:
        """A column also answers to the new name of its coefficient."""
        return name if name in self._table else self._old_names.get(name, name)

    @cached_property
    def nests(self) -> Nests | None:
        terms = [{name for k in members for name in self._reads[k]} for members in self._terms]
        return Nests.of(self.predictors, terms)

    def population(self, by: list[str], balanced: bool) -> Population:
        """Split the rows by these columns; a missing value makes a group of its own."""
        if balanced:
            return Population(None, pd.DataFrame(index=range(1)))
        codes, factors = np.zeros(len(self._table), np.intp), {}
        for name in by:
            factor = factors[name] = self._as_factor(self.column_meant(name))
            size = len(factor.levels) + 1
            codes = np.unique(codes * size + factor.values % size, return_inverse=True)[1]
        rows = np.unique(codes, return_index=True)[1]
        labels = {
            name: np.array([*x.levels, None], dtype=object)[x.values[rows]].tolist()
            for name, x in factors.items()
        }
        return Population(codes, pd.DataFrame(labels, index=range(len(rows))))

    def _as_factor(self, name: str) -> Vector:
        column = read_column(self._table.column(name), name, self._table.index)
        factor = drop_unused(as_factor(column))
        levels = self.predictors[name].levels if name in self.predictors else None
        return factor if levels is None else recode(factor, levels.labels)

    def one_more(self, name: str) -> Self:
        """Return the same for the data with 1 added to a column."""
        other, before = copy.copy(self), self.predictors[name]
        after = replace(before, column=moved(before.column, before.column.values + 1))
        other.predictors = self.predictors | {name: after}
        return other

    def only_in_steps(self, name: str) -> bool:
        """Tell whether the model is flat in this number, but for jumps."""
        columns = {key: each.column for key, each in self.predictors.items()}
        return not any(
            np.any(self._values(number, columns, name) != 0) for number in self._smooth_in(name)
        )

    def _smooth_in(self, name: str) -> list[int]:
        numbers = (k for k, variable in self._variables.items() if variable["levels"] is None)
        return [number for number in numbers if name in self._reads[number]]

    def means(self, settings: Columns, over: Population, slope: str | None = None) -> Means:
        """Average the design, or its derivative by `slope`. Each setting is a row of `settings`."""
        if over.groups is not None or self.nests is None:
            return self._means(settings, over, slope)
        within, starts, shares = self.nests.expanded(settings)
        rows, offsets, undefined = self._means(within, over, slope)
        rows, offsets = rows * shares[:, None, None], offsets * shares[:, None]
        return Means(np.add.reduceat(rows, starts), np.add.reduceat(offsets, starts), undefined)

    def _means(self, settings: Columns, over: Population, slope: str | None) -> Means:
        shape = (max(map(len, settings.values()), default=1), len(over.labels))
        check_size(prod(shape), self._p, _FEWER)
        total, undefined = np.zeros((*shape, len(self._products))), list[str]()
        varied: list[int | None] = [None] if slope is None else [*self._smooth_in(slope)]
        for members, places in self._terms.items():
            for one in (each for each in varied if each is None or each in members):
                slopes = {} if one is None or slope is None else {one: slope}  # the product rule
                total[..., places] += self._term(members, places, settings, over, slopes, undefined)
        offsets = total[..., self._p :].sum(axis=-1)
        return Means(total[..., : self._p], offsets, list(dict.fromkeys(undefined)))

    def _term(
        self,
        members: frozenset[int],
        places: list[int],
        settings: Columns,
        over: Population,
        slopes: Mapping[int, str],
        undefined: list[str],
    ) -> np.ndarray:
        def values(numbers: set[int], columns: Columns) -> dict[int, np.ndarray]:
            found = {k: self._values(k, columns, slopes.get(k)) for k in numbers}
            undefined.extend(self._variables[k]["name"] for k in found if _gaps(found[k]).any())
            return found

        def mean(found: Mapping[int, np.ndarray]) -> np.ndarray:
            sums = [np.bincount(groups, self._column(j, found) * shares) for j in places]
            return np.transpose(sums) / np.bincount(groups, shares)[:, None]

        fixed = {k for k in members if self._reads[k] <= settings.keys()}
        mixed = {k for k in members - fixed if self._reads[k] & settings.keys()}
        names = {name for k in members for name in self._reads[k]} - settings.keys()
        rows, groups, shares = self._rows(sorted(names), over)
        same, free = values(fixed, settings), values(set(members) - fixed - mixed, rows)
        scale = np.transpose([np.atleast_1d(self._column(j, same)) for j in places])[:, None]
        if not mixed:
            return scale * mean(free)
        each = (
            {name: taken(x, np.full(len(groups), k)) for name, x in settings.items()}
            for k in range(max(map(len, settings.values())))
        )
        return scale * np.array([mean(free | values(mixed, rows | one)) for one in each])

    def _rows(
        self, names: list[str], over: Population
    ) -> tuple[dict[str, Vector], np.ndarray, np.ndarray]:
        """Return these columns on the rows to average, with each row's group and share."""
        if not names:
            return {}, np.arange(len(over.labels)), np.ones(len(over.labels))
        if over.groups is not None:
            return {name: self.predictors[name].column for name in names}, over.groups, self._shares
        grids = [self._balanced(name) for name in names]
        positions = crossed([len(grid) for grid in grids])
        rows = dict(zip(names, map(taken, grids, positions), strict=True))
        return rows, np.zeros(positions.shape[1], np.intp), np.ones(positions.shape[1])

    def _balanced(self, name: str) -> Vector:
        predictor = self.predictors[name]
        if predictor.levels is not None:
            return predictor.levels.vector
        values = predictor.column.values
        known = ~np.isnan(values)
        mean = np.average(values[known], weights=self._shares[known])
        return moved(predictor.column, np.array([mean]))

    def _values(self, number: int, columns: Columns, slope: str | None) -> np.ndarray:
        """Return a variable's numbers or codes; where it has none, NaN or -1."""
        variable, read = self._variables[number], {k: columns[k] for k in self._reads[number]}
        if slope is not None:
            values = self.predictors[slope].column.values
            spread = float(np.nanstd(values) or np.nanmax(np.abs(values)) or 1.0)
            return derivative(variable, read, slope, spread)
        vector = compute(variable, read)
        if variable["levels"] is None:
            return np.where(np.isinf(vector.values), np.nan, vector.values)
        return recode(as_factor(vector), variable["levels"]).values

    def _column(self, place: int, found: Mapping[int, np.ndarray]) -> np.ndarray | float:
        """Multiply those parts of a column of the design whose variables are among `found`."""
        product: np.ndarray | float = 1.0
        for source, j in self._products[place]:
            number = self._sources[source][0]
            if number in found:
                part = source_column(self._sources[source], j, found[number])
                is_code = found[number].dtype.kind == "i"
                product = product * (np.where(found[number] < 0, np.nan, part) if is_code else part)
        return product


def _gaps(values: np.ndarray) -> np.ndarray:
    return values < 0 if values.dtype.kind == "i" else np.isnan(values)
