"""What a report needs of a fit."""

from dataclasses import replace

from robustm._display.blocks import Flag
from robustm._display.plots.views import EffectViews
from robustm._display.report import MOST_EFFECT_PLOTS, Subject
from robustm._display.wording.effects import Findings
from robustm._display.wording.events import EventView
from robustm._results.averages.curves import effect_views
from robustm._results.averages.findings import findings, interactions
from robustm._results.events import event_views
from robustm._results.figures import view
from robustm._results.fitted import Fitted


def subject(fit: Fitted, alpha: float, flags: list[Flag], with_plots: bool = True) -> Subject:
    shown, found, curves = view(fit, alpha), findings(fit, alpha), EffectViews([], 0)
    events = [x for x in event_views(fit, alpha) if x.named_reference and x.has_estimates]
    events = events[:MOST_EFFECT_PLOTS]
    told = {name for each in events for name in (each.term, *each.reads)}
    told |= set(map(fit.shown, told))
    words = fit.estimator.doubts(shown.facts), fit.estimator.methods(shown.facts)
    said = _apart_from(fit, found, told, events), flags, *words, interactions(fit, alpha, told)
    only_sunab = fit.layout.staggered and len(fit.layout.terms) == 1
    if with_plots and found.by_variable and not (shown.intercept_only or only_sunab):
        curves = effect_views(fit, None, MOST_EFFECT_PLOTS, alpha)
    others = [each for each in curves.shown if not told & {each.name, *each.partners}]
    curves = EffectViews(others, curves.total - len(curves.shown) + len(others))
    return Subject(fit.call.formula, shown, *said, curves, events)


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
