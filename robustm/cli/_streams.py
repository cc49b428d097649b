"""Tables in and text out, for every command that fits a model."""

import os
import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from glob import glob
from pathlib import PurePath
from typing import Any

import pandas as pd

from robustm._arguments import check_alpha
from robustm._display.fit_summary import dropped
from robustm._io import check_output, describe_reading, read_table, write_whole
from robustm._recipes import RHAT
from robustm._runtime import require, warn
from robustm.cli._parquet import open_parquet
from robustm.exceptions import InputError

_DIALECT = ("sep", "decimal", "encoding", "na_values")
_LAYOUT = ("sheet", "skip", "header", "row_names")


def check_options(options: Namespace) -> None:
    """Refuse before the work what would only fail after it."""
    check_alpha(options.alpha)
    if options.file == "-" == getattr(options, "predict", None):
        raise InputError("Standard input can be FILE or NEW, but not both.")
    if options.output not in (None, "-"):
        check_output(options.output, inputs=inputs(options))
    if options.report is not None:
        require("matplotlib", extra="plot", purpose="--report")
        check_output(options.report, inputs=inputs(options))
        if options.output and os.path.realpath(options.output) == os.path.realpath(options.report):
            raise InputError("--report and --output name the same file.")


def inputs(options: Namespace) -> list[str]:
    # A shell's `< data.csv` makes that file an input too.
    matches = [] if options.dask is None else glob(options.file) + glob(f"{options.file}/*")
    named = (options.file, getattr(options, "predict", None), *matches)
    return ["/dev/stdin" if name == "-" else name for name in named if name is not None]


def open_data(options: Namespace) -> AbstractContextManager[Any]:
    if options.dask is None:
        return nullcontext(_read(options.file, options, _DIALECT + _LAYOUT))
    for name in _DIALECT + _LAYOUT:
        if getattr(options, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to --dask's Parquet files."
            )
    return open_parquet(options.file, options.dask, options.verbose)


def read_new_data(options: Namespace) -> pd.DataFrame:
    """A second file of the same kind is taken to be written in the same dialect."""
    kinds = {
        PurePath(name).suffix.lower() for name in (options.file, options.predict) if name != "-"
    }
    return _read(options.predict, options, _DIALECT if len(kinds) == 1 else ())


def _read(name: str, options: Namespace, used: tuple[str, ...]) -> pd.DataFrame:
    source = sys.stdin.buffer if name == "-" else name
    frame = read_table(source, **{option: getattr(options, option) for option in used})
    if isinstance(frame.index, pd.RangeIndex):
        frame.index = pd.RangeIndex(1, len(frame) + 1)  # people count a file's rows from 1
    if options.verbose:
        print(f"robustm: read {describe_reading(frame)}", file=sys.stderr)
    return frame


def model_arguments(options: Namespace) -> dict[str, Any]:
    return {
        "weights": options.weights,
        "subset": options.subset,
        "missing": options.missing,
        "cov_type": options.cov or (RHAT if options.groups is None else "cluster"),
        "groups": options.groups,
        "context": {},
    }


def write(text: str, options: Namespace) -> None:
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


def warn_of_what_csv_omits(overview: dict[str, Any], advice: dict[str, str]) -> None:
    if (rows := dropped(overview)) != "none":
        warn(f"Rows dropped: {rows}.")
    for sentence in advice.values():
        warn(sentence)
