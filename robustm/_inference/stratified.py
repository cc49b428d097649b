"""The stratified jackknife (JKn): leave out one sampled unit, and let its stratum make up for it.

With n units in the stratum h, leaving out the unit j moves least squares by exactly
``inv(I + A_h / (n - 1) - c A_j) (s_h / (n - 1) - c s_j)``, where c = n / (n - 1), A is the
information of some rows and s their score. As in R's survey, the moves are centred on their mean.
"""

from collections.abc import Iterator

import numpy as np

from robustm._core.algebra import ALONE, Array, Indices, linalg
from robustm._core.rows import Rows
from robustm._inference.jackknife import batches
from robustm.exceptions import DataError


def stratified_meat(
    rows: Rows, psi: Array, units: Indices, strata: np.ndarray, presence: Array
) -> Array:
    q, psi = rows.rooted(rows.columns()) * presence[:, None], rows.rooted(psi)
    meat, pull, total = linalg.zeros_square(rows.p), np.zeros(rows.p), np.zeros(rows.p)
    weights, count = 0.0, 0
    order = strata["code"].argsort(kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(strata["code"][order])) + 1):
        _, n, share = strata[own[0]].item()
        weight = (1 - share) * (1 - 1 / n if n > 1 else 1)
        codes = np.unique(units[own], return_inverse=True)[1]
        for moves, times in _moves(q[own], psi[own], codes, n) if weight else ():
            meat = linalg.add_gram(meat, moves, weight * times)
            sums, replicates = times * moves.sum(axis=0), times * len(moves)
            pull, total = pull + weight * sums, total + sums
            weights, count = weights + weight * replicates, count + replicates
    mean = total / max(count, 1)
    crossed = np.outer(mean, pull)
    return linalg.symmetric(meat) - crossed - crossed.T + weights * np.outer(mean, mean)


def _moves(q: Array, psi: Array, units: Indices, n: int) -> Iterator[tuple[Array, int]]:
    """Yield moves, and how often each occurs. A lone unit's is set against the whole fit."""
    spread = 1 / (n - 1) if n > 1 else 0.0
    whitening = linalg.inverse_power(np.eye(q.shape[1]) + spread * linalg.inner(q, q), 0.5)
    q, root = linalg.product(q, whitening), np.sqrt(1 + spread)
    common = spread * linalg.transposed_times(q, psi)
    for members, left, singular, right, alone in batches(
        q, np.full(len(q), root), units, 1 - ALONE
    ):
        own = root * np.einsum("gik,gi->gk", left, psi[members]) * singular
        along, room = right @ common, np.where(alone, np.inf, 1 - singular**2)
        moves = common + np.einsum("gk,gkp->gp", (along - own) / room - along, right)
        yield linalg.product(moves, whitening), 1
    if absent := n - int(units.max()) - 1:  # units with no row in the fit
        yield (whitening @ common)[None], absent


def degrees_left(units: Indices, strata: np.ndarray) -> float:
    """Count the units less the strata. A stratum of one unit is not centred, so it costs none."""
    sampled = strata["share"] < 1
    if not sampled.any():
        raise DataError(
            "fpc says that every unit of the population was sampled, so there is no sampling error "
            "to estimate. Leave fpc out to treat the table as a draw from a larger process."
        )
    codes = strata["code"][sampled][np.unique(units[sampled], return_index=True)[1]]
    sizes = np.bincount(codes)
    return float(np.clip(np.maximum(sizes[sizes > 0] - 1, 1).sum(), 1, max(units.max(), 1)))
