"""Code new data as the fitted data was coded: one row out for each row in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data import storage
from robustm._design.data.checks import check_finite
from robustm._design.data.frames import Table, as_frame
from robustm._design.data.vectors import Vector, as_factor, places_among
from robustm._design.expressions.replay import Replay
from robustm._design.limits import check_size
from robustm._design.messages import first, listing, quote, row_name
from robustm._design.model import array_input
from robustm._design.model.matrix import Plan, fill
from robustm.exceptions import DataError, InputError

_VERSION = 1


@dataclass(frozen=True, eq=False)
class NewDesign:
    """The (m, p) matrix of new data, all NaN in a row with a missing predictor, and its offset."""

    X: np.ndarray
    offset: np.ndarray | None
    index: pd.Index


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    """Each variable is a dict of its "name", its "recipe", and its "levels" (None if numeric)."""

    variables: dict[int, dict[str, Any]]
    offsets: Sequence[int]
    plan: Plan

    @property
    def every_variable(self) -> list[dict[str, Any]]:
        return list(self.variables.values())

    def encode(self, newdata: Any) -> NewDesign:
        table = Table(as_frame(newdata, "newdata"), "the new data")
        index, p = table.index, len(self.plan.products)
        check_size(len(index), p, "Predict for fewer rows at a time.")
        replay = Replay(table)
        vectors = {i: replay.variable(v["name"], v["recipe"]) for i, v in self.variables.items()}
        complete = np.ones(len(index), bool)
        for vector in vectors.values():
            complete &= ~vector.missing()
        values = {
            i: coded_values(vectors[i], v, index, complete) for i, v in self.variables.items()
        }
        X = fill(self.plan, values, np.flatnonzero(complete), index)
        if not complete.all():
            X, filled = np.empty((len(index), p), order="F"), X
            X[complete], X[~complete] = filled, np.nan
        if not self.offsets:
            return NewDesign(X, None, index)
        parts = [np.where(complete, values[offset], np.nan) for offset in self.offsets]
        return NewDesign(X, np.sum(parts, axis=0), index)

    def to_state(self) -> dict[str, Any]:
        """Return the encoder as builtins and arrays, for `encoder_from_state`."""
        return {
            "version": _VERSION,
            "kind": "formula",
            "variables": storage.to_plain(self.variables),
            "offsets": tuple(self.offsets),
            "plan": self.plan._asdict(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return encoder_from_state, (self.to_state(),)


def coded_values(
    vector: Vector, variable: dict[str, Any], index: pd.Index, complete: np.ndarray
) -> np.ndarray:
    """Return a variable's numbers, or its codes among the fitted levels, checked where complete."""
    name, levels = variable["name"], variable["levels"]
    check_finite(vector, name, index, complete)
    if levels is None:
        if vector.has_levels:
            raise DataError(f"{quote(name)} gave numbers in the fit, but gives text for new data.")
        return vector.values
    factor = as_factor(vector)
    codes = places_among(factor.levels, levels)[factor.values]
    if (unseen := complete & (codes < 0)).any():
        at = first(unseen)
        raise DataError(
            f"{quote(name)} has the level {quote(factor.levels[factor.values[at]])} in "
            f"{row_name(index, at)} of the new data, which the fit never saw. Its levels are "
            f"{listing(levels)}. Correct the value, or leave the row out."
        )
    return codes


@dataclass(frozen=True, eq=False)
class ArrayEncoder:
    """Takes a frame's columns by name if the fitted X had names, and otherwise by position."""

    names: tuple[str, ...]
    named: bool

    def encode(self, newdata: Any) -> NewDesign:
        matrix = self._select(newdata)
        if matrix.shape[1] != len(self.names):
            raise DataError(
                f"The new data has {matrix.shape[1]} columns, but the fit had {len(self.names)}: "
                f"{listing(self.names)}. No intercept is added, so include any column of ones."
            )
        index = matrix.index if isinstance(matrix, pd.DataFrame) else pd.RangeIndex(len(matrix))
        X = array_input.to_floats(matrix, self.names, index)
        suspects = array_input.suspect_rows(X)
        complete = np.ones(len(X), bool)
        complete[suspects] = ~np.isnan(X[suspects]).any(axis=1)
        array_input.check_no_infinity(X, suspects, self.names, index, complete)
        return NewDesign(
            X if complete.all() else np.where(complete[:, None], X, np.nan), None, index
        )

    def _select(self, newdata: Any) -> np.ndarray | pd.DataFrame:
        single = len(self.names) == 1
        if isinstance(newdata, pd.Series):  # the one column, or else one row
            newdata = newdata.to_frame(self.names[0]) if single else newdata.to_frame().T
        matrix = array_input.as_matrix(newdata, "newdata")
        if isinstance(matrix, np.ndarray):
            return matrix if matrix.ndim == 2 else matrix[:, None] if single else matrix[None, :]
        table = Table(matrix, "the new data")
        if not self.named and not all(name in table for name in self.names):
            return matrix
        columns = {name: table.column(name).array for name in self.names}
        return pd.DataFrame(columns, index=matrix.index)

    def to_state(self) -> dict[str, Any]:
        """Return the encoder as builtins, for `encoder_from_state`."""
        return {"version": _VERSION, "kind": "array", "names": self.names, "named": self.named}


Encoder = FormulaEncoder | ArrayEncoder


def encoder_from_state(state: dict[str, Any]) -> Encoder:
    """Rebuild an encoder. None of the caller's functions is loaded until it encodes."""
    if state["version"] > _VERSION:
        raise InputError("This fit was stored by a later version of robustm. Upgrade robustm.")
    if state["kind"] == "array":
        return ArrayEncoder(tuple(state["names"]), state["named"])
    variables = storage.from_plain(state["variables"])
    fixed = FormulaEncoder(variables, state["offsets"], Plan(**state["plan"]))
    if "random" not in state:
        return fixed
    from robustm._design.model.random import MixedEncoder  # which extends this module's

    return MixedEncoder.from_state(fixed, state["random"])
