"""Effects by event time, with the reference at 0."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, FuncFormatter, MaxNLocator

from robustm._display import numbers
from robustm._display.plots import style
from robustm._display.plots.style import GREY
from robustm._display.plots.views import FitView
from robustm._display.wording.events import EventPath, EventView

_MOST_TICKS, _MOST_LETTERS = 16, 36  # with more, not every time is named
_MOST_PATHS = 8  # in the legend
_DODGE = 0.4  # of a period, for all paths together


def draw_event(ax: Axes, fit: FitView, event: EventView) -> None:
    references = _places(event.references)
    every = np.unique(np.concatenate([references, *(_places(x.rows["time"]) for x in event.paths)]))
    period, count = np.diff(every).min(initial=np.ptp(every) or 1.0), len(event.paths)
    ax.axhline(0, color=GREY, linewidth=0.8)
    entries: list[tuple[Any, str]] = []
    for position, path in enumerate(event.paths):
        shift = period * _DODGE * (position - (count - 1) / 2) / count
        line = _draw_path(ax, path, shift, position)
        label = path.label or ("alone" if count > 1 else "estimate")
        entries += [(line, style.literal(label))] * (count <= _MOST_PATHS)
    if len(references):
        look: dict[str, Any] = dict(color="black", markerfacecolor="white", markersize=6, zorder=3)
        entries.append((ax.plot(references, references * 0, "o", **look)[0], "reference, at 0"))
    if len(references) == 1 and every[0] <= references[0] < every[-1]:
        ax.axvline(references[0], color=GREY, linewidth=0.8, linestyle=":")
    if any(_lacks_interval(path).any() for path in event.paths):
        entries.append((ax.plot([], [], "x", color=GREY)[0], "estimate with no interval"))
    _time_axis(ax, every, event.references.dtype.kind == "M")
    drawn = any(np.isfinite(path.rows["conf_low"]).any() for path in event.paths)
    name = style.literal(event.name)
    title = f"Effects by {name}" + f", with {numbers.level(fit.alpha)} intervals" * drawn
    style.frame(ax, title, name, f"Effect on {style.literal(fit.response)}", list(_notes(event)))
    style.legend(ax, entries)


def _places(times: Any) -> np.ndarray:
    times = np.asarray(times)
    return np.asarray(dates.date2num(times) if times.dtype.kind == "M" else times, dtype=float)


def _lacks_interval(path: EventPath) -> np.ndarray:
    return np.asarray(path.rows["estimate"].notna() & ~np.isfinite(path.rows["conf_low"]))


def _draw_path(ax: Axes, path: EventPath, shift: float, position: int) -> Any:
    x, look = _places(path.rows["time"]) + shift, style.series_style(position)
    y, low, high = path.rows[["estimate", "conf_low", "conf_high"]].to_numpy().T
    whole, bare = np.isfinite(low), _lacks_interval(path)
    ax.vlines(x[whole], low[whole], high[whole], color=look["color"], linewidth=1.5)
    if bare.any():
        ax.plot(x[bare], y[bare], "x", color=look["color"])
    look |= {"linestyle": "", "markersize": 5}
    return ax.plot(x[whole], y[whole], **look)[0]


def _time_axis(ax: Axes, every: np.ndarray, of_dates: bool) -> None:
    if of_dates:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return
    letters = sum(len(style.tick(value)) for value in every)
    if len(every) <= _MOST_TICKS and letters <= _MOST_LETTERS:
        ax.set_xticks(every)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: Formatter.fix_minus(style.tick(x))))


def _notes(event: EventView) -> Iterator[str]:
    def named(labels: Any) -> str:
        return style.literal(numbers.listed(list(dict.fromkeys(labels))), 40)

    lost = [x for path in event.paths for x in path.rows["label"][path.rows["estimate"].isna()]]
    if lost:
        yield f"Not estimable: {named(lost)}."
    if any(path.tied for path in event.paths):
        yield "The estimates depend on which aliased column was dropped."
    if event.off_axis:
        yield f"Not shown, as far from the other times: {named(event.off_axis)}."
