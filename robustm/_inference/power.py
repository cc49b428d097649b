"""Noise whose spread is a power of the amount, as in a calibration curve.

In a small table a few large rows decide the slope, and their own residuals are too few to show
their spread, so a sandwich fails. But all rows show the law ``(amount + floor) ** power``, where
the amount is the fitted value above the least. Each law on a grid gets a weighted fit under
Student's t, and the variances are averaged by those fits' restricted likelihoods.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self, TypeVar

import numpy as np
import scipy  # which loads scipy.special on first use

from robustm._core.algebra import Array, linalg
from robustm._core.linearisation import Linearisation, Residuals

# Set by tests/studies/default_intervals.py.
MOST_ROWS, _MOST_COLUMNS, _LEAST_SPARE = 200, 12, 6
_ANY_DESIGN = 40  # rows; with more, the sandwich serves unless few of them decide a curve
_FEW_DECIDE = 12
_EVIDENCE = 3.0  # the log of the Bayes factor against an even spread
_CURVE, _EVIDENCE_IF_NO_CURVE = 3, 5.0  # coefficients; with more, a few outliers can mimic the law
# On one curve of skewed amounts, as in a dilution series, the law is expected and a miss is dear.
_SKEWED, _EVIDENCE_IF_SKEWED = 1 / 3, -0.5
_TAILS, _ROUNDS, _CAP = 6.0, 5, 3.5
_START, _GROSS = 100.0, 0.05  # the squared size, in medians, of a first outlier; their share
_SHARE_OF_DF = 0.5  # the law costs the rest, at the ends of the range

# A floor, a power, and whether the amount is counted down from the top. The first law is even.
_LAWS = np.array([(1, 0, 0), *product(np.geomspace(1e-5, 1, 11), (0.5, 0.75, 1), (0, 1))]).T
_PRIOR = np.log(np.where(_LAWS[2], 0.1, 0.9) / 33)
_PRIOR[0] = 0.0
_NODES = 400  # of a normal law, to average the loss's derivatives over

Fit = TypeVar("Fit", bound=Linearisation)


@dataclass(frozen=True)
class PowerLaw:
    theta: Array  # of the weighted fit
    ends: tuple[float, float]  # of its fitted values
    variances: Array  # each law's, where its shape is 1, times its probability
    evidence: float
    df: float

    @classmethod
    def of(cls, fit: Linearisation) -> Self | None:
        """Learn the law, if the table is of the kind that it can be learnt from."""
        if not isinstance(fit.residuals, Residuals) or fit.factors or fit.sampled or fit.exact:
            return None
        if (
            fit.trace <= 0
            or fit.n > MOST_ROWS
            or not 1 < fit.p <= min(_MOST_COLUMNS, fit.n - _LEAST_SPARE)
        ):
            return None
        q, y = _each_draw(fit)
        law = cls._learnt(q, y, fit.theta, fit.scale)
        # The amounts of the smallest rows are only as good as the fit that gave them.
        return law and (cls._learnt(q, y, law.theta, fit.scale) if law.evidence > -2 else law)

    @classmethod
    def if_needed(cls, fit: Linearisation) -> Self | None:
        """Return the law if it is likely, and the noisiest rows are too few for a sandwich."""
        is_small, is_curve = fit.n <= _ANY_DESIGN, fit.p <= _CURVE
        if not (is_small or is_curve) or (law := cls.of(fit)) is None:
            return None
        q = _each_draw(fit)[0]
        is_skewed = np.mean(q @ law.theta) - law.ends[0] < _SKEWED * np.ptp(law.ends)
        needed = _EVIDENCE_IF_SKEWED if is_skewed else _EVIDENCE
        if law.evidence < (needed if is_curve else _EVIDENCE_IF_NO_CURVE):
            return None
        parts = linalg.row_squares(q) * law(q) ** 2
        few_decide = parts.sum() ** 2 < _FEW_DECIDE * (parts @ parts)
        return law if is_small or few_decide else None

    @classmethod
    def _learnt(cls, q: Array, y: Array, theta: Array, unit: float) -> Self | None:
        fitted, spare = q @ theta, len(y) - q.shape[1]
        ends = float(fitted.min()), float(fitted.max())
        if np.ptp(ends) <= 1e-9 * unit:
            return None
        shapes = _shapes(fitted, ends)
        design, values = q / shapes[:, :, None], (y - fitted) / unit / shapes
        usual = np.median(values**2, axis=1, keepdims=True) + 1e-200
        weights, ridge = 1 / (1 + values**2 / (_START * usual)), np.eye(q.shape[1]) * 1e-14
        for _ in range(_ROUNDS):
            weighted = design.swapaxes(1, 2) * weights[:, None]
            gram = weighted @ design
            gram += ridge * np.einsum("gii->g", gram)[:, None, None]
            steps = np.linalg.solve(gram, weighted @ values[:, :, None])
            squares = (values - (design @ steps)[:, :, 0]) ** 2
            scales = (weights * squares).sum(axis=1, keepdims=True) / spare + 1e-200
            weights = (_TAILS + 1) / (_TAILS + squares / scales)
        each = (_TAILS + 1) / 2 * np.log(weights) - np.log(shapes) - np.log(scales) / 2
        # A gross error is as likely under any law, so it speaks for none.
        gross = np.log(_GROSS / (1 + np.ptp(ends) / unit + np.abs(y - fitted) / unit))
        likelihood = np.logaddexp(each, gross).sum(axis=1) + _PRIOR
        likelihood += (q.shape[1] * np.log(scales[:, 0]) - np.linalg.slogdet(gram)[1]) / 2
        chances = scipy.special.softmax(likelihood)
        evidence = scipy.special.logsumexp(likelihood[1:]) - likelihood[0]
        variances = np.minimum(squares, _CAP**2 * scales).sum(axis=1) / spare * unit**2
        theta = theta + unit * chances @ steps[:, :, 0]
        return cls(theta, ends, chances * variances, float(evidence), _SHARE_OF_DF * spare)

    def __call__(self, q: Array, weights: Array | float = 1.0) -> Array:
        """Return the standard deviation at these rows, for a unit of their precision weights."""
        fitted = q @ self.theta * np.sqrt(weights)
        return np.sqrt(self.variances @ _shapes(fitted, self.ends) ** 2)

    @property
    def is_clear(self) -> bool:
        return self.evidence >= _EVIDENCE

    def standardised(self, fit: Linearisation) -> Array:
        """Return the weighted fit's residuals, over their spreads."""
        rows = fit.held.rows
        return rows.resid(self.theta) / self(rows.columns())

    def root(self, fit: Linearisation) -> Array:
        """Return that of the sandwich, with each row's part averaged over normal noise."""
        rows, shares = fit.held.rows.dense, (np.arange(_NODES) + 0.5) / _NODES
        nodes = scipy.special.ndtri(shares)
        centre = scipy.special.ndtri((1 + fit.score.tilt) / 2)
        spreads = self(rows.columns())
        psi = fit.score.psi(np.outer(spreads, nodes - centre).ravel()).reshape(rows.n, _NODES)
        curvatures = psi @ nodes / (nodes @ nodes) / spreads  # by Stein's lemma
        meat = psi.var(axis=1) / nodes.var()
        return linalg.sandwich_root(rows.gram(curvatures), rows.gram(meat))

    def evened(self, fit: Fit) -> Fit:
        """Give the fit the standardised residuals of the weighted one, for tests of dependence.

        Its own are alike in all the small rows, as those share the error of its intercept.
        """
        resid = self.standardised(fit) * fit.scale
        psi = resid.clip(-2 * fit.scale, 2 * fit.scale) * fit.held.presence
        return replace(fit, residuals=replace(fit.held, resid=resid, psi=psi))


def _each_draw(fit: Linearisation) -> tuple[Array, Array]:
    rows = fit.held.rows
    copies = 1 if rows.counts is None else rows.counts.round().astype(int)
    return rows.columns().repeat(copies, axis=0), rows.y.repeat(copies)


def _shapes(fitted: Array, ends: tuple[float, float]) -> Array:
    """Return each law's spreads. Below the least amount, the spread stays as it is there."""
    floors, powers, falling = _LAWS[:, :, None]
    amounts = (fitted - ends[0]) / (ends[1] - ends[0])
    return (np.maximum(np.where(falling, 1 - amounts, amounts), 0.0) + floors) ** powers
