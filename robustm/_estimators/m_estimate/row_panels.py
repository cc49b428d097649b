"""Panels of the rows: their residuals, the loss over those, and their leverage."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from robustm._display.plots import scales, style
from robustm._display.plots.points import draw_points
from robustm._display.plots.style import BLUE, GREY
from robustm._display.plots.views import FitView

_MOST_NAMES = 6
_LOSS_POINTS = 2000


def draw_residuals(ax: Axes, fit: FitView) -> None:
    rows, aside = fit.rows, fit.aside
    ax.axhline(0, color=GREY, linewidth=0.8)
    wide = scales.make_room(ax, "x", np.r_[rows.fitted, aside.fitted], scales.bulk(rows.fitted))
    tall = _residual_axis(ax, fit, others=aside.resid)
    entries, notes = draw_points(
        ax, fit, rows.fitted, rows.resid, _worst(fit), aside=(aside.fitted, aside.resid)
    )
    if not fit.exact and not rows.inside.all():
        for edge in fit.window:
            line = ax.axhline(edge, color=GREY, linestyle="--", linewidth=0.8)
        entries.append((line, "threshold"))
    xlabel = f"Fitted {style.literal(fit.response, 40)}"
    notes.append(scales.COMPRESSED if wide or tall else "")
    style.frame(ax, "Residuals against fitted values", xlabel, _residual(fit), notes)
    style.legend(ax, entries)


def draw_qq(ax: Axes, fit: FitView) -> None:
    resid = fit.rows.resid
    normal = np.empty(len(resid))
    normal[resid.argsort(kind="stable")] = ndtri((np.arange(len(resid)) + 0.5) / len(resid))
    low, high = np.quantile(resid, [0.25, 0.75])
    along = np.array([normal.min(), normal.max()])
    expected = (low + high) / 2 + along * (high - low) / (2 * ndtri(0.75))
    tall = _residual_axis(ax, fit, tuple(expected))
    (line,) = ax.plot(along, expected, color=GREY, linewidth=1)
    entries, notes = draw_points(ax, fit, normal, resid, _worst(fit))
    notes.append(scales.COMPRESSED if tall else "")
    style.frame(ax, "Residuals against a normal law", "Normal quantile", _residual(fit), notes)
    style.legend(ax, [*entries, (line, "normal, by the quartiles")])


def draw_leverage(ax: Axes, fit: FitView) -> None:
    rows, mean = fit.rows, float(np.average(fit.rows.leverage, weights=fit.rows.counts))
    far = np.flatnonzero(rows.leverage > min(3 * mean, (1 + mean) / 2))
    named = np.r_[_worst(fit)[: _MOST_NAMES - 2], far[np.argsort(-rows.leverage[far])[:2]]]
    ax.set_ylim(-0.12, 1.1)
    every = np.r_[rows.leverage, theirs := fit.aside.leverage]
    ax.set_xlim(0, 1.08 * max(every.max(), mean))
    wide = scales.make_room(ax, "x", every, (0.0, 5 * mean))
    line = ax.axvline(mean, color=GREY, linestyle="--", linewidth=0.8)
    if not wide:
        ax.locator_params(axis="x", nbins=5)
    entries, notes = draw_points(
        ax, fit, rows.leverage, rows.weight, named, aside=(theirs, 0 * theirs)
    )
    notes.append(scales.COMPRESSED if wide else "")
    xlabel = "Leverage (how unusual the predictors are)"
    style.frame(ax, "Weight against leverage", xlabel, "Weight in the fit", notes)
    style.legend(ax, [*entries, (line, "mean leverage")])


def draw_loss(ax: Axes, fit: FitView) -> None:
    title, resid = "The loss over the residuals", fit.rows.resid
    low, high = scales.bulk(resid)
    shown = (low <= resid) & (resid <= high)
    if fit.exact or not np.ptp(resid[shown]):
        style.say_instead(ax, title, "The fit is exact, so the residuals show no noise.")
        return
    x, rho = _loss(resid[shown], fit.rows.psi[shown])
    counts, edges = np.histogram(resid[shown], int(np.clip(2 * np.sqrt(shown.sum()), 8, 60)))
    heights = counts * (0.9 * rho.max() / counts.max())
    bars = ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.3)
    (line,) = ax.plot(x, rho, color=BLUE, linewidth=2)
    entries = [(line, style.literal(fit.facts["loss"], 20) + fit.setting), (bars, "residuals")]
    marks = [
        ax.axvline(edge, color=GREY, linestyle="--", linewidth=0.8)
        for edge in fit.window
        if x[0] < edge < x[-1]
    ]
    ax.set_ylim(0, None)
    far = f"Not shown: the {len(resid) - shown.sum():,} farthest of {len(resid):,} residuals."
    style.frame(ax, title, _residual(fit), "Loss", [far * (not shown.all())])
    style.legend(ax, entries + [(mark, "threshold") for mark in marks[:1]])


def _loss(resid: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrate psi, as a stored fit may not have the functions of a user's own loss."""
    order, x = resid.argsort(), np.linspace(resid.min(), resid.max(), _LOSS_POINTS)
    slopes = np.interp(x, resid[order], psi[order])
    rho = np.r_[0.0, np.cumsum(slopes[1:] + slopes[:-1]) * (x[1] - x[0]) / 2]
    return x, rho - rho.min()


def _residual(fit: FitView) -> str:
    return "Weighted residual" if fit.weighted else "Residual"


def _residual_axis(
    ax: Axes, fit: FitView, straight: tuple[float, ...] = (), others: ArrayLike = ()
) -> bool:
    """Scale the height; it stays linear between the ends of a line that must be `straight`."""
    resid = fit.rows.resid
    if not fit.exact or len(odd := np.r_[resid[fit.rows.outlier], others]):
        nearest = float(np.abs(odd).min()) if fit.exact else 0.0
        linear = (*((-nearest, nearest) if fit.exact else scales.bulk(resid)), *straight)
        return scales.make_room(ax, "y", np.r_[resid, others], (min(linear), max(linear)))
    # Left to itself, the axis would magnify rounding error into a pattern.
    height = max(np.ptp(fit.rows.fitted) / 10, 100 * np.abs(resid).max()) or 1.0
    ax.set_ylim(-height, height)
    return False


def _worst(fit: FitView) -> np.ndarray:
    """Return the positions of the largest outliers, largest first."""
    outliers = np.flatnonzero(fit.rows.outlier)
    return outliers[np.argsort(-np.abs(fit.rows.resid[outliers]), kind="stable")[:_MOST_NAMES]]
