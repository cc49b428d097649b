"""Results for other programs: JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_json(value: Any) -> str:
    """Return strict JSON, with null for NaN and infinity."""
    return json.dumps(_finite(value), indent=2, allow_nan=False, default=str) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return CSV with every digit, in which a spreadsheet takes no text for a formula."""
    output = io.StringIO()
    # With "\r" in the terminator, every Python version quotes a cell that holds one.
    writer = csv.writer(output, lineterminator="\r\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return output.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        risky = value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value
    return "" if isinstance(value, float) and math.isnan(value) else value
