"""The advice that reads differently for a quantile. The names are those of `advice.py`."""

from robustm._display.numbers import listed, percent
from robustm._display.wording import advice
from robustm._display.wording.advice import Pulled


def name(tau: float) -> str:
    return "median" if tau == 0.5 else f"{tau:.10g} quantile"


def not_converged() -> str:
    return (
        "The solver reached its iteration limit before the optimum, so do not report these "
        "numbers; raise maxiter."
    )


def on_a_heap(tau: float, response: str, value: float | None, share: float) -> str:
    """`value` is None if the fit passes through several heaps."""
    if value is None:
        return (
            f"The {name(tau)} sits on heaps of equal responses: {percent(share)} of the rows lie "
            f"exactly on the fit, as {response} has few distinct values. Such a quantile moves "
            "only in jumps, so it has no intervals or tests. For the effects on the mean, use "
            'rlm_adaptive with target="mean".'
        )
    return (
        f"The {name(tau)} sits on a heap of equal responses: {response} is {value:.7g} in "
        f"{percent(share)} of the rows, and the fit passes through them. It has no intervals or "
        "tests, and a slope of 0 does not show that a predictor has no effect. Choose a tau "
        "outside the heap, or model the chance of being in it."
    )


def on_a_plane(share: float) -> str:
    return (
        f"The fit passes exactly through {percent(share)} of the rows, so it has no intervals "
        "or tests; check whether the response is constant or computed from the predictors, "
        "and whether there are enough rows for so many terms."
    )


def unstable_risk(trace: float, n: int, p: int, rule: str) -> str:
    return (
        f"With p = {p:,} and n = {n:,}, too few rows lie near the quantile to show its error, so "
        "there are no intervals; use fewer terms, more rows, or a tau nearer to 0.5."
    )


def small_group(names: list[str]) -> str:
    return (
        f"Too few rows, or none near the quantile, stand behind {listed(names)}, so those "
        "estimates are rough and their intervals may be too short; merge rare levels, or do not "
        "report them."
    )


def withheld(what: str, clustered_by: str = "") -> str:
    return advice.withheld(what, clustered_by, independent="sandwich")


def high_leverage(pulled: Pulled, mm_is_offered: bool) -> str:
    sentence = advice.high_leverage(pulled._replace(are_bad=False), False)
    return sentence + " A quantile does not resist such rows."


def binary_response(outside: float) -> str:
    return (
        "The response is 0 or 1, and so is each of its quantiles, which therefore say next to "
        "nothing. For changes in a probability, use rlm_adaptive or logistic regression."
    )
