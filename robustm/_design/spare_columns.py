"""The columns of a table that could say which rows belong together."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.averaging.predictors import columns_in
from robustm._design.language.syntax import Node
from robustm._design.language.terms import split_formula

_GLANCE = 64
_DECIMAL = re.compile(r"[-<>]?\d*[.,]\d+")


class Labels(NamedTuple):
    codes: np.ndarray  # each row with a missing label has a code of its own
    levels: int  # those codes aside
    values: np.ndarray | None  # the levels of numbers and dates, whose codes rise with them


def labels_of(column: pd.Series) -> Labels:
    ordered = column.dtype.kind in "iufmM"
    try:
        codes, levels = pd.factorize(column, sort=ordered)
    except (TypeError, ValueError, NotImplementedError):  # cells such as lists are no labels
        return Labels(np.arange(len(column)), 0, None)
    missing = codes < 0
    if not ordered and len(levels):  # alphabetical, as grades are; never a category's own order
        codes = np.argsort(np.argsort(np.array([*map(str, levels.tolist())], object)))[codes]
    codes[missing] = len(levels) + np.arange(np.count_nonzero(missing))
    if column.dtype.kind in "iuf":
        return Labels(codes, len(levels), levels.to_numpy(float))
    return Labels(codes, len(levels), np.arange(float(len(levels))) if ordered else None)


def crosses(column: pd.Series, codes: np.ndarray) -> bool:
    """Does each level have most of the column's values, and each once, as a unit has years?"""
    other, n, size = labels_of(column), len(codes), codes.max() + 1
    is_dense = 1 < other.levels <= n / 2 and other.levels * size <= 3 * n
    return bool(is_dense and len(np.unique(other.codes * size + codes)) == n)


def may_be_labels(column: pd.Series) -> bool:
    """Rule out measurements at a glance."""
    glance = column.array[:: len(column) // _GLANCE + 1]
    if column.dtype.kind == "O":  # a stray word makes text of a column of numbers
        words = (x for x in np.asarray(glance, object) if isinstance(x, str))
        return 2 * sum(map(bool, map(_DECIMAL.fullmatch, words))) < len(glance)
    if column.dtype.kind != "f":
        return column.dtype.kind not in "bc"
    some = glance.to_numpy(float, na_value=np.nan)
    return not (np.round(some) != some)[~np.isnan(some)].any()


def columns_read(variables: Iterable[Mapping[str, Any]]) -> set[str]:
    return {str(step["name"]) for each in variables for step in columns_in(each["recipe"])}


def response_columns(formula: str) -> set[str]:
    return set(_names(split_formula(formula)[0]))


def _names(node: Node) -> Iterator[str]:
    if node.kind in ("name", "literal"):  # as in Q("a name")
        yield str(node.value)
    for child in node.children:
        yield from _names(child)
