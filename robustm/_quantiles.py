"""The entry points of quantile regression."""

from collections.abc import Mapping
from typing import Any

from robustm._arguments import lists_its_keywords
from robustm._fit import Missing
from robustm._pipeline import fit_one
from robustm._recipes import quantile_recipe
from robustm._request import Request
from robustm._results.results import RLMResults


@lists_its_keywords
def rq(
    formula: str,
    data: Any,
    *,
    tau: float = 0.5,
    weights: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    cov_type: str = "auto",
    groups: Any = None,
    time: Any = None,
    panel: tuple[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> RLMResults:
    """Fit a quantile of the response, such as its median.

    The check loss is smoothed over a narrow window, which gives less error than the exact fit.

    Parameters
    ----------
    tau : float
        The quantile, between 0 and 1.
    cov_type : {"auto", "sandwich", "cluster", "HAC"}
        ``"auto"`` is the sandwich, unless the rows depend on each other, as in `rlm_adaptive`.

    The other parameters are those of `rlm_adaptive`.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(0).uniform(size=20_000)
    >>> y = x * np.random.default_rng(1).uniform(0, 10, size=20_000)
    >>> round(rq("y ~ x", {"x": x, "y": y}, tau=0.9).params["x"].item())
    9
    """
    return fit_one(Request.of("rq", locals()), quantile_recipe(tau))
