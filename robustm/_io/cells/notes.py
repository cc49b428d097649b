"""Notes below a table, or above one without names, told apart from damaged rows of data."""

import re
from itertools import takewhile

from robustm._io.cells.numerals import MISSING_WORDS
from robustm._io.cells.shape import WORD, Shape, is_marker, kind_of, pattern_of
from robustm._io.cells.split import Row

_NOTE = re.compile(
    r"(?:#|//|%|\*+|\u2020|\xa9) |(?:(?:data )?sources?|notes?|n\.?b\.?|quellen?|fuentes?) ?:"
    r"|[(\[]?\d+ (?:rows?|records?)\b|(?:copyright|(?:generat|export|download)ed (?:on|by|at))\b",
    re.IGNORECASE,
)
# The title of a film may look like this, so it marks a note only where rows start with a value.
_LABEL = re.compile(r"[^\W\d][\w ]{0,30}:(?:\s|$)|[#*%/]+[^\W\d]")
_SENTENCE = 3  # words


def count_footer(rows: list[Row], shape: Shape) -> int:
    """Count the last rows that are a note, or that follow one and hold no data."""
    end = len(rows) - count_titles(rows[::-1], shape)
    # Settings stand apart, or are several with their names where the rows have values.
    may_adjoin, top = shape.used[0] in shape.kinds and len(shape.used) > 2, end
    for n in range(end - 1, 0, -1) if end and is_setting(rows[end - 1], shape) else ():
        if may_hold_data(rows[n], shape) and not is_setting(rows[n], shape):
            break
        top = n if shape.is_apart(rows[n - 1], rows[n]) or (may_adjoin and n < end - 1) else top
    return len(rows) - top


def is_setting(row: Row, shape: Shape) -> bool:
    """Tell a name and its value, as in ``Confidence level, 95``, from a row that lacks cells."""
    first = shape.used[0]
    if row.fault or row.is_spaced or row.reach != first + 2 or kind_of(row.cells[first]) != WORD:
        return False
    labels = [pattern_of(x.cells[first]) for x in shape.run if x.reach > first + 2]
    is_unlike = 2 * len(labels) > len(shape.run) and pattern_of(row.cells[first]) not in labels
    return first in shape.kinds or is_unlike


def count_titles(rows: list[Row], shape: Shape) -> int:
    """Count the first rows that are a note, or that precede one and hold no data."""
    # The rows may come from the bottom up, so each pair is sorted by line for `is_apart`.
    n_idle = len(list(takewhile(lambda row: not may_hold_data(row, shape), rows[:-1])))
    ends = (
        n + 1
        for n in reversed(range(n_idle))
        if _is_note(rows[n], shape, is_apart=shape.is_apart(*sorted(rows[n : n + 2])))
    )
    return next(ends, 0)


def may_hold_data(row: Row, shape: Shape) -> bool:
    """Tell whether a row has anything of a row of data, even one cut off or badly separated."""
    values, words = shape.split(row)
    is_whole = len(row.cells) == shape.width
    if not is_marked(row, shape):
        starts_as_value = re.match(r"[-+.,]?(?:\d|$)", row.text) is not None
        is_filled = is_whole and (row.n_filled > 1 or not shape.kinds)
        return starts_as_value or is_filled or len(values) >= max(len(words), 1)
    if row.is_spaced:  # a note may have the table's width by chance
        return is_whole and (len(values) > len(words) or not shape.kinds)
    has_more = row.n_filled > 1 and (bool(values) or shape.used[0] not in shape.kinds)
    return is_whole and (has_more or not shape.kinds)


def is_marked(row: Row, shape: Shape) -> bool:
    """Tell a line that starts as notes do, unless rows of this body start so too."""

    def starts_as_note(line: Row) -> bool:
        is_out_of_place = shape.used[0] in shape.kinds and kind_of(line.text.split()[0]) == WORD
        is_label = is_out_of_place and _LABEL.match(line.text)
        return is_marker(line) or bool(is_label or _NOTE.match(line.text))

    first = shape.used[0]
    if not (any(row.cells[: first + 1]) and starts_as_note(row)):
        return False
    others = (other.cells[first] for other in shape.run[:-1] if other is not row)
    return not any(starts_as_note(Row(0, [cell])) for cell in others if cell)


def _is_note(row: Row, shape: Shape, *, is_apart: bool) -> bool:
    if is_marked(row, shape):
        return True
    if not any(row.cells[: shape.used[0] + 1]):
        return False
    if not row.text[0].isalpha() or any(word.startswith(row.text) for word in MISSING_WORDS):
        return False
    first, n_words = shape.column(shape.used[0]), len(row.text.split())
    if shape.used[0] in shape.kinds and WORD not in map(kind_of, first):
        # No row that was cut off starts with a word. One that is whole may have a stray word.
        n_numbers = len(re.findall(r"\d[\d.]*", row.text))
        is_text = 2 * n_numbers < len(re.findall(r"\w[\w.]*", row.text)) or not n_numbers
        return is_text and (len(row.cells) != shape.width or n_words >= _SENTENCE)
    # Among rows that start with text, only a sentence that stands apart is surely none of them.
    return is_apart and n_words >= _SENTENCE and n_words > max(len(x.split()) for x in first)
