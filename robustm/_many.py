"""The entry point for many responses on one design."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, ParamSpec

import numpy as np

from robustm._arguments import check_choice, lists_its_keywords
from robustm._combinations import REFUSED, check_combination
from robustm._core.algebra.basis import orthonormalise
from robustm._core.many import fit as together
from robustm._core.many import pilot
from robustm._core.many.frame import Frame
from robustm._core.many.spreads import relative_spreads, reweighted
from robustm._dask import is_dask_frame
from robustm._design import Design
from robustm._design.limits import check_size
from robustm._design.many.model import ManyModel
from robustm._display.progress import progress_bar
from robustm._display.wording.many_summary import REASONS, unfitted
from robustm._fit import Missing
from robustm._pipeline import InMemory, run
from robustm._recipes import Recipe, tuned_recipe
from robustm._request import Request
from robustm._results.call import Call
from robustm._results.many.record import Record
from robustm._results.many.results import ManyResults
from robustm._results.many.separate import Own, Separate, flags_of
from robustm._results.many.shared import Shared
from robustm._runtime import warn
from robustm.exceptions import DataError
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
    other = chosen.tilted or not (chosen.loss is huber or chosen.loss is squared)
    on_dask = is_dask_frame(data) or is_dask_frame(responses)
    check_combination("rlm_many", *["another loss"] * other, *["Dask"] * on_dask)
    recipe = tuned_recipe(loss, None, "stable")
    model = ManyModel(formula, data, responses, request.context, **request.row_options)
    design, names = model.design, model.responses.names
    roots = None if design.weights is None else np.sqrt(design.weights)
    matrix = pilot.Matrix(model.responses.values, model.rows, design.offset, roots)
    faults = pilot.screened(matrix)
    engine: Shared | Separate
    if np.count_nonzero(faults == 0) < together.LEAST_SHARING:
        engine = _separately(model, matrix, faults, request, recipe)
    else:
        for caution in design.cautions:
            warn(caution.sentence)
        robust = chosen.loss is huber
        noise = "uneven" if robust and cov_type == "auto" else cov_type
        engine = _together(design, matrix, faults, robust, noise, request.progress)
    call = request.call
    if responses is not None:
        call = replace(call, keywords={"responses": f"<{len(names):,} columns>", **call.keywords})
    record = Record.of(call, recipe.name, design, model.responses, engine)
    if record.unfitted:
        warn(unfitted(record.unfitted))
    return ManyResults(record)


def _together(
    design: Design,
    matrix: pilot.Matrix,
    faults: np.ndarray,
    robust: bool,
    cov_type: str,
    progress: bool | None,
) -> Shared:
    X, layout = design.X, design.layout
    widths = [int(codes.max()) + 1 for _, codes in design.absorbed]
    hidden = sum(widths)
    check_size(len(X), hidden + X.shape[1], "rlm_many gives each absorbed level a column.")
    # The levels come first, so that a column that they explain is the one to be aliased.
    dummies = [x[:, None] == np.arange(x.max() + 1) for _, x in design.absorbed]
    names = (*["an absorbed level"] * hidden, *layout.columns)
    q, basis = orthonormalise(
        np.hstack([*dummies, X]), matrix.root_weights, layout.intercept, names
    )
    frame, to_basis, usable = Frame(q), np.eye(q.shape[1]), np.flatnonzero(faults == 0)
    with progress_bar(progress, "robustm", "blocks", together.steps(frame, len(matrix))) as advance:
        spreads = None if cov_type == "rhat" else relative_spreads(frame, matrix, usable)
        if spreads is not None and cov_type == "auto":  # limma's tests stand unless they are wrong
            fits = together.fit_all(frame, matrix, faults, robust, advance)
            pooled = Shared(fits, basis, to_basis, hidden, cov_type, None)
            slopes = np.eye(X.shape[1])[[j for term in layout.terms for j in term.columns]]
            if not pooled.contrasts(slopes[pooled.determines(slopes)]).noisy.any():
                return pooled
            cov_type, advance = "uneven", lambda: None
        if spreads is not None:
            frame, matrix, to_basis = reweighted(frame, matrix, spreads)
        fits = together.fit_all(frame, matrix, faults, robust, advance)
    return Shared(fits, basis, to_basis, hidden, cov_type, spreads)


def _separately(
    model: ManyModel, matrix: pilot.Matrix, faults: np.ndarray, request: Request, recipe: Recipe
) -> Separate:
    shared, names = model.design, model.responses.names
    reasons, fits = [REASONS[code] for code in faults], dict[int, Own]()
    # A fault of the design itself is the caller's to mend, and no response's.
    layout = shared.layout
    _, basis = orthonormalise(shared.X, matrix.root_weights, layout.intercept, layout.columns)
    aliased = ~np.isin(np.arange(len(layout.columns)), basis.kept)
    quiet, usable = replace(request, progress=False), np.flatnonzero(faults == 0).tolist()
    call = Call.of("rlm_adaptive", model.formula)  # the checks of a fit read its two sides
    with progress_bar(request.progress, "robustm", "responses", len(usable)) as advance:
        for place in usable:
            try:
                design = model.design_of(place)
                data = InMemory(design, quiet, [recipe])
                fit = run(data, recipe, quiet, call, f"the response {names[place]}")
            except DataError as error:
                reasons[place] = str(error)
            else:
                fits[place] = Own.of(fit._fit, design, shared)
                if fit._fit.estimate.exact:
                    reasons[place] = REASONS[pilot.EXACT]
            advance()
    if shared.absorbed and (plain := [x.fit for x in fits.values() if x.recoding is None]):
        aliased |= np.logical_and.reduce([np.isnan(fit.coefficients) for fit in plain])
    counts = (~np.isnan(matrix.raw(slice(None)))).sum(axis=1)
    own = [fits.get(place) for place in range(len(names))]
    return Separate(own, reasons, counts, aliased, basis, flags_of(own))
