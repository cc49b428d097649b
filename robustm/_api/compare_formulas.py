"""Which formula predicts best?"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from robustm._api.fit import Missing
from robustm._arguments import lists_its_keywords
from robustm._combinations import check_combination
from robustm._comparisons.formulas import FormulaComparison
from robustm._core.thresholds.tuning import Rule
from robustm._dask import is_dask_frame
from robustm._design import Design, build_design
from robustm._estimators import choice
from robustm._fitting import pipeline
from robustm._fitting.request import Request
from robustm._results.call import as_code
from robustm.exceptions import InputError


@lists_its_keywords
def compare_formulas(
    formulas: Iterable[str],
    data: Any,
    *,
    loss: Any = "huber",
    grid: Iterable[float] | None = None,
    rule: Rule = "stable",
    penalty: str | None = None,
    strength: float | None = None,
    unpenalized: str | Iterable[str] | None = None,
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
) -> FormulaComparison:
    """Tune a fit of each formula on every row that all can use, and rank them by `loo_error`.

    R_hat cannot do this: it leaves out bias, and so prefers ``y ~ 1`` to the true model. The
    formulas must have the same response. The other parameters are those of `rlm_adaptive`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=200)
    >>> data = {"x": x, "y": x**2 + rng.standard_t(2, 200)}
    >>> compare_formulas(["y ~ x", "y ~ poly(x, 2)"], data).table[["formula", "verdict"]]
              formula verdict
    0  y ~ poly(x, 2)    best
    1           y ~ x   worse
    """
    # A far row that one formula misses and another predicts is what tells them apart.
    request = Request.of("rlm_adaptive", {**locals(), "leverage_points": "keep"})
    texts = _as_list(formulas)
    estimator = choice.tuned(**request.given)
    if is_dask_frame(data):
        check_combination("Dask", "compare_formulas")
    options = request.row_options | {"context": request.context}
    used = [build_design(text, data, **options).rows for text in texts]
    lacking = np.ones(used[0].n_input, dtype=bool)
    lacking[reduce(np.intersect1d, (rows.positions for rows in used))] = False
    if lacking.all():
        raise InputError("The formulas have no complete row in common.")
    fits, first = {}, None
    for text in texts:
        design = build_design(text, data, lacking=lacking, **options)
        _check_same_response(first := first or design, design)
        own = replace(request, given={**request.given, "formula": text})
        prepared = pipeline.in_memory(design, own, [estimator])
        fits[text] = pipeline.run(prepared, estimator, own, own.call, text)
    call = request.call.changed(leverage_points=None)
    call = replace(call, function="compare_formulas", positional=(as_code(texts), "data"))
    return FormulaComparison(call, fits)


def _as_list(formulas: Any) -> list[str]:
    several = isinstance(formulas, Iterable) and not isinstance(formulas, str | Mapping)
    texts = list(formulas) if several else []
    if len(texts) < 2 or not all(isinstance(text, str) for text in texts):
        raise InputError('formulas must be a list of two or more, such as ["y ~ x", "y ~ x + z"].')
    if len(set(texts)) < len(texts):
        raise InputError(f"formulas has {max(texts, key=texts.count)!r} twice.")
    return texts


def _check_same_response(one: Design, other: Design) -> None:
    if not np.allclose(one.y, other.y, rtol=1e-12, atol=0):
        raise InputError(
            f"The responses {one.layout.response!r} and {other.layout.response!r} differ, so their "
            "errors are not on one scale and cannot be compared."
        )
