"""How the columns of the data enter the model: alone, through several terms, or with others."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustm._design import FormulaEncoder
from robustm._design.averaging.predictors import columns_in
from robustm._design.expressions.indicators import main_reference
from robustm._results.fitted import Fitted

MOST_LEVELS = 8  # of a factor whose levels are worth a sentence each


@dataclass(frozen=True)
class Variable:
    """One expression of the formula, such as ``log(x)``."""

    name: str
    reads: tuple[str, ...]  # columns of the data
    bare: bool  # whether it is just such a column
    levels: tuple[Any, ...] | None
    reference: int | None  # the level without a coefficient, under treatment contrasts
    columns: list[int]  # of the design
    interacts: bool

    @property
    def crowded(self) -> bool:
        return self.levels is not None and len(self.levels) > MOST_LEVELS


class Structure:
    def __init__(self, encoder: FormulaEncoder) -> None:
        plan = encoder.plan
        products = [[plan.sources[source][0] for source, _ in each] for each in plan.products]
        columns = defaultdict(list)
        for place, members in enumerate(products):
            for number in members:
                columns[number].append(place)
        references = {}
        for number, indicators, _ in plan.sources:
            factor = encoder.variables[number]
            if indicators is not None and len(indicators) < len(factor["levels"]):
                references[number] = main_reference(factor, indicators)
        variables = {
            number: Variable(
                each["name"],
                tuple(dict.fromkeys(step["name"] for step in columns_in(each["recipe"]))),
                each["recipe"]["step"] == "column",
                each["levels"],
                references.get(number),
                columns[number],
                any(len(products[place]) > 1 for place in columns[number]),
            )
            for number, each in encoder.variables.items()
        }
        self.variables = [each for each in variables.values() if each.columns]
        self.offsets = [variables[number] for number in encoder.offsets]
        self.users: dict[str, list[Variable]] = defaultdict(list)  # of each column of the data
        for each in variables.values():
            for name in each.reads:
                self.users[name].append(each)
        self._together: dict[str, dict[str, None]] = defaultdict(dict)
        for term in dict.fromkeys([*map(tuple, products), *((k,) for k in encoder.offsets)]):
            names = dict.fromkeys(name for number in term for name in variables[number].reads)
            for name in names:
                self._together[name] |= names

    def partners(self, name: str) -> list[str]:
        """Return the other columns of the data that the effect of this one may vary with."""
        return [other for other in self._together[name] if other != name]

    def columns(self, name: str) -> list[int]:
        return [place for each in self.users[name] for place in each.columns]

    def stands_alone(self, variable: Variable) -> bool:
        """Tell whether each of its coefficients is an effect, with no average to take."""
        if variable.interacts or any(len(self.users[name]) > 1 for name in variable.reads):
            return False
        if variable.levels is None:
            return len(variable.columns) == 1
        return variable.reference is not None and len(variable.columns) == len(variable.levels) - 1

    def clearest_first(self, fit: Fitted, names: list[str]) -> list[str]:
        """Rank columns of the data by their largest t statistic, and crowded factors last."""
        sizes = np.nan_to_num(np.abs(fit.t_values()))

        def rank(name: str) -> tuple[bool, float]:
            crowded = all(each.crowded for each in self.users[name])
            return crowded, -sizes[self.columns(name)].max(initial=0)

        return sorted(names, key=rank)
