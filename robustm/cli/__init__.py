"""The command ``robustm``: results on standard output, all else on standard error."""

import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from robustm._display.blocks import printable
from robustm.cli._advice import in_flags
from robustm.cli._parser import parse
from robustm.exceptions import RobustmError, RobustmWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 0, or 2 for bad input."""
    options = parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RobustmWarning)
            warnings.showwarning = partial(_show_warning, set())
            options.run(options)
    except RobustmError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("There is not enough memory for this table and formula.")
    except BrokenPipeError:
        # The reader has left, as `head` does; keep the last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"robustm: error: {printable(in_flags(message))}", file=sys.stderr)
    return 2


def _show_warning(shown: set[str], message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if not any(str(message) in each or each in str(message) for each in shown):
        print(f"robustm: warning: {printable(in_flags(str(message)))}", file=sys.stderr)
    shown.add(str(message))
