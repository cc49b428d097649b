"""What leaves with a pickle or a report: the model, and nothing else of the caller's table."""

import ast
import contextlib
from dataclasses import replace
from typing import Any

import pandas as pd

from robustm._design import FormulaEncoder, RowsUsed, spare_columns
from robustm._design.averaging.predictors import columns_in
from robustm._results.fitted import Fitted

_UNNAMED = "(unnamed)"
_NAMING_COLUMNS = "weights freq_weights sampling_weights groups time panel strata fpc"


def rows_to_store(fit: Fitted, rows: RowsUsed) -> RowsUsed:
    """Keep the columns that the call reads. Groups that were found are kept only as codes."""
    formula, used = fit.call.formula, set[str]()
    if formula is not None:
        used = spare_columns.columns_read(_variables(fit)) | spare_columns.response_columns(formula)
    for text in filter(None, map(fit.call.keywords.get, _NAMING_COLUMNS.split())):
        with contextlib.suppress(SyntaxError, ValueError):  # an array is written as <60 values>
            given = ast.literal_eval(text)
            used |= {str(x) for x in (given if isinstance(given, list | tuple) else [given])}
    found = fit.dependence.names if isinstance(fit.groups, str) and fit.dependence.why else ()
    return rows.only(used, coded=found)


def without_absent_levels(fit: Fitted, state: Any) -> Any:
    """Blank the categories that no row used has, wherever a recipe lists them.

    They keep their places, which the codes and the order of the others depend on.
    """
    variables = _variables(fit)
    absent = set[Any]()
    for step in (step for each in variables for step in columns_in(each["recipe"])):
        name, levels = step["name"], step.get("levels", ())
        if name in fit.rows.names:
            absent |= fit.rows.absent_from(name)
        elif not step.get("ordered"):  # a Dask frame's sample does not hold the column
            absent |= set(levels)
    absent -= {level for each in variables for level in each["levels"] or ()}
    absent = {x for x in absent if isinstance(x, str) and x not in (fit.call.formula or "")}
    blanks = {level: f"<left out {k}>" for k, level in enumerate(sorted(absent))}

    def blanked(value: Any, key: Any = None) -> Any:
        if isinstance(value, dict):
            return {k: x if k == "plan" else blanked(x, k) for k, x in value.items()}
        if not isinstance(value, list | tuple) or key == "path":
            return value
        return type(value)(blanks.get(x, x) if isinstance(x, str) else blanked(x) for x in value)

    return blanked(state) if blanks else state


def _variables(fit: Fitted) -> list[Any]:
    own = fit.encoder.every_variable if isinstance(fit.encoder, FormulaEncoder) else ()
    return [*own, *(x for factor in fit.absorbed for x in factor.variables)]


def without_row_names(fit: Fitted) -> Fitted:
    """Name the rows by their positions in the table. A Dask frame's are known in its sample."""
    rows, partitioned, aside = fit.rows, fit.partitioned, fit.aside
    if aside and (partitioned or not aside.rows.index.equals(pd.Index(aside.rows.positions))):
        labels = [_UNNAMED] * len(aside.rows.index) if partitioned else aside.rows.positions
        fit = replace(fit, aside=replace(aside, rows=aside.rows.named(pd.Index(labels))))
    if partitioned is None:
        positions = pd.Index(rows.positions)
        return fit if rows.index.equals(positions) else replace(fit, rows=rows.named(positions))
    places = {str(label): f"{k} of the sample" for k, label in enumerate(rows.index)}
    rows = rows.named(pd.Index([f"{k} of the sample" for k in range(len(rows.index))]))
    partitioned = replace(
        partitioned,
        sample=replace(partitioned.sample, rows=rows),
        far_rows=[places.get(label, _UNNAMED) for label in partitioned.far_rows],
        small_levels=[
            "a single row" if x.startswith("row ") else x for x in partitioned.small_levels
        ],
    )
    return replace(fit, rows=rows, partitioned=partitioned)
