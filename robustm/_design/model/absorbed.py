"""The factors after the bar of ``y ~ x | firm + year``, as codes and never as columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._design.data import storage
from robustm._design.data.checks import check_finite
from robustm._design.data.frames import Table, as_frame
from robustm._design.data.vectors import NUMBER, Vector, as_factor, drop_unused
from robustm._design.expressions.evaluate import Result
from robustm._design.expressions.indicators import references_of
from robustm._design.expressions.replay import Replay
from robustm._design.messages import first, quote, row_name
from robustm._design.model.encoders import coded_values
from robustm._design.model.selection import Selection
from robustm.exceptions import DataError

Members = Sequence[tuple[str, Result]]  # the variables that are crossed in one factor, by name


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
    variables: list[dict[str, Any]]  # as in `FormulaEncoder`
    cells: np.ndarray  # (levels, variables): each level's code in each variable

    @property
    def name(self) -> str:
        return ":".join(variable["name"] for variable in self.variables)

    @property
    def labels(self) -> pd.Index:
        pairs = zip(self.variables, self.cells.T, strict=True)
        parts = [pd.Index(each["levels"], name=each["name"]).take(codes) for each, codes in pairs]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)

    @classmethod
    def of(cls, members: Members, chosen: Selection) -> tuple[Self, np.ndarray]:
        """Return the factor, and its codes on the rows used."""
        factors = [_as_factor(name, result, chosen) for name, result in members]
        codes = factors[0].values.astype(np.intp)
        for factor in factors[1:]:
            codes = np.unique(codes * len(factor.levels) + factor.values, return_inverse=True)[1]
        cells = np.empty((codes.max() + 1, len(factors)), np.int32)
        cells[codes] = np.column_stack([factor.values for factor in factors])
        variables = [
            {"name": name, "recipe": result.recipe, "levels": factor.levels}
            for (name, result), factor in zip(members, factors, strict=True)
        ]
        return cls(variables, cells), codes

    def encode(self, newdata: Any, among: np.ndarray) -> np.ndarray:
        """Return the codes of the rows `among`, and -1 for the others and where one is missing."""
        replay = Replay(Table(as_frame(newdata, "newdata"), "the new data"))
        index = replay.table.index
        vectors = [replay.variable(each["name"], each["recipe"]) for each in self.variables]
        complete = among & ~np.logical_or.reduce([vector.missing() for vector in vectors])
        pairs = zip(vectors, self.variables, strict=True)
        own = pd.MultiIndex.from_arrays([coded_values(*pair, index, complete) for pair in pairs])
        codes = pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(own)
        if (unseen := complete & (codes < 0)).any():
            raise DataError(
                f"{quote(self.name)} has a combination in {row_name(index, first(unseen))} of the "
                "new data that the fit never saw. Correct it, or leave the row out."
            )
        return np.where(complete, codes, -1)

    def to_state(self) -> dict[str, Any]:
        return {"variables": storage.to_plain(self.variables), "cells": self.cells}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(storage.from_plain(state["variables"]), state["cells"])


def _as_factor(name: str, result: Result, chosen: Selection) -> Vector:
    vector = result.value
    check_finite(vector, name, chosen.index, chosen.used)
    if vector.values.ndim != 1:
        raise DataError(f"{quote(name)} has several columns, so it cannot be absorbed.")
    if references_of(vector):
        raise DataError(f"{quote(name)} follows '|', where no level is a reference. Leave ref out.")
    if vector.kind == NUMBER and vector.integers is None:
        fractional = (vector.values != np.round(vector.values)) & chosen.used
        if fractional.any():
            raise DataError(
                f"{quote(name)} follows '|', so each of its values would get an effect, but it "
                f"holds measurements such as {vector.values[first(fractional)]:g}. Instruments are "
                f"not supported. If these are labels, write factor({name})."
            )
    return drop_unused(as_factor(vector).take(chosen.positions))
