"""Panels with a point for each row."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from robustm._display.plots import naming, scales, style
from robustm._display.plots.style import BLUE, GREY, RED
from robustm._display.plots.views import FitView

_MOST_POINTS = 4000
_CELLS = 100  # along each axis; a cell is about the size of a marker
_MOST_NAMES = 6


def draw_residuals(ax: Axes, fit: FitView) -> None:
    rows, threshold = fit.rows, fit.facts["threshold"]
    ax.axhline(0, color=GREY, linewidth=0.8)
    wide = scales.make_room(ax, "x", rows.fitted, scales.bulk(rows.fitted))
    tall = _residual_axis(ax, fit)
    entries, notes = _points(ax, fit, rows.fitted, rows.resid, _worst(fit))
    if not fit.exact and threshold < np.abs(rows.resid).max():
        for side in (-1, 1):
            line = ax.axhline(side * threshold, color=GREY, linestyle="--", linewidth=0.8)
        entries.append((line, "threshold"))
    xlabel = f"Fitted {style.literal(fit.response, 40)}"
    notes.append(scales.COMPRESSED if wide or tall else "")
    style.frame(ax, "Residuals against fitted values", xlabel, _residual(fit), notes)
    style.legend(ax, entries)


def draw_qq(ax: Axes, fit: FitView) -> None:
    resid = fit.rows.resid
    normal = np.empty(len(resid))
    normal[resid.argsort(kind="stable")] = ndtri((np.arange(len(resid)) + 0.5) / len(resid))
    tall = _residual_axis(ax, fit)
    low, high = np.quantile(resid, [0.25, 0.75])
    # Many points, since a compressed axis bends the line.
    along = np.linspace(normal.min(), normal.max(), 60)
    expected = (low + high) / 2 + along * (high - low) / (2 * ndtri(0.75))
    (line,) = ax.plot(along, expected, color=GREY, linewidth=1)
    entries, notes = _points(ax, fit, normal, resid, _worst(fit))
    notes.append(scales.COMPRESSED if tall else "")
    style.frame(ax, "Residuals against a normal law", "Normal quantile", _residual(fit), notes)
    style.legend(ax, [*entries, (line, "normal, by the quartiles")])


def draw_leverage(ax: Axes, fit: FitView) -> None:
    rows, mean = fit.rows, fit.facts["rank"] / fit.facts["nobs"]
    far = np.flatnonzero(rows.leverage > min(3 * mean, (1 + mean) / 2))
    named = np.r_[_worst(fit)[: _MOST_NAMES - 2], far[np.argsort(-rows.leverage[far])[:2]]]
    ax.set_ylim(-0.12, 1.1)
    ax.set_xlim(0, 1.08 * max(rows.leverage.max(), mean))
    wide = scales.make_room(ax, "x", rows.leverage, (0.0, 5 * mean))
    line = ax.axvline(mean, color=GREY, linestyle="--", linewidth=0.8)
    if not wide:
        ax.locator_params(axis="x", nbins=5)
    entries, notes = _points(ax, fit, rows.leverage, rows.weight, named)
    notes.append(scales.COMPRESSED if wide else "")
    xlabel = "Leverage (how unusual the predictors are)"
    style.frame(ax, "Weight against leverage", xlabel, "Weight in the fit", notes)
    style.legend(ax, [*entries, (line, "mean leverage")])


def _residual(fit: FitView) -> str:
    return "Weighted residual" if fit.weighted else "Residual"


def _residual_axis(ax: Axes, fit: FitView) -> bool:
    resid = fit.rows.resid
    if not fit.exact:
        return scales.make_room(ax, "y", resid, scales.bulk(resid))
    if fit.rows.outlier.any():
        nearest = float(np.abs(resid[fit.rows.outlier]).min())
        return scales.make_room(ax, "y", resid, (-nearest, nearest))
    # Left to itself, the axis would magnify rounding error into a pattern.
    height = max(np.ptp(fit.rows.fitted) / 10, 100 * np.abs(resid).max()) or 1.0
    ax.set_ylim(-height, height)
    return False


def _worst(fit: FitView) -> np.ndarray:
    """Return the positions of the largest outliers, largest first."""
    outliers = np.flatnonzero(fit.rows.outlier)
    return outliers[np.argsort(-np.abs(fit.rows.resid[outliers]), kind="stable")[:_MOST_NAMES]]


def _points(
    ax: Axes, fit: FitView, x: np.ndarray, y: np.ndarray, named: np.ndarray
) -> tuple[list[tuple[Any, str]], list[str]]:
    """Draw the rows and name some; return the legend's entries and the notes."""
    shown, outlier = _thinned(ax, x, y), fit.rows.outlier
    shown[named] = True
    size, alpha = (5, 0.8) if len(x) < 200 else (3.5, 0.55) if len(x) < 2000 else (2.5, 0.4)
    look: dict[str, Any] = dict(linestyle="none", markeredgewidth=0)
    usual, odd = shown & ~outlier, shown & outlier
    ax.plot(x[usual], y[usual], marker="o", color=BLUE, markersize=size, alpha=alpha, **look)
    entries = []
    if odd.any():
        # Solid marks by the thousand would look like most of the data.
        look |= dict(markersize=size + 1.5, alpha=1.0 if odd.sum() < 200 else alpha)
        (marks,) = ax.plot(x[odd], y[odd], marker="^", color=RED, **look)
        entries.append((marks, f"outliers: {outlier.sum():,}"))
    if len(x) >= 2000:  # among faint marks, a named one would be hard to find
        for row in named:
            colour, marker = (RED, "^") if outlier[row] else (BLUE, "o")
            ax.scatter(x[row], y[row], s=18, color=colour, marker=marker, zorder=2.5)
    points = [(fit.rows.labels[row], x[row], y[row]) for row in dict.fromkeys(named)]
    naming.name_points(ax, points, np.column_stack([x[shown], y[shown]]))
    notes = []
    if sample := fit.facts.get("sample_rows"):
        notes.append(f"This shows a sample of {sample:,} rows.")
    if not shown.all():
        notes.append(f"Thinned where crowded: {shown.sum():,} of {len(x):,} points.")
    return entries, notes


def _thinned(ax: Axes, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Choose a random share, which shows density, and a point in each cell that holds any."""
    if len(x) <= _MOST_POINTS:
        return np.ones(len(x), dtype=bool)
    cells = np.zeros(len(x), dtype=np.int64)
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        places = np.ravel(axis.get_transform().transform(values))
        steps = (places - places.min()) / (np.ptp(places) or 1.0) * (_CELLS - 1)
        cells = cells * _CELLS + steps.astype(np.int64)
    delegate = np.full(_CELLS**2, -1)
    delegate[cells] = np.arange(len(x))
    shown = np.random.default_rng(0).random(len(x)) < _MOST_POINTS / len(x)
    shown[delegate[delegate >= 0]] = True
    return shown
