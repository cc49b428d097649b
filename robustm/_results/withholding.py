"""The numbers that are known to be invalid, and so are never shown."""

from dataclasses import replace

from robustm._core.checks import assumptions as checks
from robustm._results import absorbed
from robustm._results.checks.tails import is_biased
from robustm._results.fitted import Fitted


def with_invalid_withheld(fit: Fitted) -> Fitted:
    """Mark in the covariance what has no valid interval."""
    cov = replace(fit.cov, invalid=_flag(fit.informative), confounded=tuple(fit.unestimable))
    return replace(fit, cov=cov)


def _flag(fit: Fitted) -> str:
    """Name the warning under which no interval of this fit holds, if there is one."""
    estimate = fit.estimate
    if not estimate.converged:
        return "not_converged"
    if estimate.exact:
        return "exact_fit"
    if is_biased(fit) or (estimate.quantile and estimate.trace <= 0):
        return "few_beyond"
    if checks.is_too_wide(estimate) and (
        estimate.p > checks.WIDEST_WITH_INTERVALS * estimate.n
        or absorbed.described(fit)["approximate"]
    ):
        return "unstable_risk"
    return next((x.code for x in fit.cautions if x.code == "lagged_response" and x.warns), "")
