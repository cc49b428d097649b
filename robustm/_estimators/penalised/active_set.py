"""Newton's method for a loss plus a multiple of the coefficients' sizes.

Once the signs are fixed the penalty is linear, so each step keeps them, and holds at 0 any
coefficient that reaches it. Steps see only a working set of columns. A fit has converged when the
conditions of optimality hold for all columns, in that set or not.
"""

import numpy as np

from robustm._core.algebra import Array, Indices, Mask, linalg
from robustm._core.newton.line_search import huber_step, smooth_step
from robustm._core.newton.solver import TOLERANCE, default_maxiter
from robustm._core.rows import DenseRows
from robustm._core.score import Score
from robustm.losses import huber

_LEAST_INTAKE = 10  # columns that may join the working set at once
_LIKELY = 0.85  # of the strength: a column that pulls so hard may soon enter


class ActiveSet:
    """Holds one fit, and moves it from strength to strength."""

    def __init__(
        self, free: DenseRows, columns: Array, score: Score, start: Array, maxiter: int | None
    ) -> None:
        """`columns` has a row of length at most 1 for each penalised column."""
        self._free, self._columns, self._score = free, columns, score
        self._maxiter = default_maxiter(min(columns.shape)) if maxiter is None else maxiter
        self._which: Indices = np.full(free.p, -1)  # the working set, after the free columns
        self._working = np.ascontiguousarray(free.columns().T)
        self._coefficients = start.copy()
        self.resid = free.y - free.columns() @ start
        self._slopes, self._gram = np.zeros(free.n), np.zeros((free.p, free.p))
        self.converged = self._descend(0.0)
        self._pulls = self._all_pulls()

    @property
    def strongest_pull(self) -> float:
        return float(self._pulls.max())

    def solve(self, strength: float) -> None:
        while True:
            self._admit(_LIKELY * strength)
            self.converged = self._descend(strength)
            self._pulls = self._all_pulls()
            if not self.converged or self.strongest_pull <= strength * (1 + TOLERANCE):
                return

    def selected(self) -> tuple[Indices, Array, DenseRows, Array]:
        """Return the columns in use; and with the free ones, coefficients, rows and Hessian."""
        self._follow()
        used = np.flatnonzero((self._coefficients != 0) | (self._which < 0))
        rows = self._free.with_columns(np.ascontiguousarray(self._working[used].T))
        gram = self._gram[used][:, used]
        return self._which[used[self._free.p :]], self._coefficients[used], rows, gram

    def _all_pulls(self) -> Array:
        """Return how hard each column outside the working set pulls."""
        pulls = np.abs(linalg.times(self._columns, self._free.counted(self._score.psi(self.resid))))
        pulls[self._which[self._free.p :]] = 0.0
        return pulls

    def _admit(self, least: float) -> None:
        new = np.flatnonzero(self._pulls > least)
        if not len(new):
            return
        most = _LEAST_INTAKE + np.count_nonzero(self._coefficients) // 2
        new = new[np.argsort(-self._pulls[new], kind="stable")[:most]]
        added, before = self._columns[new], len(self._which)
        self._which = np.concatenate([self._which, new])
        self._working = np.concatenate([self._working, added])
        self._coefficients = np.concatenate([self._coefficients, np.zeros(len(new))])
        gram = np.empty((len(self._which),) * 2)
        gram[:before, :before] = self._gram
        gram[before:] = linalg.product(added * self._free.counted(self._slopes), self._working.T)
        gram[:before, before:] = gram[before:, :before].T
        self._gram = gram

    def _follow(self) -> None:
        """Update the Hessian for the rows whose psi' has changed."""
        slopes = self._score.slopes(self.resid)
        change = self._free.counted(slopes - self._slopes)
        moved, self._slopes = change.nonzero()[0], slopes
        for block in linalg.row_blocks(len(moved), len(self._working)):
            some = self._working[:, moved[block]]
            self._gram += linalg.product(some * change[moved[block]], some.T)

    def _descend(self, strength: float) -> bool:
        rows, costs = self._free, strength * (self._which >= 0)
        if not len(costs):
            return True
        psi, damping = self._score.psi(self.resid), 1.0
        for steps in range(self._maxiter + 1):
            pulls, now = linalg.times(self._working, rows.counted(psi)), self._coefficients
            signs = np.sign(np.where(now != 0, now, pulls)) * (costs > 0)
            moving = (now != 0) | (np.abs(pulls) >= costs)
            gradient = (pulls - costs * signs) * moving
            size, whole = linalg.norm(gradient), rows.dot(psi, psi) ** 0.5
            if size <= TOLERANCE * whole or steps == self._maxiter:
                break
            self._follow()
            flat = np.count_nonzero(moving) >= np.count_nonzero(self._slopes)
            damping = max(min(damping / 4, size / max(whole, size)), 1e-13)
            step = self._step(gradient, signs, moving, damping if flat else 1e-13)
            move = linalg.transposed_times(self._working, step)
            length = self._length(psi, move, linalg.dot(gradient, step))
            self._coefficients, self.resid = now + length * step, self.resid - length * move
            psi = self._score.psi(self.resid)
        return size <= TOLERANCE * whole

    def _step(self, gradient: Array, signs: Array, moving: Mask, damping: float) -> Array:
        """Head for the least of the quadratic model; stop a coefficient at 0, and turn."""
        step, free = np.zeros(len(gradient)), moving.nonzero()[0]
        gram, left = self._gram[free][:, free], gradient[free]
        while len(free):
            heading = linalg.cholesky_solve(linalg.damped_cholesky(gram.T, damping), left)
            at = self._coefficients[free] + step[free]
            crossing = (signs[free] * (at + heading) < 0).nonzero()[0]
            if not len(crossing):
                step[free] += heading
                break
            shares = np.abs(at[crossing] / heading[crossing])
            share = shares.min()
            step[free] += share * heading
            stopped = crossing[shares == share]
            step[free[stopped]] = -self._coefficients[free[stopped]]
            goes_on = np.ones(len(free), dtype=bool)
            goes_on[stopped] = False
            free, gram, left = free[goes_on], gram[goes_on][:, goes_on], (1 - share) * left[goes_on]
        return step

    def _length(self, psi: Array, move: Array, descent: float) -> float:
        """Go no further than the whole step, beyond which a sign may change."""
        rows, score = self._free, self._score

        def rate(length: float) -> float:
            return descent - rows.dot(move, psi - score.psi(self.resid - length * move))

        if descent <= 0 or np.isinf(score.threshold) or rate(1.0) >= -1e-6 * descent:
            return 1.0
        if score.loss is huber:
            return huber_step(self.resid, move, score.threshold, descent, 0.0, rows.counts)
        return smooth_step(rate, descent)
