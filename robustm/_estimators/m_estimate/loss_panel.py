"""The loss of a fit, over a histogram of its residuals."""

import numpy as np
from matplotlib.axes import Axes

from robustm._display.plots import scales, style
from robustm._display.plots.style import BLUE, GREY
from robustm._display.plots.views import FitView

_MOST_POINTS = 2000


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
    xlabel = "Weighted residual" if fit.weighted else "Residual"
    style.frame(ax, title, xlabel, "Loss", [far * (not shown.all())])
    style.legend(ax, entries + [(mark, "threshold") for mark in marks[:1]])


def _loss(resid: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrate psi, as a stored fit may not have the functions of a user's own loss."""
    order, x = resid.argsort(), np.linspace(resid.min(), resid.max(), _MOST_POINTS)
    slopes = np.interp(x, resid[order], psi[order])
    rho = np.r_[0.0, np.cumsum(slopes[1:] + slopes[:-1]) * (x[1] - x[0]) / 2]
    return x, rho - rho.min()
