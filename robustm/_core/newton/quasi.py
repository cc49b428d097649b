"""Steps that learn the Hessian from the last few gradients."""

from typing import NamedTuple

import numpy as np

from robustm._core.algebra.linalg import Array, Mask

_MEMORY = 4  # steps


def extrapolated(states: Array, images: Array) -> Array:
    """Return the mixture of the states whose steps, `images`, cancel best: Anderson's method."""
    changes = (images[-1] - images[:-1]).T
    lengths = np.linalg.norm(changes, axis=0) + 1e-300
    weights = np.linalg.lstsq(changes / lengths, images[-1], rcond=1e-7)[0] / lengths
    return states[-1] - weights @ (states[-1] - states[:-1])


class _Pair(NamedTuple):
    step: Array
    change: Array  # by how much the step lowered the gradient
    weight: Array  # 1 over their product, or 0 if the loss showed no curvature


class Steps:
    """L-BFGS for each row of a matrix of gradients, with no line search."""

    def __init__(self, shares: Array) -> None:
        self._shares, self._pairs = shares[:, None], list[_Pair]()
        self._last: tuple[Array, Array] | None = None

    def next(self, gradients: Array) -> Array:
        if self._last is not None:
            step, change = self._last[0], self._last[1] - gradients
            bend = _dots(step, change)
            weight = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 1e-300)
            self._pairs = [*self._pairs[1 - _MEMORY :], _Pair(step, change, weight)]
        direction, parts = gradients.copy(), []
        for step, change, weight in reversed(self._pairs):
            parts.append(weight * _dots(step, direction))
            direction -= parts[-1] * change
        direction /= self._shares
        for (step, change, weight), part in zip(self._pairs, reversed(parts), strict=True):
            direction += (part - weight * _dots(change, direction)) * step
        self._last = direction, gradients
        return direction

    def keep(self, going: Mask) -> None:
        if self._last is not None and not going.all():
            self._pairs = [_Pair(*(x[going] for x in pair)) for pair in self._pairs]
            self._shares = self._shares[going]
            self._last = self._last[0][going], self._last[1][going]


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)[:, None]
