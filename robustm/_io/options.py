"""What the caller asked for, and the record of what was then found."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from robustm.exceptions import ReadError

_SEPARATOR_ALIASES = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " "}
_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("sep", "decimal"), (str, "one character")),
    "encoding": (str, "the name of an encoding, such as 'cp1252'"),
    "sheet": (str | Integral, "a sheet's name, or its position from 0"),
    **dict.fromkeys(("skip", "skip_footer", "header_rows"), (Integral, "a number of lines")),
    **dict.fromkeys(("header", "row_names", "dayfirst", "keep_case"), (bool, "True or False")),
}


@dataclass(frozen=True)
class Options:
    """The checked options of `read_table`; None leaves the matter to be guessed."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    skip_footer: int | None = None
    header: bool | None = None
    header_rows: int | None = None
    row_names: bool | None = None
    na_values: tuple[str, ...] | None = None
    dayfirst: bool | None = None
    keep_case: bool | None = None

    def refuse_all_but(self, allowed: Iterable[str], kind: str) -> None:
        """Refuse any option that means nothing for this kind of file."""
        for option in fields(self):
            if option.name not in allowed and getattr(self, option.name) is not None:
                raise ReadError(f"the option {option.name} does not apply to {kind}; leave it out.")


@dataclass
class Reading:
    """The choices made in reading a file, and the remarks that the user must see.

    Remarks wait here until the reading has succeeded, so that an abandoned attempt gives none.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    # For rows to predict, the columns that were text in the fit. Rows of empty cells then stay.
    text_columns: Mapping[str, Any] | None = None


def check_options(**given: Any) -> Options:
    """Validate the options, and bring each to one spelling."""
    for name, (kind, expected) in _TYPES.items():
        if (value := given[name]) is None:
            continue
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            raise ReadError(f"the option {name} must be {expected}, not {value!r}.")
        if isinstance(value, Integral) and kind is not bool:
            given[name] = int(value)
            if given[name] < 0:
                raise ReadError(f"the option {name} cannot be negative, but is {value}.")
    if given["decimal"] not in (None, ".", ","):
        raise ReadError(f"the option decimal must be '.' or ',', not {given['decimal']!r}.")
    if given["header_rows"] == 0 or (given["header_rows"] and given["header"] is False):
        raise ReadError(
            "the option header_rows counts the row of names too. For a table without names, "
            "leave it out and set the option header to false."
        )
    given.update(sep=_separator(given["sep"]), na_values=_missing_words(given["na_values"]))
    given["encoding"] = _encoding(given["encoding"])
    return Options(**given)


def shorten(text: str, limit: int = 60) -> str:
    """Quote a piece of a file for a message."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def _encoding(name: str | None) -> str | None:
    try:
        "a".encode(name or "ascii")  # unlike a look-up, this refuses codecs that are not for text
    except (LookupError, ValueError) as error:
        raise ReadError(
            f"the encoding {name!r} is unknown; usual ones are 'utf-8' and 'cp1252'."
        ) from error
    return codecs.lookup(name).name.removesuffix("-sig") if name else None


def _separator(sep: str | None) -> str | None:
    if sep is None:
        return None
    sep = _SEPARATOR_ALIASES.get(sep, sep)
    if len(sep) != 1 or sep.isalnum() or sep in '"\r\n':
        raise ReadError(
            "the option sep must be one character other than a letter, a digit, a quote or a "
            f"line end, such as ',', ';', '\\t' or ' ' (any run of spaces), not {sep!r}."
        )
    return sep


def _missing_words(na_values: Any) -> tuple[str, ...] | None:
    if na_values is None:
        return None
    is_list = isinstance(na_values, Iterable) and not isinstance(na_values, str | bytes | dict)
    words = list(na_values) if is_list else [na_values]
    if not all(isinstance(word, str | Real) for word in words):
        raise ReadError(
            f"the option na_values must be a word, a number or a list of them, not {na_values!r}."
        )
    return tuple(str(word).strip() for word in words)
