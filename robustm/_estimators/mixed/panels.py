"""The caterpillar plot of the random effects."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from robustm._display.plots import style
from robustm._display.plots.views import FitView, Panel
from robustm._estimators.mixed import tables
from robustm._inference.intervals import half_widths
from robustm._results.fitted import Fitted

_MOST_NAMED, _MOST_DRAWN = 30, 2000


def caterpillars(fit: Fitted) -> list[Panel]:
    caption = "Each group's own effect. That of a small group is drawn further towards 0."
    return [
        Panel(partial(_draw, factor=name, term=term, effects=effects), caption)
        for name, effects in tables.effects(fit).items()
        for term in effects.values
    ]


def _draw(ax: Axes, fit: FitView, factor: str, term: str, effects: tables.Effects) -> None:
    title = f"{style.literal(term, 22)} by {style.literal(factor, 22)}"
    if not effects.spreads[term]:
        style.say_instead(ax, title, "The variance is estimated as 0.")
        return
    values, count = effects.values[term].to_numpy(), len(effects.values)
    ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int))
    order, few = values.argsort(kind="stable")[ranks], count <= _MOST_NAMED
    half = half_widths(effects.errors[term].to_numpy()[order], np.inf, fit.alpha)
    names = [
        style.literal(tables.label(x), 20)
        for x in effects.values.index[order if few else order[[0, -1]]]
    ]
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(
        ranks + 1,
        values[order] - half,
        values[order] + half,
        style.BLUE,
        linewidth=1.2 if few else 0.4,
        alpha=0.7,
    )
    ax.plot(values[order], ranks + 1, "o", color=style.BLUE, markersize=4 if few else 1.5)
    if few:
        ax.set_yticks(ranks + 1, names, usetex=False, size=7.5 if count > 15 else None)
    notes = [
        f"The bars are {100 * (1 - fit.alpha):.10g}% intervals, given the variances.",
        "" if few else f"Lowest: {names[0]}. Highest: {names[-1]}.",
        f"Shown: {len(ranks):,} evenly spaced ranks." * (len(ranks) < count),
    ]
    style.frame(ax, title, "Random effect", "" if few else f"Rank among {count:,} groups", notes)
