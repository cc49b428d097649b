"""Tables in and text out, for every command that fits a model."""

import os
import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from glob import glob
from typing import Any

import pandas as pd

from robustm._arguments import check_alpha
from robustm._dask import meta_of
from robustm._display.wording.fit_summary import dropped
from robustm._display.wording.risk_summary import warnings_and_notes
from robustm._io import check_output, describe_reading, read_like, read_table, write_whole
from robustm._io.options import Options
from robustm._runtime import warn
from robustm.cli._parquet import open_parquet
from robustm.exceptions import InputError

_READING = [option.name for option in fields(Options)]


def check_options(options: Namespace) -> None:
    """Refuse before the work what would only fail after it."""
    check_alpha(options.alpha)
    tables = "predict slopes means pairs t_test delta_method inverse_predict aggregate"
    if options.methods and (
        options.format != "text" or any(vars(options).get(x) is not None for x in tables.split())
    ):
        raise InputError("--methods gives only the paragraph, as text. Run again for the tables.")
    if options.file == "-" == getattr(options, "predict", None):
        raise InputError("Standard input can be FILE or NEW, but not both.")
    if options.output not in (None, "-"):
        check_output(options.output, inputs=inputs(options))
    if options.report == "-":
        raise InputError("--report needs the name of a file, such as report.html.")
    if options.report is not None:
        check_output(options.report, inputs=inputs(options))
        if options.output and os.path.realpath(options.output) == os.path.realpath(options.report):
            raise InputError("--report and --output name the same file.")


def inputs(options: Namespace) -> list[str]:
    # A shell's `< data.csv` makes that file an input too.
    patterns = [] if options.dask is None else [options.file, f"{options.file}/**"]
    matches = [match for pattern in patterns for match in glob(pattern, recursive=True)]
    named = (options.file, *(vars(options).get(x) for x in ("predict", "responses")), *matches)
    return ["/dev/stdin" if name == "-" else name for name in named if name is not None]


def open_data(options: Namespace) -> AbstractContextManager[Any]:
    if options.dask is None:
        return nullcontext(numbered(read_file(options), options))
    for name in _READING:
        if getattr(options, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to --dask's Parquet files."
            )
    return open_parquet(options.file, options.dask, options.verbose)


def read_file(options: Namespace) -> pd.DataFrame:
    return read_table(source(options.file), **{name: getattr(options, name) for name in _READING})


def read_new_data(options: Namespace, data: Any) -> pd.DataFrame | None:
    if options.predict is None:
        return None
    fitted = meta_of(data) if options.dask is not None else data
    return numbered(read_like(source(options.predict), fitted, vars(options)), options)


def source(name: str) -> Any:
    return sys.stdin.buffer if name == "-" else name


def numbered(frame: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    if isinstance(frame.index, pd.RangeIndex):
        frame.index = pd.RangeIndex(1, len(frame) + 1)  # people count a file's rows from 1
    if options.verbose:
        print(f"robustm: read {describe_reading(frame)}", file=sys.stderr)
    return frame


def model_arguments(options: Namespace, data: Any) -> dict[str, Any]:
    groups = options.groups
    if groups and "," in groups and groups not in map(str, data.columns):
        groups = [name.strip() for name in groups.split(",")]
    cov_type = options.cov or (None if options.groups is None else "cluster")
    return ({"cov_type": cov_type} if cov_type else {}) | {
        "weights": options.weights,
        "subset": options.subset,
        "missing": options.missing,
        "groups": groups,
        "time": options.time,
        "panel": None if options.panel is None else _panel(options.panel),
        "freq_weights": options.freq_weights,
        "sampling_weights": options.sampling_weights,
        "strata": options.strata,
        "fpc": options.fpc,
        "context": {},
    }


def _panel(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if len(names) != 2:
        raise InputError("--panel takes the unit and the time, as in --panel firm,year.")
    return names


def write(result: Any, text: str, options: Namespace, **asked: Any) -> None:
    """Write the report if one is wanted, with what else is `asked` of it, and then the text."""
    if options.report is not None:
        result.report(options.report, options.alpha, row_names=options.report_row_names, **asked)
    if options.methods:
        of_tests = {"alpha": options.alpha, "adjust": asked["adjust"]} if asked else {}
        text = f"{result.methods(**of_tests)}\n"
    if options.output not in (None, "-"):
        write_whole(options.output, text, inputs=inputs(options))
    elif hasattr(sys.stdout, "buffer"):
        # Files for programs are UTF-8 everywhere; text for people suits their terminal.
        encoding = sys.stdout.encoding if options.format == "text" else "utf-8"
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(text)


def warn_of_what_csv_omits(overview: dict[str, Any], flags: dict[str, Any]) -> None:
    if (rows := dropped(overview)) != "none":
        warn(f"Rows dropped: {rows}.")
    for sentence in warnings_and_notes(flags)[0].values():
        warn(sentence)
