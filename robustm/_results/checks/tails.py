"""Whether enough rows lie beyond a quantile for its intervals to hold."""

from robustm._display.numbers import counted, number
from robustm._results.fitted import Fitted

# Set by tests/studies/quantiles.py.
_FEWEST = 10
_FOR_EACH_COLUMN, _FOR_EACH_EFFECT = 1.5, 2.4


def is_biased(fit: Fitted) -> bool:
    """Many coefficients draw a fit towards the median, which does the median itself no harm."""
    estimate, tau = fit.estimate.informative, fit.tau
    if tau is None or tau == 0.5 or estimate.p < _FEWEST:
        return False
    return min(tau, 1 - tau) * estimate.n < _needed(fit)


def _needed(fit: Fitted) -> float:
    return fit.estimate.informative.p * (_FOR_EACH_EFFECT if fit.absorbed else _FOR_EACH_COLUMN)


def few_beyond(fit: Fitted) -> str:
    """Return the warning, if one is due."""
    estimate = fit.estimate.informative
    if estimate.quantile is None:
        return ""
    tau, p = estimate.quantile.tau, estimate.p
    beyond = min(tau, 1 - tau) * estimate.n
    if estimate.trace > 0 and beyond >= max(_FEWEST, _needed(fit)):
        return ""
    each = f"{number(beyond / p, 2)} for each {'level' if fit.absorbed else 'coefficient'}"
    remedy = "more rows" if tau == 0.5 else "a quantile nearer the median, more rows"
    harm = (
        "The slopes are then biased where the noise's spread varies, so they have no intervals"
        if is_biased(fit)
        else "The estimates and their intervals are then rough"
        if estimate.trace > 0
        else "Too few lie near it to show its error, so there are no intervals"
    )
    return (
        f"The {tau:g} quantile has only about {counted(round(beyond), 'row')} beyond it, or "
        f"{each}. {harm}. Use {remedy} or a smaller model."
    )
