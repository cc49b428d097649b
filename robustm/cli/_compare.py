"""``robustm compare``."""

from argparse import Namespace

from robustm._api.compare_losses import compare_losses
from robustm._comparisons.loss_words import comparison_blocks
from robustm._comparisons.losses import LossComparison
from robustm._display.render.export import as_csv, as_json
from robustm.cli import _streams as streams
from robustm.cli._fit import as_text


def run(options: Namespace) -> None:
    streams.check_options(options)
    with streams.open_data(options) as data:
        shared = streams.model_arguments(options, data)
        shared |= {"leverage_points": options.leverage_points or "auto"}
        comparison = compare_losses(options.formula, data, losses=options.losses, **shared)
    streams.write(comparison, _render(comparison, options), options)


def _render(comparison: LossComparison, options: Namespace) -> str:
    described = comparison._describe(options.alpha)
    if options.format in ("text", "latex"):
        return as_text(comparison_blocks(described), None, options)
    if options.format == "json":
        return as_json(described)
    streams.warn_of_what_csv_omits(described["best"], described)
    return as_csv(comparison.table)
