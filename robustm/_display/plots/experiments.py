"""Figures of simulation studies: curves with bands, in a few panels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from robustm._display.panels import Curve, Panel
from robustm._display.plots.style import as_png, series_style


def experiment_png(title: str, note: str, panels: Sequence[Panel]) -> bytes:
    columns = 3 if len(panels) == 3 else 2
    rows = math.ceil(len(panels) / columns)
    figure = Figure((9, 0.7 + 3.3 * rows), dpi=100, layout="constrained")
    figure.suptitle(title)
    figure.supxlabel(note, fontsize="small", color="0.3")
    for place, panel in enumerate(panels, start=1):
        _draw_panel(figure.add_subplot(rows, columns, place), panel)
    return as_png(figure)


def _draw_panel(axes: Any, panel: Panel) -> None:
    simulated = [curve for curve in panel.curves if not curve.reference]
    for place, curve in enumerate(simulated):
        style = series_style(place) | dict(markersize=4, label=curve.label)
        del style["linestyle"]  # dashes are for what is computed
        if isinstance(curve.x[0], str):
            _draw_categories(axes, curve, 0.15 * (place - (len(simulated) - 1) / 2), style)
        else:
            axes.plot(curve.x, curve.y, linewidth=1.3, **style)
            if curve.band is not None:
                axes.fill_between(
                    curve.x, *curve.band, color=style["color"], alpha=0.18, linewidth=0
                )
    for curve in panel.curves:
        if curve.reference:
            x = np.linspace(-0.5, len(curve.x) - 0.5, len(curve.x))
            x = x if isinstance(curve.x[0], str) else np.asarray(curve.x)
            axes.plot(x, curve.y, "k--", linewidth=1, label=curve.label)
    _dress(axes, panel)


def _draw_categories(axes: Any, curve: Curve, shift: float, style: dict[str, Any]) -> None:
    places = np.arange(len(curve.x))
    axes.plot(places + shift, curve.y, linestyle="none", **style)
    if curve.band is not None:
        axes.vlines(places + shift, *curve.band, color=style["color"], alpha=0.3, linewidth=7)
    axes.set_xticks(places, curve.x)
    axes.set_xlim(-0.5, len(places) - 0.5)


def _dress(axes: Any, panel: Panel) -> None:
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.log_x:
        ticks = sorted(set(panel.curves[0].x))
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    if panel.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    if panel.from_zero:
        axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    # Above the axes, where it can hide no data.
    axes.legend(
        title=panel.title,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3 if len(panel.curves) <= 3 else 2,
        columnspacing=1,
        fontsize="small",
        frameon=False,
    )
