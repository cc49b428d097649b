"""R's .rds and .RData files. rdata parses them, and only the chosen table is converted.

rdata's own conversion fails on the models and functions of a workspace, loses a column whose name
repeats, and leaves dates and declared missing values as numbers.
"""

import warnings
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from robustm._io.cells.table import distinct_names
from robustm._io.formats import labelled
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._runtime import require
from robustm.exceptions import ReadError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PERIOD_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400}
_PERIOD_MEAN_SECONDS = {"month": 2_629_800, "year": 31_557_600}  # as lubridate takes them
# The classes whose numbers mean what they say.
_PLAIN_CLASSES = frozenset(
    {"numeric", "double", "integer", "integer64", "AsIs", "matrix", "array", "table", "xtabs"}
    | {"ts", "mts", "labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr"}
)
_SAVE_ALONE = (
    "If R can load it, it holds an object that only R reads; save the table alone with saveRDS()."
)
_LATIN1_MARK, _UTF8_MARK = 1 << 2, 1 << 3  # among the flags of a string
_LONGEST_SEQUENCE = 2**28  # R stores 1:n in a few bytes, whatever n is


@dataclass(frozen=True)
class _Node:
    """An object of R, as rdata parsed it."""

    raw: Any
    encoding: str  # of the strings that have no mark
    given_encoding: str | None

    def child(self, raw: Any) -> "_Node":
        return replace(self, raw=raw.referenced_object or raw)

    @property
    def type(self) -> str:
        return self.raw.info.type.name

    def pairs(self, link: Any) -> Iterator[tuple[str, "_Node"]]:
        while link is not None and link.info.type.name == "LIST":
            name = self.child(link.tag).raw.value.value
            yield name.decode(self.encoding, "replace"), self.child(link.value[0])
            link = link.value[1]

    @cached_property
    def attributes(self) -> dict[str, "_Node"]:
        return dict(self.pairs(self.raw.attributes))

    def get(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].items() if attribute in self.attributes else []

    def items(self) -> list[Any]:
        """Return the elements, with None for NA."""
        if self.type == "VEC":
            return [self.child(raw) for raw in self.raw.value]
        if self.type == "STR":
            return self._texts()
        return self.raw.value.tolist() if isinstance(self.raw.value, np.ndarray) else []

    def _texts(self) -> list[str | None]:
        """Decode the strings. By its mark latin1 R means cp1252, which rdata does not heed."""
        marks = {_LATIN1_MARK: self.given_encoding or "cp1252", _UTF8_MARK: "utf-8"}
        return [
            x.value
            if x.value is None
            else x.value.decode(marks.get(x.info.gp & sum(marks), self.encoding))
            for x in self.raw.value
        ]

    @property
    def is_table(self) -> bool:
        is_matrix = len(self.get("dim")) == 2 and self.type != "VEC"
        return "data.frame" in self.get("class") or is_matrix


def read_r_data(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read the data frame or the matrix of an .rds file, or one of those in an .RData file."""
    rdata = require("rdata", extra="stats", purpose="Reading an R data file")
    # rdata must parse all of a workspace, and fails on what it does not know as it does on damage.
    with blaming_damage("R data file", _SAVE_ALONE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        parsed = rdata.parser.parse_data(
            source.data, altrep_constructor_dict=_expanders(rdata.parser.DEFAULT_ALTREP_MAP)
        )
    with blaming_damage("R data file"):
        root = _Node(
            parsed.object, options.encoding or parsed.extra.encoding or "utf-8", options.encoding
        )
        try:
            frame = _frame(_choose(root, options, reading), options, reading)
        except (UnicodeDecodeError, LookupError) as error:
            if isinstance(error, KeyError | IndexError):
                raise
            raise ReadError(
                f"its text cannot be read as {root.encoding}. Set the option encoding to that of "
                "the computer which wrote it, such as 'cp1252'."
            ) from error
    return frame


def _expanders(defaults: Any) -> dict[bytes, Any]:
    """Correct how rdata expands the vectors that R stores in short form."""

    def as_text(state: Any) -> Any:
        numbers, digits = state.value
        values = np.ma.filled(numbers.value.astype(float), np.nan)
        info, texts = defaults[b"deferred_string"](
            replace(state, value=(replace(numbers, value=np.zeros(len(values))), digits))
        )
        for text, value in zip(texts, values, strict=True):
            text.value = None if np.isnan(value) else f"{value:.15g}".encode()
        return info, texts

    def as_sequence(name: bytes, state: Any) -> Any:
        length, start, step = state.value
        if length > _LONGEST_SEQUENCE:
            raise ReadError(f"it holds a sequence of over {_LONGEST_SEQUENCE:,} numbers.")
        # rdata drops the last two numbers of 10:1, so it is asked only for the type.
        info, first = defaults[name](replace(state, value=np.array([1, start, 1])))
        return info, first + int(step) * np.arange(int(length), dtype=first.dtype)

    names = (b"compact_intseq", b"compact_realseq")
    sequences = {name: partial(as_sequence, name) for name in names}
    return {**defaults, **sequences, b"deferred_string": as_text}


def _choose(root: _Node, options: Options, reading: Reading) -> _Node:
    if root.is_table:
        options.refuse_all_but(["encoding"], "an .rds file of one table")
        return root
    objects = dict(root.pairs(root.raw))
    if root.type == "VEC" and not root.get("class"):
        objects = dict(zip(root.get("names"), root.items(), strict=False))
    tables = {name: node for name, node in objects.items() if node.is_table}
    if not tables:
        found = list(objects) or root.get("class")
        only = f", only {found[:10]}" if found else ""
        raise ReadError(f"it holds no data frame{only}. Convert with as.data.frame() in R.")
    reading.facts["sheet"] = list(tables)[labelled.choose_table(list(tables), options.sheet)]
    return tables[reading.facts["sheet"]]


def _frame(table: _Node, options: Options, reading: Reading) -> pd.DataFrame:
    found = list(_columns(table, "", reading))
    names = distinct_names(dict(enumerate(name for name, _, _ in found)), options, reading)
    if len({len(values) for _, values, _ in found}) > 1:
        raise ReadError("the columns of its data frame differ in length.")
    frame = pd.DataFrame({names[n]: values for n, (_, values, _) in enumerate(found)})
    rows = table.get("dimnames")[0].items() if table.get("dimnames") else table.get("row.names")
    if rows and rows[0] is not None:  # NA marks R's short form of 1, 2, 3, ...
        frame.index = pd.Index(rows)
    labels = {names[n]: label for n, (_, _, label) in enumerate(found)}
    return labelled.keep_variable_labels(frame, labels)


def _columns(node: _Node, name: str, reading: Reading) -> Iterator[tuple[str, pd.Series, Any]]:
    """Yield names, values and labels; a table within a table is spread out, as R prints it."""
    if "data.frame" in node.get("class"):
        items = node.items()
        for own, column in zip(node.get("names") or [""] * len(items), items, strict=True):
            yield from _columns(column, f"{name}.{own}" if name else own or "", reading)
    elif node.type not in ("LGL", "INT", "REAL", "CPLX", "STR") or len(node.get("dim")) > 2:
        reading.remarks.append(
            f"the column {name!r} was left out: it holds lists, arrays or other objects."
        )
    elif node.is_table:
        (n_rows, n_columns), values = node.get("dim"), _values(node, name, reading)
        own_names = node.get("dimnames")[1].items() if node.get("dimnames") else []
        for n in range(n_columns):
            own = own_names[n] if own_names else f"{n + 1}" if name else f"V{n + 1}"
            full = own if not name else name if n_columns == 1 else f"{name}.{own}"
            yield full, values[n * n_rows : (n + 1) * n_rows].reset_index(drop=True), None
    else:
        label = node.get("label")
        is_text = len(label) == 1 and isinstance(label[0], str)
        yield name, _values(node, name, reading), label[0] if is_text else None


def _values(node: _Node, name: str, reading: Reading) -> pd.Series:
    classes, values = node.get("class") + node.get(".S3Class"), _plain_values(node)
    if "factor" in classes:
        levels = ["<NA>" if level is None else level for level in node.get("levels")]
        codes = values.fillna(0).to_numpy(np.int64) - 1
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
    if "Date" in classes:
        return labelled.moments(values.astype(float) * labelled.SECONDS_IN_DAY, "1970-01-01")
    if "POSIXct" in classes:
        return _in_zone(labelled.moments(values, "1970-01-01"), node.get("tzone"), name, reading)
    if "difftime" in classes:
        return labelled.durations(values.astype(float) * _SECONDS[node.get("units")[0]])
    if "Period" in classes and _PERIOD_SECONDS.keys() <= node.attributes.keys():
        return _period(node, values, name, reading)
    if "Duration" in classes or "ITime" in classes:  # of lubridate and of data.table
        return labelled.durations(values)
    unknown = [each for each in classes if each not in _PLAIN_CLASSES]
    if unknown and node.type in ("INT", "REAL"):
        reading.remarks.append(
            f"{repr(name) if name else 'the matrix'} has the class {unknown[0]!r}, which is not "
            "known here. Its bare numbers were read, and may not be what R shows. If they are "
            "not, convert it in R."
        )
    if "integer64" in classes:  # whole numbers in the bits of floats, of which the least is NA
        bits = np.asarray(node.raw.value, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits.copy(), bits == np.iinfo(np.int64).min))
    if codes_for_missing := node.get("na_values"):  # as haven keeps them from SPSS
        values = values.mask(values.isin(codes_for_missing))
    if bounds := node.get("na_range"):
        values = values.mask(values.between(*bounds))
    if "labels" not in node.attributes:
        return values
    labels = dict(zip(node.get("labels"), node.attributes["labels"].get("names"), strict=False))
    return labelled.with_value_labels(values, labels, name, reading)


def _period(node: _Node, seconds: pd.Series, name: str, reading: Reading) -> pd.Series:
    """Add up a period of lubridate, whose own numbers are only its seconds."""
    lengths = _PERIOD_SECONDS | _PERIOD_MEAN_SECONDS
    counts = {unit: _plain_values(node.attributes[unit]).astype(float) for unit in lengths}
    if any(counts[unit].fillna(0).any() for unit in _PERIOD_MEAN_SECONDS):
        reading.remarks.append(
            f"{name!r} holds months or years, which have no fixed length. A year was taken for "
            "365.25 days, and a month for a twelfth of that."
        )
    return labelled.durations(seconds + sum(counts[unit] * lengths[unit] for unit in lengths))


def _plain_values(node: _Node) -> pd.Series:
    if node.type == "STR":
        return pd.Series([np.nan if text is None else text for text in node.items()])
    values, is_missing = np.array(node.raw.value), np.ma.getmaskarray(node.raw.value)
    if node.type == "LGL" and is_missing.any():
        return pd.Series(pd.arrays.BooleanArray(values, is_missing))
    if node.type == "INT":
        return pd.Series(values, dtype=np.int64).mask(is_missing)
    # R's NA is a signalling NaN, of which NumPy would warn in each sum.
    return pd.Series(np.where(np.isnan(values), np.nan, values) if node.type == "REAL" else values)


def _in_zone(utc: pd.Series, zones: list[str], name: str, reading: Reading) -> pd.Series:
    times = utc.dt.tz_localize("UTC")
    try:
        return times.dt.tz_convert(zoneinfo.ZoneInfo(zones[0]))
    except (LookupError, ValueError, OSError):
        reading.remarks.append(f"{name!r} names no known time zone, so its times are in UTC.")
        return times
