"""What an operator or function is given, a vector or a constant, in the form that it needs."""

from typing import Any

import numpy as np
import pandas as pd

from robustm._design.data.dtypes import from_series
from robustm._design.data.frames import as_series
from robustm._design.data.vectors import FACTOR, LOGICAL, NUMBER, TEXT, Vector, parse_numbers
from robustm._design.messages import quote


def as_vector(value: Any) -> Vector:
    """Read a constant, or a sequence of them, as a vector."""
    if isinstance(value, Vector):
        return value
    if isinstance(value, int | float):
        return Vector(LOGICAL if isinstance(value, bool) else NUMBER, np.array([float(value)]))
    if isinstance(value, str):
        return Vector(TEXT, np.zeros(1, np.int32), (value,), name=quote(value))
    if pd.api.types.is_scalar(value):
        value = [value]
    if isinstance(value, list) and any(isinstance(item, Vector) for item in value):
        raise ValueError("a list of columns stands where one column or constants are needed")
    return from_series(as_series(value, "A value in the formula"))


def to_constant(vector: Vector) -> Any:
    """Undo `as_vector`."""
    if vector.values.ndim != 1:
        return vector.values
    if vector.has_levels:
        values = np.array([*vector.levels, None], dtype=object)[vector.values]
    elif vector.kind == LOGICAL and not vector.absent().any():
        values = vector.values == 1
    else:
        values = vector.values
    return values.tolist()[0] if len(values) == 1 else values


def numbers_of(value: Any) -> np.ndarray:
    """Return the values as floats, refusing text and factors."""
    vector = as_vector(value)
    if not vector.has_levels:
        return vector.values
    if vector.kind == FACTOR:
        raise ValueError(f"{vector.name} is a factor, but numbers are needed")
    parse_numbers(vector)
    raise ValueError(f"{vector.name} is text; as.numeric() converts it")
