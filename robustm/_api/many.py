"""The entry point for many responses on one design."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, ParamSpec

from robustm._api.fit import Missing
from robustm._arguments import check_choice, lists_its_keywords
from robustm._combinations import REFUSED, check_combination
from robustm._dask import is_dask_frame
from robustm._estimators import choice
from robustm._estimators.many.fitting import fit_many
from robustm._estimators.many.model import ManyModel
from robustm._estimators.many.results import ManyResults
from robustm._fitting.request import Request
from robustm.losses import huber, squared
from robustm.losses._resolve import resolve_any_loss

_P = ParamSpec("_P")
_NOT_OFFERED = dict.fromkeys(("groups", "time", "freq_weights", "sampling_weights", "maxiter"))


def _refuses_by_name(function: Callable[_P, ManyResults]) -> Callable[_P, ManyResults]:
    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> ManyResults:
        for name, value in kwargs.items():
            for option in REFUSED["rlm_many"].keys() & {name, f'{name}="{str(value)[:9]}"'}:
                check_combination("rlm_many", option)
        return function(*args, **kwargs)

    return checked


@_refuses_by_name
@lists_its_keywords
def rlm_many(
    formula: str,
    data: Any,
    *,
    responses: Any = None,
    loss: Any = "huber",
    weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: Literal["auto", "rhat", "uneven"] = "auto",
    context: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> ManyResults:
    """Fit one robust model to each of many responses, and control the false discoveries.

    From 50 responses on, they choose the threshold together and moderate each other's variances.
    Fewer share nothing, and each gets its own `rlm_adaptive` fit.

    Parameters
    ----------
    formula : str
        ``"~ group + age"`` with `responses`, or ``"cbind(a, b) ~ group + age"`` without.
        For pairs or blocks, write ``"~ treatment | subject"``.
    data : table
        One row for each sample.
    responses : table or 2-D array, optional
        One row for each sample and one column for each response. The rows of a pandas frame are
        paired with those of `data` by index, and any others by position.
    loss : {"huber", "squared"}
        The squared loss gives the moderated t tests of Smyth (2004), which are limma's.
    weights : column name, expression or array, optional
        Precision weights, one for each sample.
    missing : {"drop", "raise"}
        A missing cell is left out of its own response only, and a missing predictor out of all.
    cov_type : {"auto", "rhat", "uneven"}
        ``"uneven"`` allows for noise whose spread varies with the predictors, and ``"rhat"``
        takes it to be even, and withholds a test for which it clearly is not. Where responses
        share, ``"auto"`` is ``"uneven"`` for Huber's loss, and for the squared loss only where
        a test clearly needs it.

    The other parameters are those of `rlm_adaptive`.

    Returns
    -------
    ManyResults

    Examples
    --------
    >>> import numpy as np
    >>> genes = np.random.default_rng(0).normal(size=(12, 500))
    >>> genes[6:, 7] += 10
    >>> fit = rlm_many("~ group", {"group": ["a"] * 6 + ["b"] * 6}, responses=genes)
    >>> fit.top(n=1)["response"].tolist()
    [7]
    """
    check_choice("cov_type", cov_type, ("auto", "rhat", "uneven"))
    request = Request.of("rlm_many", locals() | _NOT_OFFERED)
    chosen = resolve_any_loss(loss)
    other = bool(chosen.options) or not (chosen.loss is huber or chosen.loss is squared)
    on_dask = is_dask_frame(data) or is_dask_frame(responses)
    check_combination("rlm_many", *["another loss"] * other, *["Dask"] * on_dask)
    estimator = choice.tuned(loss)
    model = ManyModel(formula, data, responses, request.context, **request.row_options)
    return ManyResults(fit_many(model, request, estimator, cov_type))
