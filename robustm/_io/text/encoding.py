"""From text in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Collection

import numpy as np

from robustm._io.options import Reading, shorten
from robustm._io.source import Bytes
from robustm.exceptions import ReadError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What Windows saves in around the world. Offered every code page, the detector picks exotic ones.
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE_BYTES = 1 << 16
# Python refuses the five bytes that cp1252 leaves unused; Windows reads them as Latin-1.
_WESTERN = {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}


def to_utf8(data: Bytes, encoding: str | None, reading: Reading) -> Bytes:
    """Return the text as UTF-8: the same object if it is so already, with any mark it has."""
    marked = next((name for mark, name in _MARKS.items() if data[: len(mark)] == mark), None)
    if encoding is not None:
        encoding = check_encoding(encoding, marked)
    encoding = encoding or marked or _unmarked_utf16(data[:_SAMPLE_BYTES])
    if encoding in (None, "utf-8") and is_utf8(data):
        encoding = "utf-8"
        _refuse_binary(data)
    elif encoding is None:
        _refuse_binary(data)
        encoding = _guess_code_page(data[:], reading)
        data = _transcode(data[:], encoding)
    else:
        data = _transcode(data[:], encoding)
    reading.facts["encoding"] = encoding
    return data


def decode_legacy(
    texts: Collection[bytes], encoding: str | None, reading: Reading
) -> dict[bytes, str]:
    """Decode what a program's file calls Latin-1, which is in truth its writer's code page."""
    if encoding is not None:
        try:
            return {text: text.decode(encoding) for text in texts}
        except UnicodeError as error:
            raise ReadError(
                f"its text cannot be read as {encoding}. Set the option encoding to that of the "
                "computer which wrote it, such as 'cp1252'."
            ) from error
    decoded = {text: text.decode("latin-1").translate(_WESTERN) for text in texts}
    foreign = [text for text in texts if not text.isascii()]
    if foreign and not _looks_western(b"\n".join(foreign)):
        example = next((text for text in foreign if not _looks_western(text)), foreign[0])
        reading.remarks.append(
            f"text was read as cp1252, a guess, which gives {shorten(decoded[example])}. If that "
            "is wrong, set the option encoding, such as 'cp1251' for Cyrillic."
        )
    return decoded


def check_encoding(encoding: str, marked: str | None = None) -> str:
    """Return Python's own name for an encoding, if it agrees with any byte-order mark."""
    try:
        "a".encode(encoding)  # unlike a look-up, this refuses codecs that are not for text
    except (LookupError, ValueError) as error:
        raise ReadError(
            f"the encoding {encoding!r} is unknown; usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from error
    name = codecs.lookup(encoding).name.removesuffix("-sig")
    if marked and not name.startswith(marked):
        raise ReadError(
            f"the file starts with the byte-order mark of {marked}, but the option encoding is "
            f"{encoding!r}; leave the option out."
        )
    return name


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 by the zero half of each digit and separator."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_utf8(data: Bytes) -> bool:
    if np.frombuffer(data, np.uint8).max(initial=0) < 128:
        return True
    decoder, step = codecs.getincrementaldecoder("utf-8")(), 1 << 18
    try:
        for start in range(0, len(data), step):
            decoder.decode(data[start : start + step], final=start + step >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _transcode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)]
        is_located = isinstance(error, UnicodeDecodeError) and error.object == data
        line = f"line {_line_after(before, encoding)}" if is_located else "the file"
        raise ReadError(
            f"{line} is not valid {encoding}. Set the option encoding to the one in which the "
            "file was saved, or save it again as UTF-8."
        ) from error


def _line_after(before: bytes, encoding: str) -> int:
    return len(re.findall(r"\r\n?|\n", before.decode(encoding, "replace"))) + 1


def _refuse_binary(data: Bytes) -> None:
    """NUL bytes alone do not make a file binary: instruments pad their titles with them."""
    start = data[:_SAMPLE_BYTES]
    if b"\0" in start and re.search(rb"[\x01-\x08\x0e-\x19]", start):
        raise ReadError(
            "the file holds NUL and control bytes, so it is damaged, or is neither text nor of a "
            "known format. If it is UTF-16 or UTF-32, set the option encoding."
        )


def _guess_code_page(data: bytes, reading: Reading) -> str:
    lines = [(n, line) for n, line in enumerate(data.splitlines(), 1) if not line.isascii()]
    _refuse_mixture(lines)
    sample = b"\n".join(line for _, line in lines[:1000])
    encoding = "cp1252" if _looks_western(sample) else _detect(sample)
    number, line = lines[0]
    if encoding is None:
        raise ReadError(
            f"line {number} is not UTF-8, and its encoding cannot be told. Set the option "
            "encoding (such as 'cp1251', 'gbk' or 'mac-roman'), or save the file as UTF-8."
        )
    words = re.findall(r"[^\s,;|\"]+", line.decode(encoding, "replace"), re.ASCII)
    example = next((word for word in words if not word.isascii()), "")
    reading.remarks.append(
        f"the file is not UTF-8 and was read as {encoding}, a guess, by which line {number} has "
        f"{shorten(example)}. If that is wrong, set the option encoding."
    )
    return encoding


def _refuse_mixture(lines: list[tuple[int, bytes]]) -> None:
    """Refuse UTF-8 with stray bytes: under any one encoding a level would split in two."""
    broken = [n for n, line in lines if line.decode("utf-8", "ignore").encode() != line]
    as_utf8 = b" ".join(line for _, line in lines).decode("utf-8", "replace")
    # In a legacy code page, an accented Latin letter of UTF-8 hardly ever arises by chance.
    has_accents = re.search("[A-Za-z][\xc0-\xff]|[\xc0-\xff][a-z]", as_utf8)
    if has_accents or 2 * len(broken) <= len(lines):
        raise ReadError(
            f"line {broken[0]} is not valid UTF-8, although other text in the file is. Retype "
            "that line, or set the option encoding."
        )


def _looks_western(sample: bytes) -> bool:
    """Tell whether accents stand among ASCII letters, where the detector has little to go by."""
    if re.search(rb"[\x81\x83\x8d\x8f\x90\x9d]", sample):  # unused there, but common in Japanese
        return False
    runs = re.findall(rb"([A-Za-z]?)([\x80-\xff]+)(?=([A-Za-z]?))", sample)
    accents = [run for left, run, right in runs if len(run) <= (3 if left or right else 1)]
    return sum(map(len, accents)) > 0.7 * sum(len(run) for _, run, _ in runs)


def _detect(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Digits and separators look like noise to the detector, and so at times do repeated levels.
    cells = (cell.strip(b" 0123456789.-") for cell in re.split(rb'[\t\n,;"]', sample))
    words = [cell for cell in cells if not cell.isascii()]
    for text in (b" ".join(words), b" ".join(dict.fromkeys(words)), sample):
        if best := from_bytes(text, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return None
