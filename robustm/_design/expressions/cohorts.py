"""fixest's sunab(): a factor with a level for each cohort in each period."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.operands import as_vector
from robustm._design.data.vectors import DATE, FACTOR, NUMBER, Vector, as_level, to_series
from robustm._design.expressions.arguments import constants


def sunab(cohort: Any, period: Any, ref_p: Any = None, *, state: dict[str, Any]) -> Vector:
    """The contrast describes each level. Its columns wait until the rows are chosen."""
    if not isinstance(cohort, Vector) or not isinstance(period, Vector):
        raise ValueError(
            "it needs two columns: the period in which treatment starts, and the period"
        )
    cohort, period = _times(cohort), _times(period)
    if cohort.kind == DATE and (period.kind, period.period) != (DATE, cohort.period):
        raise ValueError("the cohort and the period must be the same kind of time")
    starts, firsts = np.unique(
        np.nan_to_num(cohort.values, nan=np.inf, posinf=np.inf), return_inverse=True
    )
    known = np.isfinite(period.values)
    times, places = np.unique(period.values[known], return_inverse=True)
    cells, codes = np.unique(firsts[known] * len(times) + places, return_inverse=True)
    start, time = starts[cells // max(len(times), 1)], times[cells % max(len(times), 1)]
    since = np.round(time - start, 9)
    if period.kind == DATE and period.period is None:  # dates count in the table's own steps
        since = times.searchsorted(time) - times.searchsorted(start).astype(float)
    table = {"start": start, "time": time, "since": since}
    table |= {"cohort": _labels(start, period), "period": _labels(time, period)}
    values = np.full(len(period), -1, np.int32)
    values[known] = codes
    levels = tuple(map("{}:{}".format, table["cohort"], table["period"]))
    references = None if ref_p is None else constants(ref_p, "ref.p")
    if references is not None and not (len(references) and (references < 0).all()):
        raise ValueError("ref.p must name times before the treatment, such as -1 or c(-2, -1)")
    contrast = {"name": "sunab", "cells": pd.DataFrame(table, levels), "ref": references}
    return Vector(FACTOR, values, levels, contrast=contrast)


def is_sunab(vector: Vector) -> bool:
    return vector.has_levels and (vector.contrast or {}).get("name") == "sunab"


def _times(vector: Vector) -> Vector:
    if vector.has_levels and not any(isinstance(x, str | bool) for x in vector.levels):
        return as_vector(np.array([*vector.levels, np.nan], float)[vector.values])
    if vector.kind not in (NUMBER, DATE) or vector.values.ndim != 1:
        raise ValueError(
            f"{vector.name} must hold numbers or dates. The cohort is the period in which a unit's "
            "treatment starts, and is missing for units that are never treated"
        )
    return vector


def _labels(values: np.ndarray, like: Vector) -> list[Any]:
    finite = np.isfinite(values)
    shown = to_series(Vector(like.kind, np.where(finite, values, np.nan), zone=like.zone))
    return [as_level(x) if real else "never" for x, real in zip(shown, finite, strict=True)]
