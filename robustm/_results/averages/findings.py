"""The effect of each variable, in the few numbers that a report's conclusion gives."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustm._design import FormulaEncoder, Predictor, Values
from robustm._design.data.vectors import label_of, to_series
from robustm._display.wording.effects import Change, Effect, Findings, Interaction
from robustm._inference import intervals
from robustm._results import tables
from robustm._results.averages import estimates
from robustm._results.averages.scenarios import every_row_at, values_of
from robustm._results.averages.structure import MOST_LEVELS, Structure, Variable
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError, RobustmError

Rows = Sequence[Mapping[Any, Any]]

_MOST_AVERAGED = 40  # variables; each costs a pass over the whole design
_UNKNOWN = dict.fromkeys(("estimate", "std_error", "statistic", "conf_low", "conf_high"), np.nan)


def findings(fit: Fitted, alpha: float) -> Findings:
    rows = tables.tidy(fit, alpha).to_dict("records")
    if not isinstance(fit.encoder, FormulaEncoder):
        return Findings(_coefficients(fit, rows, {}), False, {}, {}, {}, [], [])
    model = Structure(fit.encoder)
    crowded = [each for each in model.variables if each.crowded]
    dummies = {rows[j]["term"]: each.name for each in crowded for j in fit.shown_of(each.columns)}
    tangled = (each for each in model.variables if not model.stands_alone(each))
    found = Findings(
        effects=_coefficients(fit, rows, dummies),
        by_variable=False,
        references={
            each.name: label_of(each.levels[each.reference])
            for each in model.variables
            if each.levels is not None and each.reference is not None
        },
        crowded={each.name: len(each.levels or ()) for each in crowded}
        | {factor.name: len(factor.cells) for factor in fit.absorbed},
        dummies=dummies,
        entangled=list(dict.fromkeys(name for each in tangled for name in each.reads)),
        offsets=[each.name for each in model.offsets],
    )
    try:
        predictors = fit.averager.predictors
    except InputError:  # the rows, or some of their values, were not kept
        return found
    effects = [
        _alone(each, own, predictors)
        for each, own in _standing_alone(fit, model, rows)
        if not each.crowded
    ]
    names = [name for name in found.entangled if not _is_crowded(predictors[name], model)]
    chosen = set(model.clearest_first(fit, names)[:_MOST_AVERAGED])
    effects += [_averaged(fit, model, predictors[x], alpha) for x in names if x in chosen]
    # A column can have many levels that no one factor has, as when some of them are merged.
    merged = {
        name: len(levels.labels)
        for name in found.entangled
        if (levels := predictors[name].levels) is not None
        and len(levels.labels) > MOST_LEVELS
        and not any(each.crowded for each in model.users[name])
    }
    return replace(
        found,
        effects=[_renamed(fit, each) for each in effects],
        by_variable=True,
        crowded={**found.crowded, **merged},
        passed_over=[name for name in names if name not in chosen],
    )


def interactions(fit: Fitted, alpha: float, apart: Collection[str] = ()) -> list[Interaction]:
    """Return the terms of several variables, but none with a variable in `apart`."""
    if not isinstance(fit.encoder, FormulaEncoder):
        return []
    rows, terms, found = tables.records(fit, alpha), fit.layout.terms, []
    factors = {x["name"] for x in fit.encoder.variables.values() if x["levels"]}
    factors |= {x.term for x in fit.layout.cells}
    present = {x.variables for x in terms}
    for term in (x for x in terms if len(x.variables) > 1 and x.variables.isdisjoint(apart)):
        higher = (x.variables - term.variables for x in terms if x.variables > term.variables)
        test = None
        if len(term.columns) > 1:
            test = intervals.wald(fit.estimate, fit.cov, fit.restrictions(list(term.columns)))
        nested = not fit.absorbed and any(
            term.variables - {x} not in present for x in term.variables
        )
        own, within = [rows[j] for j in term.columns], sorted(set[str]().union(*higher))
        found.append(Interaction(term.name, own, test, within, nested, term.variables <= factors))
    return found


def _renamed(fit: Fitted, effect: Effect) -> Effect:
    """Use the names of `with_names`: for a variable if it is one coefficient, else for a level."""
    name, given = fit.shown(effect.name), set(fit.renamed.values())
    changes = [
        x._replace(name=x.row["term"]) if x.row.get("term") in given - {name} else x
        for x in effect.changes
    ]
    return replace(effect, name=name, changes=changes, partners=[*map(fit.shown, effect.partners)])


def _coefficients(fit: Fitted, rows: Rows, dummies: Mapping[str, str]) -> list[Effect]:
    return [
        Effect(row["term"], "coefficient", [Change(row)])
        for place, row in enumerate(rows)
        if place != fit.layout.intercept and row["term"] not in dummies
    ]


def _standing_alone(fit: Fitted, model: Structure, rows: Rows) -> list[tuple[Variable, Rows]]:
    """Pair the variables whose coefficients are effects with those coefficients."""
    if fit.aliased:  # a coefficient that stands in for an aliased one is not its own effect
        known = fit.estimate.basis.determines(np.eye(len(rows), len(fit.layout.columns)))
        rows = [row if own else _UNKNOWN for row, own in zip(rows, known, strict=True)]
    alone = filter(model.stands_alone, model.variables)
    return [(each, [rows[place] for place in each.columns]) for each in alone]


def _alone(variable: Variable, rows: Rows, predictors: Mapping[str, Predictor]) -> Effect:
    if variable.levels is not None and variable.reference is not None:
        return Effect(variable.name, "levels", _against(variable.levels, variable.reference, rows))
    unit = "unit"
    if variable.bare:
        predictor = predictors[variable.reads[0]]
        if predictor.levels is not None and np.ptp(predictor.levels.vector.values) == 1:
            return Effect(variable.name, "levels", _against(predictor.levels.labels, 0, rows))
        unit = _unit(predictor)
    return Effect(variable.name, "slope", [Change(rows[0])], unit=unit)


def _against(levels: Sequence[Any], reference: int, rows: Rows) -> list[Change]:
    others = list(map(label_of, levels))
    base = others.pop(reference)
    return [Change(row, (level, base)) for level, row in zip(others, rows, strict=True)]


def _is_crowded(predictor: Predictor, model: Structure) -> bool:
    if predictor.levels is not None:
        return len(predictor.levels.labels) > MOST_LEVELS
    return all(each.crowded for each in model.users[predictor.name])


def _averaged(fit: Fitted, model: Structure, predictor: Predictor, alpha: float) -> Effect:
    name = predictor.name
    effect = Effect(name, "slope", [Change(_UNKNOWN)], model.partners(name), _unit(predictor))

    def compared(values: Values | None) -> Rows:
        asked = every_row_at(fit, name, values)
        found = estimates.comparisons(fit, predictor, asked, False, None, alpha)
        return found.table.to_dict("records")

    def slopes(values: Values | None) -> Rows:
        asked = every_row_at(fit, name, values)
        return estimates.slopes(fit, predictor, asked, alpha).table.to_dict("records")

    try:
        if predictor.levels is not None:
            changes = _against(predictor.levels.labels, predictor.reference, compared(None))
            return replace(effect, kind="levels", changes=changes)
        if all(each.bare for each in model.users[name]):
            return replace(effect, changes=[Change(slopes(None)[0])])
        ends = _low_and_high(predictor)
        if any(x.levels is not None for x in model.users[name]) or fit.averager.only_in_steps(name):
            return replace(effect, kind="steps", changes=_against(ends.labels, 0, compared(ends)))
        (average,), local = slopes(None), slopes(ends)
    except RobustmError:  # such as a function of the caller's that refuses the moved values
        return effect
    if np.allclose([row["estimate"] for row in local], average["estimate"], rtol=1e-4, atol=0):
        return replace(effect, changes=[Change(average)])
    at_ends = [Change(row, (label,)) for label, row in zip(ends.labels, local, strict=True)]
    return replace(effect, kind="curve", changes=[Change(average), *at_ends])


def _low_and_high(predictor: Predictor) -> Values:
    """Return values near the first and the last decile, short enough to be written in full."""
    values = predictor.column.values
    ends = np.nanquantile(values, [0.1, 0.9], method="nearest")
    if ends[0] == ends[1]:
        ends = np.array([np.nanmin(values), np.nanmax(values)])
    if predictor.is_date:
        vector = values_of(predictor, ends).vector
        return Values(vector, list(map(label_of, to_series(vector))))
    for digits in range(3, 16):
        short = np.array([float(f"{end:.{digits}g}") for end in ends])
        inside = np.nanmin(values) <= short[0] and short[1] <= np.nanmax(values)
        if inside and np.abs(short - ends).max() <= np.ptp(ends) / 100:
            ends = short
            break
    return Values(values_of(predictor, ends).vector, list(map(label_of, ends)))


def _unit(predictor: Predictor) -> str:
    if predictor.column.period is not None:
        return "period"
    return "day" if predictor.is_date else "unit"
