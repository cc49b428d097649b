"""Degrees of freedom for contrasts whose curvature rests on a few rows inside a narrow window.

A quantile's variance goes with the inverse square of the density there. In a rare level only a row
or two show that density, however long the table. Each contrast therefore gets Satterthwaite's
degrees of freedom over the rows that give it curvature.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import Linearisation, Residuals
from robustm._core.rows import Additive
from robustm._inference import sandwich
from robustm._inference.influence import Normals
from robustm._inference.shares import Shares

# Set by tests/studies/quantiles.py.
_FEW = 15  # degrees of freedom; if every coefficient has more, the fit's own serve
_MANY = 60  # rows inside the window; one that holds less of a direction counts as any other


@dataclass(frozen=True)
class _Curvature(Additive):
    hessian: Array
    listed: list[Array]  # rows whose Gram matrix is the part of it from those that hold much


def window_shares(fit: Linearisation) -> tuple[Shares, ...]:
    """Return the shares, if some coefficient has far fewer degrees of freedom than the fit."""
    if fit.factors or fit.exact or fit.trace <= 0:
        return ()
    least = fit.slope_mean / _MANY
    if not fit.residuals.total(lambda x: np.count_nonzero(x.rough_hat > least)):
        return ()
    sums = fit.residuals.total(partial(_curvature, Normals.of(fit)))
    to_own = linalg.inverse_power(sums.hessian, 0.5)
    if not len(listed := np.vstack(sums.listed)):
        return ()
    directions = linalg.product(listed, to_own)
    coefficients = linalg.product(fit.basis.transform(), to_own)
    parts = linalg.product_with_transposed(coefficients, directions) ** 2
    parts /= linalg.row_squares(coefficients)[:, None]
    if linalg.row_squares(parts).max() * min(_FEW, fit.df / 3) <= 1:  # 1 / df, to first order
        return ()
    others = linalg.add_gram(np.eye(fit.p, order="F"), directions, -1.0)
    count, inside = len(directions), round(fit.slope_mean * fit.n)
    return (Shares(directions, np.arange(1, count + 1), np.ones(count), others, inside, to_own),)


def _curvature(normals: Normals, block: Residuals) -> _Curvature:
    rows, leverages = block.rows, normals.leverages(block)
    bends = sandwich.blended(block, block.hat, *leverages)
    each = rows.counted(bends) if rows.sampled else bends
    # A level may have no row inside the window, or next to no curvature, and so seem to hold none.
    held = np.maximum(each * np.maximum(*leverages), block.hat)
    which = np.flatnonzero((held * _MANY > 1) & (each > 0))
    if rows.draws is not None:
        which = which.repeat(np.minimum(rows.draws[which], _MANY).round().astype(np.intp))
    return _Curvature(rows.gram(bends), [rows.columns_at(which) * np.sqrt(each[which, None])])
