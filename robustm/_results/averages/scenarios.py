"""From the arguments `by`, `at` and `balanced` to the settings and the rows to average over."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from robustm._design import Averager, Population, Predictor, Values, settings_of
from robustm._design.averaging.predictors import moved, taken
from robustm._design.limits import check_answers
from robustm._design.messages import quote, suggestion
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError


def names_in(given: Any, argument: str) -> list[str]:
    """Read one column's name, or several."""
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    names = list(given) if several else [given]
    if not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
        raise InputError(f"{argument} must be a column's name, or a list of names, not {given!r}.")
    if len(set(map(str, names))) < len(names):
        raise InputError(f"{argument} names a column twice.")
    return list(map(str, names))


def predictor_named(averager: Averager, name: str) -> Predictor:
    name = averager.column_meant(name)
    if name not in averager.predictors:
        hint = suggestion(name, list(averager.predictors), "predictors")
        raise InputError(
            f"{quote(name)} is not a column of the data that the model uses in a term. {hint}"
        )
    return averager.predictors[name]


@dataclass(frozen=True)
class Scenarios:
    """Every combination of the values in `at`, for each group of the population."""

    at: dict[str, Values]
    over: Population
    headings: dict[str, str] = field(default_factory=dict)  # the names that `at` was asked by

    @classmethod
    def of(cls, averager: Averager, by: Any, at: Any, balanced: Any) -> Self:
        if not isinstance(balanced, bool):
            raise InputError(f"balanced must be True or False, not {balanced!r}.")
        groups = names_in(by, "by")
        given = at if isinstance(at, Mapping) else dict.fromkeys(names_in(at, "at"))
        set_ones = [averager.column_meant(str(name)) for name in given]
        if len(set(set_ones)) < len(set_ones):
            raise InputError("at names a column twice.")
        if twice := [name for name in groups if averager.column_meant(name) in set_ones]:
            raise InputError(f"{quote(twice[0])} is in both by and at; leave it out of one.")
        lists = (x for x in given.values() if isinstance(x, Iterable) and isinstance(x, Sized))
        check_answers(prod(len(x) for x in lists if not isinstance(x, str | bytes)))
        values, headings = {}, {}
        for name, asked in [*given.items(), *((name, None) for name in groups if balanced)]:
            predictor = predictor_named(averager, str(name))
            values[predictor.name], headings[predictor.name] = _values(predictor, asked), str(name)
        over = averager.population(groups, balanced)
        check_answers(prod(len(x.labels) for x in values.values()) * len(over.labels))
        return cls(values, over, headings)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each setting and group; the groups vary fastest."""
        settings = settings_of(self.at)[1].rename(columns=self.headings)
        return settings.merge(self.over.labels, how="cross")


def _values(predictor: Predictor, asked: Any) -> Values:
    if asked is None:
        if predictor.levels is None:
            raise InputError(
                f"{quote(predictor.name)} is a number, so say which values to use, as in "
                f"at={{{predictor.name!r}: [1, 2]}}."
            )
        return predictor.levels
    several = isinstance(asked, Iterable) and not isinstance(asked, str | bytes)
    values = list(asked) if several else [asked]
    if not values:
        raise InputError(f"at gives no value for {quote(predictor.name)}.")
    return predictor.read(values)


def every_row_at(fit: Fitted, name: str, values: Values | None) -> Scenarios:
    """Ask for the average over the rows used: as they are, or with each value of one column."""
    return Scenarios({} if values is None else {name: values}, fit.averager.population([], False))


def values_of(predictor: Predictor, numbers: np.ndarray) -> Values:
    return Values(moved(taken(predictor.column, np.arange(0)), numbers), list(numbers))
