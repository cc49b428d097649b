"""Where the header is, what it names, and whether the rows agree with it."""

import re
from dataclasses import dataclass
from itertools import pairwise, takewhile

from robustm._io.cells.numerals import MISSING_WORDS, is_number
from robustm._io.cells.separator import usual_width
from robustm._io.cells.split import Quoted, Row
from robustm._io.options import Options, Reading
from robustm.exceptions import ReadError

SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Layout:
    """The shape of a table, as its first rows show it."""

    names: list[str]  # one for each cell of a row; "" where the header has none
    first_row: int  # the position of the first row of data
    quotes_text: frozenset[int]  # the columns written in R's way, with all their text in quotes


def find_layout(rows: list[Row], sep: str | None, options: Options, reading: Reading) -> Layout:
    """Find the header among the first rows."""
    rows = rows[:SAMPLE_ROWS]
    if not rows:
        below = f" below line {options.skip} (the option skip)" if options.skip else ""
        raise ReadError(f"there is no table: the file is empty{below}.")
    reading.facts["header"] = options.header is not False
    if options.header is False:
        reading.facts["skip"] = rows[0].line - 1
        return Layout([""] * len(rows[0].cells), 0, _quoted_columns(rows))
    position = _header_position(rows) if options.skip is None else 0
    header, body = rows[position], rows[position + 1 :]
    reading.facts["skip"] = header.line - 1
    if position:
        reading.remarks.append(
            f"line {header.line} was taken for the header, and the text above it, from "
            f"{rows[0].show()}, was skipped. The option skip confirms or changes it."
        )
    names = _names(header, body, sep, options, reading)
    if options.header is None:
        _check_is_header(Row(header.line, names), body, reading)
    is_quoted = all(isinstance(name, Quoted) for name in names if name)
    quotes_text = _quoted_columns(body) if is_quoted else frozenset()
    return Layout([str(name) for name in names], position + 1, quotes_text)


def check_rows(body: list[Row], layout: Layout, sep: str | None, reading: Reading) -> None:
    """Refuse ragged rows, and remark on those that may have slipped."""
    width = len(layout.names)
    needed = Row(0, layout.names).reach or width
    for row in body:
        if len(row.cells) < needed or (len(row.cells) > width and row.reach > width):
            raise _ragged(row, width, sep)
    _remark_on_swallowed_rows(body, sep, reading)
    if len({len(row.cells) for row in body}) > 1:
        longest = max(body, key=lambda row: len(row.cells))
        reading.remarks.append(
            f"line {longest.line} has more cells than other rows, the last of them empty: "
            f"{longest.show()}. Check that its values stand in the right columns."
        )


def lines_between(rows: list[Row], layout: Layout) -> list[int]:
    """Return the lines left out between the rows of data; a single column keeps its blanks."""
    pairs = pairwise(rows[layout.first_row :]) if len(layout.names) > 1 else ()
    return [n for above, below in pairs for n in range(above.line + above.n_lines, below.line)]


def remark_on_empty_rows(lines: list[int], reading: Reading) -> None:
    """Say that rows of empty cells are gone: they may be cases for which all is missing."""
    if lines:
        reading.remarks.append(
            f"{len(lines)} row(s) of empty cells were left out, the first on line {lines[0]}."
        )


def _remark_on_swallowed_rows(body: list[Row], sep: str | None, reading: Reading) -> None:
    """Notice two stray quotes, such as ditto marks, that made one cell of the rows between."""
    for row in body:
        n_seps = (row.n_lines - 1) * (len(row.cells) - 1)
        if row.n_lines > 1 and any(sep is None or cell.count(sep) >= n_seps for cell in row.cells):
            reading.remarks.append(
                f"a quoted cell on line {row.line} runs over {row.n_lines} lines that look like "
                "rows of their own. If they are, remove the stray quotes."
            )
            return


def _ragged(row: Row, width: int, sep: str | None) -> ReadError:
    repair = (
        "Quote any cell that holds the separator"
        if len(row.cells) > width
        else "Complete or remove the line"
    )
    hint = ", or the option row_names if rows start with a name that the header leaves out"
    return ReadError(
        f"line {row.line} has {len(row.cells)} cell(s) where the table has {width}: {row.show()}. "
        f"{repair}; or set the option sep if the separator is not {sep!r}, the option skip if "
        f"the header is further down{hint if len(row.cells) == width + 1 else ''}."
    )


def _header_position(rows: list[Row]) -> int:
    """Pass over titles, but only to a row that reads as names: never lose the header to data."""
    width = usual_width(rows)
    full = [row for row in rows if len(row.cells) == width]
    used = {n for row in full for n, cell in enumerate(row.cells) if cell}

    def may_be_title(row: Row) -> bool:
        is_odd = len(row.cells) != width and row.reach != max(used) + 1
        is_apart = row is rows[0] and len(rows) > 2 and rows[1].line > row.line + 1
        is_sparse = 2 * sum(map(bool, row.cells)) <= len(used)
        return is_odd or is_apart or is_sparse or row.cells[0].startswith("#")

    titles = list(takewhile(may_be_title, rows[:-1]))
    if not titles or _reads_as_names(rows[len(titles)], rows[len(titles) + 1 :]):
        return len(titles)
    # The header is itself short, as above row names: take the widest row of words.
    wordy = [n for n, row in enumerate(titles) if not any(map(_is_value, row.cells))]
    return max(wordy, key=lambda n: (titles[n].reach, _is_after_gap(titles, n), -n), default=0)


def _is_after_gap(rows: list[Row], position: int) -> bool:
    """Tell whether a row ends the titles: it is their last, or a blank line is above it."""
    return position > 0 and (
        rows[position].line > rows[position - 1].line + 1
        or (position == len(rows) - 1 and rows[position].reach == len(rows[position].cells))
    )


def _reads_as_names(row: Row, body: list[Row]) -> bool:
    above_values = _cells_above_values(row, body)
    words = [cell for cell in above_values if _is_word(cell)]
    values = [cell for cell in above_values if _is_value(cell) and not _is_year(cell)]
    return len(words) > len(values) or _are_numbered_names(above_values)


def _check_is_header(header: Row, body: list[Row], reading: Reading) -> None:
    """Do not let the first row of a file without a header pass for names."""
    above_values = _cells_above_values(header, body) if body else header.cells
    if any(map(_is_word, above_values)) or not any(map(_is_value, above_values)):
        return
    quotes_numbers = any(isinstance(c, Quoted) and is_number(c) for c in body and body[0].cells[1:])
    if all(isinstance(cell, Quoted) for cell in above_values if cell) and not quotes_numbers:
        return
    if not _are_numbered_names(above_values):
        raise ReadError(
            f"line {header.line} looks like data, not like column names: {header.show()}. Set the "
            "option header to false if the file has no names, or to true if these are the names."
        )
    reading.remarks.append(
        f"the numbers on line {header.line} were taken for column names: {header.show()}. The "
        "option header confirms or changes it."
    )


def _cells_above_values(row: Row, body: list[Row]) -> list[str]:
    """Return the cells of a row that head columns of numbers or dates."""

    def holds_values(position: int) -> bool:
        cells = [below.cells[position] for below in body[:20] if position < len(below.cells)]
        return sum(map(_is_value, cells)) > sum(map(_is_word, cells))

    return [cell for position, cell in enumerate(row.cells) if holds_values(position)]


def _is_value(cell: str) -> bool:
    return is_number(cell) or re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", cell) is not None


def _is_word(cell: str) -> bool:
    return bool(cell) and cell not in MISSING_WORDS and not _is_value(cell)


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(18|19|20)[0-9]{2}", cell) is not None


def _are_numbered_names(cells: list[str]) -> bool:
    """Recognise years in order, and the 0, 1, 2 that pandas gives to unnamed columns."""
    cells = [cell for cell in cells if cell]
    are_years = all(map(_is_year, cells)) and all(a < b for a, b in pairwise(cells))
    return len(cells) > 1 and (are_years or cells == [str(n) for n in range(len(cells))])


def _names(
    header: Row, body: list[Row], sep: str | None, options: Options, reading: Reading
) -> list[str]:
    """Line the header up with the rows, which R's write.table starts with an unnamed cell."""
    names = header.cells
    if sep == " " and names[0] == "#" and body and len(names) == len(body[0].cells) + 1:
        return names[1:]  # as numpy.savetxt writes a header
    if not body or any(len(row.cells) != len(names) + 1 for row in body):
        return names
    if options.row_names:
        return ["", *names]
    firsts = [row.cells[0] for row in body]
    if all(isinstance(cell, Quoted) for cell in names + firsts) and any(r.cells[-1] for r in body):
        return ["", *names]
    # With commas and no quotes the extra cell may as well come from a decimal comma.
    if sep != "," and len(set(firsts)) == len(firsts) and any(row.cells[-1] for row in body):
        reading.remarks.append(
            f"the header on line {header.line} has one cell fewer than the rows, so it was taken "
            "to start at their second cell. The option row_names confirms it."
        )
        return ["", *names]
    return names


def _quoted_columns(body: list[Row]) -> frozenset[int]:
    width = max((len(row.cells) for row in body), default=0)
    bare = {
        position
        for row in body
        for position, cell in enumerate(row.cells)
        if cell not in ("", "NA") and not isinstance(cell, Quoted)
    }
    return frozenset(range(width)) - bare
