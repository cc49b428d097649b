"""The inversion interval: the values of the predictor whose prediction interval holds a reading."""

from typing import NamedTuple

import numpy as np

from robustm._inference import intervals
from robustm._results.calibration.curve import Curve, root
from robustm._results.calibration.noise import Noise


class Inverse(NamedTuple):
    estimate: float = np.nan
    std_error: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan
    df: float = np.nan
    doubt: str = ""  # the name of what is wrong, if anything is


def invert(curve: Curve, noise: Noise, reading: float, estimate: float, alpha: float) -> Inverse:
    """Return the unbroken stretch of such values around the estimate."""
    point = np.array([estimate])
    row = curve.at(point)[0]
    if np.isnan(df := noise.degrees(row)):
        return Inverse(estimate, doubt="withheld")
    (critical,) = intervals.half_widths(np.ones(1), df, alpha)

    def excess(x: float) -> float:
        rows, y = curve.at(np.array([x]))
        return float(np.nan_to_num(abs(y - reading) / noise.errors(rows) - critical, nan=1.0)[0])

    fits = np.abs(curve.y - reading) <= critical * noise.errors(curve.rows)
    ends, doubts = [], []
    for sign in (-1, 1):
        outwards = np.flatnonzero(sign * (curve.x - estimate) > 0)[::sign]
        if fits[outwards].all():
            ends.append(sign * np.inf)
            doubts.append("flat")
            continue
        step = int(fits[outwards].argmin())
        last = curve.x[outwards[step - 1]] if step else estimate
        end = root(excess, last, curve.x[outwards[step]])
        if curve.turns(estimate, end):
            end = sign * np.inf
            doubts.append("turns")
        elif np.isnan(curve.y[outwards[step]]) and abs(excess(end)) > 1e-6:
            end = last if abs(end - last) <= 1e-9 * abs(curve.x[outwards[step]] - last) else end
            doubts.append("edge")
        ends.append(end)
    if "flat" in doubts and curve.has_one_slope and fits[~np.isnan(curve.y)][[0, -1]].all():
        # The slope may have either sign, so far values on both sides fit.
        return Inverse(estimate, np.nan, -np.inf, np.inf, df, "flat")
    if (fits & curve.inside & ((curve.x < ends[0]) | (curve.x > ends[1]))).any():
        return Inverse(estimate, doubt="apart")
    slope = abs(curve.at(point, slope=True)[1][0])
    error = noise.errors(row)[0] / slope if slope > 0 and np.isfinite(ends).all() else np.nan
    return Inverse(estimate, error, ends[0], ends[1], df, doubts[0] if doubts else "")
