"""From a path or a stream to its bytes, unpacked, and the format that they show."""

import importlib
import io
import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from robustm.exceptions import ReadError, RobustmError

Bytes = bytes | mmap.mmap

# Copying a large file into memory costs a third of the time that pandas takes to parse it.
_MAP_FROM_BYTES = 1 << 22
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

    data: Bytes
    path: str | None = None
    compression: str | None = None


def name_of(path: Any) -> str:
    """Return what messages call this path or stream."""
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else "the input"


def load(path: Any) -> Source:
    """Read a local file or a binary stream, and unpack it if it is compressed."""
    if isinstance(path, str | os.PathLike):
        return _unpack(_read_file(os.fsdecode(path)))
    if not hasattr(path, "read"):
        raise ReadError(f"expected a path or a binary file, not a {type(path).__name__}.")
    if isinstance(path, io.TextIOBase):
        raise ReadError("the file is open as text; open it with mode 'rb', or give its path.")
    try:
        data = bytes(path.read())
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise ReadError(f"no bytes could be read ({error}).") from error
    return _unpack(Source(data))


def format_of(data: Bytes) -> str:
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


def _first_match(signatures: dict[str, bytes], data: Bytes) -> str | None:
    start = data[:640]
    return next((name for name, pattern in signatures.items() if re.match(pattern, start)), None)


def _read_file(path: str) -> Source:
    if re.match(r"[A-Za-z][\w+.-]+://", path):
        raise ReadError("only local files are read; download it first.")
    try:
        path = os.path.expanduser(path)
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size < _MAP_FROM_BYTES:
                return Source(file.read())
            try:
                data: Bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            except OSError:  # some network file systems cannot map
                data = file.read()
            return Source(data, os.path.realpath(path))
    except FileNotFoundError as error:
        raise ReadError("there is no such file.") from error
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ReadError(f"the file cannot be opened ({reason}).") from error


def _unpack(source: Source) -> Source:
    compression = _first_match(_COMPRESSIONS, source.data)
    if compression is None:
        return source
    try:
        if compression == "zip":
            return _unzip(source)
        codec = importlib.import_module("lzma" if compression == "xz" else compression)
        return Source(codec.decompress(source.data[:]), compression=compression)
    except ReadError:
        raise
    except Exception as error:  # each codec has its own errors for damage
        raise ReadError(f"the {compression} archive cannot be unpacked ({error}).") from error


def _unzip(source: Source) -> Source:
    import zipfile

    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names:
            raise ReadError("xlsb workbooks are not read. Save it as xlsx or CSV.")
        if "[Content_Types].xml" in names or "content.xml" in names:
            return source
        names = [name for name in names if not _CLUTTER.search(name)]
        if len(names) != 1:
            raise ReadError(
                f"the zip archive must hold one file, but holds {len(names)}: {names[:5]}."
            )
        return Source(archive.read(names[0]), compression="zip")
