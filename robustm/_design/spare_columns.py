"""The columns of a table that could say which rows belong together."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.averaging.predictors import columns_in
from robustm._design.language.syntax import Node
from robustm._design.language.terms import split_formula

_GLANCE = 64


class Labels(NamedTuple):
    codes: np.ndarray  # each row with a missing label has a code of its own
    levels: int  # those codes aside
    is_ordered: bool  # numbers and dates, whose codes rise with them


def labels_of(column: pd.Series) -> Labels:
    ordered = column.dtype.kind in "iufmM"
    try:
        codes, levels = pd.factorize(column, sort=ordered)
    except (TypeError, ValueError, NotImplementedError):  # cells such as lists are no labels
        return Labels(np.arange(len(column)), 0, False)
    missing = codes < 0
    codes[missing] = len(levels) + np.arange(np.count_nonzero(missing))
    return Labels(codes, len(levels), ordered)


def may_be_labels(column: pd.Series) -> bool:
    """Rule out measurements at a glance."""
    if column.dtype.kind != "f":
        return column.dtype.kind not in "bc"
    some = column.array[:: len(column) // _GLANCE + 1].to_numpy(float, na_value=np.nan)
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
