"""The adjusted curve or levels of one variable, among its partial residuals."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from robustm._display import numbers
from robustm._display.plots import points, scales, style
from robustm._display.plots.style import BLUE
from robustm._display.plots.views import EffectView, FitView

_MOST_NAMED = 30  # levels
_MOST_IN_ORDER = 100  # numbered levels, such as years, whose order is worth more than their rank
_WILD = 10  # times the bulk's width; compressing x bends a straight line, so it is a last resort
_LETTERS = 50  # that fit side by side under a panel


def draw_effect(ax: Axes, fit: FitView, effect: EffectView, with_legend: bool = True) -> None:
    title = f"Effect of {style.literal(effect.name, 34)}"
    known = ~np.isnan(effect.ends[:, 0])
    if not effect.drawable:
        style.say_instead(ax, title, _why_nothing(effect))
        return
    ends = np.where(np.isfinite(effect.ends), effect.ends, np.nan)
    if fit.exact:
        ends[:, 1:] = np.nan
    rows = np.flatnonzero(~np.isnan(effect.partial))
    draw = _curve if effect.levels is None else _levels
    x, usual, handle, xlabel, notes = draw(ax, effect, ends, rows)
    y = effect.partial[rows]
    linear = np.r_[scales.bulk(y), usual]
    every = np.r_[y, ends[~np.isnan(ends)]]
    tall = scales.make_room(ax, "y", every, (linear.min(), linear.max()))
    entries, thinned = points.draw_points(ax, fit, x, y, rows=rows, backdrop=True)
    banded = ~np.isnan(ends[known, 1:]).any(axis=1)
    partners = [style.literal(name, 16) for name in effect.partners]
    lost = len(effect.partial) - len(rows)
    notes += [
        f"Averaged over {numbers.listed(partners, 2)}; the effect may vary." if partners else "",
        "" if banded.all() else "Intervals that are infinite or undefined are not drawn.",
        "The interval is for the difference from the average." if effect.relative else "",
        f"Not shown: {numbers.counted(lost, 'row')} where there is no estimate." if lost else "",
        scales.COMPRESSED if tall or ax.get_xscale() == "function" else "",
        *thinned,
    ]
    style.frame(ax, title, xlabel, f"Adjusted {style.literal(fit.response, 30)}", notes)
    if with_legend:
        text = f"fit, with {numbers.level(fit.alpha)} interval" if banded.any() else "fit"
        style.legend(ax, [(handle, text), *entries])


_Layer = tuple[np.ndarray, np.ndarray, Any, str, list[str]]


def _curve(ax: Axes, effect: EffectView, ends: np.ndarray, rows: np.ndarray) -> _Layer:
    """Return the rows' places, the heights to keep uncompressed, a handle, a label and notes."""
    grid, x = effect.grid, effect.x[rows]
    if is_date := grid.dtype.kind == "M":
        grid, x = dates.date2num(grid), dates.date2num(x)
        locator = dates.AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))
    else:
        ax.locator_params(axis="x", nbins=6, steps=scales.ROUND)
    low, high = scales.bulk(x)
    if np.ptp(grid) > _WILD * (high - low) and not is_date:
        scales.make_room(ax, "x", grid, (low, high))
    band = ax.fill_between(grid, ends[:, 1], ends[:, 2], color=BLUE, alpha=0.3, lw=0, zorder=3)
    (line,) = ax.plot(grid, ends[:, 0], color=BLUE, linewidth=1.8, zorder=4)
    usual = ends[(grid >= low) & (grid <= high), 0]
    if ax.get_xscale() == "linear" and _is_straight(grid, ends[:, 0]):
        usual = ends.ravel()  # or the axis would bend the line or its band
    notes = ["The curve breaks where it cannot be estimated."] * bool(np.isnan(ends[:, 0]).any())
    return x, usual[~np.isnan(usual)], (band, line), style.literal(effect.name, 40), notes


def _is_straight(grid: np.ndarray, heights: np.ndarray) -> bool:
    chord = np.interp(grid, grid[[0, -1]], heights[[0, -1]])
    return bool(np.abs(heights - chord).max() <= 1e-6 * np.ptp(heights) + 1e-12 * abs(heights[0]))


def _levels(ax: Axes, effect: EffectView, ends: np.ndarray, rows: np.ndarray) -> _Layer:
    """Do as `_curve` does, for a factor."""
    levels, known = list(effect.levels or ()), ~np.isnan(ends[:, 0])
    places, few = np.arange(len(levels)), len(levels) <= _MOST_NAMED
    xlabel, notes = style.literal(effect.name, 40), []
    if few or (len(levels) <= _MOST_IN_ORDER and all(map(str.isdigit, levels))):
        _name_levels(ax, levels, 1 if few else -(-len(levels) // 8))
    else:
        order = np.argsort(ends[:, 0], kind="stable")
        places = order.argsort() + 1
        xlabel = f"Rank among {len(levels):,} levels of {style.literal(effect.name, 24)}"
        lowest, highest = (style.literal(levels[at], 18) for at in order[[0, known.sum() - 1]])
        notes.append(f"Lowest: {lowest}. Highest: {highest}.")
    if not known.all():
        unknown = [style.literal(levels[at], 12) for at in np.flatnonzero(~known)]
        notes.append(f"No estimate for {numbers.listed(unknown, 2)}.")
    width, alpha = (2.2, 1.0) if few else (0.8, 0.4)
    ax.vlines(places, ends[:, 1], ends[:, 2], color=BLUE, linewidth=width, alpha=alpha, zorder=3)
    # Unlike a dot, a dash does not hide a short interval.
    look: dict[str, Any] = dict(markersize=min(14, 200 / len(levels) + 2), markeredgewidth=1.8)
    (marks,) = ax.plot(places, ends[:, 0], "_", color=BLUE, zorder=4, **look)
    margin = 0.6 + len(levels) / 100
    ax.set_xlim(places.min() - margin, places.max() + margin)
    # The seed is not that of the thinning, which would keep one side of each strip.
    x = places[effect.x[rows]] + np.random.default_rng(1).uniform(-0.25, 0.25, len(rows))
    return x, np.array(scales.bulk(ends[known, 0])), marks, xlabel, notes


def _name_levels(ax: Axes, levels: list[str], step: int) -> None:
    names = [style.literal(level, 18) for level in levels[::step]]
    upright = len(names) * (max(map(len, names)) + 1) <= _LETTERS
    slant: dict[str, Any] = dict(rotation=45 if len(names) < 16 else 90)
    slant |= dict(ha="right", va="center", rotation_mode="anchor")
    ax.set_xticks(range(0, len(levels), step), names, usetex=False, **({} if upright else slant))


def _why_nothing(effect: EffectView) -> str:
    if effect.failure:
        return textwrap.fill(style.literal(effect.failure, 240), 44)
    if len(effect.grid) == 1:
        return "It has one value in the rows used."
    return "The data do not determine this effect:\nterms are collinear, or a cell is empty."
