"""R_hat against the threshold, for one loss or for several."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from robustm._display.numbers import listed, number
from robustm._display.plots import scales, style
from robustm._display.plots.style import BLUE, GREY, RED
from robustm._display.plots.views import FitView

_RISK = "R_hat (lower is better)"
_HEADROOM = 12  # times the least R_hat; any more would flatten the part that decides


class Standing(NamedTuple):
    """How a loss compares with the first."""

    verdict: str  # as in the comparison's table
    margin: float  # the noise in the log of the ratio of their R_hat; NaN if they do not compete


def draw_risk(ax: Axes, fit: FitView) -> None:
    title = "Estimated error by threshold"
    if not _has_risk(fit):
        style.say_instead(ax, title, _why_no_risk(fit))
        return
    thresholds, risk = fit.path["threshold"].to_numpy(), fit.path["risk"].to_numpy()
    infinity = scales.threshold_axis(ax, _thresholds(fit))
    handicapped = [fit.path["risk_steadied"].to_numpy()] if _is_handicapped(fit) else []
    top = _risk_axis(ax, [risk, *handicapped], [fit.facts["risk"]])
    entries = _curves(ax, fit) if fit.tuned else []
    if fit.tuned and math.isinf(thresholds[-1]):
        mark = _mark(ax, infinity, risk[-1], top, color=GREY, marker="s")
        entries.append((mark, f"least squares: {number(risk[-1], 3)}"))
    threshold = fit.facts["threshold"]
    mark = _mark(ax, min(threshold, infinity), fit.facts["risk"], top, color=RED, marker="D")
    where = "least squares" if math.isinf(threshold) else f"threshold {number(threshold, 3)}"
    entries.append((mark, f"{'chosen' if fit.tuned else 'fitted'}: {where}{fit.setting}"))
    notes = [
        "" if fit.tuned else "The threshold was not tuned, so there is one point.",
        "" if fit.convex else "The loss is not convex: R_hat is outside its theory.",
        fit.off_path,
        _off_scale([risk], top),
    ]
    style.frame(ax, title, scales.threshold_label(ax), _RISK, notes)
    style.legend(ax, entries)


def _thresholds(fit: FitView) -> np.ndarray:
    """Those of the path, and the fit's own, which may not be on it."""
    return np.union1d(fit.path["threshold"], fit.facts["threshold"])


def _is_handicapped(fit: FitView) -> bool:
    return fit.tuned and fit.facts["ties"] is not None


def _curves(ax: Axes, fit: FitView) -> list[tuple[Any, str]]:
    path = fit.path[np.isfinite(fit.path["threshold"])]
    x = path["threshold"].to_numpy()
    steadied = fit.facts["rule"] == "stable" or _is_handicapped(fit)
    (raw,) = ax.plot(x, _gaps(path["risk"]), ".-", color=GREY if steadied else BLUE, linewidth=0.8)
    entries: list[tuple[Any, str]] = [(raw, "R_hat")]
    if steadied:
        (line,) = ax.plot(x, _gaps(path["risk_steadied"]), color=BLUE, linewidth=2)
        entries.append((line, "allowing for ties" if _is_handicapped(fit) else "smoothed"))
    if not path["eligible"].all():
        edges = np.r_[ax.get_xlim()[0], np.sqrt(x[1:]) * np.sqrt(x[:-1]), x[-1]]
        barred = np.repeat(~path["eligible"].to_numpy(), 2).tolist()
        look: dict[str, Any] = dict(color=GREY, alpha=0.15, linewidth=0)
        sides = np.repeat(edges, 2)[1:-1]
        shade = ax.fill_between(sides, 0, 1, barred, transform=ax.get_xaxis_transform(), **look)
        entries.append((shade, "too unsteady to choose"))
    return entries


def draw_comparison(
    ax: Axes, fits: Mapping[str, FitView], standings: Mapping[str, Standing]
) -> None:
    title = "Estimated error of each loss"
    shown = [fit for fit in fits.values() if _has_risk(fit)]
    if not shown:
        style.say_instead(ax, title, _why_no_risk(next(iter(fits.values()))))
        return
    infinity = scales.threshold_axis(ax, np.concatenate([_thresholds(fit) for fit in shown]))
    risks = [fit.path["risk"].to_numpy() for fit in shown]
    bars = {
        label: fits[label].facts["risk"] * np.exp([-standing.margin, standing.margin])
        for label, standing in standings.items()
        if _has_risk(fits[label]) and math.isfinite(standing.margin)
    }
    top = _risk_axis(ax, [*risks, *bars.values()], [fit.facts["risk"] for fit in shown])
    entries = []
    for position, (label, fit) in enumerate(fits.items()):
        look = style.series_style(position)
        mark, text = _one_loss(ax, label, fit, look, infinity, top)
        verdict = standings[label].verdict if fit.convex else "unranked"
        entries.append((mark, f"{text} ({verdict})" if verdict else text))
        if label in bars:
            x = min(fit.facts["threshold"], infinity)
            ax.vlines(x, *bars[label], color=look["color"], linewidth=4, alpha=0.45)
    notes = ["A marker is the threshold used; the legend gives its R_hat."]
    if bars:
        least = next(iter(fits.values())).facts["risk"]
        ax.axhline(least, color=GREY, linewidth=0.8, zorder=1)
        notes += _reading_of_bars(bars, least, standings)
    notes.append(_off_scale(risks, top))
    if not all(fit.path["eligible"].all() for fit in shown):
        notes.append("A faint stretch is too unsteady to choose from.")
    if not all(fit.convex for fit in fits.values()):
        notes.append("Unranked: not convex, so R_hat is outside its theory.")
    style.frame(ax, title, scales.threshold_label(ax), _RISK, notes)
    style.legend(ax, entries)


def _reading_of_bars(
    bars: Mapping[str, np.ndarray], least: float, standings: Mapping[str, Standing]
) -> list[str]:
    """The verdicts also allow for tuning, so name any loss whose bar alone would mislead."""
    notes = ["A bar is the noise in the gap to the grey line; a tie reaches it."]
    reaches = {label: low <= least * (1 + 1e-8) for label, (low, _) in bars.items()}
    for verdict, text in (("tie", "Tied"), ("worse", "Worse")):
        odd = [
            style.literal(label, 15)
            for label in bars
            if standings[label].verdict == verdict and reaches[label] != (verdict == "tie")
        ]
        if odd:
            notes.append(f"{text} once tuning is allowed for: {listed(odd, 1)}.")
    return notes


def _one_loss(
    ax: Axes, label: str, fit: FitView, look: dict[str, Any], infinity: float, top: float
) -> tuple[Any, str]:
    name, risk = style.literal(label, 20), fit.facts["risk"]
    if not _has_risk(fit):
        (blank,) = ax.plot([], [], linestyle="none")
        return blank, f"{name}: {'exact fit' if fit.exact else number(risk)}"
    if fit.tuned and not fit.off_path:
        path = fit.path[np.isfinite(fit.path["threshold"])]
        x, curve = path["threshold"].to_numpy(), _gaps(path["risk"])
        line: dict[str, Any] = {**look, "marker": ""}
        ax.plot(x, curve, alpha=0.25, **line)
        ax.plot(x, np.where(path["eligible"], curve, np.nan), **line)
    else:
        look = look | {"linestyle": "none"}
    look = look if fit.convex else look | {"markerfacecolor": "none"}
    mark = _mark(ax, min(fit.facts["threshold"], infinity), risk, top, **look)
    return mark, f"{name}: {number(risk, 3)}"


def _mark(ax: Axes, x: float, risk: float, top: float, **look: Any) -> Any:
    """Mark one fit. Above the axis it sits on the edge, under an arrow."""
    look = {"linestyle": "none", "markersize": 7, "clip_on": False, "zorder": 3, **look}
    if risk > top:
        ax.annotate("↑", (x, top), (5, -6), textcoords="offset points", annotation_clip=False)
    return ax.plot([x], [min(risk, top)], **look)[0]


def _risk_axis(ax: Axes, curves: Sequence[np.ndarray], used: Sequence[float]) -> float:
    """Scale the height to the region of the minimum, and return its top."""
    values = np.concatenate([*curves, used])
    values = values[np.isfinite(values) & (values > 0)]
    low, high = values.min(), min(values.max(), _HEADROOM * min(used))
    margin = max((high / low) ** 0.06, 1.03)
    scales.log_height(ax, low / margin, high * margin)
    return float(high * margin)


def _off_scale(curves: Sequence[np.ndarray], top: float) -> str:
    above = any((curve > top).any() for curve in curves)
    return "Some values lie above the top of the axis." if above else ""


def _gaps(risks: Any) -> np.ndarray:
    return np.where(np.isfinite(risks) & (risks > 0), risks, np.nan)


def _has_risk(fit: FitView) -> bool:
    return not fit.exact and 0 < fit.facts["risk"] < math.inf


def _why_no_risk(fit: FitView) -> str:
    if fit.exact or fit.facts["risk"] == 0:
        return "The fit is exact, so there is\nno error for R_hat to estimate."
    return "R_hat is infinite, as tr(V) is 0.\nUse a larger threshold."
