"""The entry points of quantile regression."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from robustm._api.fit import Missing
from robustm._arguments import lists_its_keywords
from robustm._estimators.quantile.estimator import Quantile
from robustm._estimators.quantile.several import QuantileFits
from robustm._fitting import pipeline
from robustm._fitting.request import Request
from robustm._results.results import RLMResults
from robustm.exceptions import InputError


@lists_its_keywords
def rq(
    formula: str,
    data: Any,
    *,
    tau: float | Iterable[float] = 0.5,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    panel: tuple[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Fit a quantile of the response, such as its median, or several quantiles.

    The check loss is smoothed over a narrow window, which gives less error than the exact fit.

    Parameters
    ----------
    tau : float or list of float
        The quantile, between 0 and 1. A list fits each of them to one design.
    weights : column name, expression or array, optional
        Precision weights, as in `rlm_adaptive`. The ``weights`` of R's ``rq`` are
        `sampling_weights` here.
    cov_type : {"auto", "sandwich", "cluster", "HAC"}
        ``"auto"`` is the sandwich, unless the rows depend on each other, as in `rlm_adaptive`.

    The other parameters are those of `rlm_adaptive`.

    Returns
    -------
    RLMResults for one number, and QuantileFits for a list, even of one.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(0).uniform(size=20_000)
    >>> y = x * np.random.default_rng(1).uniform(0, 10, size=20_000)
    >>> round(rq("y ~ x", {"x": x, "y": y}, tau=0.9).params["x"].item())
    9
    """
    return _fit("rq", locals())


@lists_its_keywords
def rq_fit(
    X: Any,
    y: Any,
    *,
    tau: float | Iterable[float] = 0.5,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    strata: Any = None,
    fpc: Any = None,
    time: Any = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Do as `rq` for a design X (n, p) and a response y (n,); no intercept is added.

    Examples
    --------
    >>> import numpy as np
    >>> rq_fit(np.ones(101), np.arange(101.0) ** 1.01).params.round(-1).tolist()
    [50.0]
    """
    return _fit("rq_fit", locals())


def _fit(function: str, given: Mapping[str, Any]) -> RLMResults | QuantileFits:
    tau = given["tau"]
    if isinstance(tau, str | bytes | Mapping) or not isinstance(tau, Iterable) or _is_0d(tau):
        return pipeline.fit_one(Request.of(function, given), Quantile.of(tau))
    estimators = {each: Quantile.of(each) for each in check_taus(tau)}
    request = Request.of(function, {**given, "tau": list(estimators)})
    prepared = pipeline.prepare(request, list(estimators.values()))
    fits = {
        each: pipeline.run(
            prepared, estimator, request, request.call_of(function, {"tau": each}), f"tau = {each}"
        )
        for each, estimator in estimators.items()
    }
    return QuantileFits(request.call, fits)


def _is_0d(value: Any) -> bool:
    return getattr(value, "ndim", None) == 0


def check_taus(given: Iterable[Any]) -> list[float]:
    """Return them ascending. Rounding lets ``fits[0.3]`` find the 0.30000000000000004 of a grid."""
    values = list(given)
    if not values:
        raise InputError("tau is empty. Give a quantile or a list, such as [0.1, 0.5, 0.9].")
    for each in values:
        Quantile.of(each.item() if _is_0d(each) else each)
    taus = sorted(float(f"{float(each):.12g}") for each in values)
    for one, other in pairwise(taus):
        if one == other:
            raise InputError(f"tau has {one} twice; give each quantile once.")
    return taus
