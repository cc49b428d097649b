"""The risk diagnostics of a fit."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from types import MappingProxyType
from typing import Any

from robustm._core.checks import assumptions as checks
from robustm._core.estimate import Estimate
from robustm._display.render.text import render_text
from robustm._display.wording.risk_summary import flag_blocks, risk_block
from robustm._results.checks.consequences import Consequences
from robustm._results.checks.flags import Flag, flags, penalty_flags
from robustm._results.checks.unchecked import Attempts
from robustm._results.fitted import Fitted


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
    warnings, notes : tuple of str
        Those flags that the reader must act on, and those that were handled or are merely so.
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
    risk_under_uneven: float | None = None  # the defaults also serve pickles that lack these
    notes: tuple[str, ...] = ()

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(self.advice)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(code for code in self.flags if code not in self.notes)

    @property
    def advice(self) -> Mapping[str, str]:
        return MappingProxyType(dict(self._sentences))

    def __repr__(self) -> str:
        found = plain(self)
        risk = [] if math.isnan(self.risk) else [risk_block(found)]  # some fits have none
        return render_text([*risk, *flag_blocks(found)]) or "No flags."


def plain(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the record as builtins."""
    values = asdict(diagnostics)
    values["advice"] = dict(values.pop("_sentences"))
    return values | {"notes": list(diagnostics.notes)}


def diagnose(fit: Fitted, beside: Consequences) -> Diagnostics:
    estimate = fit.estimate
    if estimate.penalty:
        return _with_a_penalty(fit)
    attempt, nan = Attempts(), math.nan
    own, seen = beside.fit.estimate, beside.fit.inspected.estimate
    if not fit.kind.has("risk"):
        return _of_flags_alone(flags(beside, attempt), seen.n if seen.n < own.n else None)
    relative_error = attempt("the error of R_hat", lambda: fit.relative_risk_se, nan)

    def squares() -> float:
        return fit.survey.least_squares_risk if fit.survey else beside.squares.risk

    to_squares = classical = nan
    if estimate.rule != "mean":  # whose R_hat leaves out the bias, which is its whole concern
        to_squares = _ratio(own, attempt("the gain over least squares", squares, nan))
        classical = attempt("the gain over the classical fit", lambda: beside.classical_risk, nan)
    good = None
    if len(estimate.curve.threshold) > 1:
        good = attempt(
            "other thresholds", lambda: checks.good_thresholds(own, relative_error), None
        )
    found = flags(beside, attempt)
    return Diagnostics(
        risk=estimate.risk,
        risk_se=estimate.risk * relative_error,
        risk_adjusted=estimate.risk_adjusted,
        trace_v=estimate.trace,
        downweighted=estimate.downweighted,
        ratio_to_least_squares=to_squares,
        ratio_to_classical=_ratio(seen, classical),
        threshold_range=good,
        sample_rows=seen.n if seen.n < own.n else None,
        _sentences=tuple((flag.code, flag.sentence) for flag in found),
        notes=tuple(flag.code for flag in found if not flag.warns),
        risk_under_uneven=fit.cov.error(estimate)
        if fit.cov.kind == "uneven" and estimate.convex and not fit.absorbed
        else None,
    )


def _of_flags_alone(found: list[Flag], sample_rows: int | None) -> Diagnostics:
    nan, sentences = math.nan, tuple((flag.code, flag.sentence) for flag in found)
    notes = tuple(flag.code for flag in found if not flag.warns)
    return Diagnostics(nan, nan, nan, nan, nan, nan, nan, None, sample_rows, sentences, None, notes)


def _with_a_penalty(fit: Fitted) -> Diagnostics:
    found = _of_flags_alone(penalty_flags(fit), None)
    return replace(found, trace_v=fit.estimate.trace, downweighted=fit.estimate.downweighted)


def _ratio(fit: Estimate, other: float) -> float:
    usable = other > 0 and not fit.exact and math.isfinite(fit.risk)
    return fit.risk / other if usable else math.nan
