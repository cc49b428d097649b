"""Reports: one page of HTML that needs nothing beside it."""

import base64
import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

from robustm._display.blocks import Block, Code, Facts, Flag
from robustm._display.numbers import listed
from robustm._display.plots import pages
from robustm._display.plots.effects import draw_effect
from robustm._display.plots.events import draw_event
from robustm._display.plots.views import EffectViews, FitView
from robustm._display.render.html import render
from robustm._display.wording import effects, events, fit_summary, report_conclusions
from robustm._display.wording.report_conclusions import Answer
from robustm._display.wording.risk_summary import ALLOWED_FOR
from robustm._io.output import Path, write_whole
from robustm._version import __version__

MOST_EFFECT_PLOTS = 6
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "matplotlib")


class Picture(NamedTuple):
    png: bytes
    caption: str

    @property
    def data(self) -> str:
        return base64.b64encode(self.png).decode("ascii")


@dataclass(frozen=True)
class Report:
    title: str
    formula: str | None
    size: str
    answers: Sequence[Answer]
    warnings: Sequence[str]
    notes: Sequence[str]
    tables: Sequence[Block]
    pictures: Sequence[Picture]
    terms: Facts  # a glossary
    call: str
    methods: str
    over_time: Sequence[Picture] = ()
    curves: Sequence[Picture] = ()
    about_curves: str = ""

    def write(self, path: Path) -> None:
        versions = [("robustm", __version__), ("Python", platform.python_version())]
        versions += [(name, metadata.version(name)) for name in _LIBRARIES]
        closing = [Facts("Versions", versions), Code("Call", self.call)]
        write_whole(path, render("report.html", **vars(self), closing=closing))


@dataclass(frozen=True)
class Subject:
    """The fit that a report speaks of."""

    formula: str | None
    view: FitView
    findings: effects.Findings
    flags: Sequence[Flag]
    doubts: Sequence[str]  # the estimator's own, about its intervals
    methods: str
    interactions: Sequence[effects.Interaction]
    curves: EffectViews = EffectViews([], 0)  # noqa: RUF009
    over_time: Sequence[events.EventView] = ()

    @property
    def terms(self) -> list[Any]:
        return self.view.terms.to_dict("records")

    @property
    def headline(self) -> FitView:
        """The fit without the coefficients of crowded factors, if it has any others."""
        terms = self.view.terms
        others = terms[~terms["term"].isin(list(self.findings.dummies))]
        return replace(self.view, terms=others) if others["estimate"].notna().any() else self.view

    @property
    def aside(self) -> list[str]:
        """The factors that `headline` leaves out."""
        whole = len(self.headline.terms) == len(self.view.terms)
        return [] if whole else list(dict.fromkeys(self.findings.dummies.values()))

    def answers(self, under: str = "") -> list[Answer]:
        """`under` names the fit, if the report has several."""
        found = [events.conclusion(each, self.view.alpha, self.flags) for each in self.over_time]
        found += [self.effects(under)] if self.findings.effects or not found else []
        if self.interactions and not report_conclusions.why_void(self.terms, self.flags):
            found.append(effects.interactions(self.interactions, self.view.alpha))
        return found

    def effects(self, under: str = "") -> Answer:
        view, terms = self.view, self.terms
        if view.intercept_only:
            return report_conclusions.location(terms[0], self.centred, view.alpha, self.flags)
        return effects.conclusion(
            self.findings, terms, view.response, view.alpha, self.flags, under
        )

    @property
    def centred(self) -> str:
        return " less ".join([self.view.response, *self.findings.offsets])

    def trust(self) -> Answer:
        return report_conclusions.trust(self.view.facts, self.terms, self.flags, self.doubts)

    def picture(self, kind: str, under: str = "") -> Picture:
        caption = under + self.view.panels[kind].caption
        if kind in ("coefficients", "path") and self.aside:
            caption += f" The levels of {listed(self.aside)} are left out."
        return Picture(pages.fit_png(self.headline, kind), caption)

    def report(self, under: str = "", **own: Any) -> Report:
        """Add to the `own` parts of a report those that every fit has."""
        view, references = self.view, self.findings.references
        if len(references) > effects.MOST_REFERENCES:  # too many for the conclusion to name
            own["tables"] = [*own["tables"], Facts("Reference levels", list(references.items()))]
        size = f"{view.facts['nobs']:,} rows used; rows dropped: {fit_summary.dropped(view.facts)}."
        size += f" Set aside: {view.facts.get('n_set_aside', 0):,}." * ("n_set_aside" in view.facts)
        lead, named = f"With {under}. " * bool(under), f"With {under}: " * bool(under)
        shared: dict[str, Any] = dict(
            formula=self.formula,
            methods=self.methods,
            size=size,
            warnings=[named + x.sentence for x in self.flags if x.warns],
            notes=[
                named + x.sentence for x in self.flags if not (x.warns or x.code in ALLOWED_FOR)
            ],
            over_time=[
                Picture(
                    pages.png(partial(draw_event, fit=view, event=each)),
                    f"{lead}The effect at each value of {each.name}{events.against(each)}.",
                )
                for each in self.over_time
            ],
            curves=[
                Picture(
                    pages.png(partial(draw_effect, fit=view, effect=each)),
                    f"The effect of {each.name}.",
                )
                for each in self.curves.shown
            ],
            about_curves=lead + self._about_curves(),
        )
        return Report(**shared | own)

    def _about_curves(self) -> str:
        shown, total = len(self.curves.shown), self.curves.total
        return (
            "Each plot gives every row the same value of one variable, and shows the average "
            f"fitted {self.view.response} as that value changes. Each point adds one row's "
            "residual to the fit, so points that bend away from a curve suggest a missing term."
        ) + (shown < total) * (
            f" These are the {shown} of {total:,} variables with the clearest coefficients."
        )
