"""The effects under each loss. None of them depends on where a variable's origin lies."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from robustm._display.wording.fit_summary import NUMBERS, Described
from robustm._results import tables
from robustm._results.averages.findings import findings
from robustm._results.fitted import Fitted

Effects = dict[str, dict[str, Described]]  # for each effect, each loss's numbers


def effects_by_loss(fits: Mapping[str, Fitted], alpha: float) -> Effects:
    each = {label: dict(_effects(fit, alpha)) for label, fit in fits.items()}
    names = (x for x in next(iter(each.values())) if all(x in own for own in each.values()))
    return {name: {label: own[name] for label, own in each.items()} for name in names}


def _effects(fit: Fitted, alpha: float) -> Iterator[tuple[str, Described]]:
    """A variable in a curve or an interaction is averaged; the interaction keeps its own."""
    layout, found, rows = fit.layout, findings(fit, alpha), tables.records(fit, alpha)
    if layout.staggered:
        yield "ATT", tables.aggregate(fit, "att", alpha).to_dict("records")[0]  # type: ignore[misc]
    for effect in found.effects if found.by_variable else ():
        for change in effect.changes[: 1 if effect.kind == "curve" else None]:
            if np.isfinite(change.row["estimate"]):
                label = _named(
                    effect.name,
                    ", ".join(filter(None, [change.sides, "on average" * effect.varies])),
                )
                own = change.row.get("term") if effect.name not in found.entangled else None
                yield own or label, {name: change.row[name] for name in NUMBERS}
    marginal = set(layout.marginal)
    for term in layout.terms:
        for j in (j for j in term.columns if j not in marginal):
            crowded = rows[j]["term"] in found.dummies
            if len(term.variables) > 1 or crowded or not found.by_variable:
                yield rows[j]["term"], rows[j]


def _named(name: str, how: str) -> str:
    return f"{name} ({how})" if how else name


def changed(effects: Effects) -> dict[str, dict[str, str]]:
    """Return the verdicts on the effects for which two losses disagree, by a standard error."""
    found = {}
    for name, rows in effects.items():
        verdicts = {label: _verdict(row) for label, row in rows.items()}
        if any(
            _verdict(one) != _verdict(other) and _are_apart(one, other)
            for one, other in combinations(rows.values(), 2)
        ):
            found[name] = verdicts
    return found


def _verdict(row: Any) -> str:
    tested = not np.isnan(row["statistic"])
    sides = {"positive": row["conf_low"] > 0, "negative": row["conf_high"] < 0}
    return next((side for side, holds in sides.items() if holds and tested), "unclear")


def _are_apart(one: Described, other: Described) -> bool:
    return bool(
        abs(one["estimate"] - other["estimate"]) > np.fmin(one["std_error"], other["std_error"])
    )
