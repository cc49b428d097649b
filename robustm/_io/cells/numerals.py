"""Numbers as people write them, and the choice between a decimal point and a decimal comma."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from robustm._io.cells.split import Stored
from robustm._io.options import Reading
from robustm.exceptions import ReadError

# Missing among numbers, dates and truth values. "None" and "-" are left out: they can mean zero.
MISSING_WORDS = frozenset(
    {"NA", "na", "N/A", "n/a", "N/a", "#N/A", "#NA", "<NA>", "."}
    | {"NaN", "nan", "NAN", "NULL", "null"}
    | {":", "..", "...", "\u2026"}  # as statistical offices write it
)
# A figure, or the colon for a missing one, and status letters, which stand in alphabetical order.
FLAGGED = re.compile(
    r"(?P<figure>(?P<colon>:)|[-+]?[0-9][0-9., ]*?)(?(colon) ?| )"
    r"(?P<letters>(?=[a-z])(?(colon)[a-z]{1,3}|b?c?d?e?f?i?n?p?r?s?u?z?))"
)
OTHER_MARK = {".": ",", ",": "."}

_GROUPING = " \xa0\u2009\u202f'\u2019"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
PLAIN = {
    mark: re.compile(rf"[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark in OTHER_MARK
}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?(?:[1-9][0-9]{{0,2}}([{other}{_GROUPING}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        + (r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else "")  # lakhs and crores
        + rf")(?:[{mark}][0-9]*)?"
    )
    for mark, other in OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in OTHER_MARK.items()
}
# The typographic minus, and the full-width digits, point and signs of East Asian keyboards.
_TO_ASCII = {0x2212: ord("-")} | {ord(narrow) + 0xFEE0: ord(narrow) for narrow in "0123456789.+-"}
_INFINITY = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE | re.ASCII)
# The last two letters are what a pound sign becomes under a wrong guess of the code page.
_SIGN = r"[A-Z]{0,2}\$|[%\xa2-\xa5\u20a0-\u20bf\u0e3f\u0141\u0408]"
_UNIT = rf"{_SIGN}|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|kr\.?|z\u0142"
_AMOUNT = re.compile(
    rf"(?P<minus>[-\u2212(]?)\s*(?P<before>{_UNIT})?\s*(?P<also>[-\u2212(]?)\s*"
    r"(?P<figure>[.,]?\d[\d.,'\u2019\s]*?|(?<=[$\xa3\u20ac\s])-)"
    rf"\s*(?P<close>\)?)\s*(?P<after>{_UNIT})?(?P<end>[-)]?)"
)
_THOUSANDS = re.compile(r"[$\xa3\xa5]\W*\d+,\d{3}\b")  # and not three decimals


class Example(NamedTuple):
    """A cell that bears on the decimal mark, and the position of its column."""

    position: int
    cell: str


class Evidence(NamedTuple):
    """What the numbers of a table show, each by decimal mark."""

    proof: dict[str, Example]  # a number only if this is the decimal mark: 1.5, or 1,234,567
    doubt: dict[str, Example]  # this mark is followed by three digits: 1.234
    uneven: bool  # whole numbers stand beside such as 1.250, as no writer of decimals has them


def respell(cell: str, decimal: str) -> str | None:
    """Return the number in a cell as Python spells it, or None if there is none."""
    if isinstance(cell, Stored):
        return cell
    if PLAIN[decimal].fullmatch(cell):
        return cell.replace(",", ".")
    if not cell.isascii() and (narrow := cell.translate(_TO_ASCII)) != cell:
        return respell(narrow, decimal)
    if _GROUPED[decimal].fullmatch(cell):
        return cell.translate(_TO_PYTHON[decimal])
    if not (x := _amount(cell)):
        return cell if _INFINITY.fullmatch(cell) else None
    signs = (x["minus"] + x["also"] + x["close"] + x["end"]).replace("\u2212", "-")
    figure = "0" if x["figure"] == "-" else respell(x["figure"], decimal)  # an accountant's zero
    return figure and "-" * bool(signs) + figure if signs in ("", "-", "()") else None


def unit_of(cell: str) -> str:
    """Return an amount's currency or percent sign."""
    return ((x := _amount(cell)) and (x["before"] or x["after"])) or ""


def _amount(cell: str) -> re.Match[str] | None:
    found = _AMOUNT.fullmatch(cell.removeprefix("+")) if len(cell) < 50 else None
    return found if found and found["figure"] != cell.removeprefix("+") else None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return respell(cell, ".") is not None or respell(cell, ",") is not None


def gather_evidence(columns: Mapping[int, Iterable[str]]) -> Evidence:
    """Look through columns of numbers for the cells that show their decimal mark."""
    proof: dict[str, Example] = {}
    doubt: dict[str, Example] = {}
    uneven = False
    for position, cells in columns.items():
        has_whole = has_padded = False
        for cell in cells:
            if "," not in cell and "." not in cell and "\uff0e" not in cell:
                has_whole = has_whole or cell.lstrip("-").lstrip("0").isdigit()
            elif not isinstance(cell, Stored) and not _adds_nothing(cell, proof):
                marks = [mark for mark in OTHER_MARK if respell(cell, mark) is not None]
                if len(marks) == 1 or (marks and _THOUSANDS.search(cell)):
                    proof.setdefault(marks[0], Example(position, cell))
                elif marks:
                    doubt.setdefault("," if "," in cell else ".", Example(position, cell))
                    has_padded = has_padded or cell.endswith("0")
        uneven = uneven or (has_whole and has_padded)
    return Evidence(proof, doubt, uneven)


def choose_decimal(
    evidence: Evidence, sep: str | None, locate: Callable[[Example], str], reading: Reading
) -> str:
    """Return the one decimal mark of a table, or refuse to guess it."""
    proof, doubt = evidence.proof, evidence.doubt
    if len(proof) == 2:
        raise ReadError(
            f"the decimal mark is a point in {locate(proof['.'])} but a comma in "
            f"{locate(proof[','])}. Correct one of them, or set the option decimal to '.' or ','."
        )
    for mark, example in proof.items():
        grouped = doubt.get(OTHER_MARK[mark])
        if grouped and grouped.position != example.position:
            reading.remarks.append(
                f"{locate(grouped)} was read as {respell(grouped.cell, mark)}, since the decimal "
                f"mark is {mark!r} in {locate(example)}. The option decimal confirms or changes it."
            )
        return mark
    point_in_doubt = sep == ";" or (sep != "," and evidence.uneven)
    if unsure := doubt.get(",") or (doubt.get(".") if point_in_doubt else None):
        raise ReadError(
            f"{locate(unsure)} can be read two ways. Set the option decimal to '.' for "
            f"{respell(unsure.cell, '.')}, or to ',' for {respell(unsure.cell, ',')}."
        )
    return "."


def _adds_nothing(cell: str, proof: dict[str, Example]) -> bool:
    """Pass quickly over the ordinary numbers of a mark that is already proved."""
    mark = "," if "," in cell else "."
    return mark in proof and PLAIN[mark].fullmatch(cell) is not None
