"""What unfinished Huber fits already show of their R_hat."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustm._core.algebra import Array, Indices, Mask
from robustm._core.score import EDGE

CLEAR = 5 * EDGE  # a row nearer the threshold needs Newton's exact answer to show its side
_ROUNDING = 1e-5  # of the sums and the counts that single precision gives
_REACH = 3.0  # how far any residual may yet move, in typical errors of one


class RiskBounds(NamedTuple):
    """What is known so far of Huber's fits at ascending thresholds."""

    psi_squares: Array
    trace: Array
    doubt: Array  # the most by which tr(V) may err, with room for |psi| too; infinite if unknown


Judge = Callable[[RiskBounds], Mask]  # marks the fits that are still of interest


class Bands:
    """What the passes of `lockstep` so far show of each tr(V).

    A pass counts the rows in a band around the threshold, any of which may yet change side: rows
    can crowd there, as copies do. The count serves if the error that it then finds fits the band.
    """

    def __init__(self, n: int, p: int, limits: Array, shares: Array) -> None:
        self._n, self._p, self._limits, self._shares = n, p, limits, shares
        # In thresholds. The first is wide, as one step cannot show a small level's low curvature.
        self.widths = np.full(len(limits), 2 * _REACH * math.sqrt(p / n))
        self.known = RiskBounds(*np.outer([0.0, 0.0, np.inf], np.ones(len(limits))))
        self._slowest = np.zeros(len(limits))

    def tighten(self, which: Indices, sums: Array, errors: Array, rates: Array) -> None:
        """`errors` are those of theta, and `rates` how fast the gradients fell, or at first 0."""
        (squares, fewest, most), limits = sums, self._limits[which]
        # A slow step shows a direction of little curvature, along which the gradient understates.
        self._slowest[which] = np.maximum(self._slowest[which], np.minimum(rates, 0.9))
        typical = errors / (limits * math.sqrt(self._n) * (1 - self._slowest[which]))
        # |psi| errs by less than a typical residual does, which is put down to the trace.
        # Far above the noise, the error of the fit can also be much of |psi| itself.
        own = np.minimum(typical**2 * self._n / np.maximum(squares, 1e-30), 0.99)
        doubt = (most - fewest) / 2 + most * (typical / 2 + (1 - own) ** -0.5 - 1 + _ROUNDING)
        doubt += np.minimum(10 * most * typical, 1.0)  # a row may come from beyond the band
        found = squares * limits**2, (fewest + most) / 2 - self._p, doubt
        covered = _REACH * typical <= self.widths[which]
        for whole, part in zip(self.known, found, strict=True):
            whole[which[covered]] = part[covered]
        rates = np.where(rates > 0, rates, np.sqrt(self._p / self._n / self._shares[which]))
        self.widths[which] = _REACH * typical * np.minimum(1.5 * rates + 0.05, 1.0)
        self.widths[which] += _ROUNDING + CLEAR
