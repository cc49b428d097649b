"""``--slopes``, ``--means`` and ``--pairs``: the averages of a fit, as tables."""

import argparse
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import pandas as pd

from robustm._display.blocks import Table
from robustm._display.wording.fit_summary import NUMBERS, coefficient_table
from robustm._results.averages.estimates import COMPARISONS
from robustm._results.averages.multiplicity import ADJUSTMENTS
from robustm._results.results import RLMResults
from robustm.cli import _questions as questions
from robustm.exceptions import InputError

_NUMBERS = (*NUMBERS, "df")
_TITLES = {"slopes": "Average slopes", "means": "Adjusted means", "pairs": "Pairwise comparisons"}


def add_arguments(command: argparse.ArgumentParser, calibration: bool = True) -> None:
    group = command.add_argument_group("answers in the data's terms (lists take commas)")
    group.add_argument(
        "--slopes", nargs="?", const="", metavar="COLUMNS", help="average slopes (default: all)"
    )
    group.add_argument("--means", metavar="COLUMNS", help="the adjusted mean at each level")
    group.add_argument("--pairs", metavar="COLUMN", help="compare all pairs of levels")
    group.add_argument("--by", metavar="COLUMNS", help="average within these groups of rows")
    group.add_argument(
        "--at", action="append", metavar="COLUMN=VALUES", help="set a column; repeatable"
    )
    group.add_argument(
        "--balanced", action="store_true", help="average over an even grid, as emmeans does"
    )
    group.add_argument("--adjust", choices=ADJUSTMENTS, help="for --pairs (default: none)")
    group.add_argument(
        "--comparison", choices=tuple(COMPARISONS), help="for --pairs (default: difference)"
    )
    questions.add_arguments(command, calibration)


def _asks_for(options: Namespace, kinds: Iterable[str]) -> bool:
    return any(getattr(options, name) is not None for name in kinds)


def check_options(options: Namespace) -> None:
    questions.check_options(options)
    for name in ("by", "balanced"):
        if getattr(options, name) and not _asks_for(options, _TITLES):
            raise InputError(f"--{name} needs --slopes, --means or --pairs.")
    if options.at and not _asks_for(options, _TITLES) and options.inverse_predict is None:
        raise InputError("--at needs --slopes, --means, --pairs or --inverse-predict.")
    for name in ("adjust", "comparison"):
        if getattr(options, name) and options.pairs is None:
            raise InputError(f"--{name} needs --pairs.")
    if options.predict is not None and options.format == "csv":
        if _asks_for(options, _TITLES):
            raise InputError("One CSV file cannot hold both predictions and averages; run twice.")
        if _asks_for(options, questions.KINDS):
            raise InputError("One CSV file cannot hold predictions and other tables; run twice.")
    if bad := [text for text in options.at or () if "=" not in text]:
        raise InputError(f"--at takes a column and its values, as in age=30,50, not {bad[0]!r}.")


def tables(fit: RLMResults, options: Namespace) -> dict[str, pd.DataFrame]:
    at: dict[str, list[Any]] = {}
    for name, _, text in (each.partition("=") for each in options.at or ()):
        at.setdefault(name, []).extend(_values(text, fit._fit.averager.predictors.get(name)))
    found = _averages(fit, options, at) if _asks_for(options, _TITLES) else {}
    return found | questions.tables(fit, options, at)


def _averages(fit: RLMResults, options: Namespace, at: Any) -> dict[str, pd.DataFrame]:
    known = fit._fit.averager.predictors
    shared = dict(by=_split(options.by, known), balanced=options.balanced, alpha=options.alpha)
    found = {}
    if options.slopes is not None:
        found["slopes"] = fit.avg_slopes(_split(options.slopes, known), at=at, **shared)
    if options.means is not None:
        levels = dict.fromkeys(_split(options.means, known) or ())
        found["means"] = fit.avg_predictions(at=levels | at, **shared)
    if options.pairs is not None:
        shared["comparison"] = options.comparison or "difference"
        found["pairs"] = fit.avg_comparisons(
            options.pairs, at=at, pairwise=True, adjust=options.adjust, **shared
        )
    return found


def _split(text: str | None, known: Any) -> list[str] | None:
    """Split at commas, unless the whole text is one name."""
    if not text:
        return None
    return [text] if text in known else [x if x in known else x.strip() for x in text.split(",")]


def _values(text: str, predictor: Any) -> list[Any]:
    labels = list(map(str, predictor.levels.labels)) if predictor and predictor.levels else []
    values = _split(text, labels) or []
    if predictor is None or not predictor.is_number or predictor.is_date:
        return values
    try:
        return pd.to_numeric(pd.Series(values)).tolist()
    except ValueError:
        raise InputError(f"--at needs numbers for {predictor.name!r}, not {text!r}.") from None


def stacked(found: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the tables for one CSV file; where there are several, a first column names each."""
    if len(found) == 1:
        return next(iter(found.values()))
    both = pd.concat([table.astype(object) for table in found.values()], ignore_index=True)
    labels = [name for name in both if name not in _NUMBERS]
    numbers = [name for name in _NUMBERS if name in both]
    both = both[labels + numbers].fillna(dict.fromkeys(labels, ""))
    names = [name for name, table in found.items() for _ in range(len(table))]
    both.insert(0, "table", names, allow_duplicates=True)
    return both


def block(kind: str, table: pd.DataFrame, options: Namespace, of_quantiles: bool = False) -> Table:
    if kind in questions.KINDS:
        return questions.block(kind, table, options)
    labels = [name for name in table if name not in _NUMBERS]
    names = [
        ", ".join(str(x) if k in ("term", "contrast") else f"{k} = {x}" for k, x in row.items())
        for row in table[labels].to_dict("records")
    ]
    over = "an even grid of the factors" if options.balanced else "the rows used"
    notes = [f"Averaged over {over}.", *table.attrs["notes"]]
    if kind == "pairs":
        if options.comparison == "ratio":
            notes.append("Each ratio is tested against 1.")
        notes.append(f"Adjustment for the number of comparisons: {options.adjust or 'none'}.")
    rows = table.to_dict("records")
    title = "Adjusted quantiles" if of_quantiles and kind == "means" else _TITLES[kind]
    return coefficient_table(names or ["all rows"], rows, options.alpha, title, notes)
