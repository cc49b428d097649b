"""The command ``robustm``: results on standard output, all else on standard error."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from robustm._display.blocks import printable
from robustm.cli._parser import parse
from robustm.exceptions import RobustmError, RobustmWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 0, or 2 for bad input."""
    options = parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RobustmWarning)
            warnings.showwarning = _show_warning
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
    print(f"robustm: error: {printable(message)}", file=sys.stderr)
    return 2


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    print(f"robustm: warning: {printable(str(message))}", file=sys.stderr)
