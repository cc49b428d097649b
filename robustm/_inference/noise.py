"""Is the noise even? Score tests of the residuals' size against the predictors.

All comes from sums, so a table in partitions gets the verdict that it would in memory.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, Probes
from robustm._core.linearisation import Linearisation
from robustm._inference.noise_sums import NoiseSums, noise_sums

# The chance of a false alarm in each test, set by tests/studies/real_tables.py and uneven.py.
# They are liberal, as a false alarm costs a little width and a miss costs coverage. Together
# they fire on about a fifth of even tables within `_FULL_LEVELS`, and on fewer outside.
_LEVELS = {"linear": 0.03, "fitted": 0.04, "column": 0.13, "coefficient": 0.05, "leverage": 0.005}
_FULL_LEVELS = (100, 500)  # of n - p: below, a false alarm is dear; above, a miss is rare
_CLEAR = 0.002  # the p-value for the flag, which unlike the covariance should seldom be false
FEW_ROWS_IF_SKEWED = 30  # a level's estimate is then skewed too, and R_hat too low
_SKEWED = 1.5  # standard errors
_GROSS = 7.0  # scales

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
    def of(cls, fit: Linearisation, probes: Probes | None = None) -> Self:
        if fit.exact or fit.trace <= 0:
            return cls("", np.empty(0))
        sums = noise_sums(fit, probes)
        tests, totals = _tests(fit, sums), sums.totals
        levels = sums.rows_behind[sums.rows_behind < fit.n / 10]
        # An explained share of 0.01 is a spread that varies by about 13%.
        if any(test.pvalue < _CLEAR and test.explained > 0.01 for test in tests.values()):
            return cls("uneven", levels)
        spare = fit.n - fit.p
        caution = min(spare / _FULL_LEVELS[0], 1.0, max(_FULL_LEVELS[1] / spare, 0.2))
        if any(test.pvalue < caution * _LEVELS[name] for name, test in tests.items()):
            return cls("suspect", levels)
        skewed = abs(totals.above - totals.below) > _SKEWED * math.sqrt(totals.above + totals.below)
        few = sums.behind_probes < min(fit.n / 10, FEW_ROWS_IF_SKEWED)
        small = np.count_nonzero(few) > 2 and fit.downweighted > 0
        return cls("skewed" if skewed and small else "even", levels)


def without_gross_errors(fit: Linearisation) -> Linearisation:
    """Count each row fully or not at all. A weight that falls with the residual would hide it."""
    if fit.convex or fit.exact:
        return fit
    held = fit.held
    kept = (np.abs(held.resid) < _GROSS * fit.scale).astype(float)
    rows, basis, change = held.rows.under(kept, fit.basis)
    point = replace(fit.point, theta=rows.completed(change @ fit.theta, held.resid))
    held = replace(held, psi=held.resid * kept, slopes=kept).on(rows)
    return replace(fit, basis=basis, residuals=held, point=point)


def _tests(fit: Linearisation, sums: NoiseSums) -> dict[str, _Test]:
    few = sums.totals.few
    (n, sizes), squares = few[0, :2], few[1, 1]
    variance = (squares - sizes**2 / n) / (n - 1) * sums.totals.together / n if n >= 10 else 0.0
    if variance < 1e-12:
        return {}
    mean = sizes / n

    def overall(explained: float, df: int) -> _Test:
        statistic = explained / variance
        pvalue = scipy.special.chdtrc(df, statistic) if df else 1.0
        return _Test(float(pvalue), (statistic - df) / n)

    def along_few(which: slice) -> _Test:
        centred = few[which] - np.outer(few[0, which], few[0]) / n
        varies = np.trace(centred[:, which]) > 1e-9 * np.trace(few[which, which])
        solution, _, rank, _ = np.linalg.lstsq(centred[:, which], centred[:, 1], rcond=1e-9)
        return overall(float(solution @ centred[:, 1]), int(rank) * bool(varies))

    def greatest(total: Array, squares: Array, products: Array) -> _Test:
        spread = squares - total**2 / n
        used = spread > 1e-9 * squares
        z = np.max((products - mean * total)[used] / np.sqrt(spread[used] * variance), initial=0.0)
        return _Test(float(used.sum() * scipy.special.ndtr(-z)) if z else 1.0, (z**2 - 1) / n)

    tests = {
        "linear": overall(sums.explained, sums.df),
        "leverage": along_few(slice(2, 3)),
        "column": greatest(*sums.columns),
        "coefficient": greatest(*sums.coefficients),
    }
    # Fitted values that are mostly estimation error depend on the residuals under any noise.
    if 3 * sums.signal > fit.p * fit.risk * (fit.n - fit.p):
        tests["fitted"] = along_few(slice(3, 5))
    return tests
