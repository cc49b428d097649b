"""Whole figures: for the screen through pyplot, and for a report without it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustm._display.plots import coefficients, effects
from robustm._display.plots.style import as_png
from robustm._display.plots.views import EffectViews, FitView
from robustm.exceptions import InputError

Draw = Callable[[Axes], None]

WIDTH, HEIGHT = SIZE = 5.4, 4.2  # inches; small enough for the text to be read on a phone
_REPORT_DPI = 150
MOST_EFFECTS = 12  # panels, unless the caller names more


class _ShownOnce(Figure):
    """A notebook shows a cell's value and then each open figure, which would make two."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}  # the notebook's own formatters then draw it


def show(draw: Draw, ax: Any, size: tuple[float, float] = SIZE) -> Any:
    if ax is None:
        ax = _on_screen(size).subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    draw(ax)
    return ax.figure.canvas.figure  # the whole figure, also for a panel of a subfigure


def show_several(draws: Sequence[Draw], each: tuple[float, float], margin: float = 0.0) -> Any:
    """`each` is the size of a panel, and `margin` any further height for the figure."""
    across = 2 if len(draws) in (2, 4) else 3
    down = -(-len(draws) // across)
    figure = _on_screen((each[0] * across, each[1] * down + margin))
    for place, draw in enumerate(draws):
        draw(figure.add_subplot(down, across, place + 1))
    return figure


def refuse_one_ax(ax: Any, what: str, count: int | str, choice: str) -> None:
    if ax is not None:
        raise InputError(
            f"{what} draws {count} panels, but ax is one. Leave ax out, or choose {choice}."
        )


def show_fit(fit: FitView, kind: str, dashboard: list[list[str]], ax: Any) -> Any:
    if kind != "diagnostics":
        return show(lambda ax: fit.panels[kind].draw(ax, fit), ax, _size(fit, kind))
    count = "four" if len({name for row in dashboard for name in row}) == 4 else "three"
    refuse_one_ax(ax, 'kind="diagnostics"', count, f"a kind among {', '.join(fit.panels)}")
    heights = [max(_size(fit, name)[1] for name in row) for row in dashboard]
    figure = _on_screen((2 * WIDTH, sum(heights)))
    for name, panel in figure.subplot_mosaic(dashboard, height_ratios=heights).items():
        fit.panels[name].draw(panel, fit)
    return figure


def show_effects(fit: FitView, views: EffectViews, ax: Any) -> Any:
    shown = views.shown
    if len(shown) == 1:
        return show(lambda ax: effects.draw_effect(ax, fit, shown[0]), ax)
    refuse_one_ax(ax, 'kind="effects"', len(shown), f"one variable, as in terms={shown[0].name!r}")
    last = max((place for place, each in enumerate(shown) if each.drawable), default=0)
    draw = partial(effects.draw_effect, fit=fit)
    draws = [partial(draw, effect=x, with_legend=place == last) for place, x in enumerate(shown)]
    figure = show_several(draws, (0.85 * WIDTH, 0.85 * HEIGHT), margin=0.6)
    if len(shown) < views.total:
        figure.suptitle(
            f"These are the {len(shown)} of {views.total:,} variables with the clearest "
            "coefficients. Choose others with terms=."
        )
    return figure


def fit_png(fit: FitView, kind: str) -> bytes:
    return png(lambda ax: fit.panels[kind].draw(ax, fit), _size(fit, kind))


def png(draw: Draw, size: tuple[float, float] = SIZE) -> bytes:
    figure = Figure(size, dpi=_REPORT_DPI, layout="constrained")
    draw(figure.subplots())
    return as_png(figure)


def _size(fit: FitView, kind: str) -> tuple[float, float]:
    if kind != "coefficients":
        return WIDTH, HEIGHT
    count = int(fit.terms["estimate"].notna().sum())
    return WIDTH, 5.5 if count > coefficients.MOST_NAMED else max(2.6, 1.7 + 0.21 * count)


def _on_screen(size: tuple[float, float]) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
