"""Factors that are nested in others, whose even grid holds only the cells that exist.

As in emmeans, each outer level counts equally, and shares its weight among its own inner levels.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import product
from math import prod
from typing import Self

import numpy as np
import pandas as pd

from robustm._design.averaging.predictors import Columns, Predictor, Values, taken
from robustm._design.data.vectors import Vector, as_factor, recode
from robustm._design.limits import check_answers


@dataclass(frozen=True)
class Nests:
    outer: dict[str, list[str]]  # of each factor concerned, the outermost first
    unwritten: list[tuple[str, str]]  # (inner, outer) where only the data show the nesting
    levels: dict[str, Values]
    cells: pd.DataFrame  # the combinations of codes that have rows

    @classmethod
    def of(cls, predictors: Mapping[str, Predictor], terms: Collection[set[str]]) -> Self | None:
        """`terms` holds the columns of the data that each term reads."""
        levels = {name: x.levels for name, x in predictors.items() if x.levels is not None}
        codes = {name: _codes(predictors[name].column, x) for name, x in levels.items()}
        codes = {name: x for name, x in codes.items() if x.min() >= 0}
        written = {name: _written_within(name, codes, terms) for name in codes}
        sizes = {name: len(levels[name].labels) for name in codes}
        unwritten = [
            (inner, outer)
            for inner in codes
            for outer in (codes if sizes[inner] > 2 else ())
            if 1 < sizes[outer] < sizes[inner]
            and outer not in written[inner]
            and inner not in written[outer]
            and _determines(codes[inner], codes[outer])
            and (({inner} in terms and {outer} in terms) or any({inner, outer} <= x for x in terms))
        ]
        for inner, outer in unwritten:
            written[inner].append(outer)
        nested = {
            name: each
            for name, each in written.items()
            if each and not _fully_crossed([codes[x] for x in (name, *each)])
        }
        try:
            order = list(TopologicalSorter(nested).static_order())
        except CycleError:
            return None
        if not order:
            return None
        cells = pd.DataFrame({name: codes[name] for name in order}).drop_duplicates()
        return cls({name: nested.get(name, []) for name in order}, unwritten, levels, cells)

    def expanded(self, settings: Columns) -> tuple[Columns, np.ndarray, np.ndarray]:
        """Return settings that also set the factors of the nests, with their starts and shares.

        Several of them, from its start on, stand for each setting asked.
        """
        count = max(map(len, settings.values()), default=1)
        given = [name for name in self.outer if name in settings]
        known = {name: _codes(settings[name], self.levels[name]) for name in given}
        for inner, outer in product(given, self.outer):  # a class's school goes without saying
            pair = self.cells[inner].to_numpy(), self.cells[outer].to_numpy()
            if outer in self.outer[inner] and outer not in known and _determines(*pair):
                known[outer] = _lookup(*pair)[known[inner]]
        asked, shares = np.arange(count), np.ones(count)
        for name in (name for name in self.outer if name not in known):
            options = self._within(name, known, len(asked))
            sizes = np.array(list(map(len, options)))
            check_answers(int(sizes.sum()))
            known = {key: x.repeat(sizes) for key, x in known.items()}
            known[name] = np.concatenate(options)
            asked, shares = asked.repeat(sizes), (shares / sizes).repeat(sizes)
        columns = {x: taken(self.levels[x].vector, known[x]) for x in known if x not in settings}
        columns |= {name: taken(x, asked) for name, x in settings.items()}
        return columns, asked.searchsorted(np.arange(count)), shares

    def _within(self, name: str, known: Mapping[str, np.ndarray], count: int) -> list[np.ndarray]:
        """Return the levels in each setting's outer cell; in an empty cell all, to no avail."""
        every, outer = np.arange(len(self.levels[name].labels)), self.outer[name]
        if not outer:
            return [every] * count
        found: dict[tuple[int, ...], list[int]] = {}
        for *cell, level in np.unique(self.cells[[*outer, name]].to_numpy(), axis=0).tolist():
            found.setdefault(tuple(cell), []).append(level)
        cells = zip(*(known[key].tolist() for key in outer), strict=True)
        return [np.asarray(found.get(cell, every)) for cell in cells]


def _codes(column: Vector, levels: Values) -> np.ndarray:
    return recode(as_factor(column), levels.labels).values


def _lookup(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    table = np.zeros(inner.max() + 1, outer.dtype)
    table[inner] = outer
    return table


def _determines(inner: np.ndarray, outer: np.ndarray) -> bool:
    return np.array_equal(_lookup(inner, outer)[inner], outer)


def _fully_crossed(codes: list[np.ndarray]) -> bool:
    cells = pd.DataFrame(np.transpose(codes)).drop_duplicates()
    return len(cells) == prod(int(x.max()) + 1 for x in codes)


def _written_within(name: str, factors: Collection[str], terms: Collection[set[str]]) -> list[str]:
    """Return the factors that stand in all of this one's terms and in others, as a does in a/b."""
    own = [term for term in terms if name in term]
    always = set.intersection(*own) if own else set()
    return [
        other
        for other in sorted(always)
        if other in factors and any(other in term and name not in term for term in terms)
    ]
