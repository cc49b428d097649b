"""What the plots need of a fit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from robustm._arguments import check_choice
from robustm._core.checks import loss_ranking
from robustm._design.messages import quote, suggestion
from robustm._display.plots import pages, quantile_pages
from robustm._display.plots.views import FitView, RowValues, Standing
from robustm._display.wording import quantile_advice
from robustm._results import tables
from robustm._results.averages.curves import effect_views
from robustm._results.averages.scenarios import names_in
from robustm._results.fitted import Fitted
from robustm.exceptions import InputError

_OF_THE_LOSS = ("risk", "path", "loss", "qq", "leverage")
_WITH_TERMS = ("effects", "coefficients", "path")


def plot_fit(fit: Fitted, kind: str, ax: Any, terms: Any) -> Any:
    check_choice("kind", kind, ("diagnostics", "effects", *pages.PANELS))
    if kind in _OF_THE_LOSS:
        fit.kind.check("plots of the loss")
    if kind == "path" and (fit.estimate.penalty or fit.estimate.untilted is not fit.estimate):
        what = "ridge" if fit.estimate.penalty else "tilted"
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
    if terms is not None:
        shown = replace(shown, terms=tables.tidy(fit, shown.alpha).iloc[_columns(fit, terms)])
        if shown.terms["estimate"].isna().all():
            raise InputError("The terms chosen are all aliased, so they have no estimate to draw.")
    return (pages if fit.tau is None else quantile_pages).show_fit(shown, kind, ax)


def _columns(fit: Fitted, names: list[str]) -> list[int]:
    """Find the columns of the design that these terms or coefficients name."""
    known = {name: (place,) for place, name in enumerate(fit.layout.columns)}
    every: dict[str, tuple[int, ...]] = {**known, **{x.name: x.columns for x in fit.layout.terms}}
    for name in names:
        if name not in every:
            hint = suggestion(name, list(every), "names")
            raise InputError(f"{quote(name)} is not a term or a coefficient of the model. {hint}")
    return list(dict.fromkeys(place for name in names for place in every[name]))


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
        load_rows=partial(row_values, fit.informative.inspected),
    )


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
