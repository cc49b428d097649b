"""The command's arguments and its help."""

import argparse
from collections.abc import Sequence
from typing import Any

from robustm._arguments import CLUSTERS, NOT_OFFERED
from robustm._core.thresholds.tuning import RULES
from robustm._estimators.choice import TARGETS
from robustm._estimators.penalised.estimator import PENALTIES
from robustm._inference.covariance import KINDS
from robustm._version import __version__
from robustm.cli import _averages, _compare, _fit, _many, _reproduce, _rq
from robustm.losses._resolve import BY_NAME

_FIT_EXAMPLES = """examples:
  robustm fit stackloss.csv "stack.loss ~ ."
  robustm fit wages.xlsx "log(wage) ~ education + region" --cov sandwich
  robustm fit trial.csv "y ~ dose" --groups clinic --subset "age >= 18"
  robustm fit visits.csv "y ~ week * arm + (week | patient)"
  robustm fit sales.csv "y ~ ." --predict new.csv --format csv -o predicted.csv
  robustm fit trial.csv "y ~ dose * sex" --slopes dose --by sex
  robustm fit stars.csv "light ~ temperature" --method MM
  robustm fit "data/*.parquet" "y ~ x + g" --dask
  cat data.csv | robustm fit - "y ~ x" --format json"""
_COMPARE_EXAMPLES = """examples:
  robustm compare stackloss.csv "stack.loss ~ ." --report losses.html
  robustm compare data.csv "y ~ x" --losses huber,fair,huber:2.5,huber:classical"""


class _StoreOnce(argparse.Action):
    """By default a repeated option keeps its last value, and the others are silently lost."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("_given", set())
        if self.dest in given:
            advice = "; join the conditions with &" if self.dest == "subset" else ""
            parser.error(f"{flag} is given twice, but takes one value{advice}")
        given.add(self.dest)
        setattr(options, self.dest, value)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Answer an option that users bring from other programs with what to do here."""
    parser = build_parser()
    options, unknown = parser.parse_known_args(argv)
    if unknown:
        advice = dict.fromkeys(CLUSTERS, "To cluster the errors, use --groups.") | NOT_OFFERED
        names = (x[2:].partition("=")[0].replace("-", "_") for x in unknown if x.startswith("--"))
        hints = dict.fromkeys(advice[x] for x in names if x in advice and "groups" in options)
        given = f"unrecognized arguments: {' '.join(unknown)}"
        parser.error(f"{given}. {' '.join(hints)}" if hints else given)
    return options


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustm",
        description="Robust linear regression that chooses its threshold from the data.",
        epilog=_FIT_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"robustm {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_fit(_command(commands, "fit", "fit a model to a table", _FIT_EXAMPLES, _fit.run))
    purpose = "fit quantiles of the response, such as its median"
    _add_rq(_command(commands, "rq", purpose, _rq.EXAMPLES, _rq.run))
    purpose = "find which loss suits a table, and whether it matters"
    _add_compare(_command(commands, "compare", purpose, _COMPARE_EXAMPLES, _compare.run))
    purpose = "fit one model to each of many responses, such as genes"
    many = _command(commands, "many", purpose, _many.EXAMPLES, _many.run)
    _many.add_arguments(many)
    _add_output(many)
    _add_reading(many, dask=False)
    purpose = "run an experiment of the paper, and write its table and figure"
    _reproduce.add_arguments(
        _command(commands, "reproduce", purpose, _reproduce.EXAMPLES, _reproduce.run)
    )
    return parser


def _command(commands: Any, name: str, purpose: str, examples: str, run: Any) -> Any:
    command = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # so that a new flag can never break a script
    )
    command.set_defaults(run=run)
    command.register("action", None, _StoreOnce)
    return command


def _add_fit(command: argparse.ArgumentParser) -> None:
    model = _add_model(command)
    model.add_argument(
        "--target", choices=TARGETS, help="what the slopes describe (default: typical)"
    )
    model.add_argument("--loss", metavar="L", help=f"{', '.join(BY_NAME)} (default: huber)")
    model.add_argument(
        "--method", choices=("M", "MM"), default="M", help="MM also resists wild predictors"
    )
    choice = model.add_mutually_exclusive_group()
    choice.add_argument(
        "--threshold",
        type=_threshold,
        metavar="T",
        help="a number in the response's units, or 'classical' (default: tuned by R_hat)",
    )
    choice.add_argument("--rule", choices=RULES, help="(default: stable)")
    model.add_argument(
        "--penalty", choices=tuple(PENALTIES), help="for many or collinear predictors"
    )
    model.add_argument(
        "--strength", type=float, metavar="S", help="of the penalty (default: tuned)"
    )
    model.add_argument(
        "--unpenalized",
        action="append",
        metavar="TERM",
        help="a term that the penalty leaves free; may be repeated",
    )
    _add_leverage_points(model)
    _add_predictions(output := _add_output(command))
    output.add_argument(
        "--random",
        action=argparse.BooleanOptionalAction,
        help="whether --predict gives known groups their random effects (default: it does)",
    )
    _averages.add_arguments(command)
    _add_reading(command)


def _add_rq(command: argparse.ArgumentParser) -> None:
    kinds = "auto, sandwich, cluster, HAC (default: auto; cluster with --groups; HAC with --time)"
    _add_model(command, kinds).add_argument(
        "--tau",
        type=_rq.taus,
        default=[0.5],
        metavar="LIST",
        help="a quantile, or several between commas (default: 0.5)",
    )
    _add_predictions(_add_output(command))
    _averages.add_arguments(command, calibration=False)
    _add_reading(command)


def _add_predictions(output: Any) -> None:
    output.add_argument("--predict", metavar="NEW", help="predict for the rows of this table")
    output.add_argument(
        "--interval", choices=("confidence", "prediction"), help="an interval for --predict"
    )


def _add_compare(command: argparse.ArgumentParser) -> None:
    _add_leverage_points(model := _add_model(command))
    model.add_argument(
        "--losses",
        type=_losses,
        metavar="LIST",
        help="losses between commas, each tuned unless written LOSS:THRESHOLD",
    )
    _add_output(command)
    _add_reading(command)


def _add_leverage_points(model: Any) -> None:
    model.add_argument(
        "--leverage-points",
        choices=("auto", "keep"),
        help="whether a tuned fit sets aside rows with wild predictors (default: auto)",
    )


def _losses(text: str) -> list[Any]:
    parts = (item.strip().partition(":") for item in text.split(","))
    return [(name, _threshold(threshold)) if colon else name for name, colon, threshold in parts]


def _threshold(text: str) -> float | str:
    try:
        return text if text == "classical" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'classical'") from None


def _add_model(command: argparse.ArgumentParser, covariances: str = "") -> Any:
    command.usage = "%(prog)s FILE FORMULA [options]"
    command.add_argument(
        "file",
        metavar="FILE",
        help="text, JSON, Excel, Parquet, Feather, R, SPSS, SAS or Stata; - for standard input",
    )
    command.add_argument("formula", metavar="FORMULA", help="as in R, such as 'log(y) ~ x * g'")
    model = command.add_argument_group("model")
    model.add_argument(
        "--cov",
        choices=KINDS,
        metavar="C",
        help=covariances
        or f"{', '.join(KINDS)} (default: auto, which allows for the groups, series and "
        "heteroskedasticity that it finds, and keeps any --groups or --time)",
    )
    model.add_argument("--groups", metavar="COLUMN", help="the clusters; A,B for two ways")
    model.add_argument("--panel", metavar="UNIT,TIME", help="for lags, and to cluster by the unit")
    model.add_argument("--time", metavar="COLUMN", help="the times of a series, for HAC")
    model.add_argument("--weights", metavar="W", help="precision weights: a column or expression")
    model.add_argument("--freq-weights", metavar="W", help="how many equal rows a row stands for")
    model.add_argument("--sampling-weights", metavar="W", help="a survey's weights")
    model.add_argument("--strata", metavar="COLUMN", help="a survey's strata")
    model.add_argument(
        "--fpc", metavar="COLUMN", help="each stratum's population of units, or the share sampled"
    )
    model.add_argument("--subset", metavar="CONDITION", help="the rows to use, such as 'x > 0'")
    model.add_argument(
        "--missing",
        choices=("drop", "raise"),
        default="drop",
        help="for incomplete rows (default: drop)",
    )
    return model


def _add_output(command: argparse.ArgumentParser) -> Any:
    output = command.add_argument_group("output")
    output.add_argument(
        "--format", choices=("text", "json", "csv", "latex"), default="text", help="(default: text)"
    )
    output.add_argument("-o", "--output", metavar="OUT", help="write here, not to standard output")
    output.add_argument(
        "--methods",
        action="store_true",
        help="give a paragraph for a paper, in place of the tables",
    )
    output.add_argument("--report", metavar="OUT.html", help="also write a report with figures")
    output.add_argument(
        "--report-row-names", action="store_true", help="name its rows, and not their positions"
    )
    output.add_argument(
        "--alpha", type=float, default=0.05, metavar="A", help="1 - the level (default: 0.05)"
    )
    return output


def _add_reading(command: argparse.ArgumentParser, dask: bool = True) -> None:
    reading = command.add_argument_group("reading (each is guessed unless given)")
    reading.add_argument("--sep", metavar="CHAR", help="the separator; also 'tab' or 'space'")
    reading.add_argument("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    reading.add_argument(
        "--sheet", metavar="NAME", help="the sheet of a workbook, or the table of an .RData file"
    )
    reading.add_argument("--skip", type=int, metavar="N", help="lines above the header")
    reading.add_argument("--skip-footer", type=int, metavar="N", help="lines below the table")
    reading.add_argument(
        "--header-rows", type=int, metavar="N", help="the row of names, plus any of units below it"
    )
    switch = argparse.BooleanOptionalAction
    reading.add_argument("--header", action=switch, help="the first row holds the names")
    reading.add_argument("--row-names", action=switch, help="the first column names the rows")
    reading.add_argument(
        "--na-values", action="append", metavar="TEXT", help="a cell that means missing; repeatable"
    )
    reading.add_argument("--dayfirst", action=switch, help="01/02/2024 is in February")
    reading.add_argument("--keep-case", action=switch, help="North and NORTH are two levels")
    reading.add_argument("-v", "--verbose", action="store_true", help="say how the file was read")
    if not dask:
        return command.set_defaults(dask=None)
    reading.add_argument(
        "--dask",
        nargs="?",
        const="",
        metavar="ADDRESS",
        help="read FILE, a pattern of Parquet files, in parts: here, or on the cluster at ADDRESS",
    )
