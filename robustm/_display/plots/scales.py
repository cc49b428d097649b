"""Axes that have room for a wild value, and for an infinite threshold."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from robustm._display.plots import style
from robustm._display.plots.style import GREY

COMPRESSED = "Beyond a dotted line the axis is compressed."
ROUND = [1, 2, 5, 10]  # the steps between ticks
_TAIL = 0.6  # the room for each tail, where the linear part has 2
_WILD = 1.5  # widths of the bulk, beyond its end


@dataclass(frozen=True)
class _Compression:
    """Linear within `half` of `centre`, and logarithmic beyond."""

    centre: float
    half: float
    rate: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        z = (np.asarray(values) - self.centre) / self.half
        return np.clip(z, -1, 1) + np.sign(z) * self.rate * np.log(np.maximum(np.abs(z), 1))

    def inverse(self, places: np.ndarray) -> np.ndarray:
        beyond = np.clip((np.abs(places) - 1) / self.rate, 0, 300)
        return self.centre + self.half * np.clip(places, -1, 1) * np.exp(beyond)


def bulk(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the values that are not far out."""
    low, high = np.quantile(values, [0.2, 0.8], method="nearest")
    near = values[(values >= low - 2 * (high - low)) & (values <= high + 2 * (high - low))]
    return float(near.min()), float(near.max())


def make_room(
    ax: Axes, which: Literal["x", "y"], values: np.ndarray, linear: tuple[float, float]
) -> bool:
    """Compress the axis outside `linear` if values lie far beyond it; tell whether they do."""
    (low, high), least, most = linear, float(values.min()), float(values.max())
    slack = _WILD * (high - low)
    # A side whose values are all near stays linear to its end.
    low = min(low, least) if least >= low - slack else low
    high = max(high, most) if most <= high + slack else high
    centre, half = (low + high) / 2, 0.55 * (high - low)
    reach = max(most - centre, centre - least)
    if half <= 1e-12 * abs(centre) or reach <= 1.5 * half:
        return False
    scale = _Compression(centre, half, _TAIL / math.log(reach / half))
    ends = scale.forward(np.array([min(least, low), max(most, high)]))
    limits = scale.inverse(ends + np.array([-0.12, 0.12]))
    ticks = np.asarray(MaxNLocator(5, steps=ROUND).tick_values(centre - half, centre + half))
    ticks = ticks[np.abs(ticks - centre) <= half]
    for side, end, extreme in zip((-1, 1), ends, (least, most), strict=True):
        if abs(end) > 1:
            rule = ax.axvline if which == "x" else ax.axhline
            rule(centre + side * half, color=GREY, linestyle=":", linewidth=0.8)
        if abs(end) > (1.3 if which == "x" else 1.15):  # there is room for a label
            ticks = np.append(ticks, _rounded(float(extreme), centre))
    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    set_scale("function", functions=(scale.forward, scale.inverse))
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_ticks(np.sort(ticks), [style.tick(value) for value in np.sort(ticks)])
    ax.set(**{f"{which}lim": tuple(limits)})
    return True


def _rounded(value: float, centre: float) -> float:
    return round(value, 1 - math.floor(math.log10(abs(value - centre))))


def threshold_axis(ax: Axes, thresholds: np.ndarray) -> float:
    """Lay thresholds along x by their logarithm; return the place that stands for infinity."""
    finite = thresholds[np.isfinite(thresholds)]
    low, high = (finite.min(), finite.max()) if len(finite) else (1.0, 1.0)
    span = max(high / low, 4.0)
    infinity = float(high * span**0.17)
    ticks = _log_ticks(low, high) if len(finite) else []
    if sum(len(label) + 2 for label in style.ticks(ticks)) > 44:  # they would touch
        ticks = ticks[::2]
    labels = style.ticks(ticks)
    if len(finite) < len(thresholds):
        ticks, labels, high = [*ticks, infinity], [*labels, "∞"], infinity
    ax.set_xscale("log")
    ax.set_xticks(ticks, labels)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim((low if len(finite) else infinity) / span**0.05, high * span**0.05)
    return infinity


def threshold_label(ax: Axes) -> str:
    reaches_infinity = ax.get_xticklabels()[-1].get_text() == "∞"
    return "Threshold, in the response's units" + " (∞: least squares)" * reaches_infinity


def log_height(ax: Axes, low: float, high: float) -> None:
    ax.set_yscale("log")
    ax.set_ylim(low, high)
    ticks = _log_ticks(low, high)
    ax.set_yticks(ticks, style.ticks(ticks))
    ax.yaxis.set_minor_locator(NullLocator())


def _log_ticks(low: float, high: float) -> list[float]:
    if high < 1.01 * low:
        return [float(f"{low:.4g}")]
    steps = (1.0, 2.0, 5.0) if high < 150 * low else (1.0,)
    locator = MaxNLocator(6, steps=ROUND) if high < 6 * low else LogLocator(subs=steps, numticks=7)
    return [float(value) for value in locator.tick_values(low, high) if low <= value <= high]
