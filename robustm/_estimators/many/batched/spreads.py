"""How the noise's spread follows the design in all responses alike, as in a noisier group.

Thousands of responses measure each row's spread well, but real samples also differ by chance. So
the log variances are regressed on the design, with the rows as the units of that regression.
"""

from dataclasses import replace

import numpy as np
import scipy

from robustm._core.algebra import Array, Indices
from robustm._estimators.many.batched.block import fit_block
from robustm._estimators.many.batched.frame import Frame
from robustm._estimators.many.batched.pilot import Matrix, pilot
from robustm._estimators.many.batched.uneven import Squares

_MOST_RESPONSES = 600
_NEGLIGIBLE = 0.15  # the range of the log variances
_LEVEL = 0.05  # of the F test; just beyond it, little of what was found is believed


def relative_spreads(frame: Frame, matrix: Matrix, usable: Indices) -> Array | None:
    """Return each row's standard deviation, with a geometric mean of 1; None if they are even."""
    if frame.n < 3 * frame.p:  # residuals then mix the rows' noise, and in pairs are the same
        return None
    sizes = [np.nanvar(matrix.raw(usable[block]), axis=1) for block in frame.blocks(len(usable))]
    # Evenly spaced by variance, so that the order of the responses does not matter.
    at = usable[np.argsort(np.concatenate(sizes))][:: -(-len(usable) // _MOST_RESPONSES)]
    columns = np.column_stack([frame.q, np.sqrt(frame.hat / frame.p)])  # noise may grow both ways
    left, values, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    basis = left[:, values > 1e-6]
    if not 0 < basis.shape[1] < frame.n - 1:
        return None
    logs, believed = np.zeros(frame.n), 1.0
    for turn in range(8):  # capped residuals show only a part of what is left to correct
        found = _log_variances(*reweighted(frame, matrix, np.exp(logs / 2))[:2], at)
        explained = basis @ (basis.T @ found)
        if not turn:
            count, spare = basis.shape[1], frame.n - basis.shape[1] - 1
            noise = np.sum((found - explained) ** 2) / spare
            chance = scipy.special.fdtri(count, spare, 1 - _LEVEL) * count * noise
            if np.ptp(explained) < _NEGLIGIBLE or explained @ explained <= chance:
                return None
            believed = 1 - (chance / (explained @ explained)) ** 2
        logs = np.clip(logs + explained, -7, 7)
        if np.ptp(explained) < 0.02:
            break
    return np.exp(believed * logs / 2)


def reweighted(frame: Frame, matrix: Matrix, spreads: Array) -> tuple[Frame, Matrix, Array]:
    """Divide each row by its spread. The last result takes the new theta to the old."""
    q, factor = np.linalg.qr(frame.q / spreads[:, None])
    roots = (1.0 if matrix.root_weights is None else matrix.root_weights) / spreads
    return Frame(q, frame.levels), replace(matrix, root_weights=roots), np.linalg.inv(factor)


def _log_variances(frame: Frame, matrix: Matrix, at: Indices) -> Array:
    total, count = np.ones(frame.n), np.ones(frame.n)  # a row without residuals is taken as usual
    for block in frame.blocks(len(at)):
        raw = matrix.raw(at[block])
        rank = frame.ranks(~np.isnan(raw))
        spare = (~np.isnan(raw)).sum(axis=1) > rank
        raw, rank = raw[spare], rank[spare]
        y, seen = matrix.filled(raw)
        theta, scale = pilot(frame, matrix, raw, rank)
        resid = fit_block(frame, y, seen, theta, 2 * scale, rank).resid
        squares = Squares.of(resid, 0.7 * scale, seen, frame.hats(seen))
        total += (squares.relative * (squares.pooling > 0)).sum(axis=0)
        count += (squares.pooling > 0).sum(axis=0)
    logs = np.log(total / count)
    return logs - logs.mean()
