"""``robustm many``."""

from argparse import ArgumentParser, Namespace

import pandas as pd

from robustm._api.many import rlm_many
from robustm._design.messages import listing, quote, suggestion
from robustm._display.render.export import as_csv, as_json
from robustm._estimators.many import words
from robustm._estimators.many.record import METHODS
from robustm._estimators.many.results import ManyResults
from robustm._io import read_like, read_table
from robustm._runtime import warn
from robustm.cli import _streams as streams
from robustm.exceptions import DataError, InputError

EXAMPLES = """examples:
  robustm many samples.csv "~ group + age" --responses genes.tsv --transpose
  robustm many samples.csv "~ treated | patient" --responses proteins.csv --format csv
  robustm many trial.csv "cbind(pain, sleep, mood) ~ arm" --report outcomes.html"""

_OF_THE_MATRIX = ("skip", "skip_footer", "sheet")


def add_arguments(command: ArgumentParser) -> None:
    command.usage = "%(prog)s FILE FORMULA [--responses MATRIX] [options]"
    command.add_argument("file", metavar="FILE", help="a table with one row for each sample")
    command.add_argument("formula", metavar="FORMULA", help="such as '~ group + age'")
    matrix = command.add_argument_group("responses")
    matrix.add_argument("--responses", metavar="MATRIX", help="a table with a column for each")
    matrix.add_argument(
        "--transpose", action="store_true", help="MATRIX has a row for each, as for genes"
    )
    matrix.add_argument(
        "--id", metavar="COLUMN", help="FILE's names of the samples (default: those that match)"
    )
    for name in _OF_THE_MATRIX:
        flag = name.replace("_", "-")
        kind, shown = (str, "NAME") if name == "sheet" else (int, "N")
        matrix.add_argument(
            f"--responses-{flag}", type=kind, metavar=shown, help=f"--{flag} for MATRIX"
        )
    model = command.add_argument_group("model")
    model.add_argument("--loss", default="huber", metavar="L", help="huber (default) or squared")
    model.add_argument("--cov", choices=("auto", "rhat", "uneven"), default="auto")
    model.add_argument("--weights", metavar="W", help="precision weights: a column or expression")
    model.add_argument("--subset", metavar="CONDITION", help="the rows to use, such as 'x > 0'")
    model.add_argument("--missing", choices=("drop", "raise"), default="drop")
    tests = command.add_argument_group("tests")
    tests.add_argument("--term", metavar="T", help="the coefficient, term or contrast to rank by")
    tests.add_argument("--adjust", choices=METHODS, default="fdr_bh", help="(default: fdr_bh)")


def run(options: Namespace) -> None:
    streams.check_options(options)
    reading = {name: getattr(options, f"responses_{name}") for name in _OF_THE_MATRIX}
    reading = {name: value for name, value in reading.items() if value is not None}
    if options.responses is None and (options.transpose or options.id or reading):
        raise InputError("--transpose, --id and the --responses-* options need --responses.")
    if options.file == "-" == options.responses:
        raise InputError("Standard input can be FILE or MATRIX, but not both.")
    data, responses = streams.read_file(options), None
    if options.responses is not None:
        source = streams.source(options.responses)
        if reading:
            matrix = read_table(source, **reading, na_values=options.na_values)
        else:
            matrix = read_like(source, data, vars(options))
        data, responses = _paired(_labelled(data, options), _labelled(matrix, options), options)
    else:
        data = _labelled(data, options)
    shared = {name: getattr(options, name) for name in ("loss", "weights", "subset", "missing")}
    fit = rlm_many(
        options.formula, data, responses=responses, cov_type=options.cov, context={}, **shared
    )
    streams.write(fit, _render(fit, options), options, term=options.term, adjust=options.adjust)


def _labelled(frame: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    """Make row names text, as pandas would take 24, 23, ... for the RangeIndex of having none."""
    if not frame.index.equals(pd.RangeIndex(len(frame))) or frame.index.name is not None:
        frame.index = _text(frame.index).rename(frame.index.name)
    return streams.numbered(frame, options)


def _paired(
    data: pd.DataFrame, matrix: pd.DataFrame, options: Namespace
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Index both tables by the samples' names, as text. Without any names, pair by position."""
    known = _candidates(data, options.id)
    matrix = _with_row_names(matrix, known, options.transpose)
    named = not isinstance(matrix.index, pd.RangeIndex)
    along, across = _text(matrix.index) if named else pd.Index([]), _text(matrix.columns)
    if options.transpose:
        matrix, along, across, named = matrix.T, across, along, True
    shares = {name: labels.isin(along).mean() for name, labels in known.items()}
    turned = max((labels.isin(across).mean() for labels in known.values()), default=0)
    best = max(shares.values(), default=0)
    if (turned > 0.5 > best) or (not best and len(data) == matrix.shape[1] != len(matrix)):
        change = "Leave out" if options.transpose else "Add"
        raise DataError(
            f"MATRIX seems to be the wrong way round: its samples are in its "
            f"{'rows' if options.transpose else 'columns'}. {change} --transpose."
        )
    if not named:
        if options.id or len(matrix) != len(data):
            raise DataError(
                f"MATRIX has no names for its {len(matrix):,} rows, so they cannot be paired with "
                f"the {len(data):,} of FILE by name. Put the samples' names in its first column."
            )
        return data, matrix.set_axis(data.index)
    if not best:
        raise DataError(
            f"No column of FILE has the names that MATRIX gives the samples: "
            f"{listing(along.tolist(), 3)}. Give both files the same names."
        )
    holders = [name for name, share in shares.items() if share == best]
    if not all(known[name].equals(known[holders[0]]) for name in holders):
        raise DataError(
            f"The samples' names could be those in {listing(holders)}. Choose with --id."
        )
    # The names are no predictor, so "." must not stand for them.
    data = data.drop(
        columns=[x for x in holders if x is not None and str(x) not in options.formula]
    )
    return data.set_axis(known[holders[0]]), matrix.set_axis(along)


def _candidates(data: pd.DataFrame, chosen: str | None) -> dict[str | None, pd.Index]:
    """Return the columns that could name the samples; None stands for the row names."""
    if chosen is not None and chosen not in (*data.columns, data.index.name):
        raise DataError(f"FILE has no column {quote(chosen)}. {suggestion(chosen, list(data))}")
    if chosen in data.columns:
        return {chosen: _text(data[chosen])}
    own = {} if isinstance(data.index, pd.RangeIndex) else {None: _text(data.index)}
    others = {name: _text(x) for name, x in data.items() if x.is_unique and chosen is None}
    return {**own, **others}


def _with_row_names(
    matrix: pd.DataFrame, known: dict[str | None, pd.Index], turned: bool
) -> pd.DataFrame:
    """The first column holds names if it is text, or numbers that are shown to be no data."""
    if not isinstance(matrix.index, pd.RangeIndex) or matrix.shape[1] < 2:
        return matrix
    head, first = str(matrix.columns[0]), matrix.iloc[:, 0]
    if turned:
        names = not any(head in labels for labels in known.values())
    else:
        names = any(_text(first).isin(labels).mean() > 0.5 for labels in known.values())
    if names and turned and first.dtype.kind == "f" and (first.dropna() % 1 == 0).all():
        first = first.astype("Int64")  # numbered genes, of which some lack their number
    numbered = names and first.dtype.kind in "iu" and (turned or first.is_unique)
    if first.dtype.kind in "OU" or numbered:
        return matrix.iloc[:, 1:].set_axis(_text(first))
    return matrix


def _text(labels: pd.Index | pd.Series) -> pd.Index:
    return pd.Index(["" if pd.isna(label) else str(label) for label in labels], dtype=object)


def _render(fit: ManyResults, options: Namespace) -> str:
    alpha, term, adjust = options.alpha, options.term, options.adjust
    if options.format in ("text", "latex"):
        summary = fit.summary(alpha, term=term, adjust=adjust)
        return f"{summary}\n" if options.format == "text" else summary.as_latex()
    described = fit._describe(alpha, term, adjust)
    table = fit.tidy(alpha, adjust) if term is None else fit._tests(term, alpha, adjust)
    found = words.warnings(described)
    if options.format == "json":
        return as_json(described | {"warnings": found, "tests": table.to_dict("records")})
    if (rows := words.rows_dropped(described)) != "none":
        warn(f"Rows dropped: {rows}.")
    for flag, sentence in found.items():
        if flag not in ("untested", *described["cautions"]):  # the fit has warned of those
            warn(f"{flag}: {sentence}")
    return as_csv(table)
