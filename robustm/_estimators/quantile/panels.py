"""Panels for one quantile, and the slopes of several."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import bdtr

from robustm._display import numbers
from robustm._display.plots import pages, scales, style
from robustm._display.plots.coefficients import FOREST
from robustm._display.plots.points import draw_points
from robustm._display.plots.style import BLUE, GREY, RED
from robustm._display.plots.views import FitView, Panel

_MOST_BINS = 10
_LEAST_BEYOND = 5  # rows that a bin should expect on the rarer side of the fit


def draw_residuals(ax: Axes, fit: FitView) -> None:
    rows = fit.rows
    line = ax.axhline(0, color=RED, linewidth=1, zorder=3)
    wide = scales.make_room(ax, "x", rows.fitted, scales.bulk(rows.fitted))
    low, high = scales.bulk(rows.resid)
    tall = scales.make_room(ax, "y", rows.resid, (min(low, 0.0), max(high, 0.0)))
    _, notes = draw_points(ax, fit, rows.fitted, rows.resid)
    notes.append(scales.COMPRESSED if wide or tall else "")
    ylabel = "Weighted residual" if fit.weighted else "Residual"
    style.frame(ax, "Residuals against fitted values", _fitted(fit), ylabel, notes)
    style.legend(ax, [(line, f"{100 * fit.facts['tau']:.10g}% of the rows should lie below")])


def draw_shares(ax: Axes, fit: FitView) -> None:
    """If the formula is right, the share of rows below the fit is tau at every fitted value."""
    title, tau, rows = "Share of rows below the fit", fit.facts["tau"], fit.rows
    if fit.facts["exact"]:
        style.say_instead(ax, title, "The fit is exact, so many rows lie on it.")
        return
    counts = np.ones(len(rows.resid)) if rows.counts is None else rows.counts
    bins = _bins(rows.fitted, counts, counts.sum() * min(tau, 1 - tau) / _LEAST_BEYOND)
    sizes: np.ndarray = np.bincount(bins, counts)
    x, below = (np.bincount(bins, counts * v) / sizes for v in (rows.fitted, rows.resid < 0))
    if fit.facts["row_weights"] == "sampling":  # Kish's effective size
        sizes = sizes**2 / np.bincount(bins, counts**2)
    low, high = np.transpose([_by_chance(round(size), tau) for size in sizes])
    bars = ax.vlines(x, low, high, color=GREY, alpha=0.35, linewidth=6)
    line = ax.axhline(tau, color=RED, linewidth=1)
    (dots,) = ax.plot(x, below, "o", color=BLUE)
    sample = fit.facts.get("sample_rows")
    notes = [f"This shows a sample of {sample:,} rows."] if sample else []
    style.frame(ax, title, _fitted(fit), "Share below", notes)
    chance = "95% range, if rows are independent"
    style.legend(ax, [(dots, "rows with similar fitted values"), (line, "tau"), (bars, chance)])


def _bins(fitted: np.ndarray, counts: np.ndarray, wanted: float) -> np.ndarray:
    """Equal fitted values stay together, or the order of the rows would show."""
    _, codes = np.unique(np.round(fitted / (np.abs(fitted).max() or 1.0), 10), return_inverse=True)
    sizes = np.bincount(codes, counts)
    places = (sizes.cumsum() - sizes / 2) / sizes.sum() * int(np.clip(wanted, 1, _MOST_BINS))
    return np.unique(places.astype(int), return_inverse=True)[1][codes]


def _by_chance(n: int, tau: float) -> np.ndarray:
    return bdtr(np.arange(n + 1), n, tau).searchsorted([0.025, 0.975]) / n


def _fitted(fit: FitView) -> str:
    return f"Fitted {style.literal(fit.response, 50)}"


PANELS = {
    "coefficients": FOREST,
    "residuals": Panel(
        draw_residuals, "The same share of the rows should lie below the line from left to right."
    ),
    "shares": Panel(
        draw_shares, "Points far outside their ranges suggest a missing term or curve."
    ),
}


def show_slopes(
    slopes: Sequence[pd.DataFrame], total: int, exact: Sequence[float], alpha: float, ax: Any
) -> Any:
    draws = [partial(draw_slope, rows=rows, exact=exact, alpha=alpha) for rows in slopes]
    if len(draws) == 1:
        return pages.show(draws[0], ax)
    choice = f"one coefficient, as in terms={slopes[0]['term'].iloc[0]!r}"
    pages.refuse_one_ax(ax, "This", len(draws), choice)
    figure = pages.show_several(draws, (0.8 * pages.WIDTH, 0.8 * pages.HEIGHT))
    if len(draws) < total:
        figure.suptitle(
            f"These are the first {len(draws)} of {total:,}. Choose others with terms=."
        )
    return figure


def draw_slope(ax: Axes, rows: pd.DataFrame, exact: Sequence[float], alpha: float) -> None:
    """`rows` are those of `tidy` for one coefficient. An `exact` fit's interval means nothing."""
    tau, void = rows["tau"].to_numpy(), rows["tau"].isin(exact).to_numpy()
    estimate, low, high = (rows[x].to_numpy() for x in ("estimate", "conf_low", "conf_high"))
    known = ~void & np.isfinite(low) & np.isfinite(high)
    low, high = (np.where(known, end, np.nan) for end in (low, high))
    ax.fill_between(tau, low, high, color=BLUE, alpha=0.18, linewidth=0)
    ax.vlines(tau[known], low[known], high[known], color=BLUE, alpha=0.5, linewidth=1)
    ax.plot(tau, estimate, color=BLUE, marker="o", markersize=4)
    ax.plot(tau[~known], estimate[~known], "o", color=RED, markerfacecolor="white")
    ax.set(xlim=(0, 1), ylim=ax.get_ylim())  # to reach a distant 0 would flatten the curve
    ax.axhline(0, color=GREY, linewidth=0.8)
    notes = [f"The band joins the {numbers.level(alpha)} intervals."]
    notes += ["A hollow point has no interval."] * (not known.all())
    title = style.literal(rows["term"].iloc[0], 36)
    style.frame(ax, title, "Quantile (tau)", "Coefficient", notes)
