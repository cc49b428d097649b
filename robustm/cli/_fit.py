"""``robustm fit``."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from robustm._api.fit import rlm, rlm_adaptive
from robustm._display.blocks import Block, Facts, Table
from robustm._display.numbers import number
from robustm._display.render.export import as_csv, as_json
from robustm._display.render.latex import render_latex
from robustm._display.render.text import render_text
from robustm._estimators.mixed.results import MixedResults
from robustm._estimators.mixed.tables import label
from robustm._results.results import RLMResults
from robustm.cli import _averages as averages
from robustm.cli import _streams as streams
from robustm.cli._advice import in_flags
from robustm.exceptions import InputError
from robustm.losses._resolve import resolve_any_loss


def run(options: Namespace, fitter: Callable[[Any, Namespace], RLMResults] | None = None) -> None:
    if options.interval and options.predict is None:
        raise InputError("--interval needs --predict.")
    if getattr(options, "random", None) is not None and options.predict is None:
        raise InputError("--random and --no-random need --predict.")
    streams.check_options(options)
    averages.check_options(options)
    with streams.open_data(options) as data:
        new = streams.read_new_data(options, data)
        fit = (fitter or _fit)(data, options)
    predictions = None if new is None else _predict(fit, new, options)
    streams.write(fit, _render(fit, predictions, options), options)


def _fit(data: pd.DataFrame, options: Namespace) -> RLMResults:
    loss, shared = options.loss or "huber", streams.model_arguments(options, data)
    tuned: dict[str, Any] = {
        "rule": options.rule or "stable",
        "leverage_points": options.leverage_points or "auto",
    }
    if options.target == "mean":
        if options.threshold is not None or options.method == "MM":
            raise InputError(
                "--target mean sets its own threshold; leave out --threshold and --method."
            )
        shared |= {"target": "mean"}
    if options.penalty or options.strength is not None or options.unpenalized:
        if options.threshold == "classical" or options.method == "MM":
            raise InputError(
                "A ridge or lasso is not offered with --method MM or the classical threshold."
            )
        grid = None if options.threshold is None else [options.threshold]
        shared |= {"penalty": options.penalty, "strength": options.strength, "grid": grid}
        shared |= {"unpenalized": options.unpenalized}
        return rlm_adaptive(options.formula, data, loss=loss, **tuned | shared)
    to_tune = options.threshold is None and options.method == "M"
    if to_tune and (resolve_any_loss(loss).convex or "target" in shared):
        return rlm_adaptive(options.formula, data, loss=loss, **tuned | shared)
    if options.leverage_points == "auto":
        raise InputError("Only a tuned fit sets rows aside; leave out --leverage-points.")
    if options.rule:
        raise InputError("--rule applies only where R_hat tunes the threshold of a convex loss.")
    threshold = None if options.threshold == "classical" else options.threshold
    shared |= {"loss": options.loss, "threshold": threshold, "method": options.method}
    return rlm(options.formula, data, **shared)


def _predict(fit: RLMResults, new: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    own: dict[str, Any] = {}
    if (random := getattr(options, "random", None)) is not None:
        if not isinstance(fit, MixedResults):
            raise InputError("--random and --no-random need a term such as (1 | g).")
        own["random"] = random
    if options.interval is None:
        frame = fit.predict(new, **own).to_frame("fit")
    else:
        weights = options.weights if options.interval == "prediction" else None
        own |= {"interval": options.interval, "alpha": options.alpha, "weights": weights}
        frame = fit.predict(new, **own)
    return with_row_names(frame, new)


def with_row_names(frame: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(new.index.to_flat_index()).rename_axis("row").reset_index()


def _render(fit: RLMResults, predictions: pd.DataFrame | None, options: Namespace) -> str:
    described: dict[str, Any] = fit._describe(options.alpha)
    answers = averages.tables(fit, options)
    if options.format == "csv":
        streams.warn_of_what_csv_omits(described, described["diagnostics"])
        table = fit.tidy(options.alpha) if predictions is None else predictions
        return as_csv(averages.stacked(answers) if answers else table)
    if options.format == "json":
        extra: dict[str, Any] = (
            {} if predictions is None else {"predictions": predictions.to_dict("records")}
        )
        extra |= {kind: table.to_dict("records") for kind, table in answers.items()}
        if isinstance(fit, MixedResults):
            extra["random_effects"] = {
                k: x.assign(level=[*map(label, x.index)]).to_dict("records")
                for k, x in fit.random_effects.items()
            }
        return as_json(described | {"flags": list(fit.diagnostics().flags)} | extra)
    blocks: list[Block] = fit._fit.estimator.summary(described)
    blocks += [averages.block(*each, options, "tau" in options) for each in answers.items()]
    return as_text(blocks, predictions, options)


def as_text(blocks: list[Block], predictions: pd.DataFrame | None, options: Namespace) -> str:
    blocks = [
        replace(x, items=[(k, in_flags(text)) for k, text in x.items])
        if isinstance(x, Facts)
        else x
        for x in blocks
    ]
    if predictions is not None:
        rows = [
            [str(name), *(number(value, 6) for value in values)]
            for name, *values in predictions.itertuples(index=False)
        ]
        blocks = [*blocks, Table("Predictions", list(predictions.columns), rows)]
    return render_latex(blocks) if options.format == "latex" else render_text(blocks) + "\n"
