"""The risk diagnostics of a fit, and its flags."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from robustm._core import diagnostics as checks
from robustm._core.estimate import Estimate
from robustm._core.in_memory import MemoryProblem
from robustm._core.influence import ALONE
from robustm._core.noise import FEW_ROWS_IF_SKEWED, NoiseCheck
from robustm._display import advice
from robustm._display.fit_summary import diagnostics_blocks
from robustm._display.text import render_text
from robustm._results.fitted import Fitted
from robustm.losses import huber
from robustm.losses._resolve import CLASSICAL_MULTIPLE

_AGNOSTIC = ("uneven", "sandwich", "cluster")  # these assume nothing of the noise's law


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How good a fit is by R_hat, and what may make its intervals wrong.

    Attributes
    ----------
    risk, risk_se : float
        R_hat, and its standard error from sample to sample.
    risk_adjusted : float
        R_hat corrected for tuning, which scales the intervals of ``"rhat"``.
    risk_under_uneven : float or None
        The same error as the covariance ``"uneven"`` estimates it, if the fit has that one.
    trace_v : float
        tr(V), the degrees of freedom behind R_hat.
    downweighted : float
        The share of rows whose residual exceeds the threshold.
    ratio_to_least_squares, ratio_to_classical : float
        R_hat over that of least squares, and of Huber's loss at 1.345 times the MAD.
    threshold_range : tuple of float, or None
        The thresholds whose R_hat is within a standard error of the chosen one's, if tuned.
    sample_rows : int or None
        For a Dask frame, the size of the sample behind `risk_se`, `ratio_to_classical` and the
        flags about residuals.
    flags : tuple of str
        The codes of the checks that failed.
    advice : mapping
        For each flag, a sentence on what to do.
    """

    __module__ = "robustm"  # so that pickles name the public path, which will not move

    risk: float
    risk_se: float
    risk_adjusted: float
    trace_v: float
    downweighted: float
    ratio_to_least_squares: float
    ratio_to_classical: float
    threshold_range: tuple[float, float] | None
    sample_rows: int | None
    _sentences: tuple[tuple[str, str], ...]
    risk_under_uneven: float | None = None  # the default also serves pickles that lack it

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
    relative_error = fit.relative_risk_se
    seen = fit.inspected.estimate
    problem = (
        MemoryProblem(seen.held.rows, seen.basis)
        if seen.convex
        else MemoryProblem.of_rows(seen.held.rows)
    )
    squares = fit.survey.least_squares_risk if fit.survey else problem.least_squares().risk
    tuned = len(estimate.curve.threshold) > 1
    return Diagnostics(
        risk=estimate.risk,
        risk_se=estimate.risk * relative_error,
        risk_adjusted=estimate.risk_adjusted,
        trace_v=estimate.trace,
        downweighted=estimate.downweighted,
        ratio_to_least_squares=_ratio(estimate, squares),
        ratio_to_classical=_ratio(seen, problem.classical(huber, CLASSICAL_MULTIPLE).risk),
        threshold_range=checks.good_thresholds(estimate, relative_error) if tuned else None,
        sample_rows=seen.n if seen.n < estimate.n else None,
        _sentences=tuple(flags(fit)),
        risk_under_uneven=fit.cov.error(estimate) if fit.cov.kind == "uneven" else None,
    )


def _ratio(fit: Estimate, other: float) -> float:
    usable = other > 0 and not fit.exact and math.isfinite(fit.risk)
    return fit.risk / other if usable else math.nan


def flags(fit: Fitted) -> Iterator[tuple[str, str]]:
    """Yield the code and the sentence of each failed check, the gravest first."""
    estimate, seen = fit.estimate, fit.inspected
    n, p = estimate.n, estimate.p
    if not estimate.converged:
        yield "not_converged", advice.not_converged()
    if on_plane := checks.rows_on_plane(seen.estimate):
        yield "exact_fit", exact_fit_advice(seen.estimate, on_plane)
    if checks.is_too_wide(estimate):
        yield "unstable_risk", advice.too_wide(n, p, checks.WIDEST_NOT_CONVEX)
    elif checks.has_unstable_risk(estimate):
        yield "unstable_risk", advice.unstable_risk(estimate.trace, n, p, estimate.rule)
    if estimate.at_edge and not on_plane:
        yield "grid_edge", advice.grid_edge(lowest=estimate.best == 0)
    small, far = (fit.survey.small_levels, fit.survey.far_rows) if fit.survey else _lonely(fit)
    # On a plane, the residuals are mostly rounding error.
    side = 0 if on_plane else checks.skew_side(seen.estimate, seen.influence)
    if sentence := _small_group_advice(fit, small, skewed=side != 0):
        yield "small_group", sentence
    if far and estimate.rule != "MM":
        yield "high_leverage", advice.high_leverage(far)
    if not on_plane and (fit.cov.noise or NoiseCheck.of(seen.estimate).verdict) == "uneven":
        allowed_for = fit.cov.kind in _AGNOSTIC
        yield "heteroskedastic", advice.heteroskedastic(allowed_for, fit.cov.follows_spread)
    if side:
        yield "skewed_noise", advice.skewed_noise(right=side > 0)


def _small_group_advice(fit: Fitted, small: list[str], skewed: bool) -> str:
    sentences = [advice.small_group(small)] if small else []
    if fit.cov.kind == "cluster" and fit.cov.df + 1 < checks.FEW_CLUSTERS:
        sentences.append(advice.few_clusters(int(fit.cov.df) + 1))
    if skewed and fit.cov.kind not in _AGNOSTIC and math.isfinite(fit.estimate.threshold):
        sizes = {cells.term: np.median(np.bincount(cells.codes)) for cells in fit.layout.cells}
        if terms := [term for term, size in sizes.items() if size < FEW_ROWS_IF_SKEWED]:
            sentences.append(advice.skewed_in_small_levels(terms))
    return " ".join(sentences)


def exact_fit_advice(fit: Estimate, on_plane: int) -> str:
    """Any p rows lie on a plane, so with p near n / 2 the MAD can collapse without ties."""
    if fit.rule == "classical" and 2 * (on_plane - fit.p) < fit.n - fit.p:
        return advice.collapsed_mad(fit.n, fit.p)
    return advice.exact_fit(on_plane, fit.n)


def _lonely(fit: Fitted) -> tuple[list[str], list[str]]:
    levels, hat = [], fit.influence.leverage
    for cells in fit.layout.cells:
        small = checks.small_levels(fit.estimate, cells.codes)
        levels += [(cells.term, cells.labels[level]) for level in np.flatnonzero(small)]
        hat = checks.unexplained_leverage(hat, np.bincount(cells.codes)[cells.codes])
    return name_lonely(fit.estimate, levels, pd.Series(hat, index=fit.rows.index))


def name_lonely(
    fit: Estimate, small_levels: list[tuple[str, str]], unexplained: pd.Series
) -> tuple[list[str], list[str]]:
    """Name the small groups, and the rows of high leverage that no small level explains."""
    hat, labels = unexplained.to_numpy(), unexplained.index
    small = [f"{term} = {label}" for term, label in small_levels]
    small += [f"row {label}" for label in labels[1 - hat < ALONE / 1e4]]
    return small, [str(label) for label in labels[checks.leverage_points(fit.n, fit.p, hat)]]
