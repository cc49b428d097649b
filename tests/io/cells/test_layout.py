"""Separators, titles, headers, row names and ragged rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from robustm._io import read_table
from robustm.exceptions import ReadError, RobustmWarning
from tests.helpers import our_warnings

CLEAN = "y,unit price,g\n1.5,2,a b\n-2.25,30,c\n4,5,c\n"
TABLE = pd.DataFrame({"y": [1.5, -2.25, 4], "unit price": [2, 30, 5], "g": ["a b", "c", "c"]})
SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "aligned": '    y  "unit price" g\n  1.5   2\t"a b"\n-2.25  30 c \n 4 5 c\n',
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "windows twice": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "spaces around quotes": CLEAN.replace(",a b", ',  "a b" '),
    "all quoted": '"y","unit price","g"\n"1.5","2","a b"\n"-2.25","30","c"\n"4","5","c"\n',
    "blank rows": "\n \n" + CLEAN.replace("b\n", "b\n\n  \n") + ",,\n\n",
    "double spaced": CLEAN.replace("\n", "\n\n"),
    "empty columns after": CLEAN.replace("\n", ",,\n"),
    "empty column before": "".join("," + line for line in CLEAN.splitlines(True)),
    "separator after the header only": CLEAN.replace("g\n", "g,\n"),
    "separator after the rows only": CLEAN.replace("\n", ",\n").replace("g,", "g"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_way_of_saving_gives_the_same_table(read, form):
    assert_frame_equal(read(SAME_TABLE[form]), TABLE)


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize(
    "title",
    [
        "Trial 7\n",
        "Trial 7,,\n,,\n",
        "Yields, 2024\n\n",
        "Yields, by plot, 2024\n\n",
        "Yields, by plot, year, soil, and more\n",
        "# a: 1\n# b, c, d\n",
        "one\ntwo\nthree\nfour\nfive\nsix\n",
        "Exported,2024-01-02\nRows,3\n\n",
    ],
)
def test_a_title_is_skipped_with_a_warning_that_skip_silences(read, title, sep):
    text, n_lines = (title + CLEAN).replace(",", sep), title.count("\n")
    with pytest.warns(RobustmWarning, match=f"line {n_lines + 1} was taken for the header"):
        frame = read(text)
    assert_frame_equal(frame, TABLE)
    assert frame.attrs["read_table"]["skip"] == n_lines
    assert_frame_equal(read(text, skip=n_lines), TABLE)


@pytest.mark.parametrize("text", ["Trial\n,y\na,1\nb,2\n", "Trial,\n,y\na,1\nb,2\n"])
def test_a_title_above_row_names(read, text):
    with pytest.warns(RobustmWarning, match="line 2 was taken for the header"):
        assert read(text)["y"].to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("net pay\n1\n2\n", {"net pay": [1, 2]}),
        ("y\n1,5\n2\n3,25\n", {"y": [1.5, 2, 3.25]}),
        ("y\n1,5\n2,5\n", {"y": [1.5, 2.5]}),
        ("y\n1\n\n3\n\n", {"y": [1, np.nan, 3]}),
        ("full name\nAda King\nAl Khwarizmi\n", {"full name": ["Ada King", "Al Khwarizmi"]}),
        ("a, cm;b, cm\n1,5;2,5\n", {"a, cm": [1.5], "b, cm": [2.5]}),
        ("y,tags\n1,a|1|2\n2,b|3|4\n", {"y": [1, 2], "tags": ["a|1|2", "b|3|4"]}),
        ("who\ty\nDoe, J\t1\nRoe, R\t2\n", {"who": ["Doe, J", "Roe, R"], "y": [1, 2]}),
        ('y,g\n1,"a ""b""\nc"\n2,5" nail\n', {"y": [1, 2], "g": ['a "b"\nc', '5" nail']}),
        ('y,dir\n1,"C:\\"\n2,"D:\\"\n', {"y": [1, 2], "dir": ["C:\\", "D:\\"]}),
        ("#,y\n1,2\n2,3\n", {"#": [1, 2], "y": [2, 3]}),
        ("# x y\n1 2\n3 4\n", {"x": [1, 3], "y": [2, 4]}),
        ("y,2020\n1,2\n", {"y": [1], "2020": [2]}),
        ('"1","2"\n5,6\n', {"1": [5], "2": [6]}),
        ("NA,=1+1,<b>\n1,2,3\n", {"NA": [1], "=1+1": [2], "<b>": [3]}),
    ],
)
def test_tables_that_could_mislead_a_guess(read, text, expected):
    assert_frame_equal(read(text), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("x,g,y\n1,a,2\n3,4\n5,b,6\n", 3),
        ("x,y\n1,2\n\n3,4,5\n", 4),
        ("x,y\n1,5,2,5\n3,5,4,5\n", 2),
        ("x,y\n1,5,2\n3,5,4\n", 2),
        ("x,y,z\n1,2\n3,4\n", 2),
        ("x,y\n1\n2\n3\n", 2),
        ('x,y,z\n1,"a\nb",2\n3,4\n', 4),
        ("x;y\n1;2\nSource: survey\n3;4\n", 3),
    ],
)
def test_ragged_rows_are_refused_by_line(read, text, line):
    with pytest.raises(ReadError, match=rf"line {line} has \d cell.*option sep.*option skip"):
        read(text)


def test_an_unclosed_quote_is_refused_by_line(read):
    with pytest.raises(ReadError, match=r"line 3 has a quote that is not closed.*oops"):
        read('x,g\n1,a\n2,"oops\n3,b\n')


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ('g,x\na,1\n",2\n",3\n', "line 3 runs over 2 lines"),
        ("x,y,z\n1,2,3\n4,5,6,\n7,8,9\n", "line 3 has more cells"),
        ("g,x\na,1\nb,2\nTotal,3\n", "sum up those above were left out"),
        ("land,2019,2020\na,1,2\n", "were taken for column names"),
    ],
)
def test_rows_that_may_not_be_what_they_seem_are_pointed_out(read, text, remark):
    with pytest.warns(RobustmWarning, match=remark):
        read(text)


@pytest.mark.parametrize("text", ["1.5,2\n3,4\n", "a,1.5\nb,2.5\n", "NA,1\n2,3\n", "7\n8\n"])
def test_a_first_row_of_data_is_not_lost_to_the_header(read, text):
    with pytest.raises(ReadError, match=r"line 1 looks like data.*option header"):
        read(text)
    frame = read(text, header=False)
    assert (len(frame), frame.columns[0]) == (2, "V1")
    assert len(read(text, header=True)) == 1


def test_repeated_and_empty_names_are_renamed_aloud(read):
    with pytest.warns(RobustmWarning, match="column 2 repeats the name 'x'.*column 4 has no name"):
        frame = read("x,x,x.1,\n1,2,3,4\n")
    assert frame.iloc[0].to_dict() == {"x": 1, "x.2": 2, "x.1": 3, "V4": 4}


def test_a_row_of_empty_cells_among_the_data_is_left_out_aloud(read):
    with pytest.warns(RobustmWarning, match="1 row.* of empty cells .* line 4"):
        assert_frame_equal(read(CLEAN.replace("b\n", "b\n\n,,\n")), TABLE)


def test_a_header_alone_is_an_empty_table(read):
    assert read("x,y\n").shape == (0, 2)


@pytest.mark.parametrize("text", ["", "\ufeff", " \n\n", ",,\n,,\n"])
def test_an_empty_file_is_refused(read, text):
    with pytest.raises(ReadError, match="empty"):
        read(text)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("from_r").glob("write_*")), ids=lambda path: path.stem
)
def test_files_written_by_r(path):
    with our_warnings() as remarks:
        frame = read_table(path)
    expected = {
        "region": ["NA", np.nan, 'say "hi", then; go', "EU"],
        "y": [1.5, np.nan, 1e5, -0.001],
        "n": [1, 2, np.nan, 4],
        "done": pd.array([True, None, False, True]),
        "day": pd.to_datetime(["2024-01-02", "2024-02-29", None, "2024-12-31"]),
    }
    assert_frame_equal(frame, pd.DataFrame(expected, index=["Mazda RX4", "NA", "007", "d"]))
    dropped, kept = (str(remark.message) for remark in remarks)
    assert "unquoted NA in 1 row(s) of the text column 'region'" in dropped
    assert "kept as a level" in kept


def test_row_names_are_found_and_can_be_overridden(read):
    numbered = '"","y"\n"1",2.5\n"3",4.5\n'
    assert read(numbered)["y"].to_dict() == {1: 2.5, 3: 4.5}
    assert list(read(numbered, row_names=False)) == ["V1", "y"]
    assert read("id,y\na,1\n", row_names=True).index.name == "id"
    assert read("x,y\na,1,2\n", row_names=True).loc["a"].to_dict() == {"x": 1, "y": 2}
    with pytest.warns(RobustmWarning, match="one cell fewer"):
        assert read("x\ty\na\t1\t2\nb\t3\t4\n")["y"].to_dict() == {"a": 2, "b": 4}
