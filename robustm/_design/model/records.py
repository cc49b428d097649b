"""What a fit receives: the numbers, and what their columns mean."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._design.messages import quote, suggestion
from robustm._design.model.absorbed import AbsorbedFactor
from robustm._design.model.cautions import Caution
from robustm._design.model.encoders import Encoder
from robustm._design.model.panel import Panel
from robustm._design.model.selection import RowsUsed, Selection
from robustm._design.model.staggered import Staggered
from robustm.exceptions import InputError


@dataclass(frozen=True)
class Term:
    """A term of the model: its columns in X, and the variables multiplied in it."""

    name: str
    columns: tuple[int, ...]
    variables: frozenset[str]


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows split by one or more factors: row i is in the cell `labels[codes[i]]`."""

    term: str
    labels: tuple[str, ...]
    codes: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The names and the structure of a design's columns.

    `terms` leaves out the intercept, and any last columns that no table shows.
    """

    response: str
    columns: tuple[str, ...]
    intercept: int | None
    terms: tuple[Term, ...]
    cells: tuple[Cells, ...]
    staggered: Staggered | None = None

    @property
    def shown(self) -> tuple[str, ...]:
        return self.columns[: self.terms[-1].columns[-1] + 1] if self.staggered else self.columns

    @property
    def derived(self) -> tuple[int, ...]:
        """The columns of interactions, and all but the first of any other term."""
        hidden = range(len(self.shown), len(self.columns))
        return (*(j for x in self.terms for j in x.columns[len(x.variables) < 2 :]), *hidden)

    @property
    def marginal(self) -> list[int]:
        """The columns of terms within an interaction, which depend on some variable's origin."""
        crossed = [x.variables for x in self.terms if len(x.variables) > 1]
        return [j for x in self.terms if any(x.variables < y for y in crossed) for j in x.columns]

    def places(self, names: list[str]) -> list[int]:
        """Find the columns that these terms or coefficients name."""
        every: dict[str, tuple[int, ...]] = {x: (j,) for j, x in enumerate(self.shown)}
        every |= {x.name: x.columns for x in self.terms}
        for name in names:
            if name not in every:
                hint = suggestion(name, list(every), "names")
                raise InputError(
                    f"{quote(name)} is not a term or a coefficient of the model. {hint}"
                )
        return list(dict.fromkeys(place for name in names for place in every[name]))

    def to_state(self) -> dict[str, Any]:
        """Return the layout as builtins and arrays."""
        return {
            "response": self.response,
            "columns": self.columns,
            "intercept": self.intercept,
            "terms": [(term.name, term.columns, sorted(term.variables)) for term in self.terms],
            "cells": [(cells.term, cells.labels, cells.codes) for cells in self.cells],
        } | ({"staggered": dict(vars(self.staggered))} if self.staggered else {})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild what `to_state` described."""
        terms = (Term(name, tuple(at), frozenset(used)) for name, at, used in state["terms"])
        cells = (Cells(term, tuple(labels), codes) for term, labels, codes in state["cells"])
        columns = tuple(state["columns"])
        staggered = Staggered(**state["staggered"]) if "staggered" in state else None
        return cls(
            state["response"], columns, state["intercept"], tuple(terms), tuple(cells), staggered
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A regression problem on the rows used.

    Attributes
    ----------
    X : (n, p) finite float64 array, in either memory order. It may be the caller's own.
    y : (n,) finite float64 array, from which the offset has not been subtracted.
    offset : (n,) finite array, or None.
    weights, frequencies, sampling_weights : (n,) positive array, or None.
    groups : (n,) or (n, 2) array of the codes 0 to G - 1, or None.
    time : (n,) array of distinct numbers, or None.
    strata : (n,) array of `STRATUM`, or None. The groups are then the sampled units.
    """

    X: np.ndarray
    y: np.ndarray
    offset: np.ndarray | None
    weights: np.ndarray | None
    frequencies: np.ndarray | None
    sampling_weights: np.ndarray | None
    groups: np.ndarray | None
    time: np.ndarray | None
    strata: np.ndarray | None
    rows: RowsUsed
    layout: Layout
    encoder: Encoder
    absorbed: tuple[tuple[AbsorbedFactor, np.ndarray], ...] = ()  # each with its codes
    panel: Panel | None = None
    cautions: tuple[Caution, ...] = ()
    random: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # each random term's columns and codes

    def among(self, kept: np.ndarray) -> Self:
        """Leave out some rows, but no level of a factor."""
        names = ("X", "y", "offset", "weights", "frequencies", "sampling_weights", "time", "strata")
        parts: dict[str, Any] = {k: x[kept] for k in names if (x := getattr(self, k)) is not None}
        if self.groups is not None:
            parts["groups"] = np.apply_along_axis(
                lambda way: np.unique(way, return_inverse=True)[1], 0, self.groups[kept]
            )
        cells = tuple(replace(x, codes=x.codes[kept]) for x in self.layout.cells)
        return replace(
            self,
            rows=self.rows.some(kept),
            layout=replace(self.layout, cells=cells),
            absorbed=tuple((factor, codes[kept]) for factor, codes in self.absorbed),
            random=tuple((Z[kept], codes[kept]) for Z, codes in self.random),
            **parts,
        )

    @classmethod
    def on_rows(
        cls,
        chosen: Selection,
        source: pd.DataFrame,
        *,
        X: np.ndarray,
        offset: np.ndarray | None,
        layout: Layout,
        encoder: Encoder,
    ) -> Self:
        """Join the predictors to the rows chosen. `source` is a private copy of the input."""
        weights = (chosen.weights, chosen.frequencies, chosen.sampling_weights)
        drawn, rows = (chosen.groups, chosen.time, chosen.strata), chosen.rows_used(source)
        return cls(X, chosen.y, offset, *weights, *drawn, rows, layout, encoder)
