"""Steps that learn from the last few, in place of a Hessian: Anderson's method."""

import numpy as np
from scipy.linalg import lapack

from robustm._core.algebra import Array, Mask

_MEMORY = 5  # steps
# The steps may outnumber the columns. Where the loss is linear, this also bounds the next step.
_RIDGE = 1e-8 * np.eye(_MEMORY)


class Anderson:
    """Serves several problems at once, with a row for each."""

    def __init__(self, problems: int, length: int) -> None:
        # How each step changed the plain one that followed, and where the two led together.
        self._changes, self._moves = np.zeros((2, problems, _MEMORY, length))
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def next(self, plain: Array) -> Array:
        """Improve on a plain step, by the mixture of the earlier ones that cancels it best."""
        step = plain
        if self._last is not None:
            change, place = plain - self._last[0], self._count % _MEMORY
            squares = (change * change + self._last[1] ** 2).sum(axis=1, keepdims=True)
            length = np.sqrt(squares + 1e-300)
            np.divide(change, length, out=self._changes[:, place])
            np.divide(change + self._last[1], length, out=self._moves[:, place])
            step = plain.copy()
            for changes, moves, own in zip(self._changes, self._moves, step, strict=True):
                own -= lapack.dposv(changes.dot(changes.T) + _RIDGE, changes.dot(own))[1].dot(moves)
        self._last, self._count = (plain, step), self._count + 1
        return step

    def keep(self, going: Mask) -> None:
        if self._last is not None and not going.all():
            self._changes, self._moves = self._changes[going], self._moves[going]
            self._last = self._last[0][going], self._last[1][going]
