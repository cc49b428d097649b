"""The leave-one-out error against the penalty's strength."""

import math

import numpy as np
from matplotlib.axes import Axes

from robustm._display.numbers import number
from robustm._display.plots import scales, style
from robustm._display.plots.views import FitView

_HEADROOM = 2.0  # times the least error


def draw_errors(ax: Axes, fit: FitView) -> None:
    path, entries = fit.path[np.isfinite(fit.path["loo_error"])], []
    for position, (_, rows) in enumerate(path.groupby("threshold")):
        threshold, look = rows["threshold"].iloc[0], style.series_style(position)
        look["marker"] = "."
        (line,) = ax.plot(rows["strength"], rows["loo_error"], **look)
        entries.append(
            (
                line,
                "least squares" if math.isinf(threshold) else f"threshold {number(threshold, 3)}",
            )
        )
    chosen = fit.path[fit.path["chosen"]]
    (mark,) = ax.plot(chosen["strength"], chosen["loo_error"], "kD", markersize=7)
    ax.set_xscale("log")
    if (least := path["loo_error"].min()) > 0:
        scales.log_height(ax, least / 1.03, min(path["loo_error"].max(), _HEADROOM * least) * 1.03)
    style.frame(
        ax,
        "Leave-one-out error by strength",
        f"Strength of the {fit.facts['penalty']}",
        "Mean absolute error",
    )
    style.legend(ax, [*entries, (mark, "chosen")])
