"""fixest's i(): a factor whose references have no column, in whatever term it stands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.operands import as_vector
from robustm._design.data.vectors import Vector, as_factor, drop_unused, label_of
from robustm._design.messages import listing, quote

NO_VALUE = "<NA>"  # the level of missing values, where they are a reference


def indicators(f: Any, var: Any = None, ref: Any = None, *, state: dict[str, Any]) -> Vector:
    """The term algebra has already made i(f, x) the product of i(f) and x."""
    if isinstance(var, Vector):
        raise ValueError("i(f, x) must be a term before any '|', and not part of an expression")
    if var is not None:
        raise ValueError("its second argument is a column; name a reference, as in i(f, ref=1)")
    if not isinstance(f, Vector):
        raise ValueError("its first argument must be a column")
    if isinstance(ref, Vector):
        raise ValueError("ref must be fixed values, not a column of the data")
    given: Any = [] if ref is None else np.ravel(np.array(ref, dtype=object))
    if not state and any(isinstance(each, bool | np.bool_) for each in given):
        raise ValueError(
            "to fixest, ref=TRUE means the first level and not the level TRUE, so name the level "
            'in quotes, as in ref="False"'
        )
    state["ref"] = [NO_VALUE if pd.isna(each) else label_of(each) for each in given]
    factor = drop_unused(as_factor(as_vector(f)))
    if NO_VALUE in state["ref"]:
        codes = np.where(factor.missing(), len(factor.levels), factor.values)
        factor = replace(factor, values=codes, levels=(*factor.levels, NO_VALUE))
    return replace(factor, ordered=False, contrast={"name": "i", "ref": state["ref"]})


def references_of(vector: Vector) -> list[str] | None:
    """Return the labels in `ref`, or None if this is not the result of i()."""
    made_by_i = vector.has_levels and (vector.contrast or {}).get("name") == "i"
    return vector.contrast["ref"] if made_by_i else None


def levels_kept(levels: Sequence[Any], references: list[str], full: bool) -> np.ndarray:
    """Return the levels that get a column. With no reference named, R's rule decides `full`."""
    labels = [str(level) for level in levels]
    for label in references:
        if label not in labels and label != NO_VALUE:
            raise ValueError(
                f"the reference {quote(label)} is not among the levels of the rows used, "
                f"{listing(labels, 30)}"
            )
    left_out = references or labels[: not full]
    kept = np.flatnonzero([label not in left_out for label in labels])
    if not len(kept):
        raise ValueError("every level is a reference, so it has no effect to estimate")
    return kept


def main_reference(variable: Mapping[str, Any], coded: np.ndarray) -> int | None:
    """Return the level without a column that lies nearest to those with one.

    Of the references -1000 and -1, the first only marks the units that are never treated.
    """
    levels = variable["levels"]
    absent = sorted(set(range(len(levels))) - set(coded.tolist()))
    numbers = [k for k in absent if isinstance(levels[k], int | float)]
    others = [levels[k] for k in coded if isinstance(levels[k], int | float)]
    if len(numbers) < 2 or not others:
        return min(absent, default=None)
    centre = 0.0 if min(others) <= 0 else float(np.median(others))
    return min(numbers, key=lambda k: abs(levels[k] - centre))
