"""What a call of a built-in needs from the rest of its column, when it sees one partition."""

from enum import Enum, auto
from typing import Any

import numpy as np

from robustm._design.data.vectors import FACTOR, NUMBER, Vector
from robustm._design.expressions.arguments import constants, flag
from robustm._design.expressions.functions import SUMMARIES
from robustm._design.language.syntax import Node
from robustm._design.messages import quote
from robustm.exceptions import FormulaError

AS_A_COLUMN = "Compute it as a column of the frame first."
AS_A_NUMBER = "Compute the number first and use that, or write scale() or center()."


class Need(Enum):
    NOTHING = auto()
    MOMENTS = auto()
    LEVELS = auto()  # its values depend on which levels the whole table has
    RECORD = auto()  # they do not, but it checks those levels, or keeps them for new data
    BOUNDS = auto()  # a spline, whose arguments settle its basis


def refusal(node: Node, advice: str, cause: str = "needs the whole column at once") -> FormulaError:
    return FormulaError(f"{quote(node.text)} {cause}, which is not offered on Dask. {advice}")


def need_of(node: Node, name: str, given: dict[str, Any]) -> Need:
    """Classify a call on columns by its matched arguments, or refuse it."""
    if name in SUMMARIES:
        raise refusal(node, AS_A_NUMBER)
    if name == "poly" and not flag(given.get("raw", False), "raw"):
        raise refusal(node, "Write poly(scale(x), degree, raw=TRUE), which spans the same curves.")
    if name == "cut" and len(constants(given["breaks"], "breaks")) == 1:
        raise refusal(node, "Give the breaks themselves, as in cut(x, c(0, 10, 20)).")
    if name in ("bs", "ns", "cr", "cc"):
        _check_spline(node, name, given)
        return Need.BOUNDS
    if name in ("scale", "center", "standardize"):
        return Need.MOMENTS
    return _need_of_levels(name, given)


def _need_of_levels(name: str, given: dict[str, Any]) -> Need:
    if name == "interaction" or given.get("levels") is not None:
        return Need.RECORD
    if name in ("as.numeric", "as.double", "as.integer"):
        return Need.LEVELS if getattr(given["x"], "kind", None) == FACTOR else Need.NOTHING
    by_position = name == "factor" and given.get("labels") is not None
    return (
        Need.LEVELS if by_position or name in ("relevel", "ordered", "as.ordered") else Need.NOTHING
    )


def _check_spline(node: Node, name: str, given: dict[str, Any]) -> None:
    placed = given.get("knots") is not None or (name in ("bs", "ns") and given.get("df") is None)
    if not placed or _bounds(given) is None:
        ends = "Boundary.knots=" if name in ("bs", "ns") else "lower_bound= and upper_bound="
        raise refusal(node, f"Give knots=, and {ends}.")
    if isinstance(given.get("constraints"), str):
        raise refusal(node, "Leave out constraints=, and remove the intercept instead.")


def _bounds(given: dict[str, Any]) -> Any:
    ends = [given.get("lower_bound"), given.get("upper_bound")]
    return given.get("boundary_knots") if any(end is None for end in ends) else ends


def bounds_as_column(given: dict[str, Any]) -> Vector:
    """Return values to set a spline up on, since a partition may have no finite one."""
    return Vector(NUMBER, np.array(constants(_bounds(given), "the boundary knots")))


def scales_by_constants(name: str, given: dict[str, Any]) -> bool:
    return name == "scale" and all(given.get(key, True) is not True for key in ("center", "scale"))
