"""Which line above the body holds the names, and which only describe the columns."""

import re
from itertools import pairwise, takewhile

from robustm._io.cells.notes import is_marked, may_hold_data
from robustm._io.cells.numerals import FLAGGED, is_number
from robustm._io.cells.shape import (
    ABSENT,
    NUMBER,
    WORD,
    YEAR,
    Shape,
    is_marker,
    kind_of,
    pattern_of,
)
from robustm._io.cells.split import Quoted, Row
from robustm._io.options import Reading
from robustm.exceptions import ReadError

_MOST_DESCRIPTIONS = 10
_NAME = re.compile(r"[^\W\d][\w.]*")
_MEASURE = (
    r"(?:[kMGcdmnpu\xb5\u03bc]?(?:m|g|s|l|L|mol|M|V|A|W|Wh|J|N|Pa|Hz|bar|K|S|eV|cal)|h|hPa|ha|t|%"
    r"|(?i:min|hr|sec|yr|ft|in|lbs?|oz|mph|psi|rpm|pp[mb]|au|db|deg ?[cfk]?|rad|usd|eur|gbp|percent"
    r"|(?:second|minute|hour|day|week|month|year|count|volt|degree|dollar|euro|unit)s|celsius"
    r"|(?:kilo|centi|milli)?(?:gram|met(?:er|re)|lit(?:er|re))s?)|\xb0 ?[CF]?|[$\xa3\u20ac])"
    r"(?:\^?-?[1-3\xb2\xb3])?"
)
_UNIT = re.compile(
    rf"(?:1/)?{_MEASURE}(?:[/*. ]{_MEASURE})*|\[.*\]|\(.*\)|\{{.*\}}|<.*>"
    r"|(?i:numeric|number|integer|int|double|float|real|string|text|character|factor|date)"
)
_EXCUSE = re.compile(
    r"\W*(?:n\.?[da]\.?|b[dl][lq]|lo[dq]|missing|unknown|absent|refused|error|trace|no[t ].*)\W*",
    re.IGNORECASE,
)


def find_header(rows: list[Row], shape: Shape) -> int:
    """Return the position of the row of names. No row that fits the body is above it."""
    if not shape.kinds:
        return _count_sure_titles(rows, shape)
    first = _first_of_body(rows, shape)
    above = [(n, without_label(row, shape)) for n, row in enumerate(rows[:first])]
    candidates = [(n, row) for n, row in above if _reads_as_names(row, shape)]
    if not candidates:
        return _unusual_header(rows, first, shape)
    best, names = candidates[0]
    if best and not _is_heading(names, shape) and _may_be_names(rows[best - 1], names, shape):
        return _unusual_header(rows, best, shape)  # those words may be strays in a row of data
    for n, row in candidates[1:]:
        if resembles_data(row, shape):
            continue
        is_new_block = any(
            shape.is_apart(upper, lower) or not shape.spans(without_label(upper, shape))
            for upper, lower in pairwise(rows[best : n + 1])
        )
        # Between spaces any prose looks like names, and the line nearest the body is likelier.
        gain = _count_names(row) - _count_names(names) + row.is_spaced
        gain = row.n_filled - names.n_filled or gain
        is_better = shape.is_comment(rows[best]) or (gain > 0 and _is_heading(row, shape))
        if is_new_block or (is_better and not _is_units(row, shape)):
            best, names = n, row
    if best and _spans_names(rows[best - 1], names, shape):
        return best - 1
    is_years = are_numbered(shape.split(rows[first])[0])
    is_apart = shape.is_apart(rows[first - 1], rows[first])
    is_below_comments = shape.is_comment(rows[best]) and best < first - 1
    return first if is_years and (is_apart or is_below_comments) else best


def count_descriptions(body: list[Row], shape: Shape) -> int:
    """Count the rows below the names that give units, questions or a rule, and are not data."""

    def is_valueless(row: Row) -> bool:
        is_comment = shape.is_comment(row) and not may_hold_data(row, shape)
        return not row.fault and (is_comment or not shape.split(row)[0])

    def describes(row: Row) -> bool:
        is_apart = (is_marker(row) or shape.is_comment(row)) and is_marked(row, shape)
        is_sure = (
            is_apart or _is_units(row, shape) or (shape.spans(row) and _is_heading(row, shape))
        )
        return (is_sure or _names_factors(row, shape)) and not resembles_data(row, shape)

    if not shape.kinds:  # then only one word above several factors is surely no row of data
        return sum(
            _names_factors(x, shape) and len({*x.cells} - {""}) < x.n_filled and describes(x)
            for x in body[:1]
        )
    n_keyed = _count_keyed(body, shape)
    rows = list(takewhile(is_valueless, body[:-1]))
    if len(rows) > _MOST_DESCRIPTIONS:
        return n_keyed
    count = max((n + 1 for n, row in enumerate(rows) if describes(row)), default=0)
    # A row of data above a description is not swept away with it.
    return max(n_keyed, len(list(takewhile(lambda row: _may_describe(row, shape), rows[:count]))))


def has_key(row: Row, shape: Shape) -> bool:
    """Tell a row that has a word, such as Unit, where the rows of data have their time."""
    # Among plain numbers, a word may name a row of data: the doses 1, 2 and "control".
    position = shape.time_column
    if position is None or position >= len(row.cells) or row.fault:
        return False
    return kind_of(row.cells[position]) == WORD and not YEAR.search(row.cells[position])


def _count_keyed(body: list[Row], shape: Shape) -> int:
    """Count the lines about a series, each of a key and then a fact for every column."""

    def facts(row: Row) -> list[str]:
        return [
            x for n, x in enumerate(row.cells) if n != shape.time_column and kind_of(x) != ABSENT
        ]

    def words(row: Row) -> set[str]:
        found = (x for x in facts(row) if not is_number(x) and x not in shape.na_values)
        return {x for x in found if x in shape.split(row)[1] and not _is_excuse(x)}

    keyed = list(takewhile(lambda row: has_key(row, shape), body[:-1]))
    worded = [n for n, row in enumerate(keyed) if words(row) and not shape.split(row)[0]]
    if not worded:
        return 0
    # Numbers between such lines are facts too. After the last of them, they may be data.
    rest = takewhile(lambda row: not facts(row), keyed[worded[-1] + 1 :])
    return worded[-1] + 1 + len(list(rest))


def without_label(row: Row, shape: Shape) -> Row:
    """Remove the ``#`` or ``Data:`` that stands before names which spaces separate."""
    has_label = row.is_spaced and re.fullmatch(r"[#%]+|//|\w+:", row.cells[0])
    is_extra = has_label and len(row.cells) == shape.width + 1
    return row._replace(cells=row.cells[1:]) if is_extra else row


def check_is_header(header: Row, shape: Shape | None, reading: Reading) -> None:
    """Do not let the first row of a file without names pass for them; `shape` is of the rest."""
    if shape is None:
        values = [cell for cell in header.cells if kind_of(cell) == NUMBER]
        words = [cell for cell in header.cells if kind_of(cell) == WORD]
    else:
        values, words = shape.split(header)
    quotes_numbers = shape is not None and any(
        isinstance(cell, Quoted) and is_number(cell) for cell in shape.run[0].cells[1:]
    )
    if values and all(isinstance(c, Quoted) for c in values + words) and not quotes_numbers:
        return
    has_names = not all(map(_is_excuse, words))
    if shape and len(values) > len(words):
        has_names = has_names and not any(_levels_among(header, shape))
    is_numbered = are_numbered(values) or (shape and are_numbered(_above_figures(header, shape)))
    is_data = bool(values) and not has_names and not is_numbered
    if shape and (values or not shape.kinds):
        n_levels = sum(_levels_among(header, shape))
        is_data = (is_data and bool(shape.kinds)) or 2 * n_levels > shape.width
    if is_data:
        raise ReadError(
            f"line {header.line} looks like data, not like column names: {header.show()}. Set the "
            "option header to false if the file has no names, or to true if these are the names."
        )
    if values and not (has_names and all(map(is_year, values))):
        what = "numbers"
    elif shape and not words and any(header.cells[n] for n in shape.kinds if n < header.reach):
        what = "marks of missing values"
    else:
        return
    reading.remarks.append(
        f"the {what} on line {header.line} were taken for column names: {header.show()}. The "
        "option header confirms or changes it."
    )


def _above_figures(header: Row, shape: Shape) -> list[str]:
    """Return the names of the columns of values, and of those with only flagged or missing ones."""

    def is_figure(cell: str) -> bool:
        return kind_of(cell) != WORD or FLAGGED.fullmatch(cell) is not None

    names = enumerate(header.cells[: min(header.reach, shape.width)])
    return [name for n, name in names if n in shape.kinds or all(map(is_figure, shape.column(n)))]


def _count_sure_titles(rows: list[Row], shape: Shape) -> int:
    """In a table of text alone, names look like data, so little can be passed over."""
    count = 0
    for n, (row, below) in enumerate(pairwise(rows)):
        if shape.spans(row) and not (shape.is_sparse(row) and shape.is_apart(row, below)):
            break
        if shape.is_comment(row) or is_marker(row) or shape.is_apart(row, below):
            count = n + 1
    return count


def _first_of_body(rows: list[Row], shape: Shape) -> int:
    """Find the first row that fits, other than a setting such as ``Plots, 30`` above the names."""
    start = rows.index(shape.run[0])
    fitting = [n for n, row in enumerate(rows[:start]) if shape.fits(row)]
    worded = [n for n, row in enumerate(rows[:start]) if _reads_as_names(row, shape)]
    # Above two columns, settings such as "Site, Ely" read as names too.
    names = worded[-1] if len(worded) > 2 == len(shape.used) else next(iter(worded), 0)

    def is_setting(row: Row) -> bool:
        is_pair = row.n_filled == 2 and kind_of(row.cells[0]) == WORD
        is_divided = is_marker(rows[names - 1]) or shape.is_apart(rows[names - 1], rows[names])
        is_distinct = len(shape.used) > 2 or is_divided
        return (is_pair or row.n_filled == 1 < len(shape.used)) and is_distinct

    fitting = [n for n in fitting if n > names or not (n < names and is_setting(rows[n]))]
    later = (n for n in range(start, len(rows)) if shape.fits(rows[n]))
    return fitting[0] if fitting else next(later, start)


def _unusual_header(rows: list[Row], first: int, shape: Shape) -> int:
    """Choose among rows that are numbers, short of names, or of the wrong width."""
    start = first
    while start and shape.spans(row := rows[start - 1]) and not shape.is_sparse(row):
        if is_marker(row) or shape.is_comment(row):
            break
        start -= 1
        if start and shape.is_apart(rows[start - 1], row):
            break
    if start < first or are_numbered(shape.split(rows[first])[0]):
        return start

    def rank(n: int) -> tuple[bool, int, int]:
        return len(rows[n].cells) == shape.width - 1, rows[n].reach, n

    wordy = [
        n
        for n, row in enumerate(rows[:first])
        if not (is_marker(row) or shape.is_comment(row) or any(map(is_number, row.cells)))
        and (len(row.cells) > 1 or (n == first - 1 and may_be_row_names(shape.column(0))))
    ]
    return max(wordy, key=rank, default=first)


def may_be_row_names(firsts: list[str]) -> bool:
    """Tell whether the first column could name the rows, which measurements do not."""
    return not all(map(is_number, firsts)) or all(map(str.isdigit, firsts))


def _reads_as_names(row: Row, shape: Shape) -> bool:
    values, words = shape.split(row)
    is_filled = not shape.is_sparse(row) or len(words) == len(shape.kinds)
    is_divider = is_marker(row) and len(shape.used) > 1
    n_values = sum(not is_year(value) for value in values)
    return shape.spans(row) and is_filled and len(words) > n_values and not is_divider


def _may_be_names(row: Row, below: Row, shape: Shape) -> bool:
    is_title = row.is_spaced or shape.is_sparse(row) or is_marker(row) or shape.is_comment(row)
    return shape.spans(row) and not is_title and not shape.is_apart(row, below)


def _spans_names(row: Row, below: Row, shape: Shape) -> bool:
    """Tell names with gaps that the next row fills, as under a name for several columns."""
    pairs = list(zip(row.cells, below.cells, strict=False))
    fills = any(x and not y for x, y in pairs) and all(x or y for x, y in pairs[: below.reach])
    are_words = all(kind_of(x) == WORD for x in row.cells if x) and row.n_filled > 1
    return fills and are_words and shape.spans(row) and not shape.is_apart(row, below)


def _names_factors(row: Row, shape: Shape) -> bool:
    """Tell a row of several words, of which one stands above a column of a few other levels."""
    levels = (
        [x for x in shape.column(n) if x]
        for n, cell in enumerate(row.cells[: shape.width])
        if kind_of(cell) == WORD and n not in shape.kinds
    )
    is_filled = row.n_filled > 1 or row.text == "Response"
    return is_filled and shape.spans(row) and any(2 * len(set(x)) <= len(x) for x in levels)


def _is_heading(row: Row, shape: Shape) -> bool:
    """Tell a row with too many different words, where values belong, to be data gone wrong."""
    values, words = shape.split(row)
    distinct = {word for word in words if kind_of(word) == WORD and not _is_excuse(word)}
    return len(distinct) > 1 and not values


def _is_units(row: Row, shape: Shape) -> bool:
    cells = [cell for cell in row.cells if kind_of(cell) != ABSENT and cell != "#"]
    n_units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    is_placed = shape.split(row)[1] and (shape.spans(row) or n_units > 1)
    return bool(is_placed) and 2 * n_units > len(cells)


def _may_describe(row: Row, shape: Shape) -> bool:
    is_text = shape.spans(row) or _is_units(row, shape) or is_marker(row) or shape.is_comment(row)
    return is_text and not resembles_data(row, shape)


def resembles_data(row: Row, shape: Shape) -> bool:
    """Tell a row that has only excuses for values, or a cell like those further down."""
    words = shape.split(row)[1]
    if words and all(map(_is_excuse, words)):
        return True
    return any(
        pattern_of(cell) in {pattern_of(other.cells[n]) for other in shape.run if other is not row}
        for n, cell in enumerate(row.cells[: shape.width])
        if kind_of(cell) == WORD
    )


def _is_excuse(word: str) -> bool:
    """Tell a word that stands for a value in a row of data."""
    return bool(_EXCUSE.fullmatch(word) or FLAGGED.fullmatch(word))


def _levels_among(header: Row, shape: Shape) -> list[bool]:
    """Tell of each would-be name whether it is one of several levels of its own column."""
    levels = (set(shape.column(n)) - {""} for n in range(shape.width))
    return [
        name in own and len(own) > 1 and not is_number(name)
        for name, own in zip(header.cells, levels, strict=False)
    ]


def _count_names(row: Row) -> int:
    return len(set(filter(_NAME.fullmatch, row.cells)))


def is_year(cell: str) -> bool:
    return YEAR.fullmatch(cell) is not None


def are_numbered(cells: list[str]) -> bool:
    """Recognise years in order, and the 0, 1, 2 that pandas gives to unnamed columns."""
    are_years = all(map(is_year, cells)) and all(a < b for a, b in pairwise(cells))
    return len(cells) > 1 and (are_years or cells == [str(n) for n in range(len(cells))])
