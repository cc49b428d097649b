"""From a path or a stream to its bytes, unpacked, and the format that they show."""

import importlib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustm.exceptions import ReadError, RobustmError

_CLUTTER = re.compile(r"^__MACOSX/|(^|/)\.DS_Store$|/$")  # macOS adds these to its archives
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_FORMATS = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\0-\x08\x15]",
    "feather": rb"ARROW1\0",
    "stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01",
    "sav": rb"\$FL[23]@",
    "por": rb"(?s).{0,200}SPSS PORT FILE.{200,420}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[XAB][23]\r?\n|X\n\0\0\0|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\s",
    "json": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*["}]',
}
_FOREIGN_FORMATS = {
    "a SAS catalog of formats, not the data": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a Feather file of the first version": rb"FEA1\0",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a PDF document": rb"%PDF-",
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b",
    "a Git LFS pointer, not the data": rb"version https://git-lfs",
}


@dataclass(frozen=True)
class Source:
    """The content of a file; `path` is set only if that file holds these very bytes."""

    data: bytes
    path: str | None = None
    compression: str | None = None


def name_of(path: Any) -> str:
    """Return what messages call this path or stream."""
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else "the input"


def load(path: Any) -> Source:
    """Read a local file or a binary stream, and unpack it if it is compressed."""
    name = os.path.expanduser(os.fsdecode(path)) if isinstance(path, str | os.PathLike) else None
    if re.match(r"[A-Za-z][\w+.-]+://", name or ""):
        raise ReadError("only local files are read; download it first.")
    if name is None and (isinstance(path, io.TextIOBase) or not hasattr(path, "read")):
        raise ReadError(f"expected a path, or a file in mode 'rb', not a {type(path).__name__}.")
    try:
        data = bytes(path.read()) if name is None else Path(name).read_bytes()
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise ReadError(f"it cannot be opened ({getattr(error, 'strerror', error)}).") from error
    if (compression := _first_match(_COMPRESSIONS, data)) is None:
        return Source(data, os.path.realpath(name) if name and os.path.isfile(name) else None)
    with blaming_damage(f"{compression} archive", "It cannot be unpacked."):
        if compression == "zip":
            return _unzip(data)
        codec = importlib.import_module("lzma" if compression == "xz" else compression)
        return Source(codec.decompress(data), compression=compression)


def format_of(data: bytes) -> str:
    """Tell the format from the first bytes: extensions mislead, and streams have none."""
    if foreign := _first_match(_FOREIGN_FORMATS, data):
        raise ReadError(f"this is {foreign}. Save the table as CSV, xlsx, Parquet or Stata .dta.")
    kind = _first_match(_FORMATS, data) or "text"
    # Both are zip archives, which list their parts at the end.
    return "ods" if kind == "xlsx" and data.rfind(b"[Content_Types].xml") < 0 else kind


@contextmanager
def blaming_damage(kind: str, advice: str = "") -> Iterator[None]:
    """Say that a file is unreadable, whichever error a library raises on meeting its damage."""
    try:
        yield
    except (RobustmError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        cause = str(error) or type(error).__name__
        raise ReadError(f"this is not a readable {kind} ({cause}). {advice}".strip()) from error


def _first_match(signatures: dict[str, bytes], data: bytes) -> str | None:
    start = data[:640]
    return next((name for name, pattern in signatures.items() if re.match(pattern, start)), None)


def _unzip(data: bytes) -> Source:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise ReadError("xlsb workbooks are not read. Save it as xlsx or CSV.")
        if "[Content_Types].xml" in names or "content.xml" in names:
            return Source(data)
        names = [name for name in names if not _CLUTTER.search(name)]
        if len(names) != 1:
            raise ReadError(
                f"the zip archive must hold one file, but holds {len(names)}: {names[:5]}."
            )
        return Source(archive.read(names[0]), compression="zip")
