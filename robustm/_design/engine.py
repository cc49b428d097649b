"""All that touches formulaic: term algebra, contrasts, and the splines cr and cc.

formulaic is given numbers in place of names, so that nothing in the data can be read as code.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term
from formulaic.transforms import TRANSFORMS
from formulaic.transforms import contrasts as _contrasts

Terms: TypeAlias = OrderedSet[Term]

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
