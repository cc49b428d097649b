"""In f:x, R gives every level a column, and then drops the last and not the reference."""

from collections.abc import Mapping, Sequence
from typing import Any

from robustm._design import FormulaEncoder, spare_columns
from robustm._design.data.frames import Table
from robustm._design.expressions.contrasts import contrast_coding
from robustm._design.expressions.indicators import main_reference, references_of
from robustm._design.expressions.replay import Replay
from robustm._design.language.tokens import as_written
from robustm._design.model.cautions import as_argument
from robustm._results.fitted import Fitted
from robustm.exceptions import RobustmError


def lost_reference(fit: Fitted, confounded: Sequence[Sequence[str]]) -> str:
    """Return a sentence that gives the i() to write for such a term, or nothing."""
    if not isinstance(fit.encoder, FormulaEncoder):
        return ""
    plan, variables = fit.encoder.plan, fit.encoder.variables
    names = {name for each in confounded for name in each}
    for term in (term for term in fit.layout.terms if term.name in names):
        dropped = [j for j in term.columns if j in fit.estimate.basis.aliased]
        sources = [plan.sources[source] for source, _ in plan.products[term.columns[0]]]
        if not dropped or len(sources) != 2:
            continue
        for (number, coded, _), (other, *_) in (sources, sources[::-1]):
            f, x = variables[number], variables[other]
            in_full = coded is not None and len(coded) == len(f["levels"])
            if in_full and x["levels"] in (None, (False, True)) and (call := _as_i(fit, f, x)):
                return (
                    f" In {term.name} no level is left out as the reference, so "
                    f"{fit.layout.columns[dropped[-1]]} was dropped in its place. To choose the "
                    f"reference, write {call}."
                )
    return ""


def _as_i(fit: Fitted, f: Mapping[str, Any], x: Mapping[str, Any]) -> str:
    read = spare_columns.columns_read([f])
    try:
        vector = Replay(Table(fit.rows.with_lags())).variable(f["name"], f["recipe"])
        contrast = None if references_of(vector) is not None else vector.contrast
        coded = contrast_coding(f["levels"], contrast).indicators
    except (RobustmError, ValueError):  # such as values from outside the data
        return ""
    if len(read) != 1 or coded is None or isinstance(f["levels"][0], bool):
        return ""
    column, times = read.pop(), x["name"]
    if x["recipe"]["step"] == "column" and "lag" not in x["recipe"]:
        times = as_written(x["recipe"]["name"])
    # A factor that merges values, as cut() does, is not its column.
    is_column = column in fit.rows.names and fit.rows.column(column).nunique() == len(f["levels"])
    level = as_argument(f["levels"][main_reference(f, coded) or 0])
    return f"i({as_written(column) if is_column else f['name']}, {times}, ref={level})"
