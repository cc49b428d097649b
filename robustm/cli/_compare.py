"""``robustm compare``."""

from argparse import Namespace

from robustm._api.compare_losses import compare_losses
from robustm._comparisons.losses import LossComparison
from robustm._display.render.export import as_csv, as_json
from robustm.cli import _streams as streams


def run(options: Namespace) -> None:
    streams.check_options(options)
    with streams.open_data(options) as data:
        shared = streams.model_arguments(options, data)
        shared |= {"leverage_points": options.leverage_points or "auto"}
        comparison = compare_losses(options.formula, data, losses=options.losses, **shared)
    streams.write(comparison, _render(comparison, options), options)


def _render(comparison: LossComparison, options: Namespace) -> str:
    if options.format == "text":
        return f"{comparison.summary(options.alpha)}\n"
    if options.format == "latex":
        return comparison.summary(options.alpha).as_latex()
    described = comparison._describe(options.alpha)
    if options.format == "json":
        return as_json(described)
    streams.warn_of_what_csv_omits(described["best"], described)
    return as_csv(comparison.table)
