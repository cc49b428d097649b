"""What to check a design by, so that neither the order of levels nor the contrasts matter."""

from collections import defaultdict
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from robustm._design.model.encoders import Encoder, FormulaEncoder
from robustm._design.model.matrix import source_column


class _Column(NamedTuple):
    numbers: frozenset[tuple[int, int]]  # each numeric variable, and which of its columns
    factors: dict[int, np.ndarray]  # each factor's value at each level


def level_probes(encoder: Encoder) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the fields of the core's `Probes`, or None if the columns will do as they are."""
    if not isinstance(encoder, FormulaEncoder):
        return None
    columns = [_column(encoder, parts) for parts in encoder.plan.products]
    terms = defaultdict(list)
    for j, column in enumerate(columns):
        terms[column.numbers, frozenset(column.factors)].append(j)
    centred = len(_constant(columns, terms)) < 2
    plain = np.array([_is_plain(column, centred) for column in columns])
    if plain.all():
        return None
    cells = [
        _cells(columns, terms, numbers, factors)
        for (numbers, factors), own in terms.items()
        if not plain[own[0]]
    ]
    steady = np.zeros(len(columns), dtype=bool)
    crossed = [key for key in terms if key[1]]
    for (numbers, factors), own in terms.items():
        within = any(numbers == other and factors < more for other, more in crossed)
        steady[own] = len(own) == 1 and not (within and (numbers or factors))
    return plain, np.hstack(cells), steady


def _column(encoder: FormulaEncoder, parts: tuple[tuple[int, int], ...]) -> _Column:
    numbers, factors = set(), {}
    for number, j in parts:
        source = encoder.plan.sources[number]
        if (levels := encoder.variables[source[0]]["levels"]) is None:
            numbers.add((source[0], j))
        else:
            factors[source[0]] = source_column(source, j, np.arange(len(levels)))
    return _Column(frozenset(numbers), factors)


def _is_plain(column: _Column, centred: bool) -> bool:
    """The centred column of a factor with two levels can only change its sign."""
    sizes = [len(values) for values in column.factors.values()]
    return not sizes or (centred and sizes == [2] and not column.numbers)


def _cells(
    columns: list[_Column], terms: dict, numbers: frozenset, factors: frozenset[int]
) -> np.ndarray:
    """Write the indicator of each of a term's cells, times its numbers, in the model's columns."""
    sizes = {k: len(values) for k, values in columns[terms[numbers, factors][0]].factors.items()}
    grid = dict(zip(sizes, np.array(list(product(*map(range, sizes.values())))).T, strict=True))
    margins = [
        j for (x, some), own in terms.items() if x == numbers and some <= factors for j in own
    ]
    margins = [j for j in margins if numbers or columns[j].factors]
    ones = np.ones(prod(sizes.values()))
    coded = [prod((x[grid[k]] for k, x in columns[j].factors.items()), start=ones) for j in margins]
    coded += [ones] * (not numbers)
    weights = lstsq(np.column_stack(coded), np.diag(ones), 1e-9, lapack_driver="gelsy")[0]
    found = np.zeros((len(columns), len(ones)))
    found[margins] = weights[: len(margins)]
    if not numbers:
        found[_constant(columns, terms)] += weights[-1]
    return found


def _constant(columns: list[_Column], terms: dict) -> list[int]:
    """Return columns that add up to 1; none if absorbed effects hold the constant."""
    for (numbers, _), own in terms.items():
        if not numbers and len(own) == prod(map(len, columns[own[0]].factors.values())):
            return own
    return []
