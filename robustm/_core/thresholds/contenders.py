"""Solving exactly only the thresholds that might have the least R_hat, or nearly that."""

import math
from dataclasses import replace

from robustm._core.thresholds.path import Point, PointSource

_NEARLY = 0.01, 3.0  # in log R_hat: this much, plus so many times the noise of log tr(V)
_STARVED = 0.9  # of the least df; below a fit with fewer, no lower threshold has enough


def points(path: PointSource, thresholds: list[float], least_df: float) -> list[Point]:
    """Return a fit for each of these ascending thresholds. Those in doubt cannot be chosen."""
    found = {point.threshold: point for point in path.rough_points(thresholds)}
    if not any(point.doubt for point in found.values()):
        return path.points(thresholds)
    while wanted := _undecided(found, thresholds, least_df):
        found |= {point.threshold: point for point in path.points(wanted)}
    lowest = found[min(found)]
    return [found.get(t) or replace(lowest, threshold=t, doubt=math.inf) for t in thresholds]


def least_risk(point: Point, least_df: float) -> float:
    """Return the least that R_hat can be, or infinity if the df are surely too few."""
    if math.isinf(point.doubt) or point.df * (1 + point.doubt) < least_df:
        return math.inf
    return point.risk * math.exp(-2 * point.doubt)


def _undecided(found: dict[float, Point], thresholds: list[float], least_df: float) -> list[float]:
    lowest = found[min(found)]
    starved = lowest.df * (1 + lowest.doubt) < _STARVED * least_df
    if absent := [t for t in thresholds if t not in found and t > lowest.threshold]:
        return absent
    if lowest.threshold > thresholds[0] and not starved:
        below = thresholds[: thresholds.index(lowest.threshold)]
        return below[-1:] if least_df else below
    allowed = [x for x in found.values() if x.df * (1 - x.doubt) >= least_df]
    if not allowed:
        return [t for t in thresholds if t not in found or found[t].doubt]
    best = min(allowed, key=lambda x: x.risk * math.exp(2 * x.doubt))
    bar = best.risk * math.exp(2 * best.doubt + _NEARLY[0] + _NEARLY[1] / max(best.df, 1) ** 0.5)
    near = {t for t, x in found.items() if least_risk(x, least_df) <= bar}
    # The rules also look beside the best.
    place = thresholds.index(best.threshold)
    near.update(thresholds[max(place - 1, 0) : place + 2])
    return [t for t in sorted(near) if t not in found or found[t].doubt]
