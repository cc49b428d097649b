"""Workbooks, Parquet, Feather, JSON and Stata."""

import datetime
import io
import re
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlrd
import xlsxwriter
from pandas.testing import assert_frame_equal

from robustm._io import describe_reading
from robustm.exceptions import MissingDependencyError, ReadError, RobustmWarning
from tests.helpers import our_warnings

WRITTEN = Path(__file__).with_name("written")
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


def with_format(values, shown_as, version):
    """Write numbers that Stata shows as times, which pandas would write only from dates."""
    data = saved(pd.DataFrame({"t": values}), "to_stata", write_index=False, version=version)
    assert data.count(b"%10.0g\0\0\0") == 1
    return data.replace(b"%10.0g\0\0\0", shown_as.encode().ljust(9, b"\0"))


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("shown_as", ["%ty", "%tyCCYY", "%-ty"])
def test_a_year_of_stata_is_a_number(read, shown_as, version):
    frame = read(with_format([2004, np.nan, 2006], shown_as, version))
    assert_frame_equal(frame, pd.DataFrame({"t": [2004, np.nan, 2006]}))


@pytest.mark.parametrize(
    ("shown_as", "unit"),
    [
        *[("%tm", "months"), ("%tmNN/YY", "months"), ("%tq", "quarters"), ("%tw", "weeks")],
        *[("%th", "half-years"), ("%tC", "milliseconds")],
    ],
)
def test_other_periods_of_stata_keep_their_unit_aloud(read, shown_as, unit):
    with pytest.warns(RobustmWarning, match=f"'t' keeps its numbers, which count {unit}.* 1960"):
        frame = read(with_format([-1, np.nan, 540], shown_as, 118))
    assert_frame_equal(frame, pd.DataFrame({"t": [-1, np.nan, 540]}))


@pytest.mark.parametrize(("shown_as", "count"), [("%td", 366.0), ("%tc", 366 * 864e5)])
def test_days_and_moments_of_stata_are_dates(read, shown_as, count):
    assert read(with_format([count], shown_as, 114))["t"][0] == pd.Timestamp("1961-01-01")


def old_stata(word, encoding, version):
    """Put a word wherever a file holds text, in the bytes that an old Stata would save."""
    stored = word.encode(encoding)
    stand_in = "q" * len(stored)
    table = pd.DataFrame({"s": [stand_in, ""], "memo": stand_in, "g": [2, 1], stand_in: 0.5})
    options = dict(variable_labels={"s": stand_in}, value_labels={"g": {1: "a", 2: stand_in}})
    options |= dict(convert_strl=["memo"]) if version == 117 else {}
    data = saved(table, "to_stata", write_index=False, version=version, **options)
    return data.replace(stand_in.encode(), stored)


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("word", "encoding", "option"),
    [
        *[("Zürich", "latin-1", None), ("Škoda€", "cp1252", None), ("Москва", "utf-8", None)],
        *[("Москва", "cp1251", "windows-1251"), ("東京都", "cp932", "cp932")],
    ],
)
def test_the_text_of_old_stata_files(read, word, encoding, option, version):
    with our_warnings() as remarks:
        frame = read(old_stata(word, encoding, version), encoding=option)
    assert len(remarks) == (option is None and encoding != "utf-8")
    expected = {"s": [word, np.nan], "memo": word, "g": pd.Categorical([word, "a"], ["a", word])}
    assert_frame_equal(frame, pd.DataFrame(expected | {word: 0.5}))
    assert frame.attrs["variable_labels"] == {"s": word}


def test_a_code_page_of_stata_that_is_in_doubt_or_wrong(read):
    data = old_stata("Москва", "cp1251", 114)
    with pytest.warns(RobustmWarning, match="cp1251, a guess.*Москва.*option encoding"):
        read(data)
    with pytest.raises(ReadError, match="is not utf-8"):
        read(data, encoding="utf8")
    with pytest.raises(ReadError, match="'cp99' is unknown"):
        read(data, encoding="cp99")
    with pytest.raises(ReadError, match=r"encoding does not apply.*UTF-8"):
        read(saved(TABLE, "to_stata", version=118), encoding="cp1251")


def formatted(values, shown_as):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "t")
        sheet.write_column(1, 0, values, book.add_format({"num_format": shown_as}))
    return buffer.getvalue()


@pytest.mark.parametrize("key", [27, 31, 36, 50, 57, 58, 71, 81])
def test_dates_in_the_built_in_formats_of_asia(read, key):
    data = edited(formatted([45293, 45294], 14), b'numFmtId="14"', b'numFmtId="%d"' % key)
    assert read(data)["t"].tolist() == list(pd.to_datetime(["2024-01-02", "2024-01-03"]))


@pytest.mark.parametrize("key", [32, 33, 79])
def test_times_in_the_built_in_formats_of_asia(read, key):
    data = edited(formatted([0.0625, 1.5], 14), b'numFmtId="14"', b'numFmtId="%d"' % key)
    assert read(data)["t"].tolist() == list(pd.to_timedelta([1.5, 36], unit="h"))


def test_an_xls_workbook_with_such_a_format(read):
    data = (WRITTEN / "sheets.xls").read_bytes()
    formats = xlrd.open_workbook(file_contents=data, formatting_info=True).format_map
    local = data
    for key in (n for n, x in formats.items() if n > 163 and "y" in x.format_str.lower()):
        style = rb"(?s)(?<=\xe0\0\x14\0..)" + re.escape(key.to_bytes(2, "little"))
        local = re.sub(style, b"\x1f\0", local)
    assert local != data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobustmWarning)  # of the sheet and its title
        assert_frame_equal(read(local), read(data))
        assert "M" in [dtype.kind for dtype in read(local).dtypes]


@pytest.mark.parametrize("shown_as", ["0.0_m", "0.0_d_d", r"0.0\m", '0.0 "days"'])
def test_a_letter_for_padding_or_a_unit_makes_no_date(read, shown_as):
    assert read(formatted([1.5, 400], shown_as))["t"].tolist() == [1.5, 400]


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
    [
        ("openpyxl", "excel", workbook(Data=ROWS)),
        ("xlrd", "excel", (WRITTEN / "sheets.xls").read_bytes()),
        ("python_calamine", "excel", (WRITTEN / "sheets.ods").read_bytes()),
        ("pyarrow.parquet", "parquet", b"PAR1\x15"),
        ("pyreadstat", "stats", b"$FL2@"),
        ("rdata", "stats", b"RDX3\n"),
    ],
    ids=range(6),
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


def test_an_escaped_return_makes_no_second_level(read):
    levels = ["North", "North_x000D_\n", "a_x000D_\nb", "a_x0041_b"]
    frame = read(workbook(Data=[["site", "y"], *([level, 1] for level in levels)]))
    assert frame["site"].tolist() == ["North", "North", "a\nb", "a_x0041_b"]


def test_notes_as_wide_as_the_table_are_not_its_header(read):
    notes = [["Notes on"], ["the trial", None, "by Ann"], ["written", "over", "three cells"]]
    data = workbook(Data=[*notes, ["plot", "dose", "yield"], ["a", 1, 2.5], ["b", 2, 3.5]])
    with pytest.warns(RobustmWarning, match="line 4 was taken for the header"):
        assert read(data).to_dict("list") == {
            "plot": ["a", "b"],
            "dose": [1, 2],
            "yield": [2.5, 3.5],
        }


def from_xlsxwriter(results, mode="auto"):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["x", "twice"])
        for n, result in enumerate(results):
            sheet.write(n + 1, 0, n)
            sheet.write_formula(n + 1, 1, f"=A{n + 2}*2", None, *result)
    return buffer.getvalue()


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_the_zero_that_stands_in_for_a_result_is_refused(read, mode):
    with pytest.raises(ReadError, match=r"cell B2 .* has a formula but no result"):
        read(from_xlsxwriter([(), (), ()], mode))


def test_a_zero_that_was_computed_is_read(read):
    with pytest.warns(RobustmWarning, match="the 0 in cell B2 may only stand in"):
        assert read(from_xlsxwriter([[0], [2], [4]]))["twice"].tolist() == [0, 2, 4]
    saved_by_excel = edited(from_xlsxwriter([[0]]), b' fullCalcOnLoad="1"', b"")
    assert read(saved_by_excel)["twice"].tolist() == [0]


@pytest.mark.parametrize("shown_as", ["[h]:mm:ss", "h:mm", "mm:ss.0"])
def test_durations(read, shown_as):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "took")
        sheet.write_column("A2", [0.0625, 0, 1.5], book.add_format({"num_format": shown_as}))
    assert (read(buffer.getvalue())["took"] / pd.Timedelta(hours=1)).tolist() == [1.5, 0, 36]


@pytest.mark.filterwarnings("error")
def test_an_ods_workbook_is_read_without_any_warning(read):
    data = (WRITTEN / "sheets.ods").read_bytes()
    assert len(read(data, sheet="Data", skip=2, skip_footer=1, na_values=["#DIV/0!"])) == 3


@pytest.mark.parametrize("name", ["sheets.xls", "sheets.ods"])
def test_workbooks_written_by_libreoffice(read, name):
    data = (WRITTEN / name).read_bytes()
    with our_warnings() as remarks:
        frame = read(data)
    expected = {
        "y": [1.234, np.nan, -2.5],
        "n": [1, 2, 3],
        "twice": [2, 4, 6],
        "dose": ["None", "Zürich", "Low"],
        "day": [pd.Timestamp(2024, 1, n, 4 * n - 4) for n in (1, 2, 3)],
        "took": [pd.Timedelta(hours=hours) for hours in (1.5, 12, 36)],
    }
    assert_frame_equal(frame, pd.DataFrame(expected), check_dtype=False)
    assert "".join(dtype.kind for dtype in frame.dtypes) == "fiiOMm"
    assert "of ['Cover', 'Data']" in str(remarks[0].message)
    assert_frame_equal(read(data, sheet="Data", skip=2, skip_footer=1), frame)
    with pytest.warns(RobustmWarning, match="'#N/A' in column 'x' was read as missing"):
        errors = read(data, sheet="Errors")
    assert errors["x"].fillna("").tolist() == ["1", "#DIV/0!", "", "4"]
    with pytest.raises(ReadError, match=r"not a readable|cannot be unpacked"):
        read(data[:3000])


def test_a_formula_in_an_ods_workbook_needs_its_result(read):
    bare = b'<table:table-cell table:formula="of:=1+1"/></table:table-row>'
    with pytest.raises(ReadError, match="formula but no result"):
        read(edited((WRITTEN / "sheets.ods").read_bytes(), b"</table:table-row>", bare))


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
def test_feather_keeps_its_types(read, compression):
    table = TABLE.assign(
        g=pd.Categorical(["NA", "b"], ["b", "NA"]), k=pd.Categorical([2, 1], [2, 1])
    )
    data = saved(table, "to_feather", compression=compression)
    assert_frame_equal(read(data), table)
    with pytest.raises(ReadError, match="not a readable Feather"):
        read(data[:-20])


@pytest.mark.parametrize("options", [{}, {"lines": True}, {"indent": 2}])
def test_json_records(read, options):
    table = TABLE.assign(id=pd.array([15 * 10**17 + 1, None]), done=[True, False])
    data = saved(table.astype({"id": object}), "to_json", orient="records", **options)
    assert_frame_equal(read(data), table)


def test_json_with_nesting_and_absent_keys(read):
    text = '{"n": 2, "rows": [{"y": 0.1, "at": {"x": 1, "town": "Ely"}}, {"at": {"x": -99}}]}'
    with pytest.warns(RobustmWarning, match="records under 'rows'"):
        frame = read(text, na_values=-99)
    expected = {"y": [0.1, np.nan], "at.x": [1, np.nan], "at.town": ["Ely", np.nan]}
    assert_frame_equal(frame, pd.DataFrame(expected))
    assert describe_reading(frame).startswith("2 rows and 3 columns: JSON")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"x": 1, "x": 2}]', "key 'x' twice"),
        ('[{"x": 1}, 2]', "not one list of records"),
        ('{"x": {"0": 1, "1": 2}}', "not one list of records"),
        ('[{"x": 1}, {"x"', "not a readable JSON.*line 1"),
        ('{"x":' * 100_000, "not a readable JSON"),
        ("[{}]", "empty"),
    ],
    ids=range(6),
)
def test_other_json_is_refused(read, text, cause):
    with pytest.raises(ReadError, match=cause):
        read(text)
