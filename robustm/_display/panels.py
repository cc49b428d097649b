"""What a figure of a simulation study shows. Describing one needs no Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Curve:
    """Names in `x` make a panel of categories."""

    label: str
    x: Sequence[Any]
    y: Sequence[float]
    band: tuple[Sequence[float], Sequence[float]] | None = None
    reference: bool = False  # computed, not simulated


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    from_zero: bool = False
