"""The indicators of the reference levels, which a design leaves out and a penalty needs."""

from itertools import product
from math import prod

import numpy as np

from robustm._design.model.encoders import Encoder, FormulaEncoder
from robustm._design.model.matrix import Product

_Part = tuple[int, int]  # a variable, and its level or column


def reference_columns(encoder: Encoder, free: list[int]) -> np.ndarray:
    """Return M, so that ``X @ M`` has the columns that a factor's first level would have had.

    A penalty draws the other levels towards the reference, so without these the fit would depend
    on the levels' names. With two levels it does not. The `free` columns are not penalised.
    """
    if not isinstance(encoder, FormulaEncoder):
        return np.empty((0, 0))
    plan, found = encoder.plan, []
    places = {_parts(encoder, each): place for place, each in enumerate(plan.products)}
    reduced = {
        source
        for source, (number, coded, _) in enumerate(plan.sources)
        if coded is not None and 1 < len(coded) == len(encoder.variables[number]["levels"]) - 1
    }
    # In each term, -1 stands for the reference: 1 less the indicators of all other levels.
    wanted = dict.fromkeys(
        chosen
        for place, each in enumerate(plan.products)
        if place not in free
        for chosen in product(*([x, (x[0], -1)] if x[0] in reduced else [x] for x in each))
        if chosen != each
    )
    for chosen in wanted:
        column = np.zeros(len(plan.products))
        for terms in product(*(_expanded(encoder, *x) for x in chosen)):
            place = places.get(_parts(encoder, tuple(x for x, _ in terms if x is not None)))
            if place is None:  # the model lacks a lower term, so it could not hold this column
                break
            column[place] += prod(sign for _, sign in terms)
        else:
            found.append(column)
    return np.array(found).reshape(len(found), len(plan.products)).T


def _parts(encoder: FormulaEncoder, column: Product) -> frozenset[_Part]:
    sources = ((encoder.plan.sources[source], j) for source, j in column)
    return frozenset((x[0], j if x[1] is None else int(x[1][j])) for x, j in sources)


def _expanded(encoder: FormulaEncoder, source: int, j: int) -> list[tuple[_Part | None, int]]:
    coded = encoder.plan.sources[source][1]
    if j >= 0 or coded is None:
        return [((source, j), 1)]
    return [(None, 1), *(((source, k), -1) for k in range(len(coded)))]
