"""All that touches formulaic: term algebra, contrasts, the matrix's layout, and its splines.

formulaic is given numbers in place of names, so that nothing in the data can be read as code.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import FactorValues, FormulaMaterializer, NAAction
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term
from formulaic.transforms import TRANSFORMS
from formulaic.transforms import contrasts as _contrasts

Terms: TypeAlias = OrderedSet[Term]
# A column of the matrix is a product of (coding, column of that coding) pairs.
Product = tuple[tuple[int, int], ...]

_OPERATORS: dict[str, Any] = {
    operator.symbol: operator.to_terms
    for operator in DefaultOperatorResolver().operators
    if operator.arity == 2
}
_CONTRASTS: dict[str, Any] = {
    "sum": _contrasts.SumContrasts,
    "helmert": _contrasts.HelmertContrasts,
    "poly": _contrasts.PolyContrasts,
    "diff": _contrasts.DiffContrasts,
}


def _term(variables: Iterable[int]) -> Term:
    return Term(Factor(str(variable), eval_method="lookup") for variable in variables)


def main_effects(variables: Iterable[int]) -> Terms:
    return OrderedSet(_term([variable]) for variable in variables)


def interaction(variables: Iterable[int]) -> Terms:
    return OrderedSet([_term(variables)])


def union(parts: Iterable[Terms]) -> Terms:
    return OrderedSet(chain.from_iterable(parts))


def combine(operator: str, left: Terms, right: Terms) -> Terms:
    """Apply "+", "-", ":", "*" or "/" to two sets of terms."""
    return _OPERATORS[operator](left, right)


def variables_of(terms: Terms) -> list[tuple[int, ...]]:
    return [tuple(int(factor.expr) for factor in term.factors) for term in terms]


def named_contrast(
    name: str, labels: Sequence[str], options: Mapping[str, Any]
) -> tuple[np.ndarray, list[str]]:
    """Return the (levels, levels - 1) coding matrix, and the suffixes of its columns' names."""
    return contrast_of(_CONTRASTS[name](**options), labels)


def is_contrast(value: Any) -> bool:
    return isinstance(value, _contrasts.Contrasts)


def contrast_of(contrast: Any, levels: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
    """As `named_contrast`, for one of formulaic's contrast objects."""
    matrix = contrast.get_coding_matrix(list(levels), reduced_rank=True)
    pattern = contrast.get_factor_format(levels, reduced_rank=True)
    suffixes = [pattern.format(name="", field=field) for field in matrix.columns]
    return matrix.to_numpy(dtype=np.float64), suffixes


def b_splines(x: np.ndarray, knots: np.ndarray, bounds: np.ndarray, degree: int) -> np.ndarray:
    """Return the complete basis, continued as polynomials beyond the bounds."""
    columns = TRANSFORMS["bs"](
        x,
        knots=knots.tolist(),
        degree=degree,
        include_intercept=True,
        lower_bound=float(bounds[0]),
        upper_bound=float(bounds[1]),
        extrapolation="extend",
    )
    return np.column_stack(list(columns.values()))


def learn_cubic_splines(name: str, x: np.ndarray, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that make "cr" or "cc" give any data the basis that it gives `x`."""
    state: dict[str, Any] = {}
    TRANSFORMS[name](x, **options, _state=state)
    low, *inner, high = map(float, state["knots"])
    fixed = {"knots": inner, "constraints": state["constraints"]}
    return fixed | {"lower_bound": low, "upper_bound": high}


def cubic_splines(name: str, x: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    return np.column_stack(list(TRANSFORMS[name](x, **options).values()))


def with_state(function: Callable[..., Any], state: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword through which one of formulaic's stateful transforms learns."""
    stateful = inspect.getattr_static(function, "__is_stateful_transform__", False)
    return {"_state": state} if stateful else {}


def unwrap(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


@dataclass(frozen=True)
class _Symbol:
    """Stands in for a column, and records what it is multiplied by."""

    product: Product

    def __mul__(self, other: Any) -> "_Symbol":
        return _Symbol(self.product + other.product) if isinstance(other, _Symbol) else self

    __rmul__ = __mul__


class _Planner(FormulaMaterializer):
    """A materializer of symbols, whose model matrix is the list of products to compute.

    Materializing the data itself would hold three copies of a large design at once.
    """

    REGISTER_OUTPUTS = ("products",)

    @FormulaMaterializer.override
    def _encode_numerical(
        self, values: Any, metadata: Any, encoder_state: Any, spec: Any, drop_rows: Any
    ) -> Any:
        return values

    @FormulaMaterializer.override
    def _encode_categorical(
        self,
        values: Any,
        metadata: Any,
        encoder_state: Any,
        spec: Any,
        drop_rows: Any,
        reduced_rank: bool = False,
    ) -> Any:
        return values

    @FormulaMaterializer.override
    def _encode_constant(
        self, value: Any, metadata: Any, encoder_state: Any, spec: Any, drop_rows: Any
    ) -> Any:
        return value

    @FormulaMaterializer.override
    def _combine_columns(self, cols: Any, spec: Any, drop_rows: Any) -> Any:
        return [symbol.product for _, symbol in cols]


@lru_cache(maxsize=32)
def lay_out(terms: tuple[tuple[int, ...], ...], widths: tuple[int, ...]) -> tuple[Product, ...]:
    """Return the columns of terms made of codings, coding i having `widths[i]` columns.

    Within a term the first coding varies fastest, as in R.
    """
    symbols = {
        str(coding): {column: _Symbol(((coding, column),)) for column in range(width)}
        for coding, width in enumerate(widths)
    }
    formula = SimpleFormula([_term(term) for term in terms], _ordering="none")
    spec = ModelSpec(formula=formula, ensure_full_rank=False, na_action=NAAction.IGNORE)
    return tuple(_Planner(symbols).get_model_matrix(spec))  # type: ignore[arg-type]
