"""The adjusted prediction along each variable, with the partial residuals that go around it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustm._design import FormulaEncoder, Predictor, Values
from robustm._design.averaging.predictors import moved
from robustm._design.data.dtypes import as_instants
from robustm._design.data.vectors import NUMBER, Vector, as_factor, label_of, recode, to_series
from robustm._design.expressions import replay
from robustm._design.model.matrix import Plan
from robustm._display.plots import scales
from robustm._display.plots.views import EffectView, EffectViews
from robustm._results import prediction
from robustm._results.averages import estimates
from robustm._results.averages.scenarios import (
    every_row_at,
    names_in,
    predictor_named,
    values_of,
)
from robustm._results.averages.structure import Structure
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError, RobustmError

_POINTS = 60  # of each of the grids that a curve starts from
_MOST_POINTS = 5000
_SPLIT = 16  # the pieces that a rough stretch is cut into
_ROUGH = 0.002  # of the curve's height: less than a line's width
_ENDS = ["estimate", "conf_low", "conf_high"]


def effect_views(fit: Fitted, terms: Any, most: int, alpha: float) -> EffectViews:
    """Trace the variables named in `terms`, or else the `most` clearest."""
    encoder = fit.encoder
    if not isinstance(encoder, FormulaEncoder):
        fit, encoder = with_a_variable_for_each_column(fit)
    predictors, model = fit.averager.predictors, Structure(encoder)
    if terms is not None:
        chosen = [predictor_named(fit.averager, name) for name in names_in(terms, "terms")]
        total = len(chosen)
    else:
        # This leaves out offsets, and the constant column of an array.
        names = [x for x in predictors if set(model.columns(x)) - {fit.layout.intercept}]
        term = fit.layout.staggered and fit.layout.staggered.term  # which has the event plot
        names = [x for x in names if all(each.name != term for each in model.users[x])]
        if term and not names:
            raise InputError('The effects of sunab() are drawn by plot("event").')
        kept, total = set(model.clearest_first(fit, names)[:most]), len(names)
        chosen = [predictors[name] for name in names if name in kept]
    if not chosen:
        raise InputError("There is no variable whose effect could be drawn.")
    resid = fit.estimate.held.resid / fit.root_weights
    views = [_view(fit, each, model.partners(each.name), resid, alpha) for each in chosen]
    return EffectViews(views, total)


def _view(
    fit: Fitted, predictor: Predictor, partners: list[str], resid: np.ndarray, alpha: float
) -> EffectView:
    levels, labels = predictor.levels, None
    name, partners = fit.shown(predictor.name), list(map(fit.shown, partners))
    try:
        if levels is None:
            x, (grid, ends, heights) = predictor.column.values, _curve(fit, predictor, alpha)
        else:
            labels = list(map(label_of, levels.labels))
            x = recode(as_factor(predictor.column), levels.labels).values
            grid, ends = np.arange(len(labels)), _predicted(fit, predictor, levels, alpha)
            heights = np.where(x < 0, np.nan, ends[x, 0])
    except RobustmError as error:  # such as a function of the caller's that refuses the grid
        none = np.empty(0)
        return EffectView(name, none, np.empty((0, 3)), none, none, failure=str(error))
    if levels is None and predictor.is_date:
        grid, x = (_clock_times(predictor, days) for days in (grid, x))
    x, partial = x[fit.informative_rows], (heights + resid)[fit.informative_rows]
    return EffectView(name, grid, ends, x, partial, labels, partners, relative=_is_relative(fit))


def _is_relative(fit: Fitted) -> bool:
    """Where groups have their own effects, a curve's shape has an interval but its height none."""
    return bool(fit.absorbed) or (fit.cov.alone is not None and len(fit.cov.alone) > 2)


def _predicted(fit: Fitted, predictor: Predictor, values: Values, alpha: float) -> np.ndarray:
    asked = every_row_at(fit, predictor.name, values)
    answer = estimates.from_the_average if _is_relative(fit) else estimates.predictions
    return answer(fit, asked, alpha).table[_ENDS].to_numpy()


def _curve(
    fit: Fitted, predictor: Predictor, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid, the curve and its band there, and the curve's height at each row.

    A height for every row would cost rows times columns. So heights are interpolated, after the
    grid has taken in the data's own values wherever the curve bends, jumps or breaks off.
    """
    x = predictor.column.values
    known = x[np.isfinite(x)]
    distinct = np.unique(known)
    usual = scales.bulk(known)
    fresh = np.r_[
        np.linspace(distinct[0], distinct[-1], _POINTS),
        np.linspace(*usual, _POINTS),
        distinct[np.linspace(0, len(distinct) - 1, _POINTS).round().astype(int)],
        np.quantile(known, np.linspace(0, 1, _POINTS), method="nearest"),
    ]
    grid, ends = np.empty(0), np.empty((0, 3))
    while len(fresh) and len(grid) + len(fresh := np.unique(fresh)) <= _MOST_POINTS:
        found = _predicted(fit, predictor, values_of(predictor, fresh), alpha)
        grid, order = np.unique(np.r_[grid, fresh], return_index=True)
        ends = np.vstack([ends, found])[order]
        rough = _rough(grid, ends[:, 0], usual)
        starts = np.searchsorted(distinct, grid[:-1][rough], "right")
        stops = np.searchsorted(distinct, grid[1:][rough], "left")
        inner = np.linspace(starts, stops - 1, _SPLIT)[:, starts < stops]
        fresh = np.unique(distinct[inner.round().astype(int)])
    heights = np.interp(x, grid, ends[:, 0])
    stretch = np.searchsorted(grid, x, "right").clip(1, len(grid)) - 1
    unresolved = np.r_[rough, False][stretch] & (x != grid[stretch])
    return grid, ends, np.where(unresolved | ~np.isfinite(x), np.nan, heights)


def _rough(grid: np.ndarray, y: np.ndarray, usual: tuple[float, float]) -> np.ndarray:
    """Mark the stretches between grid points on which a straight line may miss the curve."""
    known = ~np.isnan(y)
    rough = known[:-1] != known[1:]
    central = y[known & (grid >= usual[0]) & (grid <= usual[1])]
    if known.any():
        height = np.ptp(central if len(central) > 1 else y[known])
        slopes, widths = np.diff(y) / np.diff(grid), np.diff(grid)
        turns = np.abs(np.diff(slopes))
        least = _ROUGH * height + 1e-9 * np.abs(y[known]).max()
        rough[:-1] |= turns * widths[:-1] > least
        rough[1:] |= turns * widths[1:] > least
    return rough


def _clock_times(predictor: Predictor, days: np.ndarray) -> np.ndarray:
    vector = values_of(predictor, days).vector
    if vector.period is not None:  # the grid also has points within a period
        whole = np.floor(days)
        start, end = (as_instants(moved(vector, whole + k)).values for k in (0, 1))
        vector = Vector(vector.kind, start + (days - whole) * (end - start))
    return pd.DatetimeIndex(to_series(vector)).tz_localize(None).values


def with_a_variable_for_each_column(fit: Fitted) -> tuple[Fitted, FormulaEncoder]:
    """Return a fit of arrays as if its formula had named each column."""
    X = prediction.design_matrix(fit, None)
    # X is rebuilt to within rounding, which would split each value of a dummy into many.
    digits = 11 - np.log10(np.maximum(X.abs().max().to_numpy(), 1e-280)).astype(int)
    X = (X * 10.0**digits).round() / 10.0**digits + 0.0
    number = Vector(NUMBER, np.empty(0))
    variables = {
        j: {"name": name, "recipe": replay.column(name, number), "levels": None}
        for j, name in enumerate(X.columns)
    }
    plan = Plan([(j, None, None) for j in variables], [((j, 0),) for j in variables], list(X))
    encoder = FormulaEncoder(variables, (), plan)
    return replace(fit, encoder=encoder, rows=replace(fit.rows, _source=X)), encoder
