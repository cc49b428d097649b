"""The leave-one-out error and the coefficients, against the penalty's strength."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from robustm._display.numbers import number
from robustm._display.plots import scales, style
from robustm._display.plots.coefficients import FEW, draw_lines
from robustm._display.plots.views import FitView

_HEADROOM = 2.0  # times the least error


def draw_errors(ax: Axes, fit: FitView) -> None:
    path, entries = fit.path[np.isfinite(fit.path["loo_error"])], []
    for position, (_, rows) in enumerate(path.groupby("threshold")):
        threshold, look = rows["threshold"].iloc[0], style.series_style(position)
        look["marker"] = "."
        (line,) = ax.plot(rows["strength"], rows["loo_error"], **look)
        name = "least squares" if math.isinf(threshold) else f"threshold {number(threshold, 3)}"
        entries.append((line, name))
    chosen = fit.path[fit.path["chosen"]]
    (mark,) = ax.plot(chosen["strength"], chosen["loo_error"], "kD", markersize=7)
    ax.set_xscale("log")
    if (least := path["loo_error"].min()) > 0:
        scales.log_height(ax, least / 1.03, min(path["loo_error"].max(), _HEADROOM * least) * 1.03)
    xlabel = f"Strength of the {fit.facts['penalty']}"
    style.frame(ax, "Leave-one-out error by strength", xlabel, "Mean absolute error")
    style.legend(ax, [*entries, (mark, "chosen")])


def draw_path(ax: Axes, fit: FitView, spreads: pd.Series) -> None:
    """`spreads` are those of the columns on the path, by position."""
    spreads = spreads if fit.chosen is None else spreads.reindex(fit.chosen, fill_value=1.0)
    spreads = spreads[spreads > 0]
    title, path = "Coefficients by strength", fit.coef_path.iloc[:, spreads.index]
    if spreads.empty:
        style.say_instead(ax, title, "No column was selected at any strength.")
        return
    x, chosen = path.index.to_numpy(), fit.facts["strength"]
    values = path.to_numpy() * spreads.to_numpy()
    sizes = np.abs(values)
    named = np.lexsort([-sizes.max(axis=0), -sizes[np.abs(x - chosen).argmin()]])[:FEW]
    names = [style.literal(name, 24) for name in path.columns[named]]
    entries = list(zip(draw_lines(ax, x, values, named), names, strict=True))
    entries.append((ax.axvline(chosen, color=style.GREY, linewidth=1.5), "this fit"))
    ax.set_xscale("log")
    which = f"Named: the {FEW} largest in this fit, of {len(spreads):,} on the path."
    notes = [which * (len(named) < len(spreads))]
    style.frame(ax, title, "Strength of the lasso", "Coefficient per standard deviation", notes)
    style.legend(ax, entries)
