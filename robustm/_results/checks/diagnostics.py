"""The risk diagnostics of a fit."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any

from robustm._display.blocks import Flag
from robustm._display.render.text import render_text
from robustm._display.wording.risk_summary import detailed_risk_block, flag_blocks
from robustm._results.checks.check import Inspection
from robustm._results.checks.sensitivity import Sensitivity
from robustm._results.fitted import Fitted

_NUMBERS = (
    "risk risk_se risk_adjusted trace_v downweighted ratio_to_least_squares ratio_to_classical"
)
NO_RISK: dict[str, Any] = dict.fromkeys(_NUMBERS.split(), math.nan)
NO_RISK |= {"threshold_range": None, "risk_under_uneven": None}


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
        found = asdict(self) | {"advice": self.advice}
        risk = [] if math.isnan(self.risk) else [detailed_risk_block(found)]  # some fits have none
        return render_text([*risk, *flag_blocks(found, said=())]) or "No flags."


def diagnose(whole: Fitted, beside: Sensitivity) -> tuple[dict[str, Any], list[Flag]]:
    """Return the estimator's own diagnostics as builtins, and the flags among them in full."""
    seen, fit = Inspection(beside), beside.fit
    own, n = fit.estimator.diagnostics(whole, seen), fit.inspected.estimate.n
    flags = seen.flags()
    return own | {"sample_rows": n if n < fit.estimate.n else None} | described(flags), flags


def described(flags: list[Flag]) -> dict[str, Any]:
    return {
        "notes": [x.code for x in flags if not x.warns],
        "advice": {x.code: x.sentence for x in flags},
    }


def as_record(found: dict[str, Any]) -> Diagnostics:
    values: dict[str, Any] = NO_RISK | found | {"notes": tuple(found["notes"])}
    return Diagnostics(_sentences=tuple(values.pop("advice").items()), **values)
