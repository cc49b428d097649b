"""What the plots need of a fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from robustm._arguments import check_choice
from robustm._display.plots import pages
from robustm._display.plots.views import FitView, RowValues
from robustm._results import tables
from robustm._results.fitted import Fitted


def plot_fit(fit: Fitted, kind: str, ax: Any, terms: Any) -> Any:
    check_choice("kind", kind, ("diagnostics", *pages.PANELS))
    return pages.show_fit(view(fit), kind, ax)


def plot_comparison(fits: Mapping[str, Fitted], ax: Any) -> Any:
    return pages.show_comparison({label: view(fit) for label, fit in fits.items()}, ax)


def view(fit: Fitted, alpha: float = 0.05) -> FitView:
    terms = tables.tidy(fit, alpha)
    effects = terms[terms.index != fit.layout.intercept]
    intercept_only = bool(effects["estimate"].isna().all())
    return FitView(
        facts=tables.described(fit),
        response=fit.layout.response,
        weighted=fit.weights is not None,
        terms=terms.dropna(subset="estimate") if intercept_only else effects,
        intercept_only=intercept_only,
        alpha=alpha,
        path=tables.path(fit),
        coef_path=tables.coef_path(fit),
        load_rows=partial(row_values, fit.inspected),
    )


def row_values(fit: Fitted) -> RowValues:
    """Gather all that plots and reports read row by row."""
    estimate, influence = fit.estimate, fit.influence
    return RowValues(
        labels=fit.rows.index,
        fitted=fit.fitted_values(),
        resid=estimate.held.resid,
        weight=estimate.held.weights,
        leverage=estimate.held.full_hat,
        outlier=abs(influence.studentised) > fit.outlying_size,
    )
