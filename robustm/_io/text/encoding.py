"""From bytes to text."""

import re

import chardet

from robustm._io.options import Reading, shorten
from robustm.exceptions import ReadError

# Unicode, and what Windows usually saves in. Each further code page misreads more Western tables.
_USUAL = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030"]
_USUAL += [f"cp{page}" for page in (1250, 1251, 1252, 1253, 1254, 1255, 1256, 932, 949)]


def to_utf8(data: bytes, given: str | None, reading: Reading) -> bytes:
    """Return the same object if it is plain ASCII."""
    found = (
        given
        or chardet.detect(
            data, max_bytes=len(data) + 1, include_encodings=_USUAL, compat_names=False
        )["encoding"]
    )
    reading.facts["encoding"] = encoding = (
        "utf-8" if found in (None, "ascii", "utf-8-sig") else found
    )
    if found == "ascii":
        return data
    try:
        text = str(data, encoding)
    except UnicodeError as error:
        raise ReadError(
            f"the file is damaged, or its text is not {encoding} ({error}). Set the option "
            "encoding to the one in which it was saved, or save it again as UTF-8."
        ) from error
    if not (given or encoding.startswith("utf")):
        word = re.search(r"[a-zA-Z]{0,20}[^\0-\x7f][^\0-@]*", text)
        reading.remarks.append(
            f"the text is not UTF-8 and was read as {encoding}, a guess, which gives "
            f"{shorten(word[0] if word else text)}. If that is wrong, set the option "
            "encoding."
        )
    return text.removeprefix("\ufeff").encode()


def decoded(texts: list[bytes], given: str | None, reading: Reading) -> dict[bytes, str]:
    """Read together the strings of a program's file that name no encoding, or a false one."""
    own = Reading(remarks=reading.remarks)
    to_utf8(b"\n".join(texts), given, own)
    return {text: text.decode(own.facts["encoding"]) for text in texts}
