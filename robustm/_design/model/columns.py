"""Decide the columns of the design matrix and their names, before any is computed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod
from operator import and_
from types import MappingProxyType

import numpy as np
import pandas as pd

from robustm._design.data.vectors import Vector
from robustm._design.expressions.contrasts import Coding, all_levels, contrast_coding
from robustm._design.expressions.indicators import levels_kept, references_of
from robustm._design.language.shorthands import first_argument, multiplier, multipliers
from robustm._design.language.syntax import Node
from robustm._design.language.terms import Model, name_of
from robustm._design.limits import MAX_CODED, MAX_COLUMNS, check_size
from robustm._design.messages import blame, quote
from robustm._design.model.matrix import Plan, Product
from robustm._design.model.records import Term
from robustm.exceptions import FormulaError

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Columns:
    plan: Plan
    names: tuple[str, ...]
    terms: tuple[Term, ...]


def variable_names(model: Model) -> list[str]:
    """Name the variables. A column that reads like something else in the model gets backticks."""
    names = [name_of(variable) for variable in model.variables]
    interactions = (":".join(names[i] for i in term) for term in model.terms if len(term) > 1)
    taken = Counter([*names, *interactions, *[INTERCEPT] * model.intercept])
    return [
        f"`{name}`" if taken[name] > 1 and variable.bare().kind == "name" else name
        for name, variable in zip(names, model.variables, strict=True)
    ]


def plan_columns(
    model: Model,
    names: Sequence[str],
    vectors: Mapping[int, Vector],
    n: int,
    own: Mapping[int, Coding] = MappingProxyType({}),
) -> Columns:
    """Lay out the matrix of `n` rows. The factors among `vectors` have their final levels.

    `own` holds the codings that no rule of R's decides.
    """
    if not model.terms and not model.intercept:
        raise FormulaError("The formula has no predictor and no intercept: nothing is left to fit.")
    inside = [multipliers(model.variables, term) for term in model.terms]
    if model.intercept:
        _check_baselines(model, vectors, inside)
    pairs = zip(model.terms, inside, strict=True)
    written = tuple(tuple(k for k in term if k not in within) for term, within in pairs)
    # An i() that settles its own columns is one numeric variable to R's rule, as in fixest.
    factors = {
        k
        for k in set().union(*written)
        if vectors[k].has_levels
        and not (k in own or references_of(vectors[k]) or multiplier(model.variables[k]))
    }
    in_full = _coded_in_full(replace(model, terms=written), factors)
    # R varies the earliest variable of the formula fastest, however the term was written.
    keyed = [
        [(k, (place, k) in in_full, k in inside[place]) for k in sorted(term)]
        for place, term in enumerate(model.terms)
    ]
    keys = list(dict.fromkeys(key for term in keyed for key in term))
    numbers = {key: number for number, key in enumerate(keys)}
    codings = [
        _as_multiplier(vectors[k], names[k])
        if multiplies
        else own.get(k) or _coding(vectors[k], names[k], full, model.variables[k].bare())
        for k, full, multiplies in keys
    ]
    widths = tuple(len(coding.suffixes) for coding in codings)
    coded = tuple(tuple(numbers[key] for key in term) for term in keyed)
    sizes = [prod(widths[number] for number in term) for term in coded]
    term_names = unique([":".join(names[variable] for variable in term) for term in written])
    _check_size(n, sizes, term_names, model.has_constant_column)

    products = ((),) * model.has_constant_column + tuple(_products(coded, widths))
    labels, terms = [INTERCEPT] * model.has_constant_column, []
    for term, name, size in zip(model.terms, term_names, sizes, strict=True):
        places = range(len(labels), len(labels) + size)
        shown = places[: size - sum(own[k].hidden for k in term if k in own)]
        terms.append(Term(name, tuple(shown), frozenset(names[variable] for variable in term)))
        for place in places:
            parts = {keys[number][0]: (codings[number], j) for number, j in products[place]}
            labels.append(":".join(_label(names[variable], *parts[variable]) for variable in term))
    sources = [(key[0], c.indicators, c.matrix) for key, c in zip(keys, codings, strict=True)]
    column_names = unique(labels)
    return Columns(Plan(sources, products, column_names), column_names, tuple(terms))


def _check_baselines(model: Model, vectors: Mapping[int, Vector], inside: list[set[int]]) -> None:
    """All the cells of i(g, h) add up to the intercept, and the last would become the baseline."""
    for term, own in zip(model.terms, inside, strict=True):
        if len(term) != 2 or len(own) != 1 or any(references_of(vectors[k]) for k in term):
            continue
        (second,), (first,) = own, set(term) - own
        if not all(isinstance(level, bool) for level in vectors[second].levels):
            f, x = first_argument(model.variables[first].bare()).text, model.variables[second].text
            raise FormulaError(
                f"i({f}, {x}) crosses two factors, and names no baseline. Write "
                f"interaction({f}, {x}) to compare each cell with the first, as fixest does, or "
                "give ref."
            )


def _label(name: str, coding: Coding, j: int) -> str:
    return (coding.stem or name) + coding.suffixes[j]


def _products(terms: Sequence[tuple[int, ...]], widths: Sequence[int]) -> Iterator[Product]:
    """Yield the columns of terms made of codings, coding i having `widths[i]` columns."""
    columns = [[(coding, j) for j in range(width)] for coding, width in enumerate(widths)]
    for term in terms:
        # R varies the first coding fastest, and `product` the last.
        for backwards in product(*(columns[coding] for coding in reversed(term))):
            yield backwards[::-1]


def _coded_in_full(model: Model, factors: set[int]) -> set[tuple[int, int]]:
    """Return the (term, factor) pairs that get a column for every level, and not contrasts.

    This is R's rule. A factor has contrasts if the rest of its term lies within an earlier term.
    Without an intercept, the first factor of the first term that has one is coded in full.
    """
    full = set()
    containing: dict[int, int] = defaultdict(int)  # for each variable, a bit for each earlier term
    for place, term in enumerate(model.terms):
        for factor in factors.intersection(term):
            rest = [containing[variable] for variable in term if variable != factor]
            if rest and not reduce(and_, rest):
                full.add((place, factor))
        for variable in term:
            containing[variable] |= 1 << place
    if not model.intercept and any(factors.intersection(term) for term in model.terms):
        place, term = next(pair for pair in enumerate(model.terms) if factors.intersection(pair[1]))
        full.add((place, min(factors.intersection(term))))
    return full


def _of_numbers(vector: Vector) -> Coding:
    if vector.values.ndim == 1:
        return Coding([""])
    return Coding([f"[{label}]" for label in vector.labels or range(vector.values.shape[1])])


def _as_multiplier(vector: Vector, name: str) -> Coding:
    """As in fixest, a condition counts as 0 or 1, and a factor has a column for every level."""
    if not vector.has_levels:
        return _of_numbers(vector)
    if all(isinstance(level, bool) for level in vector.levels):
        return Coding([""], indicators=np.flatnonzero(vector.levels))
    with blame(name, pd.RangeIndex(0)):
        kept = levels_kept(vector.levels, references_of(vector) or [], True)
    return Coding([f"::{vector.levels[level]}" for level in kept], kept)


def _coding(vector: Vector, name: str, full: bool, node: Node) -> Coding:
    if not vector.has_levels:
        return _of_numbers(vector)
    with blame(name, pd.RangeIndex(0)):
        if (references := references_of(vector)) is not None:
            kept = levels_kept(vector.levels, references, full or multiplier(node) is not None)
            stem = name_of(first_argument(node)) if node.calls("i") else name
            return Coding([f"::{vector.levels[level]}" for level in kept], kept, stem=stem)
        contrasts = contrast_coding(vector.levels, vector.contrast)  # checked even if not needed
    return all_levels(vector.levels) if full else contrasts


def _check_size(n: int, sizes: list[int], names: Sequence[str], intercept: bool) -> None:
    size, name = max(zip(sizes, names, strict=True), default=(1, INTERCEPT))
    cause = f"The largest term, {quote(name)}, has {size:,} columns: merge levels or remove it."
    cause = cause if size > 1 else "Use fewer terms or rows."
    check_size(n, sum(sizes) + intercept, cause, min(MAX_CODED + sizes.count(1), MAX_COLUMNS))


def unique(names: Sequence[str]) -> tuple[str, ...]:
    """Number the later of equal names, as "x", "x.1"."""
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        candidate = name
        if seen[name]:
            while (candidate := f"{name}.{seen[name]}") in taken:
                seen[name] += 1
            taken.add(candidate)
        seen[name] += 1
        result.append(candidate)
    return tuple(result)
