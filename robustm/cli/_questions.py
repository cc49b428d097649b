"""``--t-test``, ``--delta-method``, ``--aggregate`` and ``--inverse-predict``."""

import argparse
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from robustm._display import numbers
from robustm._display.blocks import Table
from robustm._display.wording.fit_summary import coefficient_table
from robustm._results import hypotheses
from robustm._results.results import RLMResults
from robustm._results.staggered import AGGREGATES
from robustm.exceptions import InputError

KINDS = ("aggregate", "t_test", "delta_method", "inverse_predict")
_NEEDS = {
    "alternative": "t_test",
    "readings": "inverse_predict",
    "replicates": "inverse_predict",
    "reading_weights": "inverse_predict",
}


def add_arguments(command: argparse.ArgumentParser, calibration: bool) -> None:
    group = command.add_argument_group("functions of the coefficients")
    group.add_argument(
        "--t-test", action="append", metavar="CONSTRAINT", help="such as 'a = 2*b'; repeatable"
    )
    group.add_argument(
        "--alternative",
        choices=hypotheses.ALTERNATIVES,
        help="for --t-test: the left side against the right (default: two-sided)",
    )
    group.add_argument(
        "--delta-method", action="append", metavar="EXPRESSION", help="such as 'a / b'; repeatable"
    )
    group.add_argument("--aggregate", choices=AGGREGATES, help="average the effects of sunab()")
    if not calibration:
        names = ("inverse_predict", "readings", "replicates", "reading_weights")
        command.set_defaults(**dict.fromkeys(names))
        return
    group = command.add_argument_group("calibration (--at sets the other predictors)")
    group.add_argument("--inverse-predict", metavar="COLUMN", help="find this predictor's value")
    group.add_argument("--readings", metavar="VALUES", help="one reading of each sample")
    group.add_argument(
        "--replicates", action="append", metavar="VALUES", help="one sample's readings; repeatable"
    )
    group.add_argument(
        "--reading-weights", metavar="W", help="numbers or an expression (default: --weights)"
    )


def check_options(options: Namespace) -> None:
    for name, needed in _NEEDS.items():
        if getattr(options, name) is not None and getattr(options, needed) is None:
            raise InputError(f"--{name} needs --{needed}.".replace("_", "-"))
    if options.inverse_predict is not None:
        if (options.readings is None) == (options.replicates is None):
            raise InputError("--inverse-predict needs either --readings or --replicates.")
        _samples(options)


def tables(fit: RLMResults, options: Namespace, at: Any) -> dict[str, pd.DataFrame]:
    found = {}
    if options.aggregate is not None:
        found["aggregate"] = fit.aggregate(options.aggregate, options.alpha)
    if options.t_test is not None:
        test = fit.t_test(options.t_test, alternative=options.alternative or "two-sided")
        found["t_test"] = hypotheses.as_frame(test, options.alpha)
        found["t_test"].insert(1, "alternative", test.alternative)
        if fit._fit.cov.shares:
            found["t_test"]["df"] = np.atleast_1d(test.df)
    if options.delta_method is not None:
        found["delta_method"] = fit.delta_method(options.delta_method, alpha=options.alpha)
    if options.inverse_predict is not None:
        samples, weights = _samples(options), _weights(fit, options, at)
        found["inverse_predict"] = fit.inverse_predict(
            samples, options.inverse_predict, at=at, weights=weights, alpha=options.alpha
        )
    return found


def _numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, not {text!r}.") from None


def _samples(options: Namespace) -> list[Any]:
    if options.readings is not None:
        return _numbers(options.readings, "--readings")
    return [_numbers(text, "--replicates") for text in options.replicates]


def _weights(fit: RLMResults, options: Namespace, at: Any) -> Any:
    if options.reading_weights is None:
        known = (options.inverse_predict, *at)
        if options.weights in fit._fit.rows.names and options.weights not in known:
            raise InputError("The fit is weighted by a column, so give --reading-weights too.")
        return options.weights
    try:
        return _numbers(options.reading_weights, "--reading-weights")
    except InputError:
        return options.reading_weights


def block(kind: str, table: pd.DataFrame, options: Namespace) -> Table:
    if kind == "t_test":
        return hypotheses.as_block(table, table["alternative"][0], options.alpha, "t tests")
    rows, notes = table.to_dict("records"), table.attrs.get("notes", ())
    if title := {"delta_method": "Delta method", "aggregate": "Average effects"}.get(kind):
        return coefficient_table(table["term"], rows, options.alpha, title, notes)
    labels = list(table.columns[1 : list(table).index("estimate")])
    ends = [f"{100 * share:.10g} %" for share in (options.alpha / 2, 1 - options.alpha / 2)]
    own_df = ["df"] * ("df" in table)
    cells = [
        [
            f"{row['reading']:.7g}",
            *(str(row[name]) for name in labels[1:]),
            numbers.resolved(row["estimate"], row["std_error"]),
            numbers.number(row["std_error"]),
            *(numbers.resolved(row[end], row["std_error"]) for end in ("conf_low", "conf_high")),
            *(numbers.degrees(row[name]) for name in own_df),
        ]
        for row in rows
    ]
    header = ["Reading", "Replicates", *labels[2:], "Estimate", "Std. Error", *ends, *own_df]
    notes = ["The intervals include the noise of the new readings.", *notes]
    return Table(f"Inverse predictions of {options.inverse_predict}", header, cells, notes)
