"""The units and times of a panel, as the caller names them."""

from typing import NamedTuple

from robustm._design.data.frames import Table
from robustm._design.expressions.lags import Lags
from robustm._design.model.row_options import RowOptions, is_label, read_per_row


class Panel(NamedTuple):
    """What a fit keeps of `panel=`, or of the `time=` that its lags went by."""

    unit: str | None
    time: str | None  # None if the times were an array
    step: str  # one period in words; empty if no lag was taken
    units: int = 0  # those whose rows bear on the slopes

    @classmethod
    def of(cls, lags: Lags | None) -> "Panel | None":
        if lags is None or (lags.unit is None and not lags.taken):
            return None
        return cls(lags.names[0], lags.names[1], lags.timeline.step.words() if lags.taken else "")


def lags_in(table: Table, options: RowOptions) -> Lags | None:
    """Lags go by the panel, or else by the times of one series."""
    if options.panel is not None:
        unit, time = (read_per_row(name, table, "panel") for name in options.panel)
        return Lags(unit, time, tuple(map(str, options.panel)), table.index)
    if options.time is None:
        return None
    name = str(options.time) if is_label(options.time) else None
    return Lags(None, read_per_row(options.time, table, "time"), (None, name), table.index)
