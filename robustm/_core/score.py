"""How hard a residual pulls on the fit."""

from dataclasses import dataclass

import numpy as np

from robustm._core.algebra import Array, Mask
from robustm.losses import Loss, huber
from robustm.losses._scaled import psi_at, slope_at

EDGE = 1e-9  # residuals this close to the threshold, in ratio, count as lying on it


@dataclass(frozen=True)
class Score:
    """A loss at a threshold. A tilt raises psi by that many thresholds, and leaves psi' alone."""

    loss: Loss
    threshold: float = np.inf
    tilt: float = 0.0
    convex: bool = True

    def at(self, threshold: float) -> "Score":
        return Score(self.loss, threshold, self.tilt, self.convex)

    @property
    def shift(self) -> float:
        """What is added to the loss's own psi."""
        return self.tilt and self.tilt * self.threshold

    def psi(self, resid: Array) -> Array:
        psi = psi_at(self.loss, resid, self.threshold)
        return psi + self.shift if self.shift else psi

    def slopes(self, resid: Array) -> Array:
        """Return psi'. A row on Huber's threshold is an inlier, however it rounds."""
        return slope_at(self.loss, resid, self.threshold * (1 + EDGE if self.loss is huber else 1))

    def inside(self, resid: Array) -> Mask:
        return np.abs(resid) <= self.threshold * (1 + EDGE)
