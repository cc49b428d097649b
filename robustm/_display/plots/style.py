"""Colours, text, legends and PNG output that all figures share."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from robustm._display.blocks import printable

# From Okabe and Ito's palette for colour-blind readers. A shape or a dash repeats each colour.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#808080"
_COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "*")
_DASHES = ("-", "--", "-.", ":")


def series_style(position: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
        "linestyle": _DASHES[position % len(_DASHES)],
    }


def literal(name: object, room: int = 28) -> str:
    """Return a user's text as Matplotlib must be given it, shortened in the middle.

    Both ends stay, since the levels of one factor differ only at the end.
    """
    text = printable(str(name))
    if len(text) > room:
        text = f"{text[: room // 2 - 1]}…{text[-(room // 2) :]}"
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def tick(value: float) -> str:
    plain = f"{value:.10g}"
    return min(plain, _scientific(value), key=len) if abs(value) >= 1e5 else plain


def ticks(values: Sequence[float]) -> list[str]:
    """Write the positive ticks of one axis, either all with an exponent or all without."""
    if all(1e-4 <= value < 1e7 for value in values):
        return [f"{value:,.10g}" for value in values]
    return [_scientific(value) for value in values]


def _scientific(value: float) -> str:
    digits, exponent = f"{value:.9e}".split("e")
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"


def frame(ax: Axes, title: str, xlabel: str, ylabel: str, notes: Sequence[str] = ()) -> None:
    """Name a panel and its axes; notes go under the title, clear of the data."""
    notes = [note for note in notes if note]
    pad = 6 + 11 * len(notes)
    ax.set_title(title, loc="left", size=11, weight="bold", pad=pad, usetex=False)
    if notes:
        place: dict[str, Any] = dict(xycoords="axes fraction", textcoords="offset points")
        ax.annotate("\n".join(notes), (0, 1), (0, 4), size=8.5, va="bottom", usetex=False, **place)
    ax.set_xlabel(xlabel, usetex=False)
    ax.set_ylabel(ylabel, usetex=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def say_instead(ax: Axes, title: str, reason: str) -> None:
    """Fill a panel that has nothing to draw with the reason."""
    frame(ax, title, "", "")
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center")
    ax.set_axis_off()


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """Put a legend under the panel, where it hides nothing."""
    if not entries:
        return
    slanted = [label.get_text() for label in ax.get_xticklabels() if label.get_rotation()]
    drop = 0.48 + 0.07 * max(map(len, slanted), default=0)  # inches
    below = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    box = ax.legend(
        [handle for handle, _ in entries],
        ["entry"] * len(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2 if max(len(text) for _, text in entries) <= 28 else 1,
        fontsize=8.5,
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
    )
    # Set afterwards, as some versions drop a label that starts with an underscore.
    for shown, (_, text) in zip(box.get_texts(), entries, strict=True):
        shown.set(text=text, usetex=False)


def as_png(figure: Figure) -> bytes:
    output = io.BytesIO()
    # Not savefig, whose result would depend on the user's savefig settings.
    FigureCanvasAgg(figure).print_png(output, metadata={"Software": None})
    return output.getvalue()
