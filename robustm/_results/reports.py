"""What a report needs of a fit or of a comparison."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

from robustm._display import quantile_report
from robustm._display.plots.views import EffectViews
from robustm._display.report import MOST_EFFECT_PLOTS, Subject, comparison_report, fit_report
from robustm._display.wording.effects import Findings
from robustm._display.wording.events import EventView
from robustm._io.output import Path, check_output, write_whole
from robustm._results.averages.curves import effect_views
from robustm._results.averages.findings import findings
from robustm._results.events import event_views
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
    events = [x for x in event_views(fit, alpha) if x.named_reference and x.has_estimates]
    events = events[:MOST_EFFECT_PLOTS]
    told = {name for each in events for name in (each.term, *each.reads)}
    told |= set(map(fit.shown, told))
    others = [each for each in curves.shown if not told & {each.name, *each.partners}]
    curves = EffectViews(others, curves.total - len(curves.shown) + len(others))
    return Subject(fit.call.formula, shown, _apart_from(fit, found, told, events), curves, events)


def _apart_from(fit: Fitted, found: Findings, told: set[str], events: list[EventView]) -> Findings:
    """An event's time has a section of its own. An average over it would mix before and after."""
    times = {fit.shown(name) for each in events for name in each.reads}
    return replace(
        found,
        effects=[x for x in found.effects if x.name not in told and not times & set(x.partners)],
        references={k: x for k, x in found.references.items() if k not in told},
        crowded={k: x for k, x in found.crowded.items() if k not in {x.term for x in events}},
        dummies={k: x for k, x in found.dummies.items() if x not in told},
    )


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"robustm": __version__, "Python": platform.python_version(), **libraries}
