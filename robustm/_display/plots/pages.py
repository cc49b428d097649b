"""Whole figures: for the screen through pyplot, and for a report without it."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustm._display.plots import coefficients, effects, events, loss, residuals, risk
from robustm._display.plots.style import as_png
from robustm._display.plots.views import EffectView, EffectViews, FitView, Standing
from robustm._display.wording.events import EventView
from robustm.exceptions import InputError

PANELS: dict[str, Callable[[Axes, FitView], None]] = {
    "risk": risk.draw_risk,
    "path": coefficients.draw_path,
    "coefficients": coefficients.draw_forest,
    "residuals": residuals.draw_residuals,
    "loss": loss.draw_loss,
    "qq": residuals.draw_qq,
    "leverage": residuals.draw_leverage,
}
_WIDTH, _HEIGHT = 5.4, 4.2  # inches; small enough for the text to be read on a phone
_REPORT_DPI = 150
MOST_EFFECTS = 12  # panels, unless the caller names more


class _ShownOnce(Figure):
    """A notebook shows a cell's value and then each open figure, which would make two."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}  # the notebook's own formatters then draw it


def show_fit(fit: FitView, kind: str, ax: Any) -> Any:
    if kind != "diagnostics":
        ax = _axes(ax, _size(fit, kind))
        PANELS[kind](ax, fit)
        return _root(ax)
    if ax is not None:
        raise InputError(
            f'kind="diagnostics" draws four panels, but ax is one. Leave ax out, or choose a kind '
            f"among {', '.join(PANELS)}."
        )
    first = "risk" if fit.tuned else "coefficients"
    figure = _on_screen((2 * _WIDTH, _HEIGHT + max(_HEIGHT, _size(fit, first)[1])))
    heights = [max(_HEIGHT, _size(fit, first)[1]), _HEIGHT]
    panels = figure.subplots(2, 2, height_ratios=heights).flat
    for panel, name in zip(panels, (first, "residuals", "qq", "leverage"), strict=True):
        PANELS[name](panel, fit)
    return figure


def _grid(count: int) -> tuple[int, int]:
    """Return how many panels go down and across."""
    across = 2 if count in (2, 4) else 3
    return -(-count // across), across


def show_effects(fit: FitView, views: EffectViews, ax: Any) -> Any:
    count = len(views.shown)
    if count == 1:
        ax = _axes(ax, (_WIDTH, _HEIGHT))
        effects.draw_effect(ax, fit, views.shown[0])
        return _root(ax)
    if ax is not None:
        raise InputError(
            f'kind="effects" draws {count} panels here, but ax is one. Leave ax out, or choose '
            f"one variable, as in terms={views.shown[0].name!r}."
        )
    down, across = _grid(count)
    figure = _on_screen((0.85 * _WIDTH * across, 0.85 * _HEIGHT * down + 0.6))
    last = max((place for place, each in enumerate(views.shown) if each.drawable), default=0)
    for place, effect in enumerate(views.shown):
        panel = figure.add_subplot(down, across, place + 1)
        effects.draw_effect(panel, fit, effect, with_legend=place == last)
    if count < views.total:
        figure.suptitle(
            f"These are the {count} of {views.total:,} variables with the clearest coefficients. "
            "Choose others with terms=."
        )
    return figure


def show_event(fit: FitView, event: EventView, ax: Any) -> Any:
    ax = _axes(ax, (_WIDTH, _HEIGHT))
    events.draw_event(ax, fit, event)
    return _root(ax)


def show_comparison(fits: Mapping[str, FitView], standings: Mapping[str, Standing], ax: Any) -> Any:
    ax = _axes(ax, _comparison_size(fits))
    risk.draw_comparison(ax, fits, standings)
    return _root(ax)


def fit_png(fit: FitView, kind: str) -> bytes:
    return _png(_size(fit, kind), lambda ax: PANELS[kind](ax, fit))


def effect_png(fit: FitView, effect: EffectView) -> bytes:
    return _png((_WIDTH, _HEIGHT), lambda ax: effects.draw_effect(ax, fit, effect))


def event_png(fit: FitView, event: EventView) -> bytes:
    return _png((_WIDTH, _HEIGHT), lambda ax: events.draw_event(ax, fit, event))


def comparison_png(fits: Mapping[str, FitView], standings: Mapping[str, Standing]) -> bytes:
    return _png(_comparison_size(fits), lambda ax: risk.draw_comparison(ax, fits, standings))


def _png(size: tuple[float, float], draw: Callable[[Axes], None]) -> bytes:
    figure = Figure(size, dpi=_REPORT_DPI, layout="constrained")
    draw(figure.subplots())
    return as_png(figure)


def _size(fit: FitView, kind: str) -> tuple[float, float]:
    if kind != "coefficients":
        return _WIDTH, _HEIGHT
    count = int(fit.terms["estimate"].notna().sum())
    return _WIDTH, 5.5 if count > coefficients.MOST_NAMED else max(2.6, 1.7 + 0.21 * count)


def _comparison_size(fits: Mapping[str, FitView]) -> tuple[float, float]:
    return _WIDTH, _HEIGHT + 0.1 * len(fits)


def _axes(given: Any, size: tuple[float, float]) -> Axes:
    if given is None:
        return _on_screen(size).subplots()
    if not isinstance(given, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(given).__name__}.")
    return given


def _on_screen(size: tuple[float, float]) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)


def _root(ax: Axes) -> Any:
    """Return the whole figure, also for a panel of a subfigure."""
    return ax.figure.canvas.figure
