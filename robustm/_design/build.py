"""The design of a fit from a formula and a table."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._combinations import check_combination
from robustm._design.data import checks
from robustm._design.data.frames import Table, as_frame, snapshot
from robustm._design.data.vectors import (
    LOGICAL,
    TEXT,
    Vector,
    as_factor,
    drop_unused,
    level_numbers,
)
from robustm._design.expressions.cohorts import is_sunab
from robustm._design.expressions.evaluate import Evaluator, Result
from robustm._design.expressions.lags import Lags
from robustm._design.language.syntax import Node
from robustm._design.language.terms import Model, RandomTerm, expand, name_of, split_formula
from robustm._design.language.tokens import as_written
from robustm._design.limits import check_size
from robustm._design.messages import quote, row_name
from robustm._design.model.absorbed import AbsorbedFactor
from robustm._design.model.cautions import (
    ModelFrame,
    cautions,
    check_meaning,
    like_instruments,
)
from robustm._design.model.cells import binary_cells, factor_cells
from robustm._design.model.columns import Columns, plan_columns, variable_names
from robustm._design.model.encoders import FormulaEncoder
from robustm._design.model.matrix import fill
from robustm._design.model.panel import Panel, lags_in
from robustm._design.model.random import MixedEncoder, RandomEncoder
from robustm._design.model.records import Design, Layout
from robustm._design.model.row_options import RowOptions, read_weights
from robustm._design.model.selection import Response, Selection, select_rows
from robustm._design.model.staggered import Staggered
from robustm._runtime import warn
from robustm.exceptions import DataError, FormulaError


def build_design(
    formula: str,
    data: Any,
    respond: Callable[[Node, Evaluator], tuple[str, Result]] | None = None,
    /,
    *,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Design:
    """Build the model that R's `lm` would.

    As in R, the variables are computed on all the rows, and only then are rows left out.

    Parameters
    ----------
    formula : such as "log(y) ~ x * g".
    data : a pandas or polars frame, a pyarrow table or a dict of columns.
    context : the caller's variables and functions. Only those used are kept.
    respond : names and computes the response, where the left side stands for several.
    **options : the fields of `RowOptions`.

    Examples
    --------
    >>> design = build_design("y ~ g", {"y": [1, 2, 4], "g": ["a", "b", "b"]})
    >>> design.layout.columns
    ('Intercept', 'g[T.b]')
    """
    left, _ = split_formula(formula)
    table = Table(as_frame(data))
    row_options = RowOptions(**options)
    lags = lags_in(table, row_options)
    evaluator = Evaluator(table, context, _repeats(row_options, table, context, lags), lags)
    response_name, computed = (respond or _computed_response)(left, evaluator)
    response = Response(response_name, computed.value)
    others = tuple(name for name in table.names if name not in evaluator.columns)
    model = expand(formula, others, evaluator.hidden_shorthands)
    warn_of_idle_powers(model)
    names = variable_names(model)
    results, gaps = compute_variables(model, names, evaluator)
    absorbed = [[(name_of(x), evaluator.variable(x)) for x in each] for each in model.absorbed]
    gaps += [(name, result.value.missing()) for each in absorbed for name, result in each]
    random = [_computed_term(term, evaluator, gaps) for term in model.random]
    chosen = select_rows(table, response, gaps, row_options, evaluator.condition, lags=lags)
    evaluated = ModelFrame(left, model, names, computed, results, absorbed)
    check_meaning(evaluated, table, chosen, row_options, lags)
    effects = tuple(AbsorbedFactor.of(each, chosen) for each in absorbed)
    if any(is_sunab(result.value) for result in results.values()):
        beside = ["rlm_many"] * bool(respond) + ["random effects"] * bool(random)
        check_combination("sunab", *beside, error=FormulaError)
    design = _assemble(model, names, results, response.name, chosen, snapshot(table.frame), effects)
    if random:
        check_combination("random effects", *["rlm_many"] * bool(respond), error=FormulaError)
        terms, arrays = zip(*(finish(chosen) for finish in random), strict=True)
        design = replace(design, encoder=MixedEncoder.of(design.encoder, terms), random=arrays)
    found = cautions(evaluated, chosen, lags)
    if respond is None:  # ivreg has one response
        found += like_instruments([factor for factor, _ in effects])
    return replace(design, absorbed=effects, panel=Panel.of(lags), cautions=found)


def _computed_term(
    term: RandomTerm, evaluator: Evaluator, gaps: list[tuple[str, np.ndarray]]
) -> Callable[[Selection], tuple[RandomEncoder, tuple[np.ndarray, np.ndarray]]]:
    """Add a random term's missing values to `gaps`. The result finishes it on the rows used."""
    warn_of_idle_powers(term.model)
    names = variable_names(term.model)
    results, missing = compute_variables(term.model, names, evaluator)
    members = [(name_of(x), evaluator.variable(x)) for x in term.factor]
    gaps += [*missing, *((name, result.value.missing()) for name, result in members)]

    def finish(chosen: Selection) -> tuple[RandomEncoder, tuple[np.ndarray, np.ndarray]]:
        own = _assemble(term.model, names, results, "", chosen, pd.DataFrame(index=chosen.index))
        factor, codes = AbsorbedFactor.of(members, chosen)
        return RandomEncoder(own.encoder, factor, term.correlated, term.text), (own.X, codes)

    return finish


def _repeats(
    options: RowOptions, table: Table, context: Any, lags: Lags | None
) -> np.ndarray | None:
    """Return how often each row stands in the table that frequency weights describe."""
    if options.freq_weights is None:
        return None
    evaluate = Evaluator(table, context, lags=lags).condition
    counts = read_weights(options.freq_weights, table, evaluate, "freq_weights")
    return np.where((counts > 0) & (counts < np.inf), counts, 0.0)  # the others are refused later


def warn_of_idle_powers(model: Model) -> None:
    for text in model.idle_powers:
        warn(f"In a formula, {text} crosses a term with itself and is no power. Write I({text}).")


def compute_response(node: Node, evaluator: Evaluator) -> Response:
    name, result = _computed_response(node, evaluator)
    return Response(name, result.value)


def _computed_response(node: Node, evaluator: Evaluator) -> tuple[str, Result]:
    result = evaluator.variable(node)
    _check_not_two_words(result.value, node)
    return name_of(node), _one_numeric_column(result, node, evaluator.index, "The response")


def _check_not_two_words(vector: Vector, node: Node) -> None:
    if not vector.has_levels or len((vector := drop_unused(vector)).levels) != 2:
        return
    if vector.kind != TEXT or np.isnan(level_numbers(vector)).all():
        no, yes = sorted(map(str, vector.levels), key=lambda word: word.lower() == "yes")
        raise DataError(
            f"The response must be numeric, but {quote(name_of(node))} holds {quote(no)} and "
            f"{quote(yes)}. For effects on the share of {quote(yes)}, write "
            f"I({node.text} == {json.dumps(yes, ensure_ascii=False)}) before the '~'; for odds, "
            "use logistic regression."
        )


def _one_numeric_column(result: Result, node: Node, index: pd.Index, role: str) -> Result:
    values = checks.require_numbers(result.value, name_of(node), index, role)
    if values.ndim != 1:
        raise FormulaError(
            f"{role} must be one column, but {quote(node.text)} has {values.shape[1]}. "
            "Fit one response at a time."
        )
    return result


def compute_variables(
    model: Model, names: list[str], evaluator: Evaluator
) -> tuple[dict[int, Result], list[tuple[str, np.ndarray]]]:
    """Return the variables that the model uses, and the masks of those with missing values."""
    table, results, gaps = evaluator.table, {}, []
    needed = {variable for term in model.terms for variable in term}.union(model.offsets)
    width = len(needed)  # a lower bound, raised as each spline or polynomial is computed
    for number, node in enumerate(model.variables):
        check_size(len(table), width, "Use fewer terms or rows.")
        if number in needed:
            is_offset = number in model.offsets
            result = _offset(node.bare(), evaluator) if is_offset else evaluator.variable(node)
            results[number], mask = result, result.value.missing()
            width += math.prod(result.value.values.shape[1:]) - 1
        else:
            mask = _missing_in_subtracted(node.bare(), evaluator)
        if mask.any():
            gaps.append((names[number], mask))
    return results, gaps


def _missing_in_subtracted(node: Node, evaluator: Evaluator) -> np.ndarray:
    """As in R, `y ~ . - x` drops the rows where x is missing. The column may hold anything."""
    if node.kind == "name" and node.value in evaluator.table:
        return evaluator.table.column(node.value).isna().to_numpy()
    return evaluator.variable(node).value.missing()


def _offset(call: Node, evaluator: Evaluator) -> Result:
    if len(call.children) != 2 or call.children[1].kind == "keyword":
        raise FormulaError(f"{quote(call.text)} must have one argument, as in offset(log(z)).")
    result = evaluator.variable(call.children[1])
    return _one_numeric_column(result, call, evaluator.index, "An offset")


def _final(result: Result, name: str, chosen: Selection) -> Vector:
    """Check a variable on the rows used. A factor is cut down to those rows and their levels."""
    vector, index, positions = result.value, chosen.index, chosen.positions
    checks.check_finite(vector, name, index, chosen.used)
    if not vector.has_levels:
        return vector
    return checked_factor(
        result, name, positions, lambda at: row_name(index, int(positions[at])), chosen.frequencies
    )


def checked_factor(
    result: Result,
    name: str,
    positions: np.ndarray,
    name_row: Callable[[int], str],
    counts: np.ndarray | None = None,
) -> Vector:
    """Cut a factor down to some rows, of which each may stand for `counts` rows, and check it."""
    factor = drop_unused(result.value.take(positions))
    if factor.kind == TEXT and result.recipe["step"] == "column":
        checks.check_not_numbers(factor, as_written(result.recipe["name"]), name_row, counts)
    if not is_sunab(factor):
        checks.check_levels(factor, name, len(factor) if counts is None else int(counts.sum()))
    return factor


def predictors_of(
    model: Model, vectors: dict[int, Vector], positions: np.ndarray
) -> dict[int, Vector]:
    """A logical variable keeps both levels, as in R, even if the rows used have only one."""
    return {
        number: as_factor(vector.take(positions)) if vector.kind == LOGICAL else vector
        for number, vector in vectors.items()
        if number not in model.offsets
    }


def make_encoder(
    model: Model,
    names: list[str],
    results: dict[int, Result],
    factors: dict[int, Vector],
    columns: Columns,
) -> FormulaEncoder:
    variables = {
        i: {
            "name": names[i],
            "recipe": r.recipe,
            "levels": factors[i].levels if i in factors else None,
        }
        for i, r in results.items()
    }
    return FormulaEncoder(variables, model.offsets, columns.plan)


def _assemble(
    model: Model,
    names: list[str],
    results: dict[int, Result],
    response_name: str,
    chosen: Selection,
    source: pd.DataFrame,
    effects: Sequence[tuple[AbsorbedFactor, np.ndarray]] = (),
) -> Design:
    index, positions = chosen.index, chosen.positions
    vectors = {i: _final(result, names[i], chosen) for i, result in results.items()}
    offsets = [vectors[number].values[positions] for number in model.offsets]
    predictors = predictors_of(model, vectors, positions)
    factors = {number: vector for number, vector in predictors.items() if vector.has_levels}
    model, staggered = _with_sunab_last(model, names, factors, chosen, effects)
    own = {model.terms[-1][0]: staggered.coding()} if staggered else {}
    columns = plan_columns(model, names, predictors, len(positions), own)
    X = fill(columns.plan, {i: v.values for i, v in predictors.items()}, positions, index)

    pairs = zip(columns.terms, model.terms, strict=True)
    slopes = [term for term, members in pairs if len(members) == 1 and members[0] not in factors]
    occupied = {number: drop_unused(factor) for number, factor in factors.items()}
    cells = (*factor_cells(model.terms, names, occupied), *binary_cells(X, slopes))
    return Design.on_rows(
        chosen,
        source,
        X=X,
        offset=np.sum(offsets, axis=0) if offsets else None,
        layout=Layout(
            response_name,
            columns.names,
            0 if model.has_constant_column else None,
            columns.terms,
            cells,
            staggered,
        ),
        encoder=make_encoder(model, names, results, factors, columns),
    )


def _with_sunab_last(
    model: Model,
    names: list[str],
    factors: dict[int, Vector],
    chosen: Selection,
    effects: Sequence[tuple[AbsorbedFactor, np.ndarray]],
) -> tuple[Model, Staggered | None]:
    """Its hidden columns then end the design, so that the others keep their places in tables."""
    if not (
        terms := [x for x in model.terms if any(k in factors and is_sunab(factors[k]) for k in x)]
    ):
        return model, None
    k, others = terms[0][0], [term for term in model.terms if term != terms[0]]
    if (
        len(terms) > 1
        or len(terms[0]) > 1
        or not (call := model.variables[k].bare()).calls("sunab")
    ):
        raise FormulaError("sunab() must stand once in a formula, as a term of its own.")
    plain = iter(x for x in call.children[1:] if x.kind != "keyword")
    named = {x.value[0]: x.children[0] for x in call.children[1:] if x.kind == "keyword"}
    cohort, period = (name_of(named.get(x) or next(plain)) for x in "cp")
    codes = {x.name: codes for x, codes in effects}
    codes |= {names[x[0]]: factors[x[0]].values for x in others if len(x) == 1 and x[0] in factors}
    given = [
        x for x in (chosen.weights, chosen.frequencies, chosen.sampling_weights) if x is not None
    ]
    weights = np.prod(given, axis=0) if given else None
    staggered = Staggered.of(names[k], (cohort, period), factors[k], weights, codes)
    return replace(model, terms=(*others, terms[0])), staggered
