"""What the plots need of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustm._arguments import check_choice
from robustm._design.messages import quote
from robustm._display.plots import pages
from robustm._display.plots.events import draw_event
from robustm._display.plots.views import Aside, FitView, RowValues
from robustm._display.wording.events import EventView
from robustm._results import per_row, tables
from robustm._results.averages.curves import effect_views
from robustm._results.averages.scenarios import names_in
from robustm._results.events import event_views
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_WITH_TERMS = ("effects", "coefficients", "path", "event")


def plot_fit(fit: Fitted, kind: str, ax: Any, terms: Any) -> Any:
    panels = fit.estimator.panels(fit)
    check_choice("kind", kind, ("diagnostics", "effects", "event", *panels))
    if isinstance(refusal := panels.get(kind), str):
        raise InputError(refusal)
    shown = view(fit)
    if terms is not None:
        if kind not in _WITH_TERMS:
            raise InputError(
                f"kind={kind!r} has no terms to choose. Leave terms out, or use one of the kinds "
                f"{', '.join(_WITH_TERMS)}."
            )
        if not (terms := names_in(terms, "terms")):
            raise InputError("terms is empty. Name at least one, or leave it out.")
    if kind == "effects":
        views = effect_views(fit, terms, pages.MOST_EFFECTS, shown.alpha)
        return pages.show_effects(shown, views, ax)
    if kind == "event":
        event = _one_event(fit, terms, shown.alpha)
        return pages.show(lambda ax: draw_event(ax, shown, event), ax)
    if terms is not None:
        places = fit.layout.places(terms)
        shown = replace(shown, terms=tables.tidy(fit, shown.alpha).iloc[places], chosen=places)
        if shown.terms["estimate"].isna().all():
            raise InputError("The terms chosen are all aliased, so they have no estimate to draw.")
    return pages.show_fit(shown, kind, fit.estimator.dashboard(shown), ax)


def _one_event(fit: Fitted, terms: list[str] | None, alpha: float) -> EventView:
    views = event_views(fit, alpha, None if terms is None else set(fit.layout.places(terms)))
    if not views:
        raise InputError(
            'kind="event" draws sunab(), or a term i() of numbers or dates, such as '
            "i(event_time, ref=-1) or i(year, treated, ref=2005), but "
            f"{'the model' if terms is None else 'terms'} has none."
        )
    if len(views) > 1 and views[0].named_reference == views[1].named_reference:
        raise InputError(
            f'kind="event" could draw {quote(views[0].term)} or {quote(views[1].term)}. Choose '
            "one with terms=."
        )
    if not views[0].has_estimates:
        raise InputError(f"{quote(views[0].term)} is all aliased, so it has no estimate to draw.")
    return views[0]


def view(fit: Fitted, alpha: float = 0.05) -> FitView:
    terms, estimator = tables.tidy(fit, alpha), fit.estimator
    effects = terms[
        (terms.index != fit.layout.intercept) & (estimator.selected(fit) | terms["estimate"].isna())
    ]
    intercept_only = bool(effects["estimate"].isna().all())
    shared = FitView(
        facts=tables.described(fit),
        response=fit.layout.response,
        weighted=fit.weights is not None,
        terms=terms.dropna(subset="estimate") if intercept_only else effects,
        intercept_only=intercept_only,
        alpha=alpha,
        path=estimator.path(fit),
        coef_path=estimator.coef_path(fit, fit.estimate),
        panels={k: x for k, x in estimator.panels(fit).items() if not isinstance(x, str)},
        load_rows=partial(row_values, fit.informative.inspected),
        aside=_aside(fit),
    )
    return estimator.view(fit, shared)


def _aside(fit: Fitted) -> Aside:
    if fit.aside is None or fit.partitioned is not None:
        return Aside()
    aside, leverage = fit.aside, per_row.of_those_aside(fit)[".leverage"]
    return Aside(aside.rows.index, aside.fitted, aside.resid * np.sqrt(aside.weights), leverage)


def row_values(fit: Fitted) -> RowValues:
    """Gather all that plots and reports read row by row."""
    estimate, influence = fit.estimate, fit.influence
    return RowValues(
        labels=fit.rows.index,
        fitted=fit.fitted_values(),
        resid=estimate.held.resid,
        psi=estimate.held.psi,
        inside=estimate.inside,
        weight=estimate.held.weights,
        leverage=estimate.held.full_hat,
        outlier=(abs(influence.studentised) > fit.outlying_size)
        & (".outlier" in fit.estimator.columns),
        centre=estimate.held.centre,
        counts=estimate.held.rows.counts,
    )
