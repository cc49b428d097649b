"""Results for other programs: JSON and CSV."""

import json
import math
import re
from collections.abc import Mapping
from itertools import chain, starmap
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Spreadsheets also split at semicolons and tabs, which the csv module would leave unquoted.
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')
_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[-=+@])')


def as_json(value: Any) -> str:
    """Return strict JSON, with null for NaN and infinity."""
    return json.dumps(_finite(value), indent=2, allow_nan=False, default=str) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(table: pd.DataFrame) -> str:
    """Return CSV with every digit, in which a spreadsheet takes no text for a formula."""
    rows = chain([table.columns], table.itertuples(index=False))
    lines = (",".join(starmap(_cell, enumerate(row))) for row in rows)
    return "".join((line or '""') + "\r\n" for line in lines)


def _cell(position: int, value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = str(value)
    if isinstance(value, str):
        if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS):
            text = f"'{text}"
        if position:  # a spreadsheet that splits at semicolons sees no quote after a comma
            text = _INNER_FORMULA.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
