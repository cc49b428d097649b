"""Names beside points, placed clear of the data and of each other."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from robustm._display.plots import style

# Shares of the panel, for a panel of the default size.
_LINE, _LETTER, _GAP = 0.06, 0.018, 0.02


class _Spot(NamedTuple):
    x: float  # of the middle of the text
    y: float
    width: float
    side: int  # +1 if right of the point
    steps: int  # lines above or below the point


def name_points(ax: Axes, points: Sequence[tuple[Any, float, float]], drawn: np.ndarray) -> None:
    """Write a name beside each of (name, x, y); `drawn` (n, 2) holds the points to keep clear."""
    ax.autoscale_view()
    to_panel = ax.transData + ax.transAxes.inverted()
    others = to_panel.transform(drawn)
    taken: list[_Spot] = []
    for name, x, y in points:
        text = style.literal(name, 20)
        across, up = to_panel.transform((x, y))
        spots = _spots(across, up, _LETTER * len(text))
        spot = min(spots, key=lambda spot: _cost(spot, others, taken))
        taken.append(spot)
        leader = dict(arrowstyle="-", color=style.GREY, linewidth=0.5, shrinkA=0)
        ax.annotate(
            text,
            (x, y),
            (across + spot.side * _GAP, spot.y),
            textcoords="axes fraction",
            ha="left" if spot.side > 0 else "right",
            va="center",
            size=8.5,
            usetex=False,
            bbox=dict(facecolor=ax.get_facecolor(), alpha=0.7, linewidth=0, pad=0.5),
            arrowprops=leader | {"relpos": (spot.side < 0, 0.5)} if spot.steps else None,
        )


def _spots(across: float, up: float, width: float) -> list[_Spot]:
    return [
        _Spot(across + side * (_GAP + width / 2), up + steps * _LINE, width, side, steps)
        for side, steps in product((1, -1), range(-6, 7))
    ]


def _cost(spot: _Spot, points: np.ndarray, taken: Sequence[_Spot]) -> float:
    outside = not (spot.width / 2 < spot.x < 1 - spot.width / 2 and 0.02 < spot.y < 0.98)
    clashes = sum(
        abs(spot.y - other.y) < 0.9 * _LINE
        and abs(spot.x - other.x) < (spot.width + other.width) / 2 + _GAP
        for other in taken
    )
    reach = (spot.width / 2 + _GAP / 2, _LINE / 2)
    covered = int((np.abs(points - (spot.x, spot.y)) < reach).all(axis=1).sum())
    return 100 * (outside + clashes) + 2.5 * min(covered, 3) + abs(spot.steps)
