"""Is the noise even? Score tests of the residuals' size against the predictors.

All comes from one pass of sums, so a table in partitions gets the verdict that it would in memory.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal, NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import qr

from robustm._core.algebra import linalg
from robustm._core.algebra.linalg import Array, Mask
from robustm._core.algebra.rows import Additive
from robustm._core.estimate import Estimate, Residuals
from robustm._core.uncertainty.influence import ALONE

# The chance of a false alarm in each test, set by tests/studies/real_tables.py and uneven.py.
# They are liberal, as a false alarm costs a little width and a miss costs coverage.
_LEVELS = {"linear": 0.03, "fitted": 0.04, "column": 0.13, "coefficient": 0.05, "leverage": 0.005}
_FULL_LEVELS = (100, 500)  # of n - p: below, a false alarm is dear; above, a miss is rare
_CLEAR = 0.002
FEW_ROWS_IF_SKEWED = 30  # a level's estimate is then skewed too, and R_hat too low
_SKEWED = 1.5  # standard errors

# "uneven" is beyond doubt, and "suspect" a hint; "skewed" is skewed noise in small levels.
Verdict = Literal["", "even", "suspect", "uneven", "skewed"]


class _Test(NamedTuple):
    pvalue: float
    explained: float  # the share of the variance of the residuals' sizes, beyond chance


@dataclass(frozen=True)
class NoiseCheck:
    verdict: Verdict  # empty if the residuals show no noise
    level_sizes: Array  # the rows behind each column that rests on few, as a factor's level does

    @classmethod
    def of(cls, fit: Estimate) -> Self:
        if fit.exact or fit.trace <= 0:
            return cls("", np.empty(0))
        factor, signal = fit.basis.factor, _signal(fit)
        inverse = linalg.triangular_inverse(factor)
        standard = signal * (math.sqrt(fit.n) / (linalg.norm(signal) or 1.0))
        # A low threshold makes the intervals depend on the small residuals.
        yardstick = math.sqrt(fit.scale * min(fit.scale, fit.threshold))
        sums = fit.residuals.total(partial(_sums, yardstick, factor, inverse, standard))
        rows_behind = linalg.row_squares(factor.T) ** 2 / np.maximum(sums.fourth_powers, 1e-300)
        tests = _tests(fit, sums, signal, rows_behind)
        levels = rows_behind[rows_behind < fit.n / 10]
        # An explained share of 0.01 is a spread that varies by about 13%.
        if any(test.pvalue < _CLEAR and test.explained > 0.01 for test in tests.values()):
            return cls("uneven", levels)
        spare = fit.n - fit.p
        caution = min(spare / _FULL_LEVELS[0], 1.0, max(_FULL_LEVELS[1] / spare, 0.2))
        if any(test.pvalue < caution * _LEVELS[name] for name, test in tests.items()):
            return cls("suspect", levels)
        skewed = abs(sums.above - sums.below) > _SKEWED * math.sqrt(sums.above + sums.below)
        small = np.count_nonzero(levels < FEW_ROWS_IF_SKEWED) > 2 and fit.downweighted > 0
        return cls("skewed" if skewed and small else "even", levels)


def _signal(fit: Estimate) -> Array:
    """Return theta without the part that only moves the intercept."""
    basis, kept = fit.basis, fit.basis.kept.tolist()
    if basis.intercept not in kept:  # there is none, or a fit of format 1 had it aliased
        return fit.theta
    constant = basis.factor[:, kept.index(basis.intercept)]
    return fit.theta - constant * (constant @ fit.theta) / (constant @ constant)


@dataclass(frozen=True)
class _Sums(Additive):
    """Over the rows whose residuals show the noise. The size of a residual is called u."""

    above: float
    below: float
    together: float  # the sum of the copies that share each row's draw of the noise
    few: Array  # the Gram matrix of 1, u, the leverage, the fitted value and its square
    along: Array  # (2, p): Q'1 and Q'u
    columns: Array  # (3, p): for the distance d from each column's mean, the sums of d, d^2 and d u
    coefficients: Array  # the same for the size of each coefficient's least-squares weights
    fourth_powers: Array  # of the centred columns


def _sums(scale: float, factor: Array, inverse: Array, signal: Array, whole: Residuals) -> _Sums:
    images = linalg.multiplier(factor), linalg.multiplier(inverse.T)
    return reduce(operator.add, (_of_block(scale, images, signal, x) for x in whole.blocks()))


def _of_block(
    scale: float, images: tuple[Callable[[Array], Array], ...], signal: Array, block: Residuals
) -> _Sums:
    rows, room, presence = block.rows, 1 - block.hat, block.presence
    telling = (room >= ALONE) & (presence > 0)
    even = np.clip(block.resid / (scale * np.sqrt(np.maximum(room, ALONE))), -1e8, 1e8) * telling
    # A bounded square: nearly as telling as the square, and safe from outliers.
    sizes = np.array([telling, even**2 / (even**2 + 4)])
    fitted = np.tanh(rows.fitted(signal) / 2) * telling
    features = np.array([*sizes, np.sqrt(1 - room) * telling, fitted, fitted**2])
    weights, q = rows.counted(sizes), rows.q * presence[:, None] if block.rejects else rows.q

    def distances(to_image: Callable[[Array], Array]) -> tuple[Array, Array]:
        image = to_image(q)
        plain, by_size = linalg.product(weights, np.abs(image, out=image))
        image *= image
        sums = np.array([plain, linalg.transposed_times(image, weights[0]), by_size])
        return sums, linalg.row_squares(rows.rooted(image).T)

    columns, fourth_powers = distances(images[0])
    return _Sums(
        above=rows.total(even > 1.5),
        below=rows.total(even < -1.5),
        together=rows.total(sizes[0] * rows.together),
        few=linalg.product_with_transposed(rows.counted(features), features),
        along=linalg.product(weights, q),
        columns=columns,
        coefficients=distances(images[1])[0],
        fourth_powers=fourth_powers,
    )


def _tests(fit: Estimate, sums: _Sums, signal: Array, rows_behind: Array) -> dict[str, _Test]:
    (n, sizes), squares = sums.few[0, :2], sums.few[1, 1]
    variance = (squares - sizes**2 / n) / (n - 1) * sums.together / n if n >= 10 else 0.0
    if variance < 1e-12:
        return {}
    mean = sizes / n

    def overall(explained: float, df: int) -> _Test:
        statistic = explained / variance
        pvalue = scipy.special.chdtrc(df, statistic) if df else 1.0
        return _Test(float(pvalue), (statistic - df) / n)

    def along_few(which: slice) -> _Test:
        centred = sums.few[which] - np.outer(sums.few[0, which], sums.few[0]) / n
        varies = np.trace(centred[:, which]) > 1e-9 * np.trace(sums.few[which, which])
        solution, _, rank, _ = np.linalg.lstsq(centred[:, which], centred[:, 1], rcond=1e-9)
        return overall(float(solution @ centred[:, 1]), int(rank) * bool(varies))

    def greatest(total: Array, squares: Array, products: Array) -> _Test:
        spread = squares - total**2 / n
        used = telling & (spread > 1e-9 * squares)
        z = np.max((products - mean * total)[used] / np.sqrt(spread[used] * variance), initial=0.0)
        return _Test(float(used.sum() * scipy.special.ndtr(-z)) if z else 1.0, (z**2 - 1) / n)

    # The residuals of a tiny level mirror each other, which over many levels looks uneven.
    tiny = rows_behind < min(7.5, fit.n / 10)
    telling: Mask = ~tiny | (np.count_nonzero(tiny) < 10)
    along = sums.along[1] - mean * sums.along[0]
    if not telling.all():
        along = qr(fit.basis.factor[:, telling], mode="economic")[0].T @ along
    tests = {
        "linear": overall(linalg.dot(along, along), len(along) - (fit.basis.intercept is not None)),
        "leverage": along_few(slice(2, 3)),
        "column": greatest(*sums.columns),
        "coefficient": greatest(*sums.coefficients),
    }
    # Fitted values that are mostly estimation error depend on the residuals under any noise.
    if 3 * linalg.dot(signal, signal) > fit.p * fit.risk * (fit.n - fit.p):
        tests["fitted"] = along_few(slice(3, 5))
    return tests
