"""The fits of many responses: together, or each by itself if they are few."""

from dataclasses import replace

import numpy as np

from robustm._combinations import REFUSED
from robustm._core.algebra import Indices
from robustm._core.algebra.basis import orthonormalise
from robustm._core.algebra.counted import recoded
from robustm._design import Design
from robustm._design.limits import check_size
from robustm._display.progress import progress_bar
from robustm._estimators.m_estimate.estimator import MEstimator
from robustm._estimators.many.batched import fit as together
from robustm._estimators.many.batched import pilot
from robustm._estimators.many.batched.frame import Frame
from robustm._estimators.many.batched.pilot import Matrix
from robustm._estimators.many.batched.spreads import relative_spreads, reweighted
from robustm._estimators.many.model import ManyModel
from robustm._estimators.many.record import Record
from robustm._estimators.many.separate import Own, Recoding, Separate, flags_of
from robustm._estimators.many.shared import Shared
from robustm._estimators.many.words import REASONS, unfitted
from robustm._fitting.pipeline import run
from robustm._fitting.prepared import InMemory
from robustm._fitting.request import Request
from robustm._results.call import Call
from robustm._runtime import warn
from robustm.exceptions import DataError
from robustm.losses import huber

_ONE_AT_A_TIME = ("time", "panel", "freq_weights", "sampling_weights", "penalty", 'target="mean"')
REFUSED["rlm_many"] = {
    **{x: f"rlm_many does not offer {x}; loop over rlm_adaptive." for x in _ONE_AT_A_TIME},
    "groups": 'rlm_many does not offer groups. For pairs or blocks, write "~ x | subject".',
    "another loss": 'rlm_many offers only loss="huber" and loss="squared".',
    "Dask": "rlm_many is not offered on a Dask frame.",
}


def fit_many(model: ManyModel, request: Request, estimator: MEstimator, cov_type: str) -> Record:
    design, names = model.design, model.responses.names
    roots = None if design.weights is None else np.sqrt(design.weights)
    matrix = Matrix(model.responses.values, model.rows, design.offset, roots)
    faults = pilot.screened(matrix)
    engine: Shared | Separate
    if np.count_nonzero(faults == 0) < together.LEAST_SHARING:
        engine = _separately(model, matrix, faults, request, estimator)
    else:
        for caution in design.cautions:
            warn(caution.sentence)
        robust = estimator.loss is huber
        noise = "uneven" if robust and cov_type == "auto" else cov_type
        engine = _together(design, matrix, faults, robust, noise, request)
    call = request.call
    if request.given["responses"] is not None:
        call = replace(call, keywords={"responses": f"<{len(names):,} columns>", **call.keywords})
    record = Record.of(call, estimator.name, design, model.responses, engine)
    if record.unfitted:
        warn(unfitted(record.unfitted))
    return record


def _together(
    design: Design, matrix: Matrix, faults: Indices, robust: bool, cov_type: str, request: Request
) -> Shared:
    X, layout = design.X, design.layout
    factors = sorted((recoded(codes) for _, codes in design.absorbed), key=np.max, reverse=True)
    widths = [int(codes.max()) + 1 for codes in factors]
    hidden = sum(widths)
    check_size(len(X), hidden + X.shape[1], "rlm_many gives each absorbed level a column.")
    # The levels come first, so that a column that they explain is the one to be aliased.
    dummies = [x[:, None] == np.arange(x.max() + 1) for x in factors]
    names = (*["an absorbed level"] * hidden, *layout.columns)
    q, basis = orthonormalise(
        np.hstack([*dummies, X]), matrix.root_weights, layout.intercept, names
    )
    frame, to_basis, usable = (
        Frame(q, max(widths, default=0)),
        np.eye(q.shape[1]),
        np.flatnonzero(faults == 0),
    )
    steps = together.steps(frame, len(matrix))
    with progress_bar(request.progress, "robustm", "blocks", steps) as advance:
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
    model: ManyModel, matrix: Matrix, faults: Indices, request: Request, estimator: MEstimator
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
                data = InMemory(design, quiet, [estimator])
                fit = run(data, estimator, quiet, call, f"the response {names[place]}")
            except DataError as error:
                reasons[place] = str(error)
            else:
                fits[place] = Own(fit._fit, Recoding.of(design, shared))
                if fit._fit.estimate.exact:
                    reasons[place] = REASONS[pilot.EXACT]
            advance()
    if shared.absorbed and (plain := [x.fit for x in fits.values() if x.recoding is None]):
        aliased |= np.logical_and.reduce([np.isnan(fit.coefficients) for fit in plain])
    counts = (~np.isnan(matrix.raw(slice(None)))).sum(axis=1)
    own = [fits.get(place) for place in range(len(names))]
    return Separate(own, reasons, counts, aliased, basis, flags_of(own))
