"""The groups of rows that a coefficient rests on, so that small ones can be flagged."""

from collections.abc import Mapping, Sequence

import numpy as np

from robustm._design.data.vectors import Vector, label_of
from robustm._design.expressions.factors import cross
from robustm._design.model.records import Cells, Term

GLANCE = 16  # rows that suffice to rule out nearly every column of measurements


def factor_cells(
    terms: Sequence[tuple[int, ...]], names: Sequence[str], factors: Mapping[int, Vector]
) -> list[Cells]:
    """Return the occupied cells of each distinct set of factors in a term."""
    found: dict[frozenset[int], Cells] = {}
    for term in terms:
        members = [variable for variable in term if variable in factors]
        if not members or frozenset(members) in found:
            continue
        if len(members) == 1:
            codes, cells = factors[members[0]].values, [(x,) for x in factors[members[0]].levels]
        else:
            codes, cells = cross([factors[member] for member in members])
        labels = tuple(":".join(map(str, cell)) for cell in cells)
        small = codes.astype(np.min_scalar_type(-len(labels)))
        found[frozenset(members)] = Cells(":".join(names[i] for i in members), labels, small)
    return list(found.values())


def binary_cells(X: np.ndarray, terms: Sequence[Term]) -> list[Cells]:
    """Return the two groups of each of these one-column terms that takes just two values."""
    head = X[:GLANCE]
    possible = ((head == head.min(axis=0)) | (head == head.max(axis=0))).all(axis=0)
    found = []
    for term in terms:
        if len(term.columns) == 1 and possible[term.columns[0]]:
            column = np.ascontiguousarray(X[:, term.columns[0]])
            low, high = column.min(), column.max()
            is_high = column == high
            if low < high and (is_high | (column == low)).all():
                labels = (label_of(low), label_of(high))
                found.append(Cells(term.name, labels, is_high.astype(np.int8)))
    return found
