"""From rows of cells to a frame: one decimal mark, typed columns, names and row names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest

import pandas as pd

from robustm._io.cells.column_types import Column, convert
from robustm._io.cells.flags import without_flags
from robustm._io.cells.layout import Layout, check_rows
from robustm._io.cells.numerals import Example, choose_decimal, gather_evidence
from robustm._io.cells.split import Quoted, Row
from robustm._io.cells.totals import summary_rows
from robustm._io.options import Options, Reading, shorten
from robustm.exceptions import ReadError


def frame_from_rows(
    rows: list[Row], layout: Layout, sep: str | None, options: Options, reading: Reading
) -> pd.DataFrame:
    """Build the frame cell by cell; this defines what any file means."""
    body = rows[layout.first_row :]
    check_rows(body, layout, sep, reading)
    if len(layout.names) == 1:
        body = _with_blank_lines(body)
    cells = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    cells += [("",) * len(body)] * (len(layout.names) - len(cells))
    columns = {
        position: _column(cells[position], position in layout.quotes_text, options)
        for position, name in enumerate(layout.names)
        if name or any(cells[position])
    }

    def locate(example: Example) -> str:
        column = columns[example.position]
        line = body[column.spread(column.texts).tolist().index(example.cell)].line
        name = layout.names[example.position] or example.position + 1
        return f"{shorten(example.cell)} (line {line}, column {name!r})"

    labels = row_names_position(list(columns), layout, options)
    as_text = reading.text_columns or ()
    figures = {n: c for n, c in columns.items() if n != labels and layout.names[n] not in as_text}
    columns |= without_flags(figures, layout.names, reading)
    numeric = {n: c.present() for n, c in columns.items() if n != labels and c.is_numeric}
    decimal = options.decimal or choose_decimal(gather_evidence(numeric), sep, locate, reading)
    if options.skip_footer is None and reading.text_columns is None:
        found, doubtful = summary_rows([*columns.values()], decimal)
        if doubtful:
            raise ReadError(
                f"line {body[doubtful].line}, {body[doubtful].show()}, seems to sum up the rows "
                "above it, but its values do not. Set the option skip_footer to the number of "
                "lines from there on, or to 0 to keep them."
            )
        if gone := set(found):
            reading.remarks.append(
                f"{len(found)} row(s) that sum up those above were left out, from "
                f"{body[found[0]].show()}. Setting the option skip_footer to 0 keeps them."
            )
            kept = [row for n, row in enumerate(rows, -layout.first_row) if n not in gone]
            return frame_from_rows(kept, layout, sep, replace(options, skip_footer=0), reading)
    return assemble(dict(columns), layout, decimal, options, reading)


def row_names_position(positions: list[int], layout: Layout, options: Options) -> int | None:
    """Return the position of the column of row names: the first, if it alone has no name."""
    if len(positions) < 2 and not (positions and options.row_names):
        return None
    is_unnamed = options.header is not False and not layout.names[positions[0]]
    return positions[0] if options.row_names or (options.row_names is None and is_unnamed) else None


def assemble(
    columns: dict[int, Column | pd.Series],
    layout: Layout,
    decimal: str,
    options: Options,
    reading: Reading,
) -> pd.DataFrame:
    """Convert the columns that are still cells, and put all under their names."""
    labels = row_names_position(list(columns), layout, options)
    index = None if labels is None else _index(columns.pop(labels), layout.names[labels])
    names = distinct_names({n: layout.names[n] for n in columns}, options, reading)
    orders = {x for c in columns.values() if isinstance(c, Column) for x in c.day_orders.dropna()}
    if options.dayfirst is None and len(orders) == 1:
        options = replace(options, dayfirst=orders.pop())
    reading.facts |= {} if options.dayfirst is None else {"dayfirst": options.dayfirst}
    options = replace(options, decimal=decimal)
    values = {
        names[n]: convert(c, names[n], options, reading) if isinstance(c, Column) else c
        for n, c in columns.items()
    }
    reading.facts.update(decimal=decimal, row_names=index is not None)
    if not values:
        return pd.DataFrame(index=index)
    frame = pd.DataFrame(values, copy=False)
    if index is not None:
        frame.index = index
    return frame


def _with_blank_lines(body: list[Row]) -> list[Row]:
    """Restore the blank lines within a single column, where they are its empty cells."""
    rows = body[:1]
    for above, row in pairwise(body):
        rows.extend(Row(line, [""]) for line in range(above.next_line, row.line))
        rows.append(row)
    return rows


def _column(cells: Sequence[str], quotes_text: bool, options: Options) -> Column:
    n_bare_na = 0
    if quotes_text and "NA" in cells:
        n_quoted_or_bare = cells.count("NA")
        cells = ["" if cell == "NA" and not isinstance(cell, Quoted) else cell for cell in cells]
        n_bare_na = n_quoted_or_bare - cells.count("NA")
    return Column.of(cells, options.na_values or (), n_bare_na)


def _index(labels: Column | pd.Series, name: str) -> pd.Index:
    """Keep row names as they are written, except that row numbers become integers."""
    if isinstance(labels, Column):
        are_numbers = all(re.fullmatch("0|-?[1-9][0-9]{0,17}", text) for text in labels.texts)
        convert_label = int if are_numbers else str
        labels = labels.spread(pd.Series([convert_label(text) for text in labels.texts]))
    return pd.Index(labels).rename(name or None)


def distinct_names(given: dict[int, str], options: Options, reading: Reading) -> dict[int, str]:
    """Name unnamed and repeated columns as R does (V3, x.1), and say so."""
    names: dict[int, str] = {}
    reserved, used = set(given.values()), set()
    suffixes: dict[str, int] = {}
    for position, name in given.items():
        stem = new = name or f"V{position + 1}"
        while new in used or (new != name and new in reserved):
            suffixes[stem] = suffixes.get(stem, 0) + 1
            new = f"{stem}.{suffixes[stem]}"
        used.add(new)
        names[position] = new
    changes = [
        f"column {n + 1} {f'repeats the name {name!r}' if name else 'has no name'} and is now "
        f"{names[n]!r}"
        for n, name in given.items()
        if names[n] != name and not (n == 0 and options.row_names is False)
    ]
    if changes and options.header is not False:
        more = f"; and so for {len(changes) - 5} more" if len(changes) > 5 else ""
        reading.remarks.append(f"in the header, {'; '.join(changes[:5])}{more}.")
    return names
