"""The entry point: any supported file to a frame, with a record of what was guessed."""

import os
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from typing import IO, TYPE_CHECKING, Any

from robustm._io.options import Options, Reading, check_options
from robustm._io.source import format_of, load, name_of
from robustm._runtime import warn
from robustm.exceptions import ReadError

if TYPE_CHECKING:
    import pandas as pd

_RECORD = "read_table"
_SEPARATORS = {None: "one column", "\t": "separated by tabs", " ": "separated by spaces"}
# The options that apply to any rows of cells, and to those that stand on the lines of a file.
_OF_CELLS = ("decimal", "row_names", "na_values", "dayfirst", "keep_case")
_OF_LINES = (*_OF_CELLS, "skip", "skip_footer", "header", "header_rows")
# Each format's name, its reader in `formats`, what an error calls it, and the options that apply.
_READERS = {
    "text": ("text", "delimited:read_delimited", "a text file", ["sep", "encoding", *_OF_LINES]),
    "json": ("JSON", "json_records:read_json", "JSON", ["encoding", *_OF_CELLS]),
    "xlsx": ("xlsx", "xlsx:read_xlsx", "a workbook", ["sheet", *_OF_LINES]),
    "xls": ("xls", "xls:read_xls", "a workbook", ["sheet", *_OF_LINES]),
    "ods": ("ods", "ods:read_ods", "a workbook", ["sheet", *_OF_LINES]),
    "parquet": ("Parquet", "columnar:read_parquet", "a Parquet file", []),
    "feather": ("Feather", "columnar:read_feather", "a Feather file", []),
    "stata": ("Stata", "stata:read_stata", "a Stata file", ["encoding"]),
    "sav": ("SPSS", "spss_sas:read_sav", "an SPSS file", ["encoding"]),
    "por": ("SPSS portable", "spss_sas:read_por", "an SPSS portable file", []),
    "sas7bdat": ("SAS", "spss_sas:read_sas7bdat", "a SAS file", ["encoding"]),
    "xpt": ("SAS transport", "spss_sas:read_xpt", "a SAS transport file", ["encoding", "sheet"]),
    "r": ("R", "r_data:read_r_data", "an R data file", ["encoding", "sheet"]),
}


def read_table(
    path: str | os.PathLike[str] | IO[bytes],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
    skip_footer: int | None = None,
    header: bool | None = None,
    header_rows: int | None = None,
    row_names: bool | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    dayfirst: bool | None = None,
    keep_case: bool | None = None,
) -> "pd.DataFrame":
    r"""Read a table from text, JSON, a workbook, Parquet, Feather, R, SPSS, SAS or Stata.

    The format is told from the content, and gzip, bz2, xz and zip are unpacked. An option left
    at None is guessed; one that does not apply to the format is an error.

    Parameters
    ----------
    path : str, path or binary file
        A local file, never a URL.
    sep : str, optional
        The character between the cells of a text file; ``" "`` means any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other mark, spaces and apostrophes may group thousands.
    encoding : str, optional
        The encoding of the text, such as ``"cp1252"``.
    sheet : str or int, optional
        The sheet of a workbook, or the table in a file of R or SAS that has several: its name,
        or its position from 0.
    skip : int, optional
        The number of lines above the header, blank ones included.
    skip_footer : int, optional
        The number of lines below the table, up to the last that is not blank. By default, notes
        and any further tables are skipped.
    header : bool, optional
        Whether the table starts with names. If False, the columns are ``V1``, ``V2``, ...
    header_rows : int, optional
        The number of rows in the header. The first holds the names; the others, such as units
        or a survey's questions, are skipped.
    row_names : bool, optional
        Whether the first column becomes the index. By default it does if it has no name.
    na_values : str, number or list of them, optional
        Further cells that mean missing, in every column. Empty cells always do, and so do
        ``NA``, ``N/A``, ``#N/A``, ``NaN``, ``NULL``, ``.``, ``..``, ``...`` and ``:`` except in
        columns of text.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is in February. By default another date of the table must show it.
    keep_case : bool, optional
        Whether words that differ only in letter case stay as typed, and so are several levels.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["read_table"]`` holds the choices made, under the names of the options.
        ``attrs["variable_labels"]`` holds the descriptions of columns, if the file has any.

    Raises
    ------
    ReadError
        If the file holds no table, or can be read in two ways.

    Warns
    -----
    RobustmWarning
        Of each guess that should be checked, such as a skipped title or a legacy code page.

    Notes
    -----
    In text, JSON and workbooks:

    - The body is the longest run of rows of one width that hold values. A line after it is a footer
      only if it holds no values and reads as a note: a marker, a comment, a count of rows,
      ``Source: ...``, or prose where the rows start with a number. Where the names recur, or new
      ones follow a gap, only the first table is read. A row that may also be data is kept, with a
      warning.
    - The reader stops at ``1.234`` between semicolons if nothing settles the decimal mark, and at a
      table with both ``1.5`` and ``1,5``. Numbers are rounded correctly, to the last bit.
    - Flags after figures (``5.9 p``, ``: u``) are dropped with a warning, if the table has ``:``
      for missing values or only some of a column's decimals have them.
    - Accents are composed (Unicode NFC). A repeated name becomes ``x.1``, and a missing one ``V3``,
      with a warning.
    - Blank lines, empty columns without a name, and rows of empty cells are left out, the last with
      a warning. In a table of one column, a blank line among the data is a missing value.
    - Times in a workbook become durations, which a fit counts in days. The 0 that libraries such as
      XlsxWriter store for a formula counts as no result.
    - In JSON, an absent key is missing, and a nested object gives columns such as ``address.town``.

    In other programs' files:

    - Labelled variables become unordered factors, with levels in the order of the codes. Parquet
      keeps the order of categories only if they are text, and otherwise sorts them.
    - Dates, times and lubridate's periods become dates and durations. An unknown class of R keeps
      its bare numbers, with a warning.
    - Stata's years stay numbers. So do its half-years, quarters, months and weeks, which count from
      1960, with a warning.
    - A matrix within an R data frame becomes several columns. A column of lists is left out, with a
      warning.

    Examples
    --------
    >>> import io
    >>> frame = read_table(io.BytesIO(b"dose;yield\nNone;1.204,5\nHigh;NA\n"))
    >>> frame
       dose   yield
    0  None  1204.5
    1  High     NaN
    >>> frame.attrs["read_table"]["decimal"]
    ','
    """
    given = dict(locals())
    del given["path"]  # the other arguments are the options
    return _read_file(path, lambda _: given, Reading())


def read_like(
    path: str | os.PathLike[str] | IO[bytes], fitted: "pd.DataFrame", given: Mapping[str, Any]
) -> "pd.DataFrame":
    """Read rows to predict: too few, perhaps, to show their own decimal mark or column types.

    The options `given` for the fitted table apply if this one has the same format.
    """
    facts = fitted.attrs.get(_RECORD, {})
    dialect = {name: given[name] for name in ("sep", "decimal", "encoding", "header", "na_values")}
    dialect |= {"dayfirst": facts.get("dayfirst"), "keep_case": given.get("keep_case")}
    if facts.get("decimal") == ",":
        dialect["decimal"] = ","
    text = {str(name): column for name, column in fitted.items() if column.dtype.kind in "OU"}
    reading = Reading(text_columns=text)
    return _read_file(path, lambda kind: dialect if kind == facts.get("format") else {}, reading)


def _read_file(
    path: Any, options_for: Callable[[str], Mapping[str, Any]], reading: Reading
) -> "pd.DataFrame":
    name = name_of(path)
    try:
        source = load(path)
        kind = format_of(source.data)
        reading.facts.update(format=kind, compression=source.compression)
        options = check_options(**vars(Options()) | dict(options_for(kind)))
        _, reader, called, applicable = _READERS[kind]
        options.refuse_all_but(applicable, called)
        # Imported late, since it loads pandas, which writing a file or showing help does not need.
        frame = pkgutil.resolve_name(f"robustm._io.formats.{reader}")(source, options, reading)
    except ReadError as error:
        raise ReadError(f"Cannot read {name}: {error}") from error.__cause__
    frame.attrs[_RECORD] = reading.facts
    for remark in dict.fromkeys(reading.remarks):
        warn(f"In {name}, {remark}")
    return frame


def describe_reading(frame: "pd.DataFrame") -> str:
    """Say in one line how `read_table` read this frame."""
    size = f"{_count(frame.shape[0], 'row')} and {_count(frame.shape[1], 'column')}"
    facts = frame.attrs.get(_RECORD)
    if facts is None:
        return size
    parts = [_READERS[facts["format"]][0], facts["compression"], facts.get("encoding")]
    parts.append("sheet" in facts and f"sheet {facts['sheet']!r}")
    parts.append("sep" in facts and _SEPARATORS.get(facts["sep"], f"separated by {facts['sep']!r}"))
    parts.append("decimal" in facts and f"decimal mark {facts['decimal']!r}")
    if "skip" in facts:
        parts.append(facts["skip"] and f"{_count(facts['skip'], 'line')} skipped")
        parts.append(not facts["header"] and "no header")
        parts.append(facts.get("header_rows", 1) > 1 and f"{facts['header_rows']} rows of header")
        parts.append(facts["skip_footer"] and f"{_count(facts['skip_footer'], 'line')} of footer")
        parts.append(facts["row_names"] and "row names in the first column")
    return f"{size}: {', '.join(filter(None, parts))}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
