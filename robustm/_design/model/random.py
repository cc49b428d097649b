"""Terms such as ``(1 + x | g)``: columns whose coefficients vary with the levels of a factor."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._design.data.checks import check_finite
from robustm._design.data.frames import Table, as_frame
from robustm._design.data.vectors import as_factor, places_among
from robustm._design.expressions.replay import Replay
from robustm._design.model.absorbed import AbsorbedFactor
from robustm._design.model.encoders import FormulaEncoder, encoder_from_state


class RandomEncoder(NamedTuple):
    columns: Any  # a `FormulaEncoder`
    factor: AbsorbedFactor
    correlated: bool
    text: str

    def codes(self, newdata: Any) -> np.ndarray:
        """Return each row's level, and -1 for one that is new or missing."""
        replay, each = Replay(Table(as_frame(newdata, "newdata"), "the new data")), []
        for variable in self.factor.variables:
            vector = replay.variable(variable["name"], variable["recipe"])
            check_finite(vector, variable["name"], replay.table.index, ~vector.missing())
            factor = as_factor(vector)
            each.append(places_among(factor.levels, variable["levels"])[factor.values])
        known = pd.MultiIndex.from_arrays(list(self.factor.cells.T))
        return known.get_indexer(pd.MultiIndex.from_arrays(each))


@dataclass(frozen=True, eq=False)
class MixedEncoder(FormulaEncoder):
    random: tuple[RandomEncoder, ...]

    @classmethod
    def of(cls, fixed: Any, random: tuple[RandomEncoder, ...]) -> Self:
        return cls(fixed.variables, fixed.offsets, fixed.plan, random)

    @property
    def every_variable(self) -> list[dict[str, Any]]:
        own = (
            x for term in self.random for x in term.columns.every_variable + term.factor.variables
        )
        return [*super().every_variable, *own]

    def to_state(self) -> dict[str, Any]:
        random = [(x.columns.to_state(), x.factor.to_state(), *x[2:]) for x in self.random]
        return super().to_state() | {"random": random}

    @classmethod
    def from_state(cls, fixed: FormulaEncoder, random: list[Any]) -> Self:
        terms = (
            RandomEncoder(encoder_from_state(columns), AbsorbedFactor.from_state(factor), *rest)
            for columns, factor, *rest in random
        )
        return cls.of(fixed, tuple(terms))
