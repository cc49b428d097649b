"""A point for each row, thinned where there are too many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robustm._display.plots import naming
from robustm._display.plots.style import BLUE, GREY, RED
from robustm._display.plots.views import FitView

_MOST_POINTS, _NAMED_ASIDE = 4000, 4
_CELLS = 100  # along each axis; a cell is about the size of a marker


def draw_points(
    ax: Axes,
    fit: FitView,
    x: np.ndarray,
    y: np.ndarray,
    named: Sequence[int] | np.ndarray = (),
    *,
    rows: np.ndarray | slice = slice(None),
    backdrop: bool = False,
    aside: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[list[tuple[Any, str]], list[str]]:
    """Draw these `rows` and name some; return the legend's entries and the notes.

    As a `backdrop` they are partial residuals, and faint so that a curve stands out.
    `aside` says where to mark the rows that were set aside.
    """
    shown, outlier, labels = _thinned(ax, x, y), fit.rows.outlier[rows], fit.rows.labels[rows]
    shown[list(named)] = True
    size, alpha = (5, 0.8) if len(x) < 200 else (3.5, 0.55) if len(x) < 2000 else (2.5, 0.4)
    colour, alpha = (GREY, 0.7 * alpha) if backdrop else (BLUE, alpha)
    look: dict[str, Any] = dict(linestyle="none", markeredgewidth=0, markersize=size, alpha=alpha)
    usual, odd = shown & ~outlier, shown & outlier
    (dots,) = ax.plot(x[usual], y[usual], marker="o", color=colour, **look)
    entries = [(dots, "partial residuals")] if backdrop else []
    if odd.any():
        # Solid marks by the thousand would look like most of the data.
        look |= dict(markersize=size + 1.5, alpha=1.0 if odd.sum() < 200 else alpha)
        (marks,) = ax.plot(x[odd], y[odd], marker="^", color=RED, **look)
        entries.append((marks, f"outliers: {outlier.sum():,}"))
    if len(x) >= 2000:  # among faint marks, a named one would be hard to find
        for row in named:
            colour, marker = (RED, "^") if outlier[row] else (BLUE, "o")
            ax.scatter(x[row], y[row], s=18, color=colour, marker=marker, zorder=2.5)
    points = [(labels[row], x[row], y[row]) for row in dict.fromkeys(named)]
    notes = []
    if aside is not None and len(aside[0]):
        (crosses,) = ax.plot(*aside, "x", color=RED, markersize=6, markeredgewidth=1.4)
        entries.append((crosses, f"set aside: {len(aside[0]):,}"))
        points = [*zip(fit.aside.labels[:_NAMED_ASIDE], *aside, strict=False), *points][:7]
    elif count := fit.facts.get("n_set_aside"):
        notes.append(f"Not shown: {count:,} set aside.")
    naming.name_points(ax, points, np.column_stack([x[shown], y[shown]]))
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
