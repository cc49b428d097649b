"""What a report needs of a fit or of a comparison."""

import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from robustm._display import quantile_report
from robustm._display.plots.views import EffectViews
from robustm._display.report import MOST_EFFECT_PLOTS, Subject, comparison_report, fit_report
from robustm._io.output import Path, check_output, write_whole
from robustm._results.averages.curves import effect_views
from robustm._results.averages.findings import findings
from robustm._results.figures import standings, view
from robustm._results.fitted import Fitted
from robustm._version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")


def write_fit_report(path: Path, described: Mapping[str, Any], fit: Fitted) -> None:
    check_output(path)  # before the slow part
    page = fit_report if fit.tau is None else quantile_report.fit_report
    write_whole(path, page(described, subject(fit, described["alpha"]), _versions()))


def write_comparison_report(
    path: Path, described: Mapping[str, Any], fits: Mapping[str, Fitted]
) -> None:
    check_output(path)
    views = {label: view(fit, described["alpha"]) for label, fit in fits.items()}
    ranked = standings(fits, {row["loss"]: row["verdict"] for row in described["table"]})
    best = subject(fits[described["best"]["label"]], described["alpha"])
    write_whole(path, comparison_report(described, best, views, ranked, _versions()))


def subject(fit: Fitted, alpha: float) -> Subject:
    shown, found, curves = view(fit, alpha), findings(fit, alpha), EffectViews([], 0)
    if found.by_variable and not shown.intercept_only:
        curves = effect_views(fit, None, MOST_EFFECT_PLOTS, alpha)
    return Subject(fit.call.formula, shown, found, curves)


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"robustm": __version__, "Python": platform.python_version(), **libraries}
