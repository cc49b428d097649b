"""The S-estimate: the fit whose residuals have the least robust scale. It breaks down at 50%.

The search is the fast-S algorithm of Salibian-Barrera and Yohai (JCGS 15, 2006): many exact
fits through p rows, a few reweighting steps for each, and full convergence for the best.
All candidates advance together, as the rows of matrices.
"""

import math

import numpy as np

from robustm._core.algebra import Array, counted, linalg, row_blocks
from robustm._core.rows import DenseRows, Rows
from robustm._core.thresholds import NORMAL_MAD

_CONSTANT = 1.54764  # gives the bisquare a mean of half its bound under normal noise
_SEED = 1987
_SUBSETS = 500
_WORKING_ROWS = 1000  # with more rows than twice this, the search runs on a sample
_CELLS = 2**20  # numbers in one batch of candidates
_MOST_STEPS = 2000


def s_estimate(rows: Rows, hat: Array, least_scale: float) -> tuple[Array, float, bool]:
    """Return theta, its scale, and whether it converged.

    The search is about theta = 0, which should be a rough fit, so that no digits are lost.
    """
    if rows.draws is not None and rows.size <= 2 * _WORKING_ROWS:
        # So few rows can have several close minima; this finds the one that their copies would.
        copies = np.arange(rows.n).repeat(rows.draws.astype(np.intp))
        rows, hat = DenseRows(rows.columns_at(copies), rows.y[copies]), hat[copies]
    generator = np.random.default_rng(_SEED)
    working = _working_rows(rows, hat, generator)
    batch = max(_CELLS // max(working.n, rows.p**2), 1)
    counts = [min(batch, _SUBSETS - done) for done in range(0, _SUBSETS, batch)]
    starts = [_through_subsets(working, count, generator) for count in counts]
    thetas = np.concatenate([np.zeros((1, rows.p)), _through_halves(working), *starts])

    search = _Search(working, least_scale)
    rough = [search.improve(thetas[i : i + batch], 2) for i in range(0, len(thetas), batch)]
    thetas, scales, _ = map(np.concatenate, zip(*rough, strict=True))
    thetas = thetas[scales.argsort(kind="stable")[:10]]
    if working is not rows:
        thetas, search = search.improve(thetas, 15)[0], _Search(rows, least_scale)
        thetas, scales, _ = search.improve(thetas, 2)
        thetas = thetas[scales.argsort(kind="stable")[:2]]
    thetas, scales, converged = search.improve(thetas, _MOST_STEPS)
    best = int(scales.argmin())
    return thetas[best], float(scales[best]), bool(converged[best])


def _working_rows(rows: Rows, hat: Array, generator: np.random.Generator) -> Rows:
    """Sample the rows evenly, but keep about five of every rare level."""
    size = max(_WORKING_ROWS, 20 * rows.p)
    if rows.n <= 2 * size:
        return rows
    chance = np.maximum(size / rows.size, 5 * hat / rows.together)
    drawn = generator.random(rows.n) < rows.counted(chance)
    # A row that is sure to be drawn stands for as many of its copies as would have been.
    counts = None if rows.counts is None else np.maximum(rows.counts * np.minimum(chance, 1), 1)
    return DenseRows(rows.columns(), rows.y, counts)[drawn]


def _through_subsets(rows: Rows, count: int, generator: np.random.Generator) -> Array:
    """Return exact fits through p random rows, each drawn among those that add a direction.

    So no subset is singular, whatever the factors (Koller and Stahel, Comput. Stat. 32, 2017).
    """
    sizes = rows.row_squares()
    unexplained = np.tile(sizes, (count, 1))
    priority = generator.random((count, rows.n))
    # The greatest of a row's copies' priorities.
    priority = 1.0 + (priority if rows.counts is None else priority ** (1 / rows.counts))
    basis, thetas = np.zeros((count, rows.p, rows.p)), np.zeros((count, rows.p))
    for j in range(rows.p):
        priority *= unexplained > 1e-8 * sizes
        chosen = priority.argmax(axis=1)
        row, earlier = rows.columns_at(chosen), basis[:, :j]
        new = row - np.einsum("kj,kjp->kp", np.einsum("kjp,kp->kj", earlier, row), earlier)
        usable = priority[np.arange(count), chosen] > 0
        length = np.where(usable, np.sqrt(linalg.row_squares(new)), np.inf)[:, None]
        basis[:, j] = new / length
        # Moving along the new direction fits this row, and leaves the earlier ones fitted.
        miss = rows.y[chosen] - np.einsum("kp,kp->k", row, thetas)
        thetas += miss[:, None] * basis[:, j] / length
        unexplained -= np.square(linalg.product_with_transposed(basis[:, j], rows.columns()))
    return thetas


def _through_halves(rows: Rows) -> Array:
    """Return least squares on the central half of the rows, by each column and by the residual.

    With many columns a clean random subset is rare, but a clump of bad rows still stands out
    in some single direction.
    """
    views = np.column_stack([rows.y, rows.leverage(), rows.columns()[:, :50]]).T
    distance = np.abs(views - np.median(views, axis=1, keepdims=True))
    central = distance <= np.median(distance, axis=1, keepdims=True)
    return _Search(rows, 0.0).weighted_fits(central.astype(float), rows.y)


class _Search:
    """Reweighting steps, each of which lowers the scale, for many candidates at once."""

    def __init__(self, rows: Rows, least_scale: float) -> None:
        self._rows, self._least = rows, least_scale
        self._target = (rows.size - rows.p) / 2
        self._upper = np.triu_indices(rows.p)
        self._pairs: Array | None = None

    def improve(self, thetas: Array, steps: int) -> tuple[Array, Array, linalg.Mask]:
        """Return the candidates after some steps, their scales, and which have converged."""
        thetas = thetas.copy()
        resid = self._rows.y - linalg.product_with_transposed(thetas, self._rows.columns())
        scales = self._rough_scales(np.abs(resid))
        scales, moving = np.maximum(scales, self._least), np.ones(len(thetas), dtype=bool)
        for _ in range(steps):
            at = moving.nonzero()[0]
            if not len(at):
                break
            scales[at] = self._rescaled(resid[at], scales[at])
            room = _room(resid[at], scales[at])
            step = self.weighted_fits(room * room, resid[at])
            thetas[at] += step
            resid[at] -= linalg.product_with_transposed(step, self._rows.columns())
            moving[at] = np.sqrt(linalg.row_squares(step) / self._rows.size) > 1e-8 * scales[at]
        for _ in range(3 if steps < _MOST_STEPS else 200):
            scales, before = self._rescaled(resid, scales), scales
            if np.allclose(scales, before, rtol=1e-13, atol=0):
                break
        return thetas, scales, ~moving

    def _rough_scales(self, sizes: Array) -> Array:
        """Take the median of the n - p largest, as p residuals of an exact fit are 0."""
        rows = self._rows
        middle = (rows.size + rows.p - 1) // 2
        if rows.counts is None:
            return np.partition(sizes, middle, axis=1)[:, middle] / NORMAL_MAD
        share = middle / (rows.size - 1)
        return np.array([counted.quantile(x, share, rows.counts) for x in sizes]) / NORMAL_MAD

    def weighted_fits(self, weights: Array, resid: Array) -> Array:
        """Return a weighted least-squares step for each row of `weights`."""
        identity = np.eye(self._rows.p)  # the ridge is for a level that has no weight
        grams = self._grams(weights) * (1 + 1e-13 * identity) + 1e-13 * identity
        gradients = linalg.product(self._rows.counted(weights * resid), self._rows.columns())
        return np.asarray(np.linalg.solve(grams, gradients[..., None])[..., 0], dtype=float)

    def _grams(self, weights: Array) -> Array:
        rows, (first, second) = self._rows, self._upper
        if len(weights) < 10 or rows.n * len(first) > 4 * _CELLS:
            return np.array([linalg.symmetric(rows.gram(each)) for each in weights])
        # With the products of all pairs of columns at hand, one matrix product gives every Gram.
        if self._pairs is None:
            self._pairs = rows.columns()[:, first] * rows.columns()[:, second]
        grams = np.empty((len(weights), rows.p, rows.p))
        sums = linalg.product(rows.counted(weights), self._pairs)
        grams[:, first, second] = grams[:, second, first] = sums
        return grams

    def _rescaled(self, resid: Array, scales: Array) -> Array:
        """Take a bounded Newton step towards ``sum(rho(r / scale)) = (n - p) / 2``, rho <= 1."""
        total, slope = np.zeros(len(scales)), np.zeros(len(scales))
        for block in row_blocks(resid.shape[1], len(scales)):
            room = _room(resid[:, block], scales)
            rows = self._rows[block]
            square = rows.counted(room * room)
            cubes = np.einsum("kn,kn->k", square, room)
            total += (rows.n if rows.counts is None else rows.counts.sum()) - cubes
            slope += 6 * (square.sum(axis=1) - cubes)
        step = (total - self._target) / np.maximum(slope, self._target / 2)
        return np.maximum(scales * np.exp(step.clip(-math.log(4), math.log(4))), self._least)


def _room(resid: Array, scales: Array) -> Array:
    """Return 1 - u^2 inside the bisquare's threshold, and 0 outside."""
    u = resid * (1 / (_CONSTANT * scales[:, None]))
    np.clip(u, -1.0, 1.0, out=u)
    u *= u
    return np.subtract(1.0, u, out=u)
