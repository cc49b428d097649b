"""What the plot and the report of several quantiles need."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from robustm._display.plots import quantile_pages
from robustm._display.plots.pages import MOST_EFFECTS
from robustm._display.plots.views import EffectViews
from robustm._display.quantile_report import several_report
from robustm._display.report import Subject
from robustm._io.output import Path, write_whole
from robustm._results.averages.findings import findings
from robustm._results.averages.scenarios import names_in
from robustm._results.figures import view
from robustm._results.fitted import Fitted
from robustm._results.reports import _versions
from robustm.exceptions import InputError


def plot_slopes(
    fits: Mapping[float, Fitted], tidy: pd.DataFrame, ax: Any, terms: Any, alpha: float
) -> Any:
    slopes = _slopes(next(iter(fits.values())), tidy, terms)
    shown = slopes[:MOST_EFFECTS] if terms is None else slopes
    exact = [tau for tau, fit in fits.items() if fit.estimate.exact]
    return quantile_pages.show_slopes(shown, len(slopes), exact, alpha, ax)


def write_report(
    path: Path, described: Mapping[str, Any], fits: Mapping[float, Fitted], tidy: pd.DataFrame
) -> None:
    alpha, each = described["alpha"], list(fits.values())
    subjects = [
        Subject(x.call.formula, view(x, alpha), findings(x, alpha), EffectViews([], 0))
        for x in each
    ]
    headline = list(subjects[0].headline.terms.dropna(subset="estimate")["term"])
    slopes = [tidy[tidy["term"] == name] for name in headline[:MOST_EFFECTS]]
    write_whole(path, several_report(described, subjects, slopes, _versions()))


def _slopes(fit: Fitted, tidy: pd.DataFrame, terms: Any) -> list[pd.DataFrame]:
    """Return each coefficient's rows; by default without the intercept, unless that is all."""
    kept = fit.estimate.basis.kept.tolist()
    if terms is None:
        columns = [j for j in kept if j != fit.layout.intercept] or kept
    elif not (names := names_in(terms, "terms")):
        raise InputError("terms is empty. Name at least one, or leave it out.")
    elif not (columns := [j for j in fit.layout.places(names) if j in kept]):
        raise InputError("The terms chosen are all aliased, so they have no estimate to draw.")
    return [tidy.iloc[j :: len(fit.layout.columns)] for j in columns]
