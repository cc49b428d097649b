"""Arrow tables as pandas frames, without what Arrow's own conversion would change."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

EXACT_IN_FLOATS = 2**53


def frame_from_arrow(table: Any, **options: Any) -> "pd.DataFrame":
    """Convert a table or a record batch; `options` go to its `to_pandas`."""
    if any(map(_has_long_integers_and_nulls, table.columns)):
        options["types_mapper"] = _nullable_integers
    frame = _with_signed_codes(table).to_pandas(**options)
    unordered = polars_categoricals(table.schema)
    for position, name in enumerate(frame.columns):
        if name in unordered:
            frame.isetitem(position, with_sorted_levels(frame.iloc[:, position]))
    return frame


def with_sorted_levels(column: "pd.Series") -> "pd.Series":
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _with_signed_codes(table: Any) -> Any:
    """Before version 23, pyarrow does not convert the unsigned codes of polars' categories."""
    arrow = importlib.import_module("pyarrow")
    table = arrow.table(table)
    for position, field in enumerate(table.schema):
        kind = field.type
        if arrow.types.is_dictionary(kind) and arrow.types.is_unsigned_integer(kind.index_type):
            signed = arrow.dictionary(arrow.int64(), kind.value_type, kind.ordered)
            column = table.column(position).cast(signed)
            table = table.set_column(position, field.with_type(signed), column)
    return table


def _nullable_integers(arrow_type: Any) -> Any:
    """Map 64-bit integers to a dtype that holds nulls: as floats, long identifiers would merge."""
    import pandas as pd

    return {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(arrow_type))


def polars_categoricals(schema: Any) -> set[str]:
    """Name the columns whose levels come in the order in which polars happened to meet them."""
    return {
        field.name
        for field in schema
        if str(field.type).startswith("dictionary")
        and any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    }


def pandas_categoricals(schema: Any) -> dict[str, bool]:
    """Name the columns that were categories in pandas, and tell of each whether it was ordered."""
    return {
        str(column.get("name")): bool((column.get("metadata") or {}).get("ordered"))
        for column in (schema.pandas_metadata or {}).get("columns", [])
        if column.get("pandas_type") == "categorical"
    }


def _has_long_integers_and_nulls(column: Any) -> bool:
    if not column.null_count or _nullable_integers(column.type) is None:
        return False
    extremes = importlib.import_module("pyarrow.compute").min_max(column).as_py()
    return any(abs(value or 0) >= EXACT_IN_FLOATS for value in extremes.values())
