"""Where a table starts and ends, what its header names, and whether the rows agree with it."""

import re
from dataclasses import dataclass
from itertools import pairwise

from robustm._io.cells.header import (
    check_is_header,
    count_descriptions,
    find_header,
    has_key,
    may_be_row_names,
    without_label,
)
from robustm._io.cells.notes import count_footer, count_titles
from robustm._io.cells.shape import Shape, shape_of
from robustm._io.cells.split import Quoted, Row
from robustm._io.cells.stacked import find_another
from robustm._io.options import Options, Reading
from robustm.exceptions import ReadError

SAMPLE_ROWS = 100  # of the body, for what every row must show
LONG_SAMPLE_ROWS = 2000  # how far a preamble may reach


@dataclass(frozen=True)
class Layout:
    """The shape of a table, as its first rows show it."""

    names: list[str]  # one for each cell of a row; "" where the header has none
    first_row: int  # the position of the first row of data
    quotes_text: frozenset[int]  # the columns written in R's way, with all their text in quotes
    shape: Shape


def find_table(
    rows: list[Row],
    n_sampled: int,
    last_line: int,
    sep: str | None,
    options: Options,
    reading: Reading,
) -> tuple[list[Row], Layout]:
    """Return the rows up to the end of the table, without its footer or any table below it."""
    another, end = find_another(rows, rows[:n_sampled], options), last_line
    if another:
        begins, end_of_first = rows[another.position], rows[another.position - 1].next_line - 1
        if another.is_sure:
            rows, end = rows[: another.position], end_of_first
    layout = find_layout(rows[:n_sampled], sep, options, reading)
    rows = _without_footer(rows, layout, end, options, reading)
    if another and another.is_sure:
        reading.facts["skip_footer"] += last_line - end
        reading.remarks.append(
            f"another table begins on line {begins.line}, at {begins.show()}, so only the rows "
            f"above it were read, and the last {last_line - end} line(s) were skipped. The option "
            "skip_footer confirms or changes it, and the option skip reaches a later table."
        )
    elif another:
        reading.remarks.append(
            f"another table may begin on line {begins.line}, at {begins.show()}, but its rows were "
            f"read as data. Set the option skip_footer to {last_line - end_of_first} to leave them "
            "out, or to 0 to keep them."
        )
    return rows, layout


def find_layout(rows: list[Row], sep: str | None, options: Options, reading: Reading) -> Layout:
    """Find the body among the first rows, and then what the lines above it are."""
    if not rows:
        limits = [f"below line {options.skip} (the option skip)"] if options.skip else []
        limits += ["above the lines of the option skip_footer"] if options.skip_footer else []
        raise ReadError(
            f"there is no table: the file is empty {' and '.join(limits)}".strip() + "."
        )
    shape = shape_of(rows, options.na_values)
    has_names = options.header is not False
    find_start = find_header if has_names else count_titles
    start = find_start(rows, shape) if options.skip is None else 0
    reading.facts.update(header=has_names, skip=rows[start].line - 1)
    if start:
        reading.remarks.append(
            f"line {rows[start].line} was taken for the {'header' if has_names else 'first row'}, "
            f"and the text above it, from {rows[0].show()}, was skipped. The option skip confirms "
            "or changes it."
        )
    if not has_names:
        body = rows[start : start + SAMPLE_ROWS]
        return Layout([""] * len(body[0].cells), start, _quoted_columns(body), shape)
    header, below = rows[start], rows[start + 1 :]
    _refuse_fault(header)
    if below and shape.run[0].line <= header.line:
        shape = shape_of(below, options.na_values)
    n_described = _described_rows(below, shape, options, reading)
    body = below[n_described : n_described + SAMPLE_ROWS]
    body = body[: len(body) - count_footer(body, shape)]
    names = _names(without_label(header, shape), body, sep, options, reading)
    if options.header is None:
        check_is_header(header._replace(cells=names), shape if body else None, reading)
    if n_described and len(below[0].cells) == len(names):
        names = _with_subnames(names, below[0].cells)
    is_quoted = all(isinstance(name, Quoted) for name in names if name)
    quotes_text = _quoted_columns(body) if is_quoted else frozenset()
    return Layout([str(name) for name in names], start + 1 + n_described, quotes_text, shape)


def _without_footer(
    rows: list[Row], layout: Layout, last_line: int, options: Options, reading: Reading
) -> list[Row]:
    """Leave out the notes at the end, unless an option has already said where the table ends."""
    reading.facts["skip_footer"] = options.skip_footer or 0
    is_guessed = options.skip_footer is None
    if not is_guessed or not (count := count_footer(rows[layout.first_row :], layout.shape)):
        return rows
    first = rows[-count]
    for row in rows[-count:]:
        if "\0" in row.text:
            _refuse_fault(row)
    reading.facts["skip_footer"] = n_lines = last_line - first.line + 1
    reading.remarks.append(
        f"the last {n_lines} line(s), from {first.show()} on line {first.line}, were taken for a "
        "footer and skipped. The option skip_footer confirms or changes it."
    )
    return rows[:-count]


def check_rows(body: list[Row], layout: Layout, sep: str | None, reading: Reading) -> None:
    """Refuse ragged rows, and remark on those that may have slipped."""
    width = len(layout.names)
    needed = Row(0, layout.names).reach or width
    for row in body:
        _refuse_fault(row)
        if len(row.cells) > width and row.reach > width:
            raise _ragged(row, body, width, sep)
    if short := [row for row in body if len(row.cells) < needed]:
        whole = Shape([x for x in body if len(x.cells) == width][:SAMPLE_ROWS], ())
        for row in short:  # only the last cells may be lacking, so the others must be in place
            is_odd = row.is_spaced or not whole.run or re.search("[;\t]", row.text)
            if is_odd or whole.split(row)[1] or whole.has_stray_number(row):
                raise _ragged(row, body, width, sep)
        reading.remarks.append(
            f"{len(short)} row(s), from line {short[0].line}, lack their last cells, which were "
            "read as missing."
        )
    # Two stray quotes, such as ditto marks, make one cell of the rows between.
    for row in body:
        n_seps = (row.n_lines - 1) * (len(row.cells) - 1)
        if row.n_lines > 1 and any(sep is None or cell.count(sep) >= n_seps for cell in row.cells):
            reading.remarks.append(
                f"a quoted cell on line {row.line} runs over {row.n_lines} lines that look like "
                "rows of their own. If they are, remove the stray quotes."
            )
            break
    if len({max(len(row.cells), width) for row in body}) > 1:
        longest = max(body, key=lambda row: len(row.cells))
        reading.remarks.append(
            f"line {longest.line} has more cells than other rows, the last of them empty: "
            f"{longest.show()}. Check that its values stand in the right columns."
        )


def lines_between(rows: list[Row], layout: Layout) -> list[int]:
    """Return the lines left out between the rows of data; a single column keeps its blanks."""
    pairs = pairwise(rows[layout.first_row :]) if len(layout.names) > 1 else ()
    return [n for above, below in pairs for n in range(above.next_line, below.line)]


def remark_on_empty_rows(lines: list[int], reading: Reading) -> None:
    """Say that rows of empty cells are gone: they may be cases for which all is missing."""
    if lines:
        reading.remarks.append(
            f"{len(lines)} row(s) of empty cells were left out, the first on line {lines[0]}."
        )


def _refuse_fault(row: Row) -> None:
    if row.fault:
        raise ReadError(f"line {row.line} {row.fault}")


def _ragged(row: Row, body: list[Row], width: int, sep: str | None) -> ReadError:
    repair = (
        "Quote any cell that holds the separator"
        if len(row.cells) > width
        else "Complete or remove the line"
    )
    hints = [
        f"set the option sep if the separator is not {sep!r}",
        "the option skip if the header is further down",
    ]
    if row is body[0]:
        hints.append("the option header to false if the table has no names")
    if row is body[0] and len(row.cells) == width + 1:
        hints.append("the option row_names if rows start with a name that the header leaves out")
    if row is not body[0] and body[-1].line - row.line < SAMPLE_ROWS:
        hints.append("the option skip_footer if the table ends above this line")
    return ReadError(
        f"line {row.line} has {len(row.cells)} cell(s) where the table has {width}: {row.show()}. "
        f"{repair}; or {', '.join(hints[:-1])}, or {hints[-1]}."
    )


def _described_rows(below: list[Row], shape: Shape, options: Options, reading: Reading) -> int:
    """Count the rows between the names and the data."""
    given = options.header_rows
    count = count_descriptions(below, shape) if given is None else given - 1
    if count > len(below):
        raise ReadError(f"the option header_rows is {given}, but so many rows were not found.")
    reading.facts["header_rows"] = 1 + count
    if count and given is None:
        reading.remarks.append(
            f"{count} row(s) below the names, from {below[0].show()} on line {below[0].line}, were "
            "taken for units or descriptions and skipped. The option header_rows, which counts "
            "the names too, confirms or changes it."
        )
        if count < len(below) and has_key(row := below[count], shape):
            reading.remarks.append(
                f"line {row.line}, {row.show()}, was read as data. If it describes the columns "
                f"too, set the option header_rows to {count + 2} or more."
            )
    return count


def _names(
    header: Row, body: list[Row], sep: str | None, options: Options, reading: Reading
) -> list[str]:
    """Line the header up with the rows, which R's write.table starts with an unnamed cell."""
    names = header.cells
    if not body or any(len(row.cells) != len(names) + 1 for row in body):
        return names
    if options.row_names:
        return ["", *names]
    firsts = [row.cells[0] for row in body]
    if all(isinstance(cell, Quoted) for cell in names + firsts) and any(r.cells[-1] for r in body):
        return ["", *names]
    # With commas and no quotes the extra cell may as well come from a decimal comma.
    are_labels = len(set(firsts)) == len(firsts) and may_be_row_names(firsts)
    if sep != "," and are_labels and any(row.cells[-1] for row in body):
        reading.remarks.append(
            f"the header on line {header.line} has one cell fewer than the rows, so it was taken "
            "to start at their second cell. The option row_names confirms it."
        )
        return ["", *names]
    return names


def _with_subnames(names: list[str], below: list[str]) -> list[str]:
    """A name that spans several columns gives way to theirs, unless those need it to differ."""
    gaps = [bool(sub) and not name for name, sub in zip(names, below, strict=True)] + [False]
    found, span = [], ""
    for n, (name, sub) in enumerate(zip(names, below, strict=True)):
        span, spanned = name or span, sub and (gaps[n] or gaps[n + 1])
        found.append(
            name if not spanned else sub if below.count(sub) == 1 else f"{span} {sub}".strip()
        )
    return found


def _quoted_columns(body: list[Row]) -> frozenset[int]:
    width = max((len(row.cells) for row in body), default=0)
    bare = {
        position
        for row in body
        for position, cell in enumerate(row.cells)
        if cell not in ("", "NA") and not isinstance(cell, Quoted)
    }
    return frozenset(range(width)) - bare
