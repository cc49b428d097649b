"""The functions that make and rearrange factors."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from robustm._design.data.operands import as_vector
from robustm._design.data.vectors import (
    FACTOR,
    NUMBER,
    TEXT,
    Vector,
    as_factor,
    as_level,
    drop_unused,
    from_codes,
    label_of,
    parse_numbers,
    positions_in,
    recode,
    sort_levels,
)
from robustm._design.expressions.arguments import constants, flag, whole
from robustm._design.expressions.contrasts import describe_contrast
from robustm._design.expressions.operators import paired, single_column
from robustm._design.limits import MAX_SEQUENCE
from robustm._design.messages import BadValue, first, listing, quote

State = dict[str, Any]


def _levels(value: Any, name: str) -> list[Any]:
    if isinstance(value, Vector):
        raise ValueError(f"{name} must be a fixed list, not a column of the data")
    return [as_level(item) for item in np.atleast_1d(np.array(value, dtype=object))]


def _only_known(vector: Vector, state: State) -> Vector:
    """Code new data by the levels of the fitted data, where their positions carry meaning."""
    known = state.setdefault("seen", list(vector.levels))
    coded = recode(vector, known)
    if (unseen := coded.absent() & ~vector.absent()).any():
        level = vector.levels[vector.values[first(unseen)]]
        raise BadValue(
            first(unseen),
            f"{vector.name} has the level {quote(level)}, which the fit never saw,",
            f"Its levels are {listing(known)}.",
        )
    return coded


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = None, state: State
) -> Vector:
    vector = to_factor(x)
    if levels is None and labels is None:
        result = drop_unused(vector)
    else:
        result = _relabel(_restrict(drop_unused(vector), levels, state), labels)
    if ordered is None:
        return result
    ordered = flag(ordered, "ordered")
    return replace(result, ordered=ordered, contrast={"name": "poly"} if ordered else None)


def _restrict(vector: Vector, levels: Any, state: State) -> Vector:
    """Keep the levels given, in their order; the fitted data's other values become missing."""
    if levels is None:
        return _only_known(vector, state)
    wanted = _levels(levels, "levels")
    names = [str(level) for level in wanted]
    if len(set(names)) < len(names):
        raise ValueError("a level is given twice")
    vector = replace(vector, levels=tuple(map(str, vector.levels)))
    state.setdefault("seen", list(dict.fromkeys([*names, *vector.levels])))
    return replace(recode(_only_known(vector, state), names), levels=tuple(wanted))


def _relabel(vector: Vector, labels: Any) -> Vector:
    if labels is None:
        return vector
    names = _levels(labels, "labels")
    if len(names) != len(vector.levels):
        raise ValueError(f"there are {len(names)} labels for {len(vector.levels)} levels")
    return from_codes(vector.values, names, FACTOR)


def to_factor(x: Any) -> Vector:
    return as_factor(as_vector(x))


def droplevels(x: Any) -> Vector:
    return drop_unused(to_factor(x))


def ordered(x: Any, levels: Any = None, labels: Any = None, *, state: State) -> Vector:
    result = factor(x, levels, labels, ordered=True, state=state)
    return _only_known(result, state.setdefault("order", {}))


def with_contrast(
    x: Any, contrasts: Any = None, *, levels: Any = None, base: Any = None, state: State
) -> Vector:
    """C() of R, patsy and formulaic."""
    result = factor(x, levels, state=state)
    if contrasts is None and base is None:
        return result
    return replace(result, contrast=describe_contrast(contrasts, base))


def relevel(x: Any, ref: Any, *, state: State) -> Vector:
    """Put a level first. As in R, a number is a position from 1, and a string is a label."""
    vector = to_factor(x)
    if not state:
        labels = [str(level) for level in vector.levels]
        if not isinstance(ref, str | bool):
            if not as_vector(x).has_levels:
                raise ValueError(f'write the level in quotes, as in ref="{label_of(ref)}"')
            ref = labels[whole(ref, "ref, unless in quotes,", 1, len(labels)) - 1]
        ref = {"TRUE": "True", "FALSE": "False"}.get(ref, ref) if ref not in labels else ref
        if str(ref) not in labels:
            raise ValueError(f"{quote(ref)} is not among the levels {listing(labels)}")
        state["first"] = vector.levels[labels.index(str(ref))]
    others = (level for level in vector.levels if level != state["first"])
    return replace(recode(vector, [state["first"], *others]), ordered=False)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    state: State,
) -> Vector:
    values = single_column(x)
    right, closed = flag(right, "right"), flag(include_lowest, "include.lowest")
    if not state:
        state["breaks"] = _breaks(values, constants(breaks, "breaks"))
    edges = state["breaks"]
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if closed:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1  # beyond the last break, where NaN sorts too
    if labels is False:
        return Vector(NUMBER, np.where(codes < 0, np.nan, codes + 1.0))
    names = _interval_names(edges, right, closed, whole(dig_lab, "dig.lab", 1, 17))
    result = _relabel(from_codes(codes, names, FACTOR), labels)
    if flag(ordered_result, "ordered_result"):
        return replace(result, ordered=True, contrast={"name": "poly"})
    return result


def _breaks(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    if len(breaks) > 1:
        if len(np.unique(breaks)) < len(breaks):
            raise ValueError("the breaks are not all different")
        return np.sort(breaks)
    count = whole(float(breaks[0]) if len(breaks) else 0, "breaks", 2, MAX_SEQUENCE)
    finite = values[np.isfinite(values)]
    if not len(finite) or finite.min() == finite.max():
        raise ValueError("there is no range of values to divide")
    low, high = finite.min(), finite.max()
    edges = low + np.arange(count + 1) * ((high - low) / count)
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000  # to hold the extremes
    return edges


def _interval_names(edges: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    for precision in range(digits, 18):
        shown = [f"{edge + 0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(shown)]
    if closed and right:
        names[0] = "[" + names[0][1:]
    elif closed:
        names[-1] = names[-1][:-1] + "]"
    return names


def cross(factors: list[Vector]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Return the codes and the levels of the combinations present, the first varying fastest."""
    codes = np.zeros(max(map(len, factors)), dtype=np.int64)
    cells: list[tuple[Any, ...]] = [()]
    for each in factors:
        present = (codes >= 0) & (each.values >= 0)
        keys = (each.values.astype(np.int64) * len(cells) + codes)[present]
        codes[:] = -1
        found, codes[present] = np.unique(keys, return_inverse=True)
        cells = [(*cells[key % len(cells)], each.levels[key // len(cells)]) for key in found]
    return codes, cells


def interaction(*columns: Any, sep: Any = ".", drop: Any = True) -> Vector:
    flag(drop, "drop")  # either way, a fit drops the combinations that have no rows
    codes, cells = cross([as_factor(vector) for vector in paired(*columns)])
    names = [str(sep).join(map(str, cell)) for cell in cells]
    if len(set(names)) < len(names):
        raise ValueError("two combinations would have the same name; choose another sep")
    return from_codes(codes, names, FACTOR)


def as_character(x: Any) -> Vector:
    vector = to_factor(x)
    text = from_codes(vector.values, [str(level) for level in vector.levels], TEXT)
    return replace(sort_levels(text), name=vector.name)


def as_numeric(x: Any, *, state: State) -> Vector:
    """As in R, text gives the numbers that it spells, and a factor its levels' positions."""
    vector = as_vector(x)
    if vector.kind == FACTOR:
        codes = _only_known(vector, state).values
        return Vector(NUMBER, np.where(codes < 0, np.nan, codes + 1.0))
    return Vector(NUMBER, parse_numbers(vector) if vector.kind == TEXT else vector.values)


def choose_text(pick: np.ndarray, yes: Vector, no: Vector) -> Vector:
    """Take `yes` where `pick` is 1 and `no` where it is 0, as text."""
    yes, no = as_character(yes), as_character(no)
    levels = sorted({*yes.levels, *no.levels})
    a, b = (positions_in(side.levels, levels)[side.values] for side in (yes, no))
    return Vector(TEXT, np.where(np.isnan(pick), -1, np.where(pick == 1, a, b)), tuple(levels))
