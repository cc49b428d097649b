"""Stacked tables, lines about series, closing markers and flags, as exports have them."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from robustm._io import read_like, read_table
from robustm.exceptions import RobustmWarning
from tests.helpers import our_warnings

FORMS = ["commas", "tabs", "padded", "workbook"]


def saved(text, form):
    rows = [line.split(",") for line in text.splitlines()]
    if form == "workbook":
        book, buffer = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append([cell or None for cell in row])
        book.save(buffer)
        return buffer.getvalue()
    width = max(map(len, rows)) if form == "padded" else 0
    sep = "\t" if form == "tabs" else ","
    return "\n".join(sep.join(row + [""] * (width - len(row))) for row in rows).encode()


def outcome(data, **options):
    """Return the frame, and all its warnings as one text."""
    with our_warnings() as caught:
        frame = read_table(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)
    return frame, "\n".join(str(warning.message) for warning in caught)


# The header and a row of the first table, and all that follows it.
STACKS = {
    "same names": (
        ",up,down",
        "2{n:05},1.5,{n}",
        "\nAnnual: all\n,up,down\n2020,9,8\n\nCopyright X",
    ),
    "one name": ("date,up", "2{n:05},0.5", "\nAnnual:\nall months\n\n,up\n2020,15.5\n2021,2"),
    "no gap": ("g,y", "a,{n}.5", "g,y\nb,3\nb,4"),
    "one name changed": ("x,y,note", "{n},0.5,a", "x,y,remark\n1,2,b"),
    "years twice": ("land,2019,2020", "x{n},1.5,{n}", "land,2019,2020\nz,3,4"),
    "other years": ("land,2019,2020", "x{n},1.5,{n}", "\nland,2021,2022\nz,3,4"),
    "other names": ("x,y", "{n},0.5", "\nu,v\n" + "1,2\n" * 9),
    "wider": ("g,y", "a,{n}.5", "\nterm,slope,error\nx,1,2\nz,3,4"),
    "narrower": ("x,y,z", "{n},0.5,1", "\nTable 2\n\nu,v\n1,2"),
    "a plate": (
        ",t,A1,A2",
        ",0:00:{n:02},0.5,1",
        "\nResults\n,,1,2\n,A,??,??,Max V\n,B,??,??,Max V",
    ),
    "a legend": ("x,y", "{n},0.5", "\nLegend\nname,meaning\nx,dose\ny,growth"),
    "no plain numbers": ("day,pay", "2024-01-02,1 {n:03}", "\nwhen,cost\n2024-01-03,2 000"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_rows", [4, 150, 300])  # within the first sample of rows, and beyond
@pytest.mark.parametrize("stack", STACKS)
def test_the_first_of_stacked_tables_is_read_aloud(stack, n_rows, form):
    names, row, below = STACKS[stack]
    first = "\n".join([names, *(row.format(n=n) for n in range(n_rows))])
    data = saved(f"{first}\n{below}", form)
    frame, remarks = outcome(data)
    assert len(frame) == n_rows
    assert_frame_equal(frame, outcome(saved(first, form))[0])
    line = n_rows + 2 + below.startswith("\n")
    assert f"another table begins on line {line}," in remarks or (
        stack == "a legend" and f"on line {line}, were taken for a footer" in remarks
    )
    again, remarks = outcome(data, skip_footer=frame.attrs["read_table"]["skip_footer"])
    assert again.equals(frame)
    assert "another table" not in remarks


def test_skip_reaches_a_later_table_and_notes_between_them_are_a_footer():
    text = "x,y\n1,2\n3,\nSource: lab\n\nx,y\n5,6\n7,8\n\nx,y\n9,9\n"
    frame, remarks = outcome(text)
    assert (frame["x"].tolist(), frame.attrs["read_table"]["skip_footer"]) == ([1, 3], 8)
    assert "'Source: lab' on line 4" in remarks
    frame, remarks = outcome(text, skip=5)
    assert frame["x"].tolist() == [5, 7]
    assert "begins on line 10" in remarks


@pytest.mark.parametrize("title", ["Yearly figures\n", "Table 2\n\n"])
def test_a_title_between_spaces_is_no_row(title):
    frame, _ = outcome(f"g y\na 1.5\nb 2.5\nc 3.5\n\n{title}g y\nd 4.5\n")
    assert frame.to_dict("list") == {"g": ["a", "b", "c"], "y": [1.5, 2.5, 3.5]}


def test_settings_above_stacked_tables_are_not_their_header():
    frame, _ = outcome("Device,Reader\n\nx,y\n1,2\n3,4\n5,6\n\nx,y\n7,8\n9,9\n")
    assert frame.to_dict("list") == {"x": [1, 3, 5], "y": [2, 4, 6]}


def test_rows_to_predict_end_with_their_table(read, tmp_path):
    (tmp_path / "new").write_text("x,y\n1,2\n,\n3,4\n,\nx,y\n5,6\n")
    given = dict.fromkeys(["sep", "decimal", "encoding", "header", "na_values"])
    with pytest.warns(RobustmWarning, match="another table begins on line 6"):
        new = read_like(tmp_path / "new", read("x,y\n1,2\n"), given)
    np.testing.assert_array_equal(new["x"], [1, np.nan, 3])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2\n\n1,2\n\n\n3,4\n1,2",
        "g,x,y\nNorth,,\na,1,2\nb,3,4\n\nSouth,,\nc,1,2\nd,5,6",
        "g,x,y\na,1,2\nb,3,4\n\nSouth,,\nc,2019,2020\nd,5,6",
        "g,x,y\na,1,2\nb,3,4\n\nSouth,,\na,late,ill\nd,5,6",
        "g,x,y\na,1,2\nb,3,4\n\nc,absent,n.d.\nd,5,6",
        "g,x,y\na,1,2\nb,3,4\nc,late,ill\nd,5,6",
        "g,x,y\na,1,2\nb,3,4\n\nSouth,,\n,,late\nd,5,6",
        "x,y\n1,2\n3,4\n\n5,late\n7,8",
        "word,kind\nup,adverb\n\nred,colour\nword,kind\ncat,noun",
        "0,1,2\n5,6,7\n4,4,4\n\n0,1,2\n7,8,9",
    ],
    ids=range(10),
)
def test_gaps_words_and_repeats_within_one_table_do_not_cut_it(text, form):
    frame, remarks = outcome(saved(text, form), header=True)
    assert len(frame) == len(text.split()) - 1
    assert "another table" not in remarks


def test_a_row_that_may_be_a_header_or_a_case_is_kept_aloud():
    text = "name,age,score\nAnn,31,7\nBo,45,6\n\nCy,late,ill\nDi,28,8\n"
    frame, remarks = outcome(text)
    assert len(frame) == 4
    assert "may begin on line 5" in remarks
    assert "skip_footer to 3" in remarks
    assert outcome(text, skip_footer=3)[0]["age"].tolist() == [31, 45]
    assert outcome(text, skip_footer=0)[1] == ""


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", ["{n}", "{n}M1", "{n} Q1", "{n}-01-31", "Jan-{n}", "{n}01"])
@pytest.mark.parametrize(
    "keys",
    [
        "Title,Output index\nID,AB12\nPrefix,\nUnit,Index\nReleased,15-05-2025\n"
        "Next,1 June 2025\nNotes,",
        "Code,A,B\nAbout,Food index,Fuel index\nData Type,Index,Index\nFrequency,Monthly,Monthly",
        "Code,A,B\nFrequency,Monthly,Monthly",
        "Code,A,B\nUnit,Index,Index\nScale,6,6\nBase,2015,2015\nSource,Bank,Bank",
        "Code,A,B" + "".join(f"\nKey {letter},Same,Same" for letter in "abcdefghijklmn"),
    ],
    ids=range(5),
)
def test_lines_about_the_series_are_skipped_aloud(keys, time, form):
    width = keys.split("\n")[0].count(",")
    rows = [time.format(n=2019 + n) + f",{n}.5" * width for n in range(5)]
    frame, remarks = outcome(saved("\n".join([keys, *rows]), form))
    assert frame.iloc[:, 1:].to_numpy().tolist() == [[n + 0.5] * width for n in range(5)]
    assert "taken for units or descriptions" in remarks


def test_the_times_and_their_keys_may_stand_last():
    frame, _ = outcome("y,x,t\nIndex,Index,Unit\n1,2,2020M1\n3,4,2020M2\n")
    assert {name: frame[name].tolist() for name in frame} == {
        "y": [1, 3],
        "x": [2, 4],
        "t": [*pd.date_range("2020", periods=2, freq="MS")],
    }


def test_a_key_with_numbers_below_such_lines_is_kept_aloud():
    frame, remarks = outcome("Code,A\nUnit,Index\nScale,6\n2020M1,1.5\n2020M2,2.5\n2020M3,4\n")
    assert frame["A"].tolist() == [6, 1.5, 2.5, 4]
    assert "line 3, 'Scale | 6', was read as data" in remarks


@pytest.mark.parametrize("first", ["Baseline,7", "Baseline,", "Baseline,n.d.", "2019M12,late"])
def test_a_first_row_of_a_series_stays(first):
    frame, remarks = outcome(f"month,y\n{first}\n2020M1,1.5\n2020M2,2.5\n2020M3,4\n")
    assert len(frame) == 4
    assert "skipped" not in remarks


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "marker",
    ["!series_matrix_table_{}", "data_{}", "${}", "<{}>", "</rows>", "$$EOE", "EOF", "```"],
)
def test_a_marker_of_one_word_closes_a_table(marker, form):
    table = "id,a,b\np1_at,5.1,5.3\np2_at,7.2,7\np3_at,3.3,3.9"
    text = f"!title,Made up\n{marker.format('begin')}\n{table}\n{marker.format('end')}"
    frame, remarks = outcome(saved(text, form))
    assert_frame_equal(frame, outcome(table)[0])
    assert "on line 7, were taken for a footer" in remarks


@pytest.mark.parametrize(
    "text", ["data_end\n1\n2\n", "#start end\n1 2\n3 4\n", "g,y\na,1\ndata_end,2\n"]
)
def test_names_and_levels_like_markers_stay(read, text):
    assert len(read(text)) == 2


@pytest.mark.parametrize("mark", [":", "..", "...", "…"])
def test_the_marks_of_statistical_offices_are_missing_among_numbers(read, mark):
    np.testing.assert_array_equal(read(f"g,y\na,{mark}\nb,2\nc,3\n")["y"], [np.nan, 2, 3])


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ([": ", "4.1 ", "5.9 b", ": u", "2 ", "-3 ep"], [np.nan, 4.1, 5.9, np.nan, 2, -3]),
        (["12 e", "14 p", ":c", "7 p", "3 ", "8 p"], [12, 14, np.nan, 7, 3, 8]),
        (["1.5 b", "2.5 e", "3 ", "4.5 p", "1 ", "2 p"], [1.5, 2.5, 3, 4.5, 1, 2]),
        (["1,5 ", "2,5 e", ": ", "4 ", "1 200,5 p", "2 "], [1.5, 2.5, np.nan, 4, 1200.5, 2]),
    ],
)
def test_flags_after_figures_are_dropped_aloud(cells, numbers, copies):
    rows = [f"A,PC,{geo}\t{cells[2 * n]}\t{cells[2 * n + 1]}\n" for n, geo in enumerate("XYZ")]
    frame, remarks = outcome("freq,unit,geo\t2019 \t2020 \n" + "".join(rows) * copies)
    np.testing.assert_array_equal(frame[["2019", "2020"]].to_numpy(float).ravel(), numbers * copies)
    assert "were taken for flags and dropped" in remarks


@pytest.mark.parametrize(
    "cells",
    [
        *[("12", "12 b", "14"), ("1.5", "2.5 k", "3"), ("0.5", "1.5 d", "3")],
        *[("1.5 p", "2.5 p", "3.5 p"), (":", "1.5 s", "2.5 s"), (":", "1.5 ppb", "2")],
    ],
)
def test_letters_that_may_be_units_stay(cells):
    frame, remarks = outcome("x,y\n" + "".join(f"{n},{cell}\n" for n, cell in enumerate(cells)))
    assert frame["y"][1] == cells[1]
    assert "flags" not in remarks
