"""Any input gives a frame or a RobustmError; tables round-trip; the fast way changes nothing."""

import csv
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from robustm._io import read_table
from robustm._io.formats import delimited
from robustm.exceptions import RobustmError
from tests.helpers import our_warnings

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)

ODD_CELLS = [
    *["", " ", "NA", '"NA"', " NA", ".", "None", "-99", "oops", " a ", "e\u0301", "\xa0", "Total"],
    *["7", "2.5", "2,5", "1.234", "1,234", '"1,234"', "1 000", "1e3", "inf", "007", "9" * 20],
    *["TRUE", "2024-01-02", "2024-13-45", '"a,b;c"', '"a\nb"', '"a""b"', '"a\\"b"', ' "a"'],
    *['"', '5"', '"a"b', '"1"5', "\r", "\n", "\n\n", "\x1a", "\x1f", "\ufeff", "#"],
    *["?", "[m]", "Source: x", "# x", "-----", "\0", "(1.5)", "0 days 01:30:00"],
]
PIECES = [*ODD_CELLS, *",,;;\t|\n\n", "x", "y", "sep=;\n", "\0", "\r\n"]
SIGNATURES = [
    *[b"", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"<stata_dta>", b"ARROW1\0"],
    *[b"\xd0\xcf\x11\xe0", b"$FL2@", b"HEADER RECORD*******LIB", b"X\n\0\0\0\2", b'[{"'],
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "sep": st.sampled_from(",; \t]^\\.§"),
        "decimal": st.sampled_from(".,"),
        "skip": st.integers(0, 2),
        "skip_footer": st.integers(0, 2),
        "header_rows": st.integers(1, 3),
        "header": st.booleans(),
        "row_names": st.booleans(),
        "na_values": st.sampled_from(["NA", "-99", "oops", "2,5"]),
    },
)
COLUMN_KINDS = {
    "whole": lambda n, mark: str(n),
    "decimal": lambda n, mark: f"{n}{mark}25",
    "three decimals": lambda n, mark: f"{n + 1}{mark}125",
    "gaps": lambda n, mark: "NA" if n % 7 == 0 else str(n),
    "level": lambda n, mark: "ab"[n % 2],
    "quoted": lambda n, mark: f'"{"ab"[n % 2]}"',
    "identifier": lambda n, mark: f"s{n}",
    "day": lambda n, mark: f"2024-01-{n % 28 + 1:02}",
    "truth": lambda n, mark: ["TRUE", "FALSE"][n % 2],
    "empty": lambda n, mark: "",
}


def outcome(source, **options):
    """Return the frame or the error's message, and the messages of all warnings."""
    with our_warnings() as caught:
        try:
            result = read_table(io.BytesIO(source) if type(source) is bytes else source, **options)
        except RobustmError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@seeded
@given(
    st.sampled_from(SIGNATURES),
    st.binary(max_size=60) | st.text(max_size=60).map(str.encode),
)
def test_any_bytes_give_a_frame_or_a_message(start, rest):
    result, _ = outcome(start + rest)
    assert isinstance(result, pd.DataFrame) or result.startswith(("Cannot read", "Reading Parquet"))


@settings(seeded, max_examples=250)
@given(st.lists(st.sampled_from(PIECES), max_size=25), OPTIONS)
def test_any_text_and_options_give_a_frame_or_a_message(pieces, options):
    result, _ = outcome("".join(pieces).encode(), **options)
    assert isinstance(result, str) or result.columns.is_unique


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_nan=False),
            st.integers(-(2**62), 2**62),
            st.text("ab é,;|\t\"'\\=\n", max_size=6).map("<{}>".format),
        ),
        min_size=1,
        max_size=5,
    ),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    copies=st.sampled_from([1, 110]),
)
@example(  # the first lines end inside a quoted cell
    rows=[(0.0, 0, "<>"), (np.inf, 0, "<,\n>"), *[(0.0, 0, "<>")] * 2, (0.0, 0, "<\n,>")],
    dialect=(";", ","),
    encoding="utf-8",
    quoting=csv.QUOTE_MINIMAL,
    copies=110,
)
@example(  # and commas split all but the header evenly
    rows=[(0.0, 0, "<>"), (0.0, 0, "<\n,>"), (0.0, 0, "<>")],
    dialect=(";", ","),
    encoding="utf-8",
    quoting=csv.QUOTE_MINIMAL,
    copies=110,
)
def test_a_written_table_is_read_back_to_the_last_bit(rows, dialect, encoding, quoting, copies):
    table = pd.DataFrame([(0.5, 0, "<>"), *rows * copies], columns=["y", "n", "a level"])
    (sep, mark), text = dialect, io.StringIO()
    writer = csv.writer(text, delimiter=sep, quoting=quoting)
    writer.writerow(table.columns)
    writer.writerows((repr(y).replace(".", mark), n, g) for y, n, g in table.itertuples(False))
    result, _ = outcome(text.getvalue().encode(encoding))
    assert_frame_equal(result, table, check_exact=True)


@st.composite
def long_files(draw):
    """Draw a regular file with a few odd cells or rows below the rows that are sampled."""
    sep, mark = draw(st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]))
    kinds = draw(st.lists(st.sampled_from(list(COLUMN_KINDS)), min_size=1, max_size=3))
    quote = draw(st.sampled_from(["", '"']))
    names = [draw(st.sampled_from(["x", ""])), "y", "z"][: len(kinds)]
    rows = [[COLUMN_KINDS[kind](n, mark) for kind in kinds] for n in range(215)]
    for _ in range(draw(st.integers(0, 2))):
        row = rows[draw(st.sampled_from([205, 206, 214]))]
        position = draw(st.integers(0, len(kinds)))
        row[position : position + 1] = draw(st.lists(st.sampled_from(ODD_CELLS), max_size=1))
    lines = [sep.join(row) for row in [[quote + name + quote for name in names], *rows]]
    lines[1:1] = draw(st.sampled_from([[], [], [sep.join(["[m]"] * len(kinds))]]))
    lines[:0] = draw(st.sampled_from([[], [], ["Run 7\0", ""]]))
    lines += draw(st.sampled_from([[], [], ["(215 rows)"], ["Note: x" + sep * (len(kinds) - 1)]]))
    return draw(st.sampled_from(["\n", "\r\n"])).join([*lines, ""]).encode()


@settings(seeded, max_examples=200)
@given(
    long_files(),
    st.sampled_from([{}, {}, {"na_values": ["-99", "oops"]}, {"decimal": ","}, {"skip_footer": 1}]),
)
def test_reading_in_bulk_agrees_with_reading_cell_by_cell(data, options):
    fast, fast_remarks = outcome(data, **options)
    with mock.patch.object(delimited, "read_in_bulk", return_value=None):
        slow, slow_remarks = outcome(data, **options)
    assert fast_remarks == slow_remarks
    if isinstance(slow, str):
        assert fast == slow
    else:
        assert_frame_equal(fast, slow, check_exact=True)
        assert fast.attrs == slow.attrs


PROSE = st.lists(
    st.sampled_from(["run", "of", "May,", "2024;", "gain:", "3.5", "A1\0", '"x"', "|"]), max_size=7
).map(lambda words: " ".join(["The", *words, "notes"]))


@st.composite
def tables(draw):
    """Draw the separator, the header and the rows of a table with some numbers."""
    sep = draw(st.sampled_from(",;\t "))
    kinds = [kind for kind in COLUMN_KINDS if kind not in ("empty", "three decimals")]
    kinds = draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=3))
    kinds.insert(draw(st.integers(0, len(kinds))), "decimal")
    numbers = range(1, draw(st.sampled_from([6, 30, 230])))
    rows = [sep.join(COLUMN_KINDS[kind](n, ".") for kind in kinds) for n in numbers]
    return sep, sep.join(["w", "x", "y", "z"][: len(kinds)]), rows


@settings(seeded, max_examples=200)
@given(
    table=tables(),
    titles=st.lists(PROSE | PROSE.map("# {}".format), max_size=4),
    unit=st.sampled_from([None, "[kg]", "m/s"]),
    footer=st.sampled_from([[], ["*** END ***"], ["", "(9 rows)"], ["Source: the lab", "Thanks"]]),
)
def test_what_surrounds_a_table_changes_nothing_and_is_reported(table, titles, unit, footer):
    sep, header, rows = table
    above = [*titles, ""] if titles else []
    units = [sep.join([unit] * len(header.split(sep)))] if unit else []
    data = "\n".join([*above, header, *units, *rows, *footer]).encode()
    frame, remarks = outcome(data)
    assert_frame_equal(frame, outcome("\n".join([header, *rows]).encode())[0])
    assert len(remarks) == sum(map(bool, [titles, unit, footer]))
    found = {
        name: frame.attrs["read_table"][name] for name in ("skip", "header_rows", "skip_footer")
    }
    assert list(found.values()) == [len(above), 1 + len(units), len([*filter(None, footer)])]
    again, remarks = outcome(data, **found)
    assert (again.equals(frame), remarks) == (True, [])


@settings(seeded, max_examples=400)
@given(
    table=tables(), has_names=st.booleans(), place=st.sampled_from([0, 1, 3, -1]), data=st.data()
)
def test_no_damage_to_a_row_makes_it_vanish(table, has_names, place, data):
    sep, header, rows = table
    row, cells = rows[place], rows[place].split(sep)
    cells[data.draw(st.integers(0, len(cells) - 1))] = data.draw(st.sampled_from(["oops", "?"]))
    cuts = st.integers(1, len(row) - 1).map(lambda n: row[:n])
    others = [sep.join(cells), f"{row}{sep}7", row.replace(sep, "/"), row.replace(sep, "\0")]
    rows[place] = data.draw(cuts | st.sampled_from(others))
    text = "\n".join([header] * has_names + rows)
    frame, _ = outcome(text.encode(), **({} if has_names else {"header": False}))
    assert isinstance(frame, str) or len(frame) == len(rows)


@pytest.mark.parametrize(
    ("title", "options"),
    [
        ("", {}),
        ("\ufeff", {"lineterminator": "\r\n", "na_rep": "NA"}),
        ("Trial\n\n", {"sep": ";", "decimal": ","}),
    ],
)
def test_regular_files_on_disk_are_read_in_bulk(tmp_path, monkeypatch, title, options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": np.where(rng.random(400) < 0.1, np.nan, rng.normal(size=400) * 1e-3),
            "g": rng.choice(["a, b", "None", "é"], 400),
            "id": [f"s{n}" for n in range(400)],
        },
        index=np.arange(400) * 2,
    )
    path = tmp_path / "regular.csv.gz"
    path.write_bytes((title + table.to_csv(**options)).encode())
    monkeypatch.delattr(delimited, "frame_from_rows")
    assert_frame_equal(outcome(path)[0], table, check_exact=True)
