"""Formulas that can be fitted, but probably do not say what their author meant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustm._design.data.vectors import as_factor
from robustm._design.expressions.evaluate import Result
from robustm._design.expressions.indicators import NO_VALUE, references_of
from robustm._design.expressions.lags import Lags
from robustm._design.expressions.replay import Recipe, steps_in
from robustm._design.language.terms import Model, name_of
from robustm._design.model.row_options import RowOptions
from robustm._design.model.selection import Selection

_BY_POSITION = ("shift", "diff", "pct_change")
_LONG_PANEL = 50  # periods; beyond it, the bias of a lagged response is below 0.04
_MANY_LEVELS = 5


class Caution(NamedTuple):
    """A flag that is raised before the fit. An urgent one is also warned of at once."""

    code: str
    sentence: str
    warns: bool = True
    urgent: bool = True


class Written(NamedTuple):
    """A formula, with its variables on all the rows."""

    model: Model
    names: Sequence[str]
    response: Result
    results: Mapping[int, Result]
    absorbed: Sequence[Sequence[tuple[str, Result]]]


def cautions(
    formula: Written, chosen: Selection, options: RowOptions, lags: Lags | None
) -> tuple[Caution, ...]:
    found = [
        *_of_instruments(formula.model),
        *_of_shifts(formula, chosen, options, lags),
        *_of_missing_levels(formula, chosen),
    ]
    if lags is not None and lags.taken:
        found += [*_of_the_step(lags), *_of_a_lagged_response(formula, chosen, lags)]
    return tuple(found)


def _of_instruments(model: Model) -> Iterator[Caution]:
    """ivreg repeats the exogenous terms after the bar, which would be pointless here."""
    crossed = {number for term in model.terms if len(term) > 1 for number in term}
    alone = {model.variables[term[0]].bare() for term in model.terms if term[0] not in crossed}
    after = [factor[0] for factor in model.absorbed if len(factor) == 1]
    both = [node for node in after if node in alone]
    if both and len(both) < min(len(after), len(model.terms)):
        yield Caution(
            "not_instruments",
            f"{name_of(both[0])} stands on both sides of '|', as in R's ivreg. Here the bar "
            f"absorbs: each value of {' and of '.join(map(name_of, after))} gets an effect of its "
            "own. Instruments are not offered, so these are not instrumental-variable estimates.",
        )


def _of_shifts(
    formula: Written, chosen: Selection, options: RowOptions, lags: Lags | None
) -> Iterator[Caution]:
    shifted = [
        step["path"][-1]
        for result in (formula.response, *formula.results.values())
        for step in steps_in(result.recipe)
        if step["step"] == "python" and step["path"] and step["path"][-1] in _BY_POSITION
    ]
    if not shifted:
        return
    factors = (x.value.values[chosen.used] for x in formula.results.values() if x.value.has_levels)
    in_runs = any(_MANY_LEVELS <= len(set(x)) == np.count_nonzero(np.diff(x)) + 1 for x in factors)
    grouped = bool(formula.absorbed) or options.groups is not None or in_runs
    if lags is not None:  # times that repeat belong to several units
        times = lags.time.values[chosen.used]
        grouped = lags.unit is not None or len(np.unique(times)) < len(times)
    if grouped:
        yield Caution(
            "lag_across_units",
            f".{shifted[0]}() goes by the order of the rows, so in a panel it takes one unit's "
            "values into the next, and passes over gaps. Write lag(x, 1) or diff(x, 1), and pass "
            'panel=("unit", "time"), or time= for a single series.',
        )


def _of_missing_levels(formula: Written, chosen: Selection) -> Iterator[Caution]:
    """Units that are never treated have no event time, and they are the controls."""
    for number, result in formula.results.items():
        if (references := references_of(result.value)) is not None:
            name, levels = formula.names[number], result.value.levels
            if NO_VALUE in references:
                controls = chosen.wanted & (result.value.values == levels.index(NO_VALUE))
                lacking = np.logical_or.reduce([mask for _, mask in chosen.gaps])
                if controls.any() and lacking[controls].all():
                    yield _lost_controls(name, controls, chosen)
                    return
            others = [mask for key, mask in chosen.gaps if key != name]
            lost = result.value.missing() & chosen.wanted & ~np.logical_or.reduce(others)
            if lost.any():
                yield missing_levels(name, references, int(lost.sum()))
                return


def _lost_controls(name: str, controls: np.ndarray, chosen: Selection) -> Caution:
    """A window such as subset="abs(t) <= 5" is missing wherever the event time is."""
    cause, _ = max(chosen.gaps, key=lambda gap: np.count_nonzero(gap[1] & controls))
    return Caution(
        "missing_level",
        f"{name} makes missing values a reference, but all {controls.sum():,} such rows were "
        f"dropped, as {cause} is missing there too. Give them a value, or in a condition write "
        "is.na(t) | abs(t) <= 5.",
    )


def missing_levels(name: str, references: Sequence[str], count: int) -> Caution:
    written = ", ".join([*map(as_argument, references), "NA"])
    return Caution(
        "missing_level",
        f"{name} has no level in {count:,} of the rows, which were dropped. If they are units that "
        f"are never treated, keep them as controls with ref=c({written}). If they should go, "
        "leave them out with subset=.",
    )


def as_argument(level: Any) -> str:
    """Write a level as a formula would."""
    text = str(level)
    return text if text.removeprefix("-").replace(".", "", 1).isdigit() else repr(text)


def _of_the_step(lags: Lags) -> Iterator[Caution]:
    step, usual = lags.timeline.step, lags.timeline.usual_gap()
    if usual != step.size:
        yield Caution(
            "uneven_steps",
            f"One period of a lag is {step.words()}, but neighbouring times are most often "
            f"{step.words(usual)} apart, so few rows may have a lag. Look for times that are out "
            "of step, or number the periods yourself.",
        )


def _columns(recipe: Recipe) -> set[str]:
    return {x["name"] for x in steps_in(recipe) if x["step"] == "column" and "lag" not in x}


def _of_a_lagged_response(formula: Written, chosen: Selection, lags: Lags) -> Iterator[Caution]:
    """Nickell's bias (Econometrica 49, 1981), which more units do not reduce."""
    factors = [each[0][1] for each in formula.absorbed if len(each) == 1]
    factors += [result for result in formula.results.values() if result.value.has_levels]
    if lags.unit is None or not any(_columns(x.recipe) == {lags.names[0]} for x in factors):
        return
    lagged = {
        name
        for number, result in formula.results.items()
        for step in steps_in(result.recipe)
        if "lag" in step and step["lag"]["periods"] and number not in formula.model.offsets
        for name in _columns(step)
    }
    if (response := _columns(formula.response.recipe)) and response <= lagged:
        periods = len(chosen.positions) / len(set(as_factor(lags.unit).values[chosen.used]))
        yield Caution(
            "lagged_response",
            "A lagged response beside unit effects is biased in short panels, however many units "
            f"there are (Nickell's bias). With {periods:.3g} periods for each unit, a true "
            f"coefficient of 0.5 would come out roughly {1.5 / periods:.2g} too low, and the other "
            "slopes move with it. The intervals do not allow for this; leave out the lag or the "
            "unit effects, or use an estimator for dynamic panels such as Arellano and Bond's.",
            warns=periods < _LONG_PANEL,
            urgent=False,
        )
