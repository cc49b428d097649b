"""Which rows a fit uses, with their weights, groups and times. They are dropped by position."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from robustm._combinations import check_combination
from robustm._design.data import storage
from robustm._design.data.checks import check_finite, read_column
from robustm._design.data.frames import Table, along
from robustm._design.data.timeline import check_distinct
from robustm._design.data.vectors import LOGICAL, Vector, as_factor
from robustm._design.expressions.lags import Lags
from robustm._design.messages import first, quote, row_name
from robustm._design.model.row_options import (
    WEIGHTS,
    RowOptions,
    check_weights,
    codes_of,
    groupings,
    read_per_row,
    read_weights,
    times_of,
)
from robustm._design.model.strata import read_survey, units_and_strata
from robustm.exceptions import DataError, InputError


class Response(NamedTuple):
    """One column of numbers, on all the rows."""

    name: str
    vector: Vector


@dataclass(frozen=True, eq=False)
class RowsUsed:
    """The rows of the input that a fit used, and how many were left out for each cause.

    A row counts under its first cause: outside the subset, then without the period that a lag
    needs, then missing, then of zero weight.
    """

    index: pd.Index
    positions: np.ndarray
    n_input: int
    n_missing: int
    n_subset: int
    n_zero_weight: int
    # A private copy of the input, either whole or already cut down to the rows used.
    _source: pd.DataFrame = field(repr=False)
    n_lagged: int = 0
    lags: tuple[str, ...] = ()  # the last columns of the copy, which hold the values of lags
    n_unstored: int = 0  # the input's columns that a pickle left behind

    def frame(self) -> pd.DataFrame:
        """Return a new frame of the input's columns on the rows used."""
        return self.with_lags().iloc[:, : -len(self.lags)] if self.lags else self.with_lags()

    def with_lags(self) -> pd.DataFrame:
        """Return that frame with a column for each lag, which those rows alone could not give."""
        return self._source.copy() if self._is_cut else self._source.take(self.positions)

    def among(self, kept: np.ndarray) -> "RowsUsed":
        source = self.with_lags()[kept]
        return replace(self, index=source.index, positions=self.positions[kept], _source=source)

    def some(self, kept: np.ndarray) -> "RowsUsed":
        """Do as `among` for a record that still has the whole input, and keep that."""
        return replace(self, index=self.index[kept], positions=self.positions[kept])

    def named(self, index: pd.Index) -> "RowsUsed":
        return replace(self, index=index, _source=self.with_lags().set_axis(index))

    def only(self, names: Collection[str], coded: Collection[str] = ()) -> "RowsUsed":
        """Keep these columns and the lags. Those that are `coded` lose their labels."""
        every = self._table.names
        places = [k for k, name in enumerate(every) if name in {*names, *coded, *self.lags}]
        source = replace(self, _source=self._source.iloc[:, places]).with_lags()
        for k, name in enumerate(every[place] for place in places):
            if name not in names and name in coded:
                codes = source.iloc[:, k].factorize()[0]
                source.isetitem(k, np.where(codes < 0, np.nan, codes))
        unstored = self.n_unstored + len(every) - len(places)
        return replace(self, _source=source, n_unstored=unstored)

    @cached_property
    def names(self) -> list[str]:
        """The columns of the input that an argument could name."""
        counts = Counter(self._table.names)
        return [name for name, count in counts.items() if count == 1 and name not in self.lags]

    def column(self, name: str) -> pd.Series:
        """Return one of those on the rows used, without copying the table."""
        column = self._table.column(name)
        return column if self._is_cut else column.take(self.positions)

    def head(self, name: str, count: int) -> np.ndarray:
        """Return its first values there, as objects unless they are plain numbers."""
        values = self._table.column(name).array
        return np.asarray(values[:count] if self._is_cut else values.take(self.positions[:count]))

    def absent_from(self, name: str) -> set[Any]:
        """Return a column's categories, or its words, that only rows that were left out have."""
        whole = self._table.column(name)
        if isinstance(whole.dtype, pd.CategoricalDtype):
            return set(whole.cat.categories) - set(self.column(name).unique())
        if whole.dtype.kind not in "OU" or self._is_cut:
            return set()
        return set(whole.unique()) - set(self.column(name).unique())

    @property
    def _is_cut(self) -> bool:
        """Whether the copy holds only the rows used, so that `positions` do not index it."""
        return len(self._source) == len(self.positions)

    @cached_property
    def _table(self) -> Table:
        return Table(self._source)

    def to_state(self) -> dict[str, Any]:
        """Return the record as builtins and arrays."""
        keys = "positions n_input n_missing n_subset n_zero_weight n_lagged lags n_unstored"
        frame = storage.frame_state(self.with_lags())
        return {"frame": frame} | {key: getattr(self, key) for key in keys.split()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild what `to_state` described."""
        frame = storage.frame_from_state(state["frame"])
        counts = {key: value for key, value in state.items() if key != "frame"}
        return cls(frame.index, _source=frame, **counts)


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows chosen, and the response, weights and group codes on them."""

    index: pd.Index  # of the input, as are the masks `wanted`, `used` and `gaps`
    wanted: np.ndarray  # within the subset, and not lost to a lag
    used: np.ndarray
    gaps: list[tuple[str, np.ndarray]]
    counts: dict[str, int]  # n_input, and the rows left out as in `RowsUsed`
    positions: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    frequencies: np.ndarray | None
    sampling_weights: np.ndarray | None
    groups: np.ndarray | None
    time: np.ndarray | None
    strata: np.ndarray | None = None
    lags: Lags | None = None

    def missing_by_name(self) -> dict[str, int]:
        return {name: int(mask.sum()) for name, mask in self.gaps}

    def rows_used(self, source: pd.DataFrame) -> RowsUsed:
        """Return the record that a fit keeps. `source` is a private copy of the input."""
        index, positions = self.index, self.positions
        kept = index.copy() if len(positions) == len(index) else index.take(positions)
        taken = {} if self.lags is None else self.lags.as_columns()
        if taken:
            source = source.copy(deep=False)
            for name, values in taken.items():
                source[name] = values
        return RowsUsed(kept, positions, _source=source, lags=tuple(taken), **self.counts)


def select_rows(
    table: Table,
    response: Response,
    gaps: Iterable[tuple[str, np.ndarray]],
    options: RowOptions,
    evaluate: Callable[[str], Vector],
    *,
    in_partition: bool = False,
    lags: Lags | None = None,
) -> Selection:
    """Choose the rows, and check the response on them.

    Parameters
    ----------
    gaps : each predictor's name, and the mask of its missing values.
    evaluate : computes the condition, and weights that are expressions.
    in_partition : if so, no row need be left, and the groups get no codes, which would differ
        from one partition to the next.
    """
    options.check_choices()
    index, gaps = table.index, [(response.name, response.vector.missing()), *gaps]
    groups, weights, time = [], {}, None
    if options.groups is not None and in_partition:
        gaps.append(("groups", _absent(table, str(options.groups))))
    elif options.groups is not None:
        ways = groupings(options.groups, len(index))
        groups = [as_factor(read_per_row(way, table, "groups")) for way in ways]
        gaps += [("groups", way.absent()) for way in groups]
    if survey := read_survey(options, table):
        check_combination(*survey, *["two-way groups"] * (len(groups) > 1))
        gaps += [(name, vector.absent()) for name, vector in survey.items()]
    if options.time is not None:
        time = read_per_row(options.time, table, "time")
        gaps.append(("time", time.absent()))
    if lags is not None and lags.unit is not None:
        gaps += [(str(lags.names[0]), lags.unit.absent()), (str(lags.names[1]), lags.time.absent())]
    chosen = np.ones(len(index), bool)
    if options.subset is not None:
        condition = _read_subset(options, index, evaluate)
        chosen = condition != 0  # where it is missing, the row is dropped as a missing one
        gaps.append(("subset", np.isnan(condition)))
    for kind in (kind for kind in WEIGHTS if getattr(options, kind) is not None):
        weights[kind] = read_weights(getattr(options, kind), table, evaluate, kind)
        check_weights(weights[kind], chosen, index, kind)
        gaps.append((kind, np.isnan(weights[kind])))

    wanted = chosen
    if lags is not None and lags.taken:  # no value is missing there, so nothing is to be raised
        wanted = chosen & ~(lags.unreached() & np.logical_or.reduce([mask for _, mask in gaps]))
    complete = _complete(gaps, wanted, index, options.missing)
    used = np.logical_and.reduce([complete, *(each != 0 for each in weights.values())])
    if options.lacking is not None:
        complete, used = complete & ~(used & options.lacking), used & ~options.lacking
    check_finite(response.vector, response.name, index, used)
    positions = np.flatnonzero(used)
    if lags is not None and lags.unit is not None:
        check_distinct(lags.unit, lags.time, positions, index)
    kept = {kind: each[positions] for kind, each in weights.items()}
    counts = np.round(kept["freq_weights"]) if "freq_weights" in kept else None
    selection = Selection(
        index=index,
        wanted=wanted,
        used=used,
        gaps=gaps,
        counts=_counts(chosen, wanted, complete, used),
        positions=positions,
        y=response.vector.values[positions],
        weights=kept.get("weights"),
        frequencies=counts,
        sampling_weights=kept.get("sampling_weights"),
        groups=codes_of([way.take(positions) for way in groups]) if groups else None,
        time=None if time is None else times_of(time.take(positions), index[positions]),
        lags=lags,
    )
    if not len(positions) and not in_partition:
        raise DataError(why_no_rows(selection.counts, selection.missing_by_name()))
    if survey:
        units, strata = units_and_strata(survey, groups, positions, index)
        return replace(selection, groups=units, strata=strata)
    return selection


def _counts(*masks: np.ndarray) -> dict[str, int]:
    n_chosen, n_wanted, n_complete, n_used = (int(np.count_nonzero(mask)) for mask in masks)
    return {
        "n_input": len(masks[0]),
        "n_missing": n_wanted - n_complete,
        "n_subset": len(masks[0]) - n_chosen,
        "n_lagged": n_chosen - n_wanted,
        "n_zero_weight": n_complete - n_used,
    }


def _complete(
    gaps: list[tuple[str, np.ndarray]], chosen: np.ndarray, index: pd.Index, missing: str
) -> np.ndarray:
    incomplete = chosen & reduce(np.logical_or, (mask for _, mask in gaps))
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
    if counts.get("n_lagged"):
        worst += f" The other {counts['n_lagged']:,} lack the period that a lag needs."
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


def _absent(table: Table, name: str) -> np.ndarray:
    """Mark a column's missing values without finding its levels, which each pass would repeat."""
    column = table.column(name)
    if column.dtype.kind == "f":  # Arrow tells NaN from null
        return read_column(column, name, table.index).absent()
    return column.isna().to_numpy()
