"""What the plots need of a fit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._arguments import check_choice
from robustm._core.checks import loss_ranking
from robustm._design.messages import quote
from robustm._display.plots import pages, quantile_pages
from robustm._display.plots.views import Aside, FitView, RowValues, Standing
from robustm._display.wording import quantile_advice
from robustm._display.wording.events import EventView
from robustm._results import per_row, tables
from robustm._results.averages.curves import effect_views
from robustm._results.averages.scenarios import names_in
from robustm._results.events import event_views
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_OF_THE_LOSS = ("risk", "path", "loss", "qq", "leverage")
_WITH_TERMS = ("effects", "coefficients", "path", "event")


def plot_fit(fit: Fitted, kind: str, ax: Any, terms: Any) -> Any:
    check_choice("kind", kind, ("diagnostics", "effects", "event", *pages.PANELS))
    if kind in _OF_THE_LOSS:
        fit.kind.check("plots of the loss")
    penalty, tilted = fit.estimate.penalty, fit.estimate.untilted is not fit.estimate
    if kind == "path" and (tilted or (penalty and not penalty.path)):
        what = "tilted" if tilted else "ridge"
        raise InputError(
            f'kind="path" is not offered for a {what} fit; kind="risk" shows its tuning.'
        )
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
        return pages.show_event(shown, _one_event(fit, terms, shown.alpha), ax)
    if terms is not None:
        places = fit.layout.places(terms)
        spreads = None if shown.spreads is None else shown.spreads.reindex(places, fill_value=1.0)
        shown = replace(shown, terms=tables.tidy(fit, shown.alpha).iloc[places], spreads=spreads)
        if shown.terms["estimate"].isna().all():
            raise InputError("The terms chosen are all aliased, so they have no estimate to draw.")
    return (pages if fit.tau is None else quantile_pages).show_fit(shown, kind, ax)


def _one_event(fit: Fitted, terms: list[str] | None, alpha: float) -> EventView:
    views = event_views(fit, alpha, None if terms is None else set(fit.layout.places(terms)))
    if not views:
        raise InputError(
            'kind="event" draws a term i() of numbers or dates, such as i(event_time, ref=-1) or '
            f"i(year, treated, ref=2005), but {'the model' if terms is None else 'terms'} has none."
        )
    if len(views) > 1 and views[0].named_reference == views[1].named_reference:
        raise InputError(
            f'kind="event" could draw {quote(views[0].term)} or {quote(views[1].term)}. Choose '
            "one with terms=."
        )
    if not views[0].has_estimates:
        raise InputError(f"{quote(views[0].term)} is all aliased, so it has no estimate to draw.")
    return views[0]


def plot_comparison(fits: Mapping[str, Fitted], verdicts: Mapping[str, str], ax: Any) -> Any:
    views = {label: view(fit) for label, fit in fits.items()}
    return pages.show_comparison(views, standings(fits, verdicts), ax)


def standings(fits: Mapping[str, Fitted], verdicts: Mapping[str, str]) -> dict[str, Standing]:
    """Give each loss the margin by which `loss_ranking.is_tie` sets it against the first."""
    best, found = next(iter(fits.values())), {}
    for label, fit in fits.items():
        verdict, margin = verdicts[label], math.nan
        pair = (best.estimate, fit.estimate)
        ranked = all(
            loss_ranking.is_rankable(x) and not x.exact and x.risk < math.inf for x in pair
        )
        if ranked and fit is not best and verdict in ("tie", "worse"):
            margin = loss_ranking.tie_margin(best.scores, fit.scores)
        found[label] = Standing(verdict, margin)
    return found


def view(fit: Fitted, alpha: float = 0.05) -> FitView:
    terms, path = tables.tidy(fit, alpha), tables.path(fit)
    effects = terms[terms.index != fit.layout.intercept]
    selection, spreads = fit.estimate.penalty and fit.estimate.penalty.path, None
    if selection:
        effects = effects[effects["estimate"] != 0]
        spreads = pd.Series(selection.spreads, selection.columns)
    intercept_only = bool(effects["estimate"].isna().all())
    of = "" if fit.tau is None else f"{quantile_advice.name(fit.tau)} of "
    return FitView(
        facts=tables.described(fit),
        response=of + fit.layout.response,
        weighted=fit.weights is not None,
        terms=terms.dropna(subset="estimate") if intercept_only else effects,
        intercept_only=intercept_only,
        alpha=alpha,
        path=path[path["tilt"] == 0] if "tilt" in path else path,
        coef_path=tables.coef_path(fit),
        spreads=spreads,
        load_rows=partial(row_values, fit.informative.inspected),
        aside=_aside(fit),
    )


def _aside(fit: Fitted) -> Aside:
    if fit.aside is None or fit.survey is not None:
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
        outlier=(abs(influence.studentised) > fit.outlying_size) & fit.kind.has(".outlier"),
        counts=estimate.held.rows.counts,
    )
