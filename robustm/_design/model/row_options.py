"""The options that choose and describe a fit's rows, and how each is read from a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import check_choice
from robustm._combinations import check_combination
from robustm._design.data.checks import read_column, require_numbers
from robustm._design.data.dtypes import dates_if_spelt
from robustm._design.data.frames import Table, along, as_frame, is_table, shared_index
from robustm._design.data.timeline import without_rounding
from robustm._design.data.vectors import DATE, NUMBER, Vector, drop_unused
from robustm._design.messages import first, quote, row_name
from robustm.exceptions import DataError, InputError

Evaluate = Callable[[str], Vector]  # computes an expression on a table

WEIGHTS = ("weights", "freq_weights", "sampling_weights")

_MOST_COPIES = 2.0**52  # in all: beyond it, a float cannot count them


@dataclass(frozen=True, eq=False, kw_only=True)
class RowOptions:
    """What the caller said about the rows.

    Attributes
    ----------
    weights, freq_weights, sampling_weights : a column's name, an expression, or a value for each
        row. A zero weight leaves its row out.
    groups, time : a column's name, or a value for each row; `groups` may be two of those.
    strata, fpc : the same, for a survey; `fpc` may also be one number.
    panel : the names of the columns of the unit and of the time.
    subset : a boolean mask, or a condition in the language of formulas.
    missing : "drop" or "raise".
    lacking : a mask of further rows to count as incomplete, as another formula cannot use them.
    """

    weights: Any = None
    freq_weights: Any = None
    sampling_weights: Any = None
    subset: Any = None
    missing: str = "drop"
    groups: Any = None
    time: Any = None
    strata: Any = None
    fpc: Any = None
    panel: tuple[Any, Any] | None = None
    lacking: np.ndarray | None = None

    @property
    def condition(self) -> str | None:
        """The subset, if it is text to evaluate."""
        return self.subset if isinstance(self.subset, str) else None

    def index(self) -> pd.Index | None:
        """Return the row labels of the first option that has some."""
        return shared_index(*vars(self).values())

    def column_names(self) -> list[str]:
        """Return the columns that the options name, apart from those in the condition."""
        return [str(value) for value in (self.weights, self.groups) if is_label(value)]

    def check_for_partitions(self, table: Table) -> None:
        """Refuse values for each row, which cannot be paired with the rows of a partition."""
        self.check_choices()
        if isinstance(self.groups, list | tuple) and len(self.groups) == 2:
            check_combination("Dask", "two-way groups")
        if _is_expression(self.weights, table):
            raise InputError(
                f"An expression such as {quote(self.weights)} is not offered on a Dask frame as "
                "weights. Compute it as a column with assign()."
            )
        for argument, value in (("weights", self.weights), ("groups", self.groups)):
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


def is_label(value: Any) -> bool:
    return isinstance(value, str | int) and not isinstance(value, bool)


def read_per_row(values: Any, table: Table, argument: str) -> Vector:
    """Read an argument that is a column's name or an array."""
    if is_label(values):
        return read_column(table.column(str(values)), str(values), table.index)
    return read_column(along(values, table.index, argument), argument, table.index)


def _is_expression(given: Any, table: Table) -> bool:
    return isinstance(given, str) and given not in table and any(x in given for x in "+-*/^(<>=!")


def read_weights(given: Any, table: Table, evaluate: Evaluate, argument: str) -> np.ndarray:
    name = str(given) if is_label(given) else argument
    if not _is_expression(given, table):
        return require_numbers(read_per_row(given, table, argument), name, table.index, argument)
    vector = evaluate(given)
    values = require_numbers(vector, name, table.index, argument)
    if values.ndim != 1:
        raise InputError(f"{argument} must be one column, but {quote(name)} has several.")
    # Such as the root of a negative number, which must not pass for a missing weight.
    return values if vector.undefined is None else np.where(vector.undefined, np.inf, values)


def check_weights(
    weights: np.ndarray, among: np.ndarray | bool, index: pd.Index, argument: str, zero: bool = True
) -> None:
    """Check the weights of the rows `among`; if `zero` is allowed, so is a missing one."""
    bad = np.isinf(weights) | (weights < 0 if zero else ~(weights > 0))
    if (bad := bad & among).any():
        at = first(bad)
        raise DataError(
            f"The weight {weights[at]:g} in {row_name(index, at)} is "
            f"{'negative' if weights[at] < 0 else 'not allowed'}: {argument} must be finite and "
            f"{'0 or more' if zero else 'positive'}."
        )
    if argument != "freq_weights":
        return
    if (bad := (np.abs(weights - np.round(weights)) > 1e-9 * weights) & among).any():
        raise DataError(
            f"The count {weights[first(bad)]:.10g} in {row_name(index, first(bad))} is fractional: "
            "freq_weights must be whole numbers. For a survey's weights, use sampling_weights."
        )
    if np.nansum(weights[among]) > _MOST_COPIES:
        raise DataError(f"freq_weights add up to more than {_MOST_COPIES:.1e} rows.")


def groupings(groups: Any, rows: int) -> list[Any]:
    """Split `groups` into one grouping or two, each a name or an array."""
    ways = [groups]
    if is_table(groups):
        ways = [column for _, column in as_frame(groups, "groups").items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(np.asarray(groups).T)
    elif isinstance(groups, list | tuple) and len(groups) != rows and 0 < len(groups) < 4:
        is_one = [isinstance(x, str) or hasattr(x, "__len__") for x in groups]
        ways = list(groups) if all(is_one) else ways
    if not 0 < len(ways) <= 2:
        raise InputError(f"groups takes one grouping or two, but has {len(ways):,}.")
    return ways


def names_of(groups: Any, time: Any) -> tuple[str, ...]:
    """Name the columns given as the groups or the time. Arrays have no names."""
    if isinstance(groups, list | tuple):
        return tuple(groups) if len(groups) <= 2 and all(isinstance(x, str) for x in groups) else ()
    return tuple(str(x) for x in (groups, time) if is_label(x))


def codes_of(ways: list[Vector]) -> np.ndarray:
    """Return the codes 0 to G - 1 of one factor, or of two as columns."""
    codes = [drop_unused(way).values.astype(np.intp) for way in ways]
    return codes[0] if len(codes) == 1 else np.column_stack(codes)


def times_of(time: Vector, index: pd.Index) -> np.ndarray:
    """Check the times of the rows used."""
    if (time := dates_if_spelt(time)).kind not in (NUMBER, DATE):
        raise DataError(
            "time must hold numbers or dates, so that it has an order and gaps. Write dates as "
            "2024-01-31."
        )
    values = time.values
    if np.isinf(values).any():
        raise DataError(f"time is infinite in {row_name(index, first(np.isinf(values)))}.")
    return without_rounding(values) if len(values) and time.kind == NUMBER else values
