"""The tests of many responses: a volcano plot, and a histogram of the p-values."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from robustm._display.numbers import counted
from robustm._display.plots import pages, style
from robustm._display.plots.naming import name_points
from robustm.exceptions import InputError

_NAMED = 5
_SIZE = (5.4, 4.4)  # inches


class Tests(NamedTuple):
    """The responses that have a test, from the least p-value up."""

    term: str
    names: list[Any]
    estimates: np.ndarray | None  # None for an F test
    p: np.ndarray
    found: np.ndarray
    criterion: str


def draw_volcano(ax: Axes, tests: Tests) -> None:
    if not len(tests.p):
        return style.say_instead(ax, "Volcano plot", "No response has this test.")
    assert tests.estimates is not None
    x, y, found = tests.estimates, -np.log10(np.maximum(tests.p, 1e-300)), tests.found
    look: dict[str, Any] = dict(s=6 if len(x) > 500 else 20, linewidths=0, rasterized=len(x) > 2000)
    kinds = (
        (~found, style.GREY, "o", "not found"),
        (found & (x < 0), style.BLUE, "v", "found, negative"),
        (found & (x >= 0), style.RED, "^", "found, positive"),
    )
    entries = []
    for chosen, colour, marker, label in (kind for kind in kinds if kind[0].any()):
        size = look | ({} if marker == "o" else {"s": 2.5 * look["s"]})
        points = ax.scatter(x[chosen], y[chosen], color=colour, marker=marker, alpha=0.7, **size)
        entries.append((points, f"{label}: {chosen.sum():,}"))
    ax.axvline(0, color=style.GREY, linewidth=0.6, zorder=0)
    ax.margins(0.08)
    note = f"{counted(int(found.sum()), 'response')} found at {tests.criterion}"
    label = f"Estimate of {style.literal(tests.term, 44)}"
    style.frame(ax, "Volcano plot", label, "-log10 of the p-value", [note])
    top = np.flatnonzero(found)[:_NAMED]
    name_points(ax, [(tests.names[i], x[i], y[i]) for i in top], np.c_[x, y][:500])
    style.legend(ax, entries)


def draw_pvalues(ax: Axes, tests: Tests) -> None:
    title = "Histogram of p-values"
    if not len(tests.p):
        return style.say_instead(ax, title, "No response has this test.")
    bins = 20 if len(tests.p) >= 200 else 10
    ax.hist(tests.p, bins, range=(0, 1), color=style.BLUE, edgecolor="white")
    line = ax.axhline(len(tests.p) / bins, color=style.RED, linestyle="--", linewidth=1.2)
    ax.set_xlim(0, 1)
    ax.locator_params(axis="y", integer=True)
    note = "Real effects make a peak at 0, and leave the rest flat."
    style.frame(ax, title, f"p-value of {style.literal(tests.term, 44)}", "Responses", [note])
    style.legend(ax, [(line, "expected with no effects")])


PANELS = {"volcano": draw_volcano, "pvalues": draw_pvalues}


def kinds_of(tests: Tests) -> list[str]:
    return [kind for kind in PANELS if kind != "volcano" or tests.estimates is not None]


def show(tests: Tests, kind: str, ax: Any) -> Any:
    kinds = kinds_of(tests) if kind == "overview" else [kind]
    if kinds[0] not in kinds_of(tests):
        raise InputError(
            f"A volcano plot needs one estimate for each response, but {tests.term!r} has several "
            "coefficients. Pass one of them, or a contrast, as term."
        )
    draws = [partial(PANELS[name], tests=tests) for name in kinds]
    if len(draws) == 1:
        return pages.show(draws[0], ax, _SIZE)
    pages.refuse_one_ax(ax, 'kind="overview"', "two", f"a kind among {', '.join(PANELS)}")
    return pages.show_several(draws, _SIZE)


def png(tests: Tests, kind: str) -> bytes:
    return pages.png(partial(PANELS[kind], tests=tests), _SIZE)
