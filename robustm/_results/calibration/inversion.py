"""The inversion interval: the values of the predictor whose prediction interval holds a reading."""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._inference import intervals
from robustm._results.calibration.curve import Curve, roots
from robustm._results.calibration.noise import Noise


class Inverse(NamedTuple):
    estimate: float = np.nan
    std_error: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan
    df: float = np.nan
    doubt: str = ""  # the name of what is wrong, if anything is


class _Stretch(NamedTuple):
    """What the grid shows of the values that fit one reading."""

    last: list[float]  # on each side, the last point that fits
    beyond: list[int]  # and the place of the first that does not; -1 if there is none
    span: tuple[float, float]  # of those that fit in the calibrated range
    at_both_ends: bool


def invert(
    curve: Curve, noise: Noise, readings: Array, estimates: Array, alpha: float
) -> list[Inverse]:
    """Return the unbroken stretch of such values around each estimate."""
    rows = curve.at(estimates)[0]
    df = noise.degrees(rows)
    critical = intervals.half_widths(np.ones(len(df)), df, alpha)
    stretches = [
        _on_the_grid(curve, np.abs(curve.y - readings[k]) <= critical[k] * errors, estimates[k])
        for k, errors in enumerate(noise.errors_along(curve.rows))
    ]
    ends, beyond = np.array([x.last for x in stretches]), np.array([x.beyond for x in stretches])
    closed = (beyond >= 0) & ~np.isnan(df)[:, None]
    owners, last, outer = closed.nonzero()[0], ends[closed], curve.x[beyond[closed]]

    def excess(x: Array, which: Indices) -> Array:
        (at, y), k = curve.at(x), owners[which]
        return np.nan_to_num(np.abs(y - readings[k]) / noise[k].errors(at) - critical[k], nan=1.0)

    found, left = roots(excess, last, outer)
    at_edge = np.zeros_like(closed)
    at_edge[closed] = edge = np.isnan(curve.y[beyond[closed]]) & (np.abs(left) > 1e-6)
    ends[closed] = np.where(
        edge & (np.abs(found - last) <= 1e-9 * np.abs(outer - last)), last, found
    )
    slopes = np.abs(curve.at(estimates, slope=True)[1])
    errors = noise.errors(rows) / np.where(slopes > 0, slopes, np.nan)
    plain = zip(estimates, errors, *ends.T, df, strict=True)
    return [
        _judged(curve, Inverse(*numbers), stretch, edges)
        for numbers, stretch, edges in zip(plain, stretches, at_edge, strict=True)
    ]


def _on_the_grid(curve: Curve, fits: Mask, estimate: float) -> _Stretch:
    last, beyond = [], []
    for sign in (-1, 1):
        outwards = np.flatnonzero(sign * (curve.x - estimate) > 0)[::sign]
        step = -1 if fits[outwards].all() else int(fits[outwards].argmin())
        last.append(curve.x[outwards[step - 1]] if step > 0 else estimate)
        beyond.append(outwards[step] if step >= 0 else -1)
    within = curve.x[fits & curve.inside]
    span = within.min(initial=np.inf), within.max(initial=-np.inf)
    return _Stretch(last, beyond, span, bool(fits[~np.isnan(curve.y)][[0, -1]].all()))


def _judged(curve: Curve, found: Inverse, stretch: _Stretch, at_edge: Mask) -> Inverse:
    if np.isnan(found.df):
        return Inverse(found.estimate, doubt="withheld")
    ends, doubts = [found.conf_low, found.conf_high], []
    for side, endless in enumerate((-np.inf, np.inf)):
        if (flat := stretch.beyond[side] < 0) or curve.turns(found.estimate, ends[side]):
            ends[side] = endless
            doubts.append("flat" if flat else "turns")
        elif at_edge[side]:
            doubts.append("edge")
    if "flat" in doubts and stretch.at_both_ends and curve.has_one_slope:
        # The slope may have either sign, so far values on both sides fit.
        return Inverse(found.estimate, np.nan, -np.inf, np.inf, found.df, "flat")
    if stretch.span[0] < ends[0] or stretch.span[1] > ends[1]:
        return Inverse(found.estimate, doubt="apart")
    error = found.std_error if np.isfinite(ends).all() else np.nan
    return Inverse(found.estimate, error, ends[0], ends[1], found.df, next(iter(doubts), ""))
