"""The sums behind the check of the noise: in one pass, or by level for absorbed effects."""

import math
import operator
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, qr

from robustm._core.algebra import linalg
from robustm._core.algebra.absorbed_rows import AbsorbedRows
from robustm._core.algebra.linalg import Array, Mask
from robustm._core.algebra.rows import Additive
from robustm._core.estimate import Estimate, Residuals
from robustm._core.uncertainty.absorbed import dummies
from robustm._core.uncertainty.influence import ALONE
from robustm._core.uncertainty.probes import Probes


@dataclass(frozen=True)
class Totals(Additive):
    """Over the rows whose residuals show the noise. The size of a residual is called u."""

    above: float
    below: float
    together: float  # the sum of the copies that share each row's draw of the noise
    few: Array  # the Gram matrix of 1, u, the leverage, the fitted value and its square


class NoiseSums(NamedTuple):
    totals: Totals
    signal: float  # the sum of squares of the centred fitted values
    rows_behind: Array  # about how many rows each column rests on
    behind_probes: Array
    # The rest is only of the probes that are `_telling`.
    columns: Array  # (3, k): for the distance d from each one's mean, the sums of d, d^2 and d u
    coefficients: Array  # the same for the size of each coefficient's least-squares weights
    explained: float  # of u's sum of squares, by the probes together
    df: int


def noise_sums(fit: Estimate, probes: Probes | None) -> NoiseSums:
    # A low threshold makes the intervals depend on the small residuals.
    yardstick = math.sqrt(fit.scale * min(fit.scale, fit.threshold))
    work = _by_level if fit.effects is not None else _in_one_pass
    return work(fit, yardstick, probes or Probes.plain(fit.basis))


def _rows_behind(squares: Array | float, fourth_powers: Array) -> Array:
    """Err a little upwards, so that rounding cannot take a level of 30 rows for one of fewer."""
    return (1 + 1e-5) * squares**2 / np.maximum(fourth_powers, 1e-300)


def _telling(rows_behind: Array, used: Mask, n: int) -> Mask:
    """The residuals of a tiny level mirror each other, which over many levels looks uneven."""
    tiny = used & (rows_behind < min(7.5, n / 10))
    return used & (~tiny | (np.count_nonzero(tiny) < 10))


def _totals(scale: float, block: Residuals, standard: Array) -> tuple[Totals, Array]:
    """Also return 1 and u for each row, or 0 if it shows nothing. `standard` are fitted values."""
    rows, room = block.rows, 1 - block.hat
    telling = (room >= ALONE) & (block.presence > 0)
    even = np.clip(block.resid / (scale * np.sqrt(np.maximum(room, ALONE))), -1e8, 1e8) * telling
    # A bounded square: nearly as telling as the square, and safe from outliers.
    sizes = np.array([telling, even**2 / (even**2 + 4)])
    fitted = np.tanh(standard / 2) * telling
    features = np.array([*sizes, np.sqrt(1 - room) * telling, fitted, fitted**2])
    few = linalg.product_with_transposed(rows.counted(features), features)
    tails = rows.total(even > 1.5), rows.total(even < -1.5)
    return Totals(*tails, rows.total(sizes[0] * rows.together), few), sizes


def _distances(block: Residuals, sizes: Array, image: Array) -> Array:
    """Return the sums of d, d^2, d u and, over all rows, d^4. `image` is overwritten."""
    weights = block.rows.counted(sizes)
    plain, by_size = linalg.product(weights, np.abs(image, out=image))
    squares = linalg.transposed_times(np.square(image, out=image), weights[0])
    each = block.rows.counted(np.ones(len(image)))
    fourth = linalg.transposed_times(np.square(image, out=image), each)
    return np.array([plain, squares, by_size, fourth])


@dataclass(frozen=True)
class _Pass(Additive):
    totals: Totals
    along: Array  # (2, p): Q'1 and Q'u
    columns: Array
    coefficients: Array


def _in_one_pass(fit: Estimate, scale: float, probes: Probes) -> NoiseSums:
    basis, signal, levels = fit.basis, _signal(fit), probes.levels_in(fit.basis)
    standard = signal * (math.sqrt(fit.n) / (linalg.norm(signal) or 1.0))
    triangles = _in_single(basis.factor), _in_single(linalg.triangular_inverse(basis.factor).T)
    sums = fit.residuals.total(partial(_pass, scale, triangles, levels, standard))
    behind, p = _rows_behind(1.0, sums.columns[3]), fit.p
    used = np.r_[probes.columns[basis.kept], np.ones(levels.shape[1], dtype=bool)]
    telling, (n, size) = _telling(behind, used, fit.n), sums.totals.few[0, :2]
    along = sums.along[1] - size / max(n, 1) * sums.along[0]
    if (telling != used).any():
        along = _span(np.hstack([basis.factor, levels])[:, telling]).T @ along
    linear = linalg.dot(along, along), len(along) - (basis.intercept is not None)
    steady = probes.coefficients[basis.kept] & (telling | ~used)[:p]
    distances = sums.columns[:3, telling], sums.coefficients[:3, steady]
    return NoiseSums(
        sums.totals, linalg.dot(signal, signal), behind[:p], behind[used], *distances, *linear
    )


def _span(columns: Array) -> Array:
    if not columns.size:
        return columns
    q, r, _ = qr(columns / np.sqrt(linalg.row_squares(columns.T)), mode="economic", pivoting=True)
    return q[:, np.abs(r.diagonal()) > 1e-9]


def _signal(fit: Estimate) -> Array:
    """Return theta without the part that only moves the intercept."""
    basis, kept = fit.basis, fit.basis.kept.tolist()
    if basis.intercept not in kept:  # there is none, or a fit of format 1 had it aliased
        return fit.theta
    constant = basis.factor[:, kept.index(basis.intercept)]
    return fit.theta - constant * (constant @ fit.theta) / (constant @ constant)


def _in_single(triangle: Array) -> np.ndarray:
    """Scale the columns to length 1, in single precision: ample for a test, at half the work."""
    lengths = np.sqrt(linalg.row_squares(triangle.T))
    return np.divide(triangle, lengths, out=np.empty(triangle.shape, np.float32, order="F"))


def _pass(
    scale: float, triangles: tuple[Array, Array], levels: Array, signal: Array, whole: Residuals
) -> _Pass:
    """The triangles, upper and lower, take Q to the columns and to the coefficients' weights."""

    def image(q: Array, lower: int) -> Array:
        single = q.astype(np.float32, order="C").T
        found = blas.strmm(1.0, triangles[lower], single, lower=lower, trans_a=1, overwrite_b=1)
        return found.T.astype(float)  # as the sums must show a distance that is constant

    def of(block: Residuals) -> _Pass:
        rows = block.rows
        totals, sizes = _totals(scale, block, rows.fitted(signal))
        q = rows.q * block.presence[:, None] if block.rejects else rows.q
        along = linalg.product(rows.counted(sizes), q)
        columns, coefficients = (_distances(block, sizes, image(q, k)) for k in (0, 1))
        if levels.size:
            columns = np.hstack([columns, _distances(block, sizes, linalg.product(q, levels))])
        return _Pass(totals, along, columns, coefficients)

    return reduce(operator.add, map(of, whole.blocks()))


def _by_level(fit: Estimate, scale: float, probes: Probes) -> NoiseSums:
    """Give what `_in_one_pass` would, had the effects been an intercept and dummies."""
    held, basis = fit.held, fit.basis
    rows = held.rows
    assert isinstance(rows, AbsorbedRows)
    effects, ones = rows.effects, np.ones(rows.n)
    constant = ones if effects.roots is None else effects.roots

    def centred(values: Array) -> Array:
        means = rows.counted(constant) @ values / rows.dot(constant, constant)
        return values - np.multiply.outer(constant, means)

    signal = centred(rows.y - held.resid)
    squares = rows.dot(signal, signal)
    totals, sizes = _totals(scale, held, signal * math.sqrt(fit.n / (squares or 1.0)))
    X = basis.design(rows.q) + effects.matrix @ rows.loadings
    levels = linalg.product(X, probes.levels) if probes.levels.size else X[:, :0]
    lengths = np.sqrt(linalg.row_squares(rows.rooted(levels).T))
    levels = levels[:, lengths > 1e-7 * (basis.sizes @ np.abs(probes.levels))]
    X = np.column_stack([constant, centred(X[:, basis.kept]), centred(levels)])
    terms = (sizes[0], 1), (sizes[0], 2), (sizes[1], 1), (ones, 4), (ones, 2)
    dense = np.vstack([_distances(held, sizes, X.copy()), linalg.row_squares(rows.rooted(X).T)])
    columns = np.hstack([dense, [dummies.centred_sums(effects, *term) for term in terms]])
    behind, k, p = _rows_behind(columns[4], columns[3]), X.shape[1], len(basis.kept) + 1
    used = np.r_[True, probes.columns[basis.kept], np.ones(len(behind) - p, dtype=bool)]
    used[[k + part.start for part in effects.parts if part.stop - part.start < 3]] = False
    telling = _telling(behind, used, fit.n)
    slopes = linalg.product(rows.q, linalg.triangular_inverse(basis.factor).T)
    steady = np.r_[True, probes.coefficients[basis.kept]] & (telling | ~used)[:p]
    coefficients = _distances(held, sizes, np.column_stack([constant, slopes])[:, steady])
    u = sizes[1] - totals.few[0, 1] / max(totals.few[0, 0], 1) * sizes[0]
    linear = dummies.explained(rows, X[:, 1:][:, telling[1:k]], telling[k:], u)
    as_terms = np.r_[behind[:p], behind[k:][dummies.Dummies.of(effects).kept]]
    return NoiseSums(
        totals, squares, as_terms, behind[used], columns[:3, telling], coefficients[:3], *linear
    )
