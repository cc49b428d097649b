"""Whole figures for one quantile, and for several."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from robustm._display.plots import coefficients, quantiles
from robustm._display.plots.pages import (
    _HEIGHT,
    _WIDTH,
    _axes,
    _grid,
    _on_screen,
    _png,
    _root,
    _size,
)
from robustm._display.plots.views import FitView
from robustm.exceptions import InputError

_PANELS: dict[str, Callable[[Axes, FitView], None]] = {
    "coefficients": coefficients.draw_forest,
    "residuals": quantiles.draw_residuals,
    "shares": quantiles.draw_shares,
}
_SLOPE = (0.8 * _WIDTH, 0.8 * _HEIGHT)


def show_fit(fit: FitView, kind: str, ax: Any) -> Any:
    if kind != "diagnostics":
        ax = _axes(ax, _size(fit, kind))
        _PANELS[kind](ax, fit)
        return _root(ax)
    if ax is not None:
        raise InputError(
            'kind="diagnostics" draws three panels, but ax is one. Leave ax out, or choose the '
            'kind "coefficients" or "residuals".'
        )
    heights = [_size(fit, "coefficients")[1], _HEIGHT]
    figure = _on_screen((2 * _WIDTH, sum(heights)))
    layout = [["coefficients", "coefficients"], ["residuals", "shares"]]
    for name, panel in figure.subplot_mosaic(layout, height_ratios=heights).items():
        _PANELS[name](panel, fit)
    return figure


def fit_png(fit: FitView, kind: str) -> bytes:
    return _png(_size(fit, kind), lambda ax: _PANELS[kind](ax, fit))


def show_slopes(
    slopes: Sequence[pd.DataFrame], total: int, exact: Sequence[float], alpha: float, ax: Any
) -> Any:
    count = len(slopes)
    if count == 1:
        ax = _axes(ax, (_WIDTH, _HEIGHT))
        quantiles.draw_slope(ax, slopes[0], exact, alpha)
        return _root(ax)
    if ax is not None:
        raise InputError(
            f"This draws {count} panels, but ax is one. Leave ax out, or choose one coefficient, "
            f"as in terms={slopes[0]['term'].iloc[0]!r}."
        )
    down, across = _grid(count)
    figure = _on_screen((_SLOPE[0] * across, _SLOPE[1] * down))
    for place, rows in enumerate(slopes):
        quantiles.draw_slope(figure.add_subplot(down, across, place + 1), rows, exact, alpha)
    if count < total:
        figure.suptitle(f"These are the first {count} of {total:,}. Choose others with terms=.")
    return figure


def slope_png(rows: pd.DataFrame, exact: Sequence[float], alpha: float) -> bytes:
    return _png((_WIDTH, 0.85 * _HEIGHT), lambda ax: quantiles.draw_slope(ax, rows, exact, alpha))
