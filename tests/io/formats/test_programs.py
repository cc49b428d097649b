"""The files of R, SPSS and SAS, as the scripts in `written/` made them."""

import gzip
import struct
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import robustm as rm
from robustm._io import read_table
from robustm.exceptions import ReadError, RobustmWarning
from tests.helpers import our_warnings

WRITTEN = Path(__file__).with_name("written")
DAYS = pd.to_datetime(["2024-01-02", "1960-02-29", None, "2024-12-31"]).as_unit("us")
TOOK = pd.to_timedelta([90, 30, None, 2160], unit="min").as_unit("us")
TIMES = ["2024-01-02 08:30", None, "2024-07-01 12:00", "2024-07-01 00:00"]
TRIAL = pd.DataFrame(
    {
        "y": [1.5, np.nan, 1e5, -0.001],
        "n": [1, 2, np.nan, 4],
        "dose": pd.Categorical(["low", "high", None, "mid"], ["mid", "low", "high", "unused"]),
        "grade": pd.Categorical(list("babc"), list("cba"), ordered=True),
        "region": ["NA", np.nan, "Zürich", "EU"],
        "done": pd.array([True, None, False, True]),
        "day": DAYS,
        "at": pd.to_datetime(TIMES).as_unit("us").tz_localize(ZoneInfo("Europe/Berlin")),
        "took": TOOK,
    },
    index=["Mazda RX4", "NA", "007", "d"],
)
SURVEY = pd.DataFrame(
    {
        "income": [1200, np.nan, 950.5, np.nan],
        "agree": pd.Categorical.from_codes([2, 0, -1, 1], ["never", "sometimes", "always"]),
        "scale": [1.0, 2, 5, 4],
        "sex": pd.Categorical(["male", "female", None, "female"]),
        "note": ["Zürich", np.nan, "NA", "b"],
        "day": DAYS,
        "took": TOOK,
    }
)


@pytest.mark.parametrize(
    "name", ["trial.rds", "trial_version2.rds", "trial_ascii.rds", "one_table.RData"]
)
def test_a_data_frame_keeps_every_type(name):
    assert_frame_equal(read_table(WRITTEN / name), TRIAL, check_exact=True)


def test_json_written_by_r():
    with pytest.warns(RobustmWarning, match="'NA' in the text column"):
        frame = read_table(WRITTEN / "trial.json")
    frame["day"] = frame["day"].dt.as_unit("us")
    assert_frame_equal(frame, TRIAL[["y", "n", "region", "done", "day"]])


def test_a_workspace_with_several_tables_asks_which():
    path = WRITTEN / "two_tables.RData"
    for sheet in (None, "men", 2):
        with pytest.raises(ReadError, match=r"option sheet to one of \['trial', 'women'\]"):
            read_table(path, sheet=sheet)
    assert_frame_equal(read_table(path, sheet="trial"), TRIAL)
    women = read_table(path, sheet=1)
    assert (women.sum().to_dict(), len(women)) == ({"height": 975, "weight": 2051}, 15)
    for name in ("data_table.rds", "matrix.rds"):
        assert_frame_equal(read_table(WRITTEN / name), women)


def test_what_is_no_table_and_idle_options_are_refused():
    with pytest.raises(ReadError, match=r"no data frame, only \['lm'\]"):
        read_table(WRITTEN / "model.rds")
    for name in ("trial.rds", "survey.sav", "survey.por", "plain.sas7bdat"):
        with pytest.raises(ReadError, match="option sheet does not apply"):
            read_table(WRITTEN / name, sheet=0)


def test_the_odd_columns_of_a_data_frame():
    with our_warnings() as remarks:
        frame = read_table(WRITTEN / "odd.rds")
    expected = {
        "x": [1, 2, 3],
        "x.1": [4, 5, 6],
        "id": pd.array([15 * 10**17 + 1, None, 15 * 10**17 + 2]),
        "code": ["100000", np.nan, "7"],
        "share": ["0.3", np.nan, "2"],
        "z": [-1.0, 0, 1],
        "pair.a": [1, 2, 3],
        "pair.b": [7, 8, 9],
        "gap": pd.Categorical(["a", "<NA>", "b"], ["a", "b", "<NA>"]),
        "town": ["Zürich", "a", "b"],
    }
    assert_frame_equal(frame, pd.DataFrame(expected), check_exact=True)
    assert "'parts' was left out" in str(remarks[0].message)


def test_descending_sequences_are_whole():
    expected = pd.DataFrame({"a": range(10, 0, -1), "b": range(20, 10, -1)})
    assert_frame_equal(read_table(WRITTEN / "descending.rds"), expected)
    assert read_table(WRITTEN / "sequences.RData", sheet="pair")["a"].tolist() == [2, 1]
    expected = {
        "across": [1, 0, -1, -2],
        "large": 3e9 + np.array([3, 2, 1, 0]),
        "up": [-1, 0, 1, 2],
        "text": list("4321"),
        "day": pd.to_datetime([3, 2, 1, 0], unit="D").as_unit("us"),
    }
    frame = read_table(WRITTEN / "sequences.RData", sheet="sequences")
    assert_frame_equal(frame, pd.DataFrame(expected, [14, 13, 12, 11]), check_exact=True)


def test_the_durations_of_lubridate_and_data_table():
    seconds = {
        "period": [5400, None, 129_607.5],
        "days": [172_800, None, -86_400],
        "duration": [5400, None, 60],
        "clock": [5400, None, 82_800],
    }
    spans = {name: pd.to_timedelta(x, unit="s").as_unit("us") for name, x in seconds.items()}
    expected = pd.DataFrame({"n": [1, 2, 3], **spans, "series": [1.0, 2, 3]})
    assert_frame_equal(read_table(WRITTEN / "spans.rds"), expected)


def test_a_class_that_is_not_known_is_named():
    with our_warnings() as remarks:
        frame = read_table(WRITTEN / "classes.rds")
    age, *unknown = (str(remark.message) for remark in remarks)
    assert "'age' holds months or years" in age
    assert (frame["age"] / pd.Timedelta(days=365.25)).tolist() == [1.5, 2.5]
    classes = {"stay": "Interval", "mode": "octmode", "own": "tenths"}
    for remark, (name, kind) in zip(unknown, classes.items(), strict=True):
        assert f"{name!r} has the class {kind!r}" in remark


@pytest.mark.parametrize("name", ["with_glm.RData", "with_bytes.RData"])
def test_a_workspace_that_only_r_reads_gets_advice(name):
    with pytest.raises(ReadError, match=r"save the table alone with saveRDS\(\)"):
        read_table(WRITTEN / name)


def test_strings_marked_latin1_are_in_a_code_page_of_windows():
    prices = read_table(WRITTEN / "cp1252.rds")
    assert prices.to_dict("list") == {"price": ["5 €", "Škoda"], "food": ["œuf", "œuf"]}
    towns = read_table(WRITTEN / "cp1251.rds", encoding="cp1251")
    assert towns.iloc[0].tolist() == ["Москва", "Москва", "Zürich"]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *[(name, "Zürich") for name in ("latin-1", "latin_1", "L1", "mac_roman", "1252", "cp850")],
        *[("iso8859_15", "5€"), ("koi8_r", "Омск"), ("euc_jp", "東京"), ("sjis", "東京")],
        ("utf_8", "Zürich"),
    ],
)
def test_spss_takes_the_names_that_python_has_for_encodings(read, tmp_path, encoding, word):
    pyreadstat.write_sav(pd.DataFrame({"town": ["qqqqqqqq"]}), tmp_path / "t.sav")
    data = (tmp_path / "t.sav").read_bytes().replace(b"qqqqqqqq", word.encode(encoding).ljust(8))
    assert read(data, encoding=encoding)["town"].tolist() == [word]


def test_an_unknown_encoding_is_named():
    for name in ("survey.sav", "plain5.xpt", "trial.rds"):
        with pytest.raises(ReadError, match="encoding 'cp99' is unknown"):
            read_table(WRITTEN / name, encoding="cp99")


def test_a_sequence_too_long_to_hold_is_refused_before_it_is_made(read):
    data = gzip.decompress((WRITTEN / "odd.rds").read_bytes())
    three, huge = (struct.pack(">3d", n, 1, 1) for n in (3, 2e9))
    assert three in data
    with pytest.raises(ReadError, match="a sequence of over"):
        read(data.replace(three, huge))


@pytest.mark.parametrize("name", ["survey.sav", "survey.zsav", "survey.rds"])
def test_labels_make_factors_and_declared_codes_are_missing(name):
    with pytest.warns(RobustmWarning, match="'scale' keeps its numbers"):
        frame = read_table(WRITTEN / name)
    assert frame["note"].isna().sum() == (name != "survey.rds")  # to R, "" is text
    assert_frame_equal(frame.assign(note=frame["note"].mask(frame["note"] == "")), SURVEY)
    assert frame.attrs["variable_labels"] == {"income": "Monthly income"}


def test_a_portable_file():
    frame = read_table(WRITTEN / "survey.por").rename(columns=str.lower)
    assert_frame_equal(frame[["income", "agree", "day"]], SURVEY[["income", "agree", "day"]])


@pytest.mark.parametrize("name", ["plain5.xpt", "plain8.xpt", "plain.sas7bdat"])
def test_sas_files(name):
    frame = read_table(WRITTEN / name)
    assert_frame_equal(frame, SURVEY[["income", "note", "day", "took"]])
    assert frame.attrs["variable_labels"] == {"income": "Monthly income"}


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_several_tables_or_cut_off(read, tmp_path, version):
    table, files = pd.DataFrame({"X": np.arange(40.0), "Y": 0.5, "G": "a"}), []
    for name, rows in (("FIRST", table), ("SECOND", table[:7])):
        pyreadstat.write_xport(rows, tmp_path / name, table_name=name, file_format_version=version)
        files.append((tmp_path / name).read_bytes())
    both = files[0] + files[1][240:]
    with pytest.raises(ReadError, match=r"\['FIRST', 'SECOND'\]"):
        read(both)
    assert_frame_equal(read(both, sheet="FIRST"), table)
    assert_frame_equal(read(both, sheet="SECOND"), table[:7])
    for n_bytes in (83, 160):
        with pytest.raises(ReadError, match="cut off after row"):
            read(files[0][:-n_bytes])


def test_text_in_a_code_page_needs_the_option(read):
    data = (WRITTEN / "plain5.xpt").read_bytes().replace("Zürich".encode(), b"Z\xfcrich ")
    with pytest.raises(ReadError, match="option encoding"):
        read(data)
    assert read(data, encoding="cp1252")["note"][0] == "Zürich"


@pytest.mark.parametrize("name", ["survey.sav", "survey.por", "plain.sas7bdat", "trial_ascii.rds"])
def test_a_file_that_was_cut_off_is_refused(read, name):
    with pytest.raises(ReadError, match="not a readable"):
        read((WRITTEN / name).read_bytes()[:-100])


def test_damage_that_crashes_the_library_is_an_error(read):
    data = (WRITTEN / "survey.sav").read_bytes()
    labels_of_first, of_none = (struct.pack("<3i", 4, 1, variable) for variable in (1, 200))
    assert labels_of_first in data
    with pytest.raises(ReadError, match="not a readable SPSS file"):
        read(data.replace(labels_of_first, of_none))


def test_a_fit_keeps_the_order_of_labels_and_leaves_out_declared_codes(tmp_path):
    rng = np.random.default_rng(0)
    codes = pd.DataFrame({"y": rng.normal(size=60), "g": np.arange(60.0) % 3, "x": rng.random(60)})
    codes.loc[:4, "x"] = 999
    pyreadstat.write_sav(
        codes,
        tmp_path / "t.sav",
        column_labels={"y": "Yield"},
        variable_value_labels={"g": {0: "none", 1: "low", 2: "high"}},
        missing_ranges={"x": [999]},
    )
    fit = rm.rlm("y ~ x + g", read_table(tmp_path / "t.sav"))
    assert list(fit.params.index) == ["Intercept", "x", "g[T.low]", "g[T.high]"]
    np.testing.assert_allclose(fit.params, rm.rlm("y ~ x + factor(g)", codes[5:]).params)
