"""``robustm rq``."""

import argparse
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from robustm._api.quantiles import check_taus, rq
from robustm._display.blocks import Block
from robustm._display.render.export import as_csv, as_json
from robustm._estimators.quantile import words
from robustm._estimators.quantile.crossing import stacked
from robustm._estimators.quantile.several import QuantileFits
from robustm._runtime import warn
from robustm.cli import _averages as averages
from robustm.cli import _fit
from robustm.cli import _streams as streams
from robustm.exceptions import InputError

EXAMPLES = """examples:
  robustm rq wages.csv "log(wage) ~ education + region"
  robustm rq wages.csv "log(wage) ~ education" --tau 0.1,0.5,0.9 --report quantiles.html
  robustm rq sales.csv "y ~ ." --tau 0.05,0.95 --predict new.csv --format csv
  robustm rq "data/*.parquet" "y ~ x + g" --tau 0.9 --dask"""


def taus(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give numbers between commas, such as 0.1,0.5,0.9, not {text!r}"
        ) from None


def run(options: Namespace) -> None:
    wanted = check_taus(options.tau)
    if len(wanted) == 1:
        _fit.run(options, lambda data, _: _fitted(data, options, wanted[0]))
        return
    if options.interval:
        raise InputError("--interval needs a single --tau, as sorted predictions have no interval.")
    streams.check_options(options)
    averages.check_options(options)
    with streams.open_data(options) as data:
        new = streams.read_new_data(options, data)
        fits = _fitted(data, options, wanted)
        described = fits._describe(options.alpha)  # while a cluster is still at hand
    streams.write(fits, _render(fits, described, new, options), options)


def _fitted(data: Any, options: Namespace, tau: Any) -> Any:
    return rq(options.formula, data, tau=tau, **streams.model_arguments(options, data))


def _render(
    fits: QuantileFits, described: dict[str, Any], new: pd.DataFrame | None, options: Namespace
) -> str:
    predictions = None
    if new is not None:
        predictions = _fit.with_row_names(fits.predict(new).rename(columns=repr), new)
    each = {tau: averages.tables(fit, options) for tau, fit in fits.fits.items()}
    answers = {
        kind: stacked({tau: found[kind] for tau, found in each.items()}, rising=kind == "means")
        for kind in next(iter(each.values()))
    }
    if options.format == "csv":
        streams.warn_of_what_csv_omits(described["fits"][0], {"advice": {}, "notes": []})
        for _, sentence in words.shared_flags(described["fits"])[0]:
            warn(sentence)
        table = fits.tidy(options.alpha) if predictions is None else predictions
        return as_csv(averages.stacked(answers) if answers else table)
    if options.format == "json":
        own = [x | {"flags": list(x["diagnostics"]["advice"])} for x in described["fits"]]
        tables = answers | ({} if predictions is None else {"predictions": predictions})
        extra = {kind: table.to_dict("records") for kind, table in tables.items()}
        return as_json(described | {"fits": own} | extra)
    blocks: list[Block] = words.several_blocks(described)
    for kind in answers:
        for tau, found in each.items():
            block = averages.block(kind, found[kind], options, of_quantiles=True)
            blocks.append(replace(block, title=f"{block.title} at tau = {tau:.10g}"))
    return _fit.as_text(blocks, predictions, options)
