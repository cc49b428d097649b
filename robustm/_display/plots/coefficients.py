"""The coefficients: their intervals, and their paths along the threshold."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from robustm._display import numbers
from robustm._display.plots import scales, style
from robustm._display.plots.style import BLUE, GREY
from robustm._display.plots.views import FitView, Panel

MOST_NAMED = 40  # rows of a forest plot
FEW = 6  # terms named where not all can be
_UNLIKE = 25  # the ratio of sizes at which the smallest interval would shrink to a dot
_IN_ERRORS = "Coefficient / its standard error"


def draw_forest(ax: Axes, fit: FitView) -> None:
    terms = fit.terms.dropna(subset="estimate")
    defined = _defined(terms)
    units, with_intervals = _units(terms), bool(defined.any())
    ends = terms[["estimate", "conf_low", "conf_high"]].to_numpy()
    ends = ends if units is None else ends / units[:, None]
    crowded = len(terms) > MOST_NAMED
    order = np.argsort(-ends[:, 0], kind="stable") if crowded else np.arange(len(terms))
    terms, ends, defined = terms.iloc[order], ends[order], defined[order]
    ax.axvline(0, color=GREY, linewidth=0.8)
    entries = draw_intervals(ax, ends, defined, crowded) if with_intervals else []
    if not with_intervals:
        ax.plot(ends[:, 0], np.arange(1, len(ends) + 1), "o", color=BLUE, markersize=4)
    ax.set_ylim(len(terms) + 0.5 + crowded * len(terms) / 50, 0.5 - crowded * len(terms) / 50)
    if crowded:
        _name_extremes(ax, list(terms["term"]), ends[:, 0])
    else:
        _name_all(ax, terms, with_values=units is not None or not with_intervals)
    aliased = len(fit.terms) - len(terms)
    why = fit.why_no_errors or (
        "the fit is exact" if fit.exact else "they are infinite or undefined"
    )
    notes = [
        "" if with_intervals else f"No intervals: {why}.",
        "" if units is None else "Sizes differ widely, so each has its own scale.",
        f"Not shown: {numbers.counted(aliased, 'aliased term')}." if aliased else "",
    ]
    title = f"{numbers.level(fit.alpha)} intervals" if with_intervals else "Coefficients"
    ranks = f"Rank among {len(terms):,} terms" if crowded else ""
    style.frame(ax, title, "Coefficient" if units is None else _IN_ERRORS, ranks, notes)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=scales.ROUND))
    style.legend(ax, entries)


def draw_intervals(
    ax: Axes, ends: np.ndarray, defined: np.ndarray, crowded: bool
) -> list[tuple[Any, str]]:
    places, clear = np.arange(1, len(ends) + 1), (ends[:, 1] > 0) | (ends[:, 2] < 0)
    width, size = (0.5, 2) if crowded else (1.8, 6)
    entries = []
    for chosen, colour, face, text in (
        (clear & defined, BLUE, BLUE, "excludes 0"),
        (~clear & defined, GREY, "white", "includes 0"),
    ):
        if chosen.any():
            estimate, low, high = ends[chosen].T
            ax.hlines(places[chosen], low, high, color=colour, linewidth=width)
            look: dict[str, Any] = dict(color=colour, markerfacecolor=face, markersize=size)
            entries.append((ax.plot(estimate, places[chosen], "o", **look)[0], text))
    if not defined.all():
        marks = ax.plot(ends[~defined, 0], places[~defined], "x", color=GREY, markersize=size)
        entries.append((marks[0], "no interval"))
    return entries


def _name_all(ax: Axes, terms: pd.DataFrame, with_values: bool) -> None:
    places = np.arange(1, len(terms) + 1)
    ax.set_yticks(places, [style.literal(name) for name in terms["term"]], usetex=False)
    ax.tick_params(axis="y", length=0)
    if with_values:
        look: dict[str, Any] = dict(transform=ax.get_yaxis_transform(), va="center", size=8.5)
        ax.text(1.02, 1, "Estimate", transform=ax.transAxes, va="bottom", size=8.5, style="italic")
        for place, estimate in zip(places, terms["estimate"], strict=True):
            ax.text(1.02, float(place), numbers.number(estimate, 3), **look)


def _name_extremes(ax: Axes, names: list[str], values: np.ndarray) -> None:
    """Name the first and the last few, in the two corners that sorted values leave empty."""
    low, high = ax.get_xlim()
    ax.set_xlim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    for step in range(FEW - 1):
        for row, corner, side in (
            (step, (0.01, 0.97 - 0.05 * step), "left"),
            (len(names) - 1 - step, (0.99, 0.03 + 0.05 * step), "right"),
        ):
            line = dict(arrowstyle="-", color=GREY, linewidth=0.4, relpos=(side == "left", 0.5))
            look: dict[str, Any] = dict(ha=side, va="center", size=8, usetex=False, arrowprops=line)
            name = style.literal(names[row], 20)
            ax.annotate(name, (values[row], row + 1), corner, textcoords="axes fraction", **look)


def draw_path(ax: Axes, fit: FitView) -> None:
    title, terms = "Coefficients by threshold", fit.terms.dropna(subset="estimate")
    if fit.exact:
        style.say_instead(ax, title, "The fit is exact, so no threshold was tuned.")
        return
    thresholds, units = fit.path["threshold"].to_numpy(), _units(terms)
    raw = fit.coef_path.to_numpy()[:, terms.index]
    values = raw if units is None else raw / units
    infinity = scales.threshold_axis(ax, thresholds)
    x, finite = np.minimum(thresholds, infinity), int(np.isfinite(thresholds).sum())
    named = _largest(terms, np.ptp(raw, axis=0) if fit.tuned else np.abs(raw[0]))
    lines = draw_lines(ax, x, values, named)
    names = [style.literal(name, 24) for name in terms["term"].iloc[named]]
    entries = list(zip(lines, names, strict=True))
    if fit.tuned:
        chosen = ax.axvline(min(fit.facts["threshold"], infinity), color=GREY, linewidth=1.5)
        entries.append((chosen, "chosen threshold"))
    steady = values[: max(finite, 1)]
    linear = min(steady.min(), 0.0), max(steady.max(), 0.0)
    which = f"Named: the {FEW} {'that move most' if fit.tuned else 'clearest'} of {len(terms):,}."
    notes = [
        "" if fit.tuned else "The threshold was not tuned, so there is one point.",
        which if len(named) < len(terms) else "",
        scales.COMPRESSED if scales.make_room(ax, "y", values, linear) else "",
    ]
    ylabel = "Coefficient" if units is None else "Coefficient / s.e. of the fit"
    style.frame(ax, title, scales.threshold_label(ax), ylabel, notes)
    style.legend(ax, entries)


def draw_lines(ax: Axes, x: np.ndarray, values: np.ndarray, named: np.ndarray) -> list[Any]:
    """Draw every column of `values`, and return the lines of the named ones."""
    if len(named) < values.shape[1]:
        faint: dict[str, Any] = dict(color=GREY, alpha=0.3, linewidth=0.5, markersize=3)
        ax.plot(x, np.delete(values, named, axis=1), marker="." if len(x) == 1 else "", **faint)
    marked: dict[str, Any] = {"markersize": 5, "markevery": [len(x) - 1]}
    return [
        ax.plot(x, values[:, column], **style.series_style(position) | marked)[0]
        for position, column in enumerate(named)
    ]


def _largest(terms: pd.DataFrame, moves: np.ndarray) -> np.ndarray:
    """Return the positions of the few largest `moves`, in standard errors if there are any."""
    moves = moves / terms["std_error"].to_numpy() if _has_errors(terms) else moves
    return np.sort(np.argsort(-moves, kind="stable")[:FEW])


def _units(terms: pd.DataFrame) -> np.ndarray | None:
    """Return a divisor for each term, if one axis cannot show them all as they are."""
    if not _has_errors(terms):
        return None
    errors = terms["std_error"].to_numpy()
    sizes = terms["estimate"].abs().to_numpy() + 2 * errors
    # With equal errors the division would change nothing but the labels.
    unlike = sizes.max() > _UNLIKE * sizes.min() and errors.max() > 4 * errors.min()
    return errors if unlike else None


def _defined(terms: pd.DataFrame) -> np.ndarray:
    errors = terms["std_error"]
    return (np.isfinite(errors) & (errors > 0) & terms["statistic"].notna()).to_numpy()


def _has_errors(terms: pd.DataFrame) -> bool:
    return bool(_defined(terms).all())


FOREST = Panel(draw_forest, "Each coefficient with its interval. One that crosses 0 is unclear.")
