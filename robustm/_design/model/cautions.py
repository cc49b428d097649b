"""Formulas that could be fitted, but do not say, or may not say, what their author meant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustm._design.data.dtypes import from_series
from robustm._design.data.frames import Table
from robustm._design.data.vectors import as_factor
from robustm._design.expressions.evaluate import Result, parse_condition
from robustm._design.expressions.indicators import NO_VALUE, references_of
from robustm._design.expressions.lags import Lags
from robustm._design.expressions.replay import Recipe, steps_in
from robustm._design.language.syntax import Node
from robustm._design.language.terms import Model, name_of
from robustm._design.messages import first, quote, row_name
from robustm._design.model.absorbed import AbsorbedFactor
from robustm._design.model.row_options import RowOptions
from robustm._design.model.selection import Selection
from robustm.exceptions import DataError, FormulaError

# What pandas and NumPy compute down the rows, with what to write instead.
_BY_POSITION = {
    **dict.fromkeys(["shift", "roll"], "lag({x}, {k})"),
    **dict.fromkeys(["diff", "ediff1d", "gradient"], "diff({x}, {k})"),
    "pct_change": "I(diff({x}, {k}) / lag({x}, {k}))",
    **dict.fromkeys(["rolling", "convolve"], "its lags, as in I(({x} + lag({x}, 1)) / 2)"),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "expanding", "ewm"], ""),
    **dict.fromkeys(["nancumsum", "nancumprod", "accumulate", "ffill", "bfill", "interpolate"], ""),
}
_LONG_PANEL = 50  # periods; beyond it, the bias of a lagged response is below 0.04
_MANY_LEVELS = 5
# What a report says of each. Stored fits may hold the last two, which are now refused.
DOUBTS = {
    "lagged_response": "the lagged response biases the estimates in a short panel",
    "uneven_steps": "the period of the lags may not be the one meant",
    "not_instruments": "the formula seems to ask for instruments, which were not used",
    "lag_across_units": "a shift may carry values from one unit into the next",
    "missing_level": "rows without a level were dropped, and may be the controls",
}


class Caution(NamedTuple):
    """A flag that is raised before the fit. An urgent one is also warned of at once."""

    code: str
    sentence: str
    warns: bool = True
    urgent: bool = True


class ModelFrame(NamedTuple):
    """A formula, with its variables on all the rows."""

    left: Node
    model: Model
    names: Sequence[str]
    response: Result
    results: Mapping[int, Result]
    absorbed: Sequence[Sequence[tuple[str, Result]]]


def check_meaning(
    formula: ModelFrame, table: Table, chosen: Selection, options: RowOptions, lags: Lags | None
) -> None:
    """Refuse a formula whose fit would answer another question than the one it asks."""
    _check_not_ivreg(formula.model)
    _check_no_shifts(formula, table, chosen, options, lags)
    check_levels_given(formula.names, formula.results, chosen)
    _check_controls_kept(formula, chosen)


def cautions(formula: ModelFrame, chosen: Selection, lags: Lags | None) -> tuple[Caution, ...]:
    if lags is None or not lags.taken:
        return ()
    return (*_of_the_step(lags), *_of_a_lagged_response(formula, chosen, lags))


def _check_not_ivreg(model: Model) -> None:
    """ivreg repeats the exogenous terms after the bar, which would be pointless here."""
    crossed = {number for term in model.terms if len(term) > 1 for number in term}
    alone = {model.variables[term[0]].bare() for term in model.terms if term[0] not in crossed}
    after = [factor[0] for factor in model.absorbed if len(factor) == 1]
    both = [node for node in after if node in alone]
    if both and len(both) < min(len(after), len(model.terms)):
        raise FormulaError(
            f"{name_of(both[0])} stands on both sides of '|', as in R's ivreg, but instruments are "
            "not offered: use ivreg, or linearmodels' IV2SLS. Here the bar absorbs fixed effects. "
            f"If you mean those, remove {name_of(both[0])} from before the bar."
        )


def like_instruments(absorbed: Sequence[AbsorbedFactor]) -> tuple[Caution, ...]:
    """Nobody needs to absorb two levels, and many instruments have two."""
    if not absorbed or any(len(factor.cells) != 2 for factor in absorbed):
        return ()
    sentence = (
        f"The bar absorbs an effect for each value of {' and of '.join(x.name for x in absorbed)}. "
        "What follows it is no instrument, so these are not instrumental-variable estimates."
    )
    return (Caution("not_instruments", sentence, warns=False, urgent=False),)


def _check_no_shifts(
    formula: ModelFrame, table: Table, chosen: Selection, options: RowOptions, lags: Lags | None
) -> None:
    model = formula.model
    roots = [formula.left, *(model.variables[k] for k in formula.results)]
    roots += [member for factor in model.absorbed for member in factor]
    if options.condition is not None:
        roots.append(parse_condition(options.condition, table))
    call = next((node for root in roots for node in root.walk() if _method(node)), None)
    if call is None or not _in_units(formula, table, chosen, options, lags):
        return
    x, given = call.children[0].text.rpartition(".")[0], list(call.children[1:])
    if x.split(".")[0] in ("np", "numpy") and given:
        x = given.pop(0).text
    given = [each.children[0] if each.value == "periods" else each for each in given]
    k = next((each.text for each in given if each.kind != "keyword"), "1")
    remedy = "Compute it as a column, within each unit and in order of time, by pandas' groupby."
    if instead := _BY_POSITION[_method(call)]:
        remedy = f"Write {instead.format(x=x, k=k)}"
        known = lags is not None and lags.unit is not None
        remedy += "." if known else ', and pass panel=("unit", "time"), or time= for one series.'
    raise FormulaError(
        f"{quote(call.text)} goes by the order of the rows, so it would take one unit's values "
        f"into the next, and pass over gaps. {remedy}"
    )


def _method(node: Node) -> str:
    """Name the method that a call runs down all the rows, if any."""
    if node.kind != "call":
        return ""
    owner, _, name = node.children[0].text.rpartition(".")
    return name if owner and name in _BY_POSITION and ".groupby(" not in owner else ""


def _in_units(
    formula: ModelFrame, table: Table, chosen: Selection, options: RowOptions, lags: Lags | None
) -> bool:
    if lags is not None:  # times that repeat belong to several units
        if lags.unit is not None:
            return len(np.unique(as_factor(lags.unit).values)) > 1
        return bool(pd.Series(lags.time.values).dropna().duplicated().any())
    factors = (x.value.values[chosen.used] for x in formula.results.values() if x.value.has_levels)
    in_runs = any(_MANY_LEVELS <= len(set(x)) == np.count_nonzero(np.diff(x)) + 1 for x in factors)
    named = bool(formula.absorbed) or options.groups is not None
    return named or in_runs or any(_starts_again(column) for _, column in table.frame.items())


def _starts_again(column: pd.Series) -> bool:
    """Tell whether years or dates run through the same steps several times."""
    is_date = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    if not is_date and not (column.dtype.kind in "iuf" and column.between(1500, 2200).all()):
        return False
    times = from_series(column).values
    steps = np.diff(times)
    if not (steps > 0).any() or 2 * len(np.unique(times)) > len(times):
        return False
    return bool(np.mean(np.abs(steps / np.median(steps[steps > 0]) - 1) < 0.12) >= 0.5)


def check_levels_given(
    names: Sequence[str], results: Mapping[int, Result], chosen: Selection
) -> None:
    """Units that are never treated have no event time, and they are the controls."""
    for number, result in results.items():
        if (references := references_of(result.value)) is not None:
            others = [mask for key, mask in chosen.gaps if key != names[number]]
            lost = result.value.missing() & chosen.wanted & ~np.logical_or.reduce(others)
            if lost.any():
                written = ", ".join([*map(as_argument, references), "NA"])
                raise DataError(
                    f"{names[number]} has no level in {row_name(chosen.index, first(lost))}. If "
                    "such rows are of units that are never treated, keep them as controls with "
                    f"ref=c({written}). If they should go, leave them out, as in "
                    'subset="!is.na(t)".'
                )


def _check_controls_kept(formula: ModelFrame, chosen: Selection) -> None:
    """A window such as subset="abs(t) <= 5" is missing wherever the event time is."""
    for number, result in formula.results.items():
        if NO_VALUE in (references_of(result.value) or ()):
            controls = chosen.wanted & (result.value.values == result.value.levels.index(NO_VALUE))
            counts = {name: np.count_nonzero(mask & controls) for name, mask in chosen.gaps}
            lacking = np.logical_or.reduce([mask for _, mask in chosen.gaps])
            if controls.any() and lacking[controls].all():
                raise DataError(
                    f"{formula.names[number]} makes missing values a reference, but all "
                    f"{controls.sum():,} such rows would be dropped, as "
                    f"{max(counts, key=counts.__getitem__)} is missing there too. Give them a "
                    "value, or in a condition write is.na(t) | abs(t) <= 5."
                )


def as_argument(level: Any) -> str:
    """Write a level as a formula would."""
    text = str(level)
    return text if text.removeprefix("-").replace(".", "", 1).isdigit() else repr(text)


def _of_the_step(lags: Lags) -> Iterator[Caution]:
    step, usual = lags.timeline.step, lags.timeline.usual_gap
    if usual != step.size:
        yield Caution(
            "uneven_steps",
            f"One period of a lag is {step.words()}, but neighbouring times are most often "
            f"{step.words(usual)} apart, so the lags may be shorter than you meant. Look for "
            "times that are out of step, or number the periods yourself.",
        )


def _columns(recipe: Recipe) -> set[str]:
    return {x["name"] for x in steps_in(recipe) if x["step"] == "column" and "lag" not in x}


def _of_a_lagged_response(formula: ModelFrame, chosen: Selection, lags: Lags) -> Iterator[Caution]:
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
