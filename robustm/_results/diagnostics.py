"""The risk diagnostics of a fit, and its flags."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from robustm._core import diagnostics as checks
from robustm._core import linalg
from robustm._core.estimate import Problem
from robustm._core.influence import ALONE
from robustm._display import advice
from robustm._display.fit_summary import diagnostics_blocks
from robustm._display.text import render_text
from robustm._results.fitted import Fitted
from robustm.losses import huber
from robustm.losses._resolve import CLASSICAL_MULTIPLE


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How good a fit is by R_hat, and what may make its intervals wrong.

    Attributes
    ----------
    risk, risk_se : float
        R_hat, and its standard error from sample to sample.
    risk_adjusted : float
        What scales the default intervals.
    trace_v : float
        tr(V), the degrees of freedom behind R_hat.
    downweighted : float
        The share of rows whose residual exceeds the threshold.
    ratio_to_least_squares, ratio_to_classical : float
        R_hat over that of least squares, and of Huber's loss at 1.345 times the MAD.
    threshold_range : tuple of float, or None
        The thresholds whose R_hat is within a standard error of the chosen one's, if tuned.
    flags : tuple of str
        The codes of the checks that failed.
    advice : mapping
        For each flag, a sentence on what to do.
    """

    risk: float
    risk_se: float
    risk_adjusted: float
    trace_v: float
    downweighted: float
    ratio_to_least_squares: float
    ratio_to_classical: float
    threshold_range: tuple[float, float] | None
    _sentences: tuple[tuple[str, str], ...]

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(self.advice)

    @property
    def advice(self) -> Mapping[str, str]:
        return MappingProxyType(dict(self._sentences))

    def __repr__(self) -> str:
        return render_text(diagnostics_blocks(plain(self)))


def plain(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the record as builtins."""
    values = asdict(diagnostics)
    values["advice"] = dict(values.pop("_sentences"))
    return values


def diagnose(fit: Fitted) -> Diagnostics:
    estimate = fit.estimate
    relative_error = linalg.norm(fit.scores)
    problem = Problem(estimate.rows, estimate.basis)
    tuned = len(estimate.curve.threshold) > 1
    return Diagnostics(
        risk=estimate.risk,
        risk_se=estimate.risk * relative_error,
        risk_adjusted=estimate.risk_adjusted,
        trace_v=estimate.trace,
        downweighted=float(estimate.curve.beyond[estimate.best]),
        ratio_to_least_squares=_ratio(fit, problem.least_squares().risk),
        ratio_to_classical=_ratio(fit, problem.classical(huber, CLASSICAL_MULTIPLE).risk),
        threshold_range=checks.good_thresholds(estimate, relative_error) if tuned else None,
        _sentences=tuple(flags(fit)),
    )


def _ratio(fit: Fitted, other: float) -> float:
    usable = other > 0 and not fit.estimate.exact and math.isfinite(fit.estimate.risk)
    return fit.estimate.risk / other if usable else math.nan


def flags(fit: Fitted) -> Iterator[tuple[str, str]]:
    """Yield the code and the sentence of each failed check, the gravest first."""
    estimate = fit.estimate
    n, p = estimate.rows.n, estimate.rows.p
    if not estimate.converged:
        yield "not_converged", advice.not_converged()
    if on_plane := checks.rows_on_plane(estimate):
        yield "exact_fit", advice.exact_fit(on_plane, n)
    if checks.has_unstable_risk(estimate):
        yield "unstable_risk", advice.unstable_risk(estimate.trace, n, p)
    if estimate.at_edge:
        yield "grid_edge", advice.grid_edge(lowest=estimate.best == 0)
    small, in_small = _small_groups(fit)
    if small:
        yield "small_group", advice.small_group(small)
    elif fit.cov.kind == "cluster" and fit.cov.df + 1 < checks.FEW_CLUSTERS:
        yield "small_group", advice.few_clusters(int(fit.cov.df) + 1)
    if len(far := checks.leverage_points(estimate, fit.influence, in_small)):
        yield "high_leverage", advice.high_leverage([str(x) for x in fit.rows.index[far]])
    if on_plane:
        return  # the residuals are then mostly rounding error
    if checks.is_heteroskedastic(estimate, fit.influence):
        yield "heteroskedastic", advice.heteroskedastic(fit.cov.kind in ("sandwich", "cluster"))
    if side := checks.skew_side(fit.influence):
        yield "skewed_noise", advice.skewed_noise(right=side > 0)


def _small_groups(fit: Fitted) -> tuple[list[str], np.ndarray]:
    """Return the names of the small levels, and the mask of their rows."""
    names, rows = [], np.zeros(fit.estimate.rows.n, dtype=bool)
    for cells in fit.layout.cells:
        small = checks.small_levels(fit.estimate, cells.codes)
        names += [f"{cells.term} = {cells.labels[level]}" for level in np.flatnonzero(small)]
        rows |= small[cells.codes]
    alone = (1 - fit.influence.leverage < ALONE / 1e4) & ~rows
    return names + [f"row {label}" for label in fit.rows.index[alone]], rows
