"""The plot and the report of a comparison of losses."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from robustm._comparisons import effects, loss_words, ranking
from robustm._display.blocks import Flag
from robustm._display.numbers import counted, level
from robustm._display.plots import pages, style
from robustm._display.plots.coefficients import draw_intervals
from robustm._display.report import Picture, Report
from robustm._display.wording.fit_summary import Described
from robustm._display.wording.report_conclusions import Answer
from robustm._estimators.m_estimate.report import TERMS
from robustm._estimators.m_estimate.risk_panel import Standing, draw_comparison
from robustm._results.averages.findings import findings
from robustm._results.figures import view
from robustm._results.fitted import Fitted
from robustm._results.reports import subject
from robustm.exceptions import InputError

_CAPTION = "Each curve is one loss over its thresholds; ∞ is least squares."


def plot_comparison(fits: Mapping[str, Fitted], verdicts: Mapping[str, str], ax: Any) -> Any:
    draw, size = _curves(fits, verdicts)
    return pages.show(draw, ax, size)


def plot_effects(fits: Mapping[str, Fitted], ax: Any) -> Any:
    each = effects.effects_by_loss(fits, 0.05)
    dummies = findings(next(iter(fits.values())), 0.05).dummies
    draws = [partial(_draw_forest, x, each[x]) for x in _drawn(each, dummies)]
    if not draws:
        raise InputError("The model has no effect to draw.")
    if len(draws) == 1:
        return pages.show(draws[0], ax, _forest_size(fits))
    pages.refuse_one_ax(ax, 'kind="effects"', len(draws), 'kind="risk"')
    return pages.show_several(draws, _forest_size(fits))


def comparison_report(
    comparison: Described, fits: Mapping[str, Fitted], flags: list[Flag], methods: str
) -> Report:
    label, alpha, each = comparison["best"]["label"], comparison["alpha"], comparison["effects"]
    best = subject(fits[label], alpha, flags)
    changed = _without_dummies(comparison["changed_conclusions"], best.findings.dummies)
    matters = loss_words.does_it_matter({**comparison, "changed_conclusions": changed})
    drawn = _drawn(each, best.findings.dummies)
    forests = [
        Picture(
            pages.png(partial(_draw_forest, x, each[x]), _forest_size(fits)),
            f"The effect of {x} under each loss.",
        )
        for x in drawn
    ]
    legend = (
        f"Each line is a {level(alpha)} interval, and an open point's includes 0. An estimate that "
        "crosses that border by less than a standard error is no changed conclusion."
    ) + f" These are {len(drawn)} of the {len(each):,} effects." * (len(drawn) < len(each))
    elsewhere = ("Call", "Conclusion", "Losses", "Warnings", "Notes")
    blocks = loss_words.comparison_blocks(comparison)
    curves = _curves(fits, {row["loss"]: row["verdict"] for row in comparison["table"]})
    ranking_table = replace(loss_words.ranking_table(comparison), title="")
    return best.report(
        label,
        title=f"Losses compared for {best.view.response}",
        answers=[
            Answer(
                "Which loss suits this table?",
                loss_words.which_loss(comparison),
                tables=[ranking_table],
            ),
            Answer(
                "Does the choice matter?", matters, notes=[legend] * bool(drawn), pictures=forests
            ),
            *best.answers(label),
            best.trust(),
        ],
        tables=[block for block in blocks if block.title.split(" for ")[0] not in elsewhere],
        pictures=[
            Picture(pages.png(*curves), _CAPTION),
            *(best.picture(kind, f"With {label}. ") for kind in ("residuals", "leverage")),
        ],
        terms=TERMS,
        call=comparison["call"],
        methods=methods,
    )


def _drawn(each: effects.Effects, dummies: Mapping[str, str]) -> list[str]:
    """Those whose conclusion changes come first. The levels of crowded factors are left out."""
    names = [x for x in each if x not in dummies] or list(each)
    names = [x for x in names if any(math.isfinite(row["estimate"]) for row in each[x].values())]
    changed = effects.changed(each)
    return sorted(names, key=lambda x: x not in changed)[: pages.MOST_EFFECTS]


def _forest_size(fits: Mapping[str, Fitted]) -> tuple[float, float]:
    return pages.WIDTH, 0.8 + 0.2 * len(fits)


def _draw_forest(name: str, rows: Mapping[str, Described], ax: Axes) -> None:
    ends = np.array([[x[k] for k in ("estimate", "conf_low", "conf_high")] for x in rows.values()])
    draw_intervals(ax, ends, np.isfinite(ends).all(axis=1), crowded=False)
    low, high = ax.get_xlim()
    if low - (high - low) < 0 < high + (high - low):  # a far 0 would squeeze the differences
        ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_yticks(range(1, len(rows) + 1), [*map(style.literal, rows)], usetex=False)
    ax.set_ylim(len(rows) + 0.6, 0.4)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    style.frame(ax, style.literal(name, 44), "", "")
    ax.tick_params(axis="y", length=0)


def _without_dummies(terms: Iterable[str], dummies: Mapping[str, str]) -> list[str]:
    """Count the coefficients of crowded factors, in place of naming them."""
    counts = Counter(dummies[term] for term in terms if term in dummies)
    named = [term for term in terms if term not in dummies]
    return named + [f"{counted(count, 'coefficient')} of {name}" for name, count in counts.items()]


def _curves(
    fits: Mapping[str, Fitted], verdicts: Mapping[str, str]
) -> tuple[pages.Draw, tuple[float, float]]:
    """Give each loss the margin by which `ranking.is_tie` sets it against the first."""
    best, standings = next(iter(fits.values())), {}
    for label, fit in fits.items():
        verdict, margin = verdicts[label], math.nan
        pair = (best.estimate, fit.estimate)
        ranked = all(ranking.is_rankable(x) and not x.exact and x.risk < math.inf for x in pair)
        if ranked and fit is not best and verdict in ("tie", "worse"):
            margin = ranking.tie_margin(best.scores, fit.scores)
        standings[label] = Standing(verdict, margin)
    views = {label: view(fit) for label, fit in fits.items()}
    draw = partial(draw_comparison, fits=views, standings=standings)
    return draw, (pages.WIDTH, pages.HEIGHT + 0.1 * len(fits))
