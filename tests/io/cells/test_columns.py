"""Numbers, missing values, dates, truth values and text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from robustm.exceptions import ReadError, RobustmWarning


def column(*cells, sep=";"):
    return f"x{sep}n\n" + "".join(f"{cell}{sep}1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "1,000", "7"], [1234.5, 1000, 7]),
        (["1.234,5", "1.000", "7"], [1234.5, 1000, 7]),
        (["1,234,567", "1,000"], [1234567, 1000]),
        (["1.234.567", "1.000"], [1234567, 1000]),
        (["1 234,5", "1\xa0000", "2\u202f000"], [1234.5, 1000, 2000]),
        (["1'234.5", "1’000"], [1234.5, 1000]),
        (["12,34,567.5"], [1234567.5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1234,567", "1,5E-3"], [1234.567, 0.0015]),
        (["−1.5", "+2", ".5", "5.", "１２．５"], [-1.5, 2, 0.5, 5, 12.5]),
        (["Inf", "-inf", "1"], [np.inf, -np.inf, 1]),
        (["0.000000000000000012345678", "0.30000000000000004"], [1.2345678e-17, 0.1 + 0.2]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
    ],
)
def test_numbers_are_read_exactly(read, cells, numbers):
    assert read(column(*cells))["x"].tolist() == numbers


@pytest.mark.parametrize(
    ("text", "cell", "by_point", "by_comma"),
    [
        (column("5", '"1,234"', sep=","), "1,234", 1234, 1.234),
        (column("5", "1,234", sep="\t"), "1,234", 1234, 1.234),
        (column("5", "1.234"), "1.234", 1.234, 1234),
        (column("987", "12.500", sep="\t"), "12.500", 12.5, 12500),
    ],
)
def test_a_number_with_two_readings_needs_the_option(read, text, cell, by_point, by_comma):
    with pytest.raises(ReadError, match=rf"'{cell}' \(line 3, column 'x'\).*option decimal"):
        read(text)
    assert read(text, decimal=".")["x"][1] == by_point
    assert read(text, decimal=",")["x"][1] == by_comma


@pytest.mark.parametrize("sep", [",", "\t"])
def test_three_decimals_are_ordinary(read, sep):
    assert read(column("1.234", "2.500", sep=sep))["x"].tolist() == [1.234, 2.5]


def test_another_column_settles_the_mark_with_a_warning(read):
    with pytest.warns(RobustmWarning, match="'1.234'.* was read as 1234"):
        assert read("x;y\n1.234;2,5\n").iloc[0].tolist() == [1234, 2.5]
    assert read("x;y\n1,234;2,5\n").iloc[0].tolist() == [1.234, 2.5]


def test_two_decimal_marks_are_refused(read):
    with pytest.raises(ReadError, match=r"point in '1.5' \(line 2.*comma in '2,5' \(line 3"):
        read(column("1.5", "2,5"))
    with pytest.warns(RobustmWarning, match="'2,5' is a number only if"):
        assert read(column("1.5", "2,5"), decimal=".")["x"].tolist() == ["1.5", "2,5"]


@pytest.mark.parametrize("word", ["NA", "N/A", "n/a", "#N/A", ".", "", "NaN", '"NA"', " NA "])
def test_missing_numbers(read, word):
    assert_array_equal(read(column("1,5", word, "2"))["x"], [1.5, np.nan, 2])


@pytest.mark.parametrize("word", ["oops", "None", "-", "#DIV/0!", "<0.5", "1_000", "1,2,3"])
def test_a_stray_word_leaves_text_whose_other_cells_are_plain_numbers(read, word):
    assert read(column("1,5", word, "1.000,5"))["x"].tolist() == ["1.5", word, "1000.5"]


def test_na_beside_a_stray_word_is_missing_aloud(read):
    with pytest.warns(RobustmWarning, match="'NA' in column 'x' was read as missing"):
        assert read(column("1", "2", "3+", "NA"))["x"].isna().tolist() == [0, 0, 0, 1]


def test_none_and_na_are_levels_among_text(read):
    assert read(column("None", "Low"))["x"].tolist() == ["None", "Low"]
    with pytest.warns(RobustmWarning, match="'NA' in the text column 'x' was kept.*na_values"):
        assert read(column("NA", "EU"))["x"].tolist() == ["NA", "EU"]
    with pytest.warns(RobustmWarning, match="nothing but 'NA'"):
        assert read(column("NA", "NA"))["x"].isna().all()


def test_quotes_that_were_needed_do_not_make_an_r_file(read):
    with pytest.warns(RobustmWarning, match="kept as a level"):
        assert read(column('"a;b"', "NA"))["x"].tolist() == ["a;b", "NA"]


def test_na_values_apply_to_every_column(read):
    frame = read("g,x\nNA,-99.0\n?,NA\nEU,?\n,1\n", na_values=["NA", "?", -99])
    assert frame.notna().to_dict("list") == {"g": [0, 0, 1, 0], "x": [0, 0, 0, 1]}
    assert_array_equal(read(column("None", "1"), na_values="None")["x"], [np.nan, 1])


def test_long_identifiers_are_not_merged(read):
    cells = ["89014103211118510720", "89014103211118510721"]
    with pytest.warns(RobustmWarning, match="too long to be told apart"):
        assert read(column(*cells))["x"].tolist() == cells


def test_truth_values(read):
    assert read(column("TRUE", "false"))["x"].to_numpy().tolist() == [True, False]
    assert read(column("True", "NA"))["x"].dtype == "boolean"
    assert read(column("F", "T"))["x"].tolist() == ["F", "T"]


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("2024-01-31", "2024-01-31"),
        ("2024/01/02", "2024-01-02"),
        ("2024-01-31 08:30", "2024-01-31 08:30"),
        ("2024-01-31T08:30:01.5", "2024-01-31 08:30:01.5"),
        ("2024-01-31T08:30:00+02:00", "2024-01-31 06:30Z"),
    ],
)
def test_iso_dates(read, cell, moment):
    assert read(column(cell, "NA"))["x"].tolist() == [pd.Timestamp(moment), pd.NaT]


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-02-30", "2024-01-01"],
        ["2024-01-01 10:00", "2024-01-01 10:00Z"],
        ["1:30:00", "36:00:00"],
    ],
)
def test_what_only_looks_like_dates_or_numbers_stays_text_aloud(read, cells):
    with pytest.warns(RobustmWarning, match="'x' was left as text"):
        assert read(column(*cells))["x"].tolist() == cells


def test_levels_that_look_the_same_are_one(read):
    frame = read(column("Caf\xe9", "Cafe\u0301", " Caf\xe9\u200b", '"Caf\xe9 "'))
    assert set(frame["x"]) == {"Caf\xe9"}


def test_long_identifiers_beside_a_gap_keep_every_digit(read):
    ids = [15 * 10**17 + 1, 15 * 10**17 + 10**6 + 1]
    assert read(column(ids[0], "NA", ids[1]))["x"].dropna().tolist() == ids


def test_durations_as_pandas_writes_them(read):
    spans = pd.Series(pd.to_timedelta(["90min", None, "-36h", "1.5s"]))
    assert read(column(*spans.astype(str).mask(spans.isna(), "")))["x"].tolist() == spans.tolist()
