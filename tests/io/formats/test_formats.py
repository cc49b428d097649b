"""Workbooks, Parquet and Stata."""

import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from robustm._io import describe_reading
from robustm.exceptions import MissingDependencyError, ReadError, RobustmWarning

ROWS = [["y", "g"], [1.234, "a"], [2, "b"]]
TABLE = pd.DataFrame({"y": [1.234, 2], "g": ["a", "b"]})


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def edited(data, old, new):
    """Change the XML of a workbook, to mimic programs other than openpyxl."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(buffer, "w") as target:
        # openpyxl spells an empty element in one way with lxml installed, and another without.
        parts = {
            name: source.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
            for name in source.namelist()
        }
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return buffer.getvalue()


def saved(frame, method, **options):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **options)
    return buffer.getvalue()


def test_a_sheet_as_people_keep_it(read):
    day = datetime.datetime(2024, 1, 2)
    rows = [
        ["Trial 7"],
        [],
        [None, " y ", "typed", 2020, "day", "done", "dose"],
        [None, 1.234, "1,5", 1e-20, day, True, "None"],
        [None, "#N/A", 2.125, 3, day.replace(hour=8), False, "Low "],
    ]
    with pytest.warns(RobustmWarning, match="line 3 was taken for the header"):
        frame = read(workbook(Data=rows))
    expected = {
        "y": [1.234, np.nan],
        "typed": [1.5, 2.125],
        "2020": [1e-20, 3],
        "day": pd.to_datetime(["2024-01-02 00:00", "2024-01-02 08:00"]),
        "done": [True, False],
        "dose": ["None", "Low"],
    }
    assert_frame_equal(frame, pd.DataFrame(expected))
    assert_frame_equal(read(workbook(Data=rows), skip=2), frame)
    assert "xlsx, sheet 'Data'" in describe_reading(frame)


def test_an_empty_row_among_the_data_is_left_out_aloud(read):
    with pytest.warns(RobustmWarning, match="of empty cells .* line 3"):
        assert_frame_equal(read(workbook(Data=[*ROWS[:2], [], ROWS[2]])), TABLE)


def test_the_choice_of_sheet(read):
    data = workbook(Cover=[["Read me"], ["first"]], Data=ROWS, More=[["z"], [1]])
    with pytest.warns(RobustmWarning, match=r"'Data' was read, of \['Cover', 'Data', 'More'\]"):
        assert_frame_equal(read(data), TABLE)
    assert list(read(data, sheet="More")) == list(read(data, sheet=3)) == ["z"]
    for absent in ("data", 4):
        with pytest.raises(ReadError, match=r"no sheet.*'Data'"):
            read(data, sheet=absent)


def test_an_error_cell_is_not_taken_for_missing(read):
    assert read(workbook(Data=[["y"], [1], ["#DIV/0!"]]))["y"].tolist() == ["1", "#DIV/0!"]


def test_a_formula_needs_its_result(read):
    data = workbook(Data=[*ROWS, ["=A3*2", "c"]])
    with pytest.raises(ReadError, match=r"cell A4 .* has a formula but no result"):
        read(data)
    assert read(edited(data, b"</f><v/>", b"</f><v>4</v>"))["y"][2] == 4
    assert np.isnan(read(edited(data, b'<c r="A4">', b'<c r="A4" t="str">'))["y"][2])


def test_rows_beyond_the_declared_size_are_read(read):
    assert_frame_equal(read(edited(workbook(Data=ROWS), b'"A1:B3"', b'"A1:A2"')), TABLE)


def test_parquet_keeps_its_types(read):
    pytest.importorskip("pyarrow")
    table = TABLE.assign(g=pd.Categorical(["NA", "b"], ["b", "NA"])).set_axis(["p", "q"])
    assert_frame_equal(read(saved(table, "to_parquet")), table)
    days = pd.DataFrame({"day": [datetime.date(2024, 1, 2)]})
    assert read(saved(days, "to_parquet"))["day"].dtype.kind == "M"
    with pytest.raises(ReadError, match="option sep does not apply to a Parquet file"):
        read(saved(table, "to_parquet"), sep=",")
    with pytest.raises(ReadError, match="not a readable Parquet file"):
        read(saved(table, "to_parquet")[:-20])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_become_unordered_factors(read, version):
    table = pd.DataFrame(
        {"y": np.float32([0.5, np.nan]), "n": np.int8([100, 2]), "s": ["", "NA"], "g": [2, 1]}
    )
    labels = {"g": {1: "low", 2: "high"}}
    frame = read(saved(table, "to_stata", write_index=False, version=version, value_labels=labels))
    expected = {"y": [0.5, np.nan], "n": [100, 2], "s": [np.nan, "NA"]}
    assert_frame_equal(frame[["y", "n", "s"]], pd.DataFrame(expected))
    assert frame["g"].tolist() == ["high", "low"]
    assert (frame["g"].cat.categories.tolist(), frame["g"].cat.ordered) == (["low", "high"], False)


@pytest.mark.parametrize("labels", [{99: "refused"}, {40: "same", 99: "same"}])
def test_stata_labels_that_make_no_factor_leave_the_numbers(read, labels):
    table = pd.DataFrame({"age": [40, 99], "g": pd.Categorical(["a", "b"])})
    with pytest.warns(RobustmWarning, match="'age' keeps its numbers"):
        frame = read(saved(table, "to_stata", write_index=False, value_labels={"age": labels}))
    assert frame.to_dict("list") == {"age": [40, 99], "g": ["a", "b"]}


def test_idle_options_and_damage_are_refused(read):
    book, stata = workbook(Data=ROWS), saved(TABLE, "to_stata", version=118)
    with pytest.raises(ReadError, match="option encoding does not apply to a workbook"):
        read(book, encoding="utf-8")
    with pytest.raises(ReadError, match="option skip does not apply to a Stata file"):
        read(stata, skip=0)
    with pytest.raises(ReadError, match="not a readable xlsx"):
        read(edited(book, b"</sheetData>", b"<"))
    with pytest.raises(ReadError, match="not a readable Stata"):
        read(stata[:300])


@pytest.mark.parametrize(
    ("module", "extra", "data"),
    [("openpyxl", "excel", workbook(Data=ROWS)), ("pyarrow.parquet", "parquet", b"PAR1\x15")],
    ids=["excel", "parquet"],
)
def test_a_missing_library_names_its_extra(read, monkeypatch, module, extra, data):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingDependencyError, match=f'extra "{extra}"'):
        read(data)


def test_parquet_categories_of_numbers_stay_factors(read):
    table = pd.DataFrame({"k": pd.Categorical([2, 0, 1]), "f": pd.Categorical([1.5, None, 0.5])})
    assert_frame_equal(read(saved(table, "to_parquet")), table)
    ranked = pd.DataFrame({"k": pd.Categorical([1, 3], [3, 1], ordered=True)})
    with pytest.warns(RobustmWarning, match="'k' is read as an unordered factor"):
        assert read(saved(ranked, "to_parquet")).k.cat.categories.tolist() == [1, 3]
