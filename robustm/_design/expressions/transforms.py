"""scale, poly and splines, which learn from the fitted data and keep it in `state`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design import engine
from robustm._design.data.operands import as_vector
from robustm._design.data.vectors import Vector, as_factor, places_among
from robustm._design.expressions.arguments import constant, constants, flag, whole
from robustm._design.expressions.factors import interaction
from robustm._design.expressions.operators import computed, single_column
from robustm._design.limits import MAX_BASIS, check_size

State = dict[str, Any]


def _finite(x: Any) -> np.ndarray:
    """Learn from the finite values alone, so that a bad value spoils no row but its own."""
    values = single_column(x)
    values = values[np.isfinite(values)]
    if not len(values):
        raise ValueError("there are no finite values")
    return values


def _matrix(columns: np.ndarray, x: Any) -> Vector:
    columns[np.isnan(single_column(x))] = np.nan
    labels = tuple(str(i + 1) for i in range(columns.shape[1]))
    return replace(computed(columns, as_vector(x)), labels=labels)


class Moments(NamedTuple):
    """All that scaling needs of a column's finite values. `squares` is summed about the mean."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0
    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, x: Any) -> "Moments":
        values = single_column(x)
        values = values[np.isfinite(values)]
        if not len(values):
            return cls()
        mean = values.mean()
        return cls(len(values), mean, np.sum((values - mean) ** 2), values.min(), values.max())

    def merge(self, other: "Moments") -> "Moments":
        if not self.n or not other.n:
            return self if self.n else other
        n, gap = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.n * other.n / n)
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Moments(n, self.mean + gap * (other.n / n), squares, low, high)


def _moments(x: Any, state: State) -> Moments:
    """Where `x` is only a part of its column, the state brings the moments of the whole."""
    moments = state["moments"] if "moments" in state else Moments.of(x)
    if not moments.n:
        raise ValueError("there are no finite values")
    return moments


def scale(x: Any, center: Any = True, scale: Any = True, *, ddof: Any = 1, state: State) -> Vector:
    if "center" not in state:
        n, mean, squares, low, high = _moments(x, state)
        state.clear()
        shift = center * mean if isinstance(center, bool) else constant(center, "center")
        if scale is True:
            freedom = max(n - constant(ddof, "ddof"), 1)
            spread = np.sqrt((squares + n * (mean - shift) ** 2) / freedom)
            if center is True and low == high:
                spread = 0  # whatever rounding left
        else:
            spread = 1 if scale is False else constant(scale, "scale")
        if spread == 0:
            raise ValueError("the values are all the same, and cannot be scaled")
        state.update(center=float(shift), scale=float(spread))
    return computed((single_column(x) - state["center"]) / state["scale"], as_vector(x))


def center(x: Any, *, state: State) -> Vector:
    return scale(x, scale=False, state=state)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0, *, state: State
) -> Vector:
    """patsy's: it divides by n, and takes the spread about the mean even without centring."""
    spread: Any = flag(rescale, "rescale")
    if spread and "center" not in state and not flag(center, "center"):
        moments = _moments(x, state)
        spread = float(np.sqrt(moments.squares / max(moments.n - constant(ddof, "ddof"), 0)))
    return scale(x, flag(center, "center"), spread, ddof=ddof, state=state)


def poly(x: Any, degree: Any = 1, *, raw: Any = False, state: State) -> Vector:
    if isinstance(degree, Vector):
        raise ValueError("poly() takes one variable; write poly(a, 2) * poly(b, 2) for two")
    degree, values = whole(degree, "degree", 1, MAX_BASIS), single_column(x)
    check_size(len(values), degree, "Lower the degree of poly().")
    if flag(raw, "raw"):
        return _matrix(values[:, None] ** np.arange(1, degree + 1), x)
    if not state:
        state.update(_learn_polynomials(_finite(x), degree))
    t, steps = values - state["center"], state["steps"]
    basis = np.empty((len(t), degree + 1), order="F")
    basis[:, 0] = state["constant"]
    for k in range(degree):
        column = t * basis[:, k] - basis[:, : k + 1] @ steps[: k + 1, k]
        basis[:, k + 1] = column / steps[k + 1, k]
    return _matrix(basis[:, 1:], x)


def _learn_polynomials(x: np.ndarray, degree: int) -> State:
    """Orthonormalise t * (last polynomial) against the earlier ones, and record the steps.

    This is Arnoldi's process, which stays accurate where the powers of x are nearly collinear.
    """
    if degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be less than the {distinct} distinct values")
    t, steps = x - x.mean(), np.zeros((degree + 1, degree))
    basis = np.empty((len(t), degree + 1), order="F")
    basis[:, 0] = len(t) ** -0.5
    for k in range(degree):
        column, earlier = t * basis[:, k], basis[:, : k + 1]
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlap = earlier.T @ column
            column -= earlier @ overlap
            steps[: k + 1, k] += overlap
        steps[k + 1, k] = np.linalg.norm(column)
        basis[:, k + 1] = column / steps[k + 1, k]
    return {"center": float(x.mean()), "constant": len(t) ** -0.5, "steps": steps}


def _learn_knots(x: Any, df: Any, knots: Any, bounds: Any, fixed: int) -> State:
    """Place the knots; `fixed` is the number of columns that the basis has without any."""
    values = _finite(x)
    ends = [values.min(), values.max()] if bounds is None else constants(bounds, "Boundary.knots")
    if len(ends) != 2 or ends[0] == ends[1] or not np.isfinite(ends).all():
        raise ValueError("the boundary knots must be two different, finite numbers")
    low, high = sorted(ends)
    if knots is not None:
        inner = np.sort(constants(knots, "knots"))
        if df is not None and df != len(inner) + fixed:
            raise ValueError(f"these knots give df = {len(inner) + fixed}; leave df out")
        whole(len(inner), "the number of knots", 0, MAX_BASIS)
    else:
        count = 0 if df is None else whole(df, "df", max(fixed, 1), MAX_BASIS) - fixed
        inside = values[(values >= low) & (values <= high)]
        inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    if len(inner) and not low < inner[0] <= inner[-1] < high:
        raise ValueError(
            f"the knots, from {inner[0]:g} to {inner[-1]:g}, must lie strictly between the "
            f"boundaries {low:g} and {high:g}; with many tied values, lower df or give knots="
        )
    check_size(len(as_vector(x)), len(inner) + fixed, "Use a spline with fewer knots.")
    return {"knots": inner, "bounds": np.array([low, high])}


def _spline(state: State, degree: int, coefficients: np.ndarray) -> Any:
    """Combine the B-splines on the learnt knots; they go on as polynomials beyond the bounds."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    low, high = (np.repeat(bound, degree + 1) for bound in state["bounds"])
    return BSpline(np.concatenate([low, state["knots"], high]), coefficients, degree)


def _kept_splines(state: State, degree: int, complete: bool) -> np.ndarray:
    """Return the coefficients that pick each B-spline, or all but the first."""
    return np.eye(len(state["knots"]) + degree + 1)[:, 0 if complete else 1 :]


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    state: State,
) -> Vector:
    """B-splines. The keyword-only arguments are patsy's and formulaic's spellings."""
    degree = whole(degree, "degree", 1, 20)
    complete = flag(intercept, "intercept") | flag(include_intercept, "include_intercept")
    if not state:
        if lower_bound is not None or upper_bound is not None:
            if boundary_knots is not None:
                raise ValueError("give Boundary.knots or lower_bound and upper_bound, not both")
            low = _finite(x).min() if lower_bound is None else lower_bound
            boundary_knots = [low, _finite(x).max() if upper_bound is None else upper_bound]
        state.update(_learn_knots(x, df, knots, boundary_knots, degree + complete))
    basis = _spline(state, degree, _kept_splines(state, degree, complete))(single_column(x))
    # SciPy gives NaN for an infinite x or an overflow, which a message would blame on 0/0.
    basis[np.isnan(basis)] = np.inf
    return _matrix(basis, x)


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    state: State,
) -> Vector:
    """Natural cubic splines: the cubic B-splines' combinations with no curvature at the ends."""
    complete = flag(intercept, "intercept")
    if not state:
        state.update(_learn_knots(x, df, knots, boundary_knots, 1 + complete))
    values, bounds = single_column(x), state["bounds"]
    kept = _kept_splines(state, 3, complete)
    if "combinations" not in state:
        curvature = _spline(state, 3, kept)(bounds, nu=2)
        state["combinations"] = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline = _spline(state, 3, kept @ state["combinations"])
    edge = np.clip(values, *bounds)  # beyond it the spline goes on in a straight line
    return _matrix(spline(edge) + (values - edge)[:, None] * spline(edge, nu=1), x)


def regression_splines(
    name: str,
    x: Any,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
    *,
    state: State,
) -> Vector:
    """patsy's and formulaic's natural ("cr") or cyclic ("cc") cubic splines."""
    values = single_column(x)
    if not state:
        options = {
            "df": None if df is None else whole(df, "df", 1, MAX_BASIS),
            "knots": None if knots is None else constants(knots, "knots"),
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "constraints": constraints,
        }
        size = whole(df or np.size(knots), "the number of knots", 0, MAX_BASIS)
        check_size(len(values), size, "Use a spline with fewer knots.")
        state.update(engine.learn_cubic_splines(name, _finite(x), options))
    finite = np.isfinite(values)
    columns = engine.cubic_splines(name, np.where(finite, values, state["lower_bound"]), state)
    columns[~finite] = np.nan
    return _matrix(columns, x)


def ave(x: Any, group: Any, *more: Any, fun: Any = "mean", state: State) -> Vector:
    """Each row gets its group's summary; that of the fitted data, unless the group is new."""
    if fun not in ("mean", "median", "min", "max", "sum"):
        raise ValueError("FUN must be mean, median, min, max or sum")
    values = single_column(x)
    factor = interaction(group, *more, sep=":") if more else as_factor(group)
    known = np.isfinite(values) & ~factor.missing()
    each = pd.Series(values[known]).groupby(factor.values[known]).agg(fun)
    means = each.reindex(range(len(factor.levels) + 1)).to_numpy()
    state.setdefault("levels", list(factor.levels))
    state.setdefault("means", means)
    places = places_among(factor.levels, state["levels"])
    return computed(
        np.where(places < 0, means, state["means"][places])[factor.values], as_vector(x)
    )
