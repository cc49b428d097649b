"""Which rows a fit uses, with their weights and groups. Rows are dropped once, by position."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._arguments import check_choice
from robustm._design.data import storage
from robustm._design.data.checks import read_column, require_numbers
from robustm._design.data.frames import Table, along
from robustm._design.data.vectors import LOGICAL, Vector, as_factor, drop_unused
from robustm._design.messages import first, quote, row_name
from robustm.exceptions import DataError, InputError


@dataclass(frozen=True, eq=False)
class RowsUsed:
    """The rows of the input that a fit used, and how many were left out for each cause.

    A row counts under its first cause: outside the subset, then missing, then of zero weight.
    """

    index: pd.Index
    positions: np.ndarray
    n_input: int
    n_missing: int
    n_subset: int
    n_zero_weight: int
    # A private copy of the input, either whole or already cut down to the rows used.
    _source: pd.DataFrame = field(repr=False)

    def frame(self) -> pd.DataFrame:
        """Return a new frame of the input's columns on the rows used."""
        if len(self._source) == len(self.positions):
            return self._source.copy()
        return self._source.take(self.positions)

    def to_state(self) -> dict[str, Any]:
        """Return the record as builtins and arrays."""
        return {
            "frame": storage.frame_state(self.frame()),
            "positions": self.positions,
            "n_input": self.n_input,
            "n_missing": self.n_missing,
            "n_subset": self.n_subset,
            "n_zero_weight": self.n_zero_weight,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild what `to_state` described."""
        frame = storage.frame_from_state(state["frame"])
        counts = {key: state[key] for key in ("n_input", "n_missing", "n_subset", "n_zero_weight")}
        return cls(frame.index, state["positions"], _source=frame, **counts)


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows chosen, as a mask over the input too, with their weights and group codes."""

    rows: RowsUsed
    used: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Marks:
    """The mask of the rows to use, every row's weight, and each variable's missing values."""

    used: np.ndarray
    weights: np.ndarray | None
    gaps: list[tuple[str, np.ndarray]]
    counts: dict[str, int]  # n_input, and the rows left out as in `RowsUsed`

    def missing_by_name(self) -> dict[str, int]:
        return {name: int(mask.sum()) for name, mask in self.gaps}


def select_rows(
    table: Table,
    gaps: Iterable[tuple[str, np.ndarray]],
    *,
    weights: Any,
    subset: Any,
    missing: str,
    groups: Any,
    evaluate: Callable[[str], Vector],
    source: pd.DataFrame,
) -> Selection:
    """Choose the rows, given each variable's name and the mask of its missing values."""
    check_missing_option(missing)
    if groups is not None:
        groups = as_factor(_per_row(groups, table, "groups"))
        gaps = [*gaps, ("groups", groups.absent())]
    marks = mark_rows(table, gaps, _read_subset(subset, table, evaluate), weights, missing)
    index, positions = table.index, np.flatnonzero(marks.used)
    if not len(positions):
        raise DataError(why_no_rows(marks.counts, marks.missing_by_name()))
    kept = index.copy() if len(positions) == len(index) else index.take(positions)
    return Selection(
        RowsUsed(kept, positions, _source=source, **marks.counts),
        marks.used,
        None if marks.weights is None else marks.weights[positions],
        None if groups is None else codes_of(groups.take(positions)),
    )


def check_missing_option(missing: Any) -> None:
    check_choice("missing option", missing, ("drop", "raise"))


def mark_rows(
    table: Table,
    gaps: Iterable[tuple[str, np.ndarray]],
    subset: Vector | None,
    weights: Any,
    missing: str,
) -> Marks:
    """Mark the rows to use, which may be none, and count the others."""
    index, gaps = table.index, list(gaps)
    chosen = np.ones(len(index), bool)
    if subset is not None:
        condition = _condition(subset)
        chosen = condition != 0  # where it is missing, the row is dropped as a missing one
        gaps.append(("subset", np.isnan(condition)))
    if weights is not None:
        weights = read_weights(weights, table)
        check_weights(weights, (weights < 0) | np.isinf(weights), chosen, index, "0 or more")
        gaps.append(("weights", np.isnan(weights)))
    complete = _complete(gaps, chosen, index, missing)
    used = complete if weights is None else complete & (weights != 0)
    n_chosen, n_complete, n_used = (int(np.count_nonzero(m)) for m in (chosen, complete, used))
    counts = {
        "n_input": len(index),
        "n_missing": n_chosen - n_complete,
        "n_subset": len(index) - n_chosen,
        "n_zero_weight": n_complete - n_used,
    }
    return Marks(used, weights, gaps, counts)


def _complete(
    gaps: list[tuple[str, np.ndarray]], chosen: np.ndarray, index: pd.Index, missing: str
) -> np.ndarray:
    incomplete = np.zeros(len(index), bool)
    for _, mask in gaps:
        incomplete |= mask
    incomplete &= chosen
    if missing == "raise" and incomplete.any():
        at = first(incomplete)
        name = next(name for name, mask in gaps if mask[at])
        raise DataError(
            f"{quote(name)} is missing in {row_name(index, at)}; incomplete rows: "
            f'{incomplete.sum():,}. Fill in the values, or pass missing="drop" to leave them out.'
        )
    return chosen & ~incomplete


def why_no_rows(counts: Mapping[str, int], missing_by_name: Mapping[str, int]) -> str:
    if not counts["n_input"]:
        return "The data has no rows."
    name, most = max(missing_by_name.items(), key=lambda gap: gap[1])
    worst = f" {quote(name)} is missing in {most:,} rows." if counts["n_missing"] else ""
    return (
        "No rows are left of {n_input:,}: {n_subset:,} are outside the subset, "
        "{n_missing:,} have missing values and {n_zero_weight:,} have zero weight."
    ).format_map(counts) + worst


def _read_subset(subset: Any, table: Table, evaluate: Callable[[str], Vector]) -> Vector | None:
    if subset is None:
        return None
    if isinstance(subset, str):
        return evaluate(subset)
    return read_column(along(subset, table.index, "subset"), "subset", table.index)


def _condition(vector: Vector) -> np.ndarray:
    if vector.kind != LOGICAL or vector.values.ndim != 1:
        raise InputError(
            "subset must be true or false for each row: a boolean mask, or a condition such as "
            '"x > 0". Row numbers and 0/1 codes are not accepted.'
        )
    return vector.values


def is_label(value: Any) -> bool:
    return isinstance(value, str | int) and not isinstance(value, bool)


def _per_row(values: Any, table: Table, argument: str) -> Vector:
    """Read an argument that is a column's name or an array."""
    if is_label(values):
        return read_column(table.column(str(values)), str(values), table.index)
    return read_column(along(values, table.index, argument), argument, table.index)


def read_weights(weights: Any, table: Table) -> np.ndarray:
    name = str(weights) if is_label(weights) else "weights"
    return require_numbers(_per_row(weights, table, "weights"), name, table.index, "weights")


def check_weights(
    weights: np.ndarray, bad: np.ndarray, among: np.ndarray | bool, index: pd.Index, allowed: str
) -> None:
    if (bad := bad & among).any():
        at = first(bad)
        found = "negative" if weights[at] < 0 else "not allowed"
        raise DataError(
            f"The weight {weights[at]:g} in {row_name(index, at)} is {found}: "
            f"weights must be finite and {allowed}."
        )


def codes_of(groups: Vector) -> np.ndarray:
    return drop_unused(groups).values.astype(np.intp)
