"""Output files: written whole or not at all, and never over an input."""

import contextlib
import os
import shutil
from collections.abc import Sequence

from robustm.exceptions import InputError

Path = str | os.PathLike[str]


def check_output(path: Path, *, inputs: Sequence[Path] = ()) -> None:
    """Raise InputError if `path` cannot be written, or is one of `inputs` under any name."""
    target = _resolve(path)
    folder = os.path.dirname(target)
    for source in inputs:
        if _is_same_file(target, _resolve(source)):
            raise _refusal(path, f"that would overwrite the input {os.fsdecode(source)}")
    if os.path.isdir(target) or os.fsdecode(path).endswith(("/", os.sep)):
        raise _refusal(path, "it names a folder, not a file")
    if not os.path.isdir(folder):
        raise _refusal(path, f"there is no folder {folder}")
    if os.path.exists(os.path.expanduser(path)) and not os.path.isfile(target):
        raise _refusal(path, "it is a device or a pipe, not an ordinary file")
    if not os.access(folder, os.W_OK) or (
        os.path.exists(target) and not os.access(target, os.W_OK)
    ):
        raise _refusal(path, "the file or its folder is read-only")


def write_whole(path: Path, content: str | bytes, *, inputs: Sequence[Path] = ()) -> None:
    """Write bytes, or text as UTF-8, so that a failure leaves any earlier file as it was."""
    check_output(path, inputs=inputs)
    target = _resolve(path)
    # Beside the target, since only a rename within one file system is atomic.
    draft = os.path.join(os.path.dirname(target), f".robustm-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if os.path.exists(target):
                shutil.copymode(target, draft)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except (OSError, UnicodeEncodeError) as error:
        raise _refusal(path, getattr(error, "strerror", None) or str(error)) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _resolve(path: Path) -> str:
    """Follow links, so that a link is written through and not replaced."""
    name = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise InputError(f"Expected the path of a file, not {path!r}.")
    return os.path.realpath(os.path.expanduser(name))


def _is_same_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second


def _refusal(path: Path, reason: str) -> InputError:
    return InputError(f"Cannot write {os.fsdecode(path)}: {reason}.")
