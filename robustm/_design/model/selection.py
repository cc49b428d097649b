"""The options that choose and describe a fit's rows. Rows are dropped once, by position."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._arguments import check_choice
from robustm._design.data import storage
from robustm._design.data.checks import check_finite, read_column, require_numbers
from robustm._design.data.frames import Table, along, shared_index
from robustm._design.data.vectors import LOGICAL, Vector, as_factor, drop_unused
from robustm._design.messages import first, quote, row_name
from robustm.exceptions import DataError, InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class RowOptions:
    """What the caller said about the rows. Only this module reads the fields.

    Attributes
    ----------
    weights, groups : a column's name, or a value for each row. A zero weight leaves its row out.
    subset : a boolean mask, or a condition in the language of formulas.
    missing : "drop" or "raise".
    """

    weights: Any = None
    subset: Any = None
    missing: str = "drop"
    groups: Any = None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @property
    def condition(self) -> str | None:
        """The subset, if it is text to evaluate."""
        return self.subset if isinstance(self.subset, str) else None

    def index(self) -> pd.Index | None:
        """Return the row labels of the first option that has some."""
        return shared_index(self.weights, self.subset, self.groups)

    def column_names(self) -> list[str]:
        """Return the columns that the options name, apart from those in the condition."""
        return [str(value) for value in self._per_row().values() if is_label(value)]

    def check_for_partitions(self) -> None:
        """Refuse values for each row, which cannot be paired with the rows of a partition."""
        self.check_choices()
        for argument, value in self._per_row().items():
            if value is not None and not is_label(value):
                raise InputError(
                    f"On Dask, {argument} must be the name of a column, "
                    f"not {type(value).__name__}. Add the values to the frame with assign()."
                )
        if self.subset is not None and self.condition is None:
            raise InputError(
                'On Dask, subset must be a condition such as "x > 0" or the name of a column, '
                f"not {type(self.subset).__name__}. Or filter the frame first."
            )

    def check_choices(self) -> None:
        check_choice("missing option", self.missing, ("drop", "raise"))

    def _per_row(self) -> dict[str, Any]:
        return {"weights": self.weights, "groups": self.groups}


class Response(NamedTuple):
    """One column of numbers, on all the rows."""

    name: str
    vector: Vector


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
    """The rows chosen, and the response, weights and group codes on them."""

    index: pd.Index  # of the input, as are the masks `used` and `gaps`
    used: np.ndarray
    gaps: list[tuple[str, np.ndarray]]
    counts: dict[str, int]  # n_input, and the rows left out as in `RowsUsed`
    positions: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None

    def missing_by_name(self) -> dict[str, int]:
        return {name: int(mask.sum()) for name, mask in self.gaps}

    def rows_used(self, source: pd.DataFrame) -> RowsUsed:
        """Return the record that a fit keeps. `source` is a private copy of the input."""
        index, positions = self.index, self.positions
        kept = index.copy() if len(positions) == len(index) else index.take(positions)
        return RowsUsed(kept, positions, _source=source, **self.counts)


def select_rows(
    table: Table,
    response: Response,
    gaps: Iterable[tuple[str, np.ndarray]],
    options: RowOptions,
    evaluate: Callable[[str], Vector],
    *,
    in_partition: bool = False,
) -> Selection:
    """Choose the rows, and check the response on them.

    Parameters
    ----------
    gaps : each predictor's name, and the mask of its missing values.
    evaluate : gives the value of `options.condition`.
    in_partition : if so, no row need be left, and the groups get no codes, which would differ
        from one partition to the next.
    """
    options.check_choices()
    index, gaps = table.index, [(response.name, response.vector.missing()), *gaps]
    groups = weights = None
    if options.groups is not None and in_partition:
        gaps.append(("groups", _absent(table, str(options.groups))))
    elif options.groups is not None:
        groups = as_factor(_read_per_row(options.groups, table, "groups"))
        gaps.append(("groups", groups.absent()))
    chosen = np.ones(len(index), bool)
    if options.subset is not None:
        condition = _read_subset(options, index, evaluate)
        chosen = condition != 0  # where it is missing, the row is dropped as a missing one
        gaps.append(("subset", np.isnan(condition)))
    if options.weights is not None:
        weights = read_weights(options.weights, table)
        check_weights(weights, (weights < 0) | np.isinf(weights), chosen, index, "0 or more")
        gaps.append(("weights", np.isnan(weights)))

    complete = _complete(gaps, chosen, index, options.missing)
    used = complete if weights is None else complete & (weights != 0)
    check_finite(response.vector, response.name, index, used)
    positions = np.flatnonzero(used)
    selection = Selection(
        index=index,
        used=used,
        gaps=gaps,
        counts=_counts(chosen, complete, used),
        positions=positions,
        y=response.vector.values[positions],
        weights=None if weights is None else weights[positions],
        groups=None if groups is None else codes_of(groups.take(positions)),
    )
    if not len(positions) and not in_partition:
        raise DataError(why_no_rows(selection.counts, selection.missing_by_name()))
    return selection


def _counts(chosen: np.ndarray, complete: np.ndarray, used: np.ndarray) -> dict[str, int]:
    n_chosen, n_complete, n_used = (int(np.count_nonzero(m)) for m in (chosen, complete, used))
    return {
        "n_input": len(chosen),
        "n_missing": n_chosen - n_complete,
        "n_subset": len(chosen) - n_chosen,
        "n_zero_weight": n_complete - n_used,
    }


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


def _read_subset(
    options: RowOptions, index: pd.Index, evaluate: Callable[[str], Vector]
) -> np.ndarray:
    if options.condition is not None:
        vector = evaluate(options.condition)
    else:
        vector = read_column(along(options.subset, index, "subset"), "subset", index)
    if vector.kind != LOGICAL or vector.values.ndim != 1:
        raise InputError(
            "subset must be true or false for each row: a boolean mask, or a condition such as "
            '"x > 0". Row numbers and 0/1 codes are not accepted.'
        )
    return vector.values


def is_label(value: Any) -> bool:
    return isinstance(value, str | int) and not isinstance(value, bool)


def _read_per_row(values: Any, table: Table, argument: str) -> Vector:
    """Read an argument that is a column's name or an array."""
    if is_label(values):
        return read_column(table.column(str(values)), str(values), table.index)
    return read_column(along(values, table.index, argument), argument, table.index)


def _absent(table: Table, name: str) -> np.ndarray:
    """Mark a column's missing values without finding its levels, which each pass would repeat."""
    column = table.column(name)
    if column.dtype.kind == "f":  # Arrow tells NaN from null
        return read_column(column, name, table.index).absent()
    return column.isna().to_numpy()


def read_weights(weights: Any, table: Table) -> np.ndarray:
    name = str(weights) if is_label(weights) else "weights"
    return require_numbers(_read_per_row(weights, table, "weights"), name, table.index, "weights")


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
