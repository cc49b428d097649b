"""JSON with an object for each row: in an array, or one to a line."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from robustm._io.cells.layout import Layout
from robustm._io.cells.shape import Shape
from robustm._io.cells.split import Row, Stored, tidy
from robustm._io.cells.table import frame_from_rows
from robustm._io.options import Options, Reading
from robustm._io.source import Source, blaming_damage
from robustm._io.text.encoding import to_utf8
from robustm.exceptions import ReadError

_BLANKS = re.compile(r"\s*")


def read_json(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read records, whose cells then get their types as those of a workbook do."""
    text = to_utf8(source.data, options.encoding, reading).decode()
    with blaming_damage("JSON file"):
        records = [_unique(_cells(record)) for record in _records(list(_documents(text)), reading)]
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not keys:
        raise ReadError("its records are empty.")
    if "_row" in keys:  # R's jsonlite puts row names there, and they go first without a name
        keys.sort(key="_row".__ne__)
    rows = [Row(n, [record.get(key, "") for key in keys]) for n, record in enumerate(records, 1)]
    names = ["" if key == "_row" else tidy(key) for key in keys]
    layout = Layout(names, 0, frozenset(), Shape(rows, ()))
    return frame_from_rows(rows, layout, None, options, reading)


def _documents(text: str) -> Iterator[Any]:
    # Numbers keep their spelling, so that long identifiers keep their digits.
    decoder = json.JSONDecoder(
        parse_float=Stored, parse_int=Stored, parse_constant=Stored, object_pairs_hook=_unique
    )
    end = 0
    while (start := _BLANKS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, start)
        yield document


def _records(documents: list[Any], reading: Reading) -> list[dict[str, Any]]:
    if len(documents) == 1 and isinstance(documents[0], dict):
        inner = [key for key, value in documents[0].items() if _are_records(value)]
        if len(inner) == 1:
            if len(documents[0]) > 1:
                reading.remarks.append(f"the records under {inner[0]!r} were read, and no more.")
            return documents[0][inner[0]]
        if inner or all(isinstance(value, list | dict) for value in documents[0].values()):
            documents = []
    records = documents[0] if len(documents) == 1 and isinstance(documents[0], list) else documents
    if not _are_records(records):
        raise ReadError(
            'this JSON is not one list of records, such as [{"x": 1, "y": 2}, ...]. In pandas, '
            'save it with to_json(orient="records").'
        )
    return records


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, dict) for x in value)


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif isinstance(value, Stored):
            yield prefix + key, value
        else:
            yield prefix + key, "" if value is None else tidy(str(value))


def _unique(pairs: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ReadError(f"a record has the key {key!r} twice; rename one of them.")
        record[key] = value
    return record
