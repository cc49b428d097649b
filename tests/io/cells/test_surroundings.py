"""What instruments, surveys and people put above and below a table."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from robustm._io import read_like
from robustm.exceptions import ReadError, RobustmWarning

ROWS = "400;0.52\n401;0.55\n402;0.61\n"
SPECTRUM = pd.DataFrame({"nm": [400, 401, 402], "abs": [0.52, 0.55, 0.61]})
PEOPLE = "name,age,score\nAnn Lee,31,7.5\nBo,45,6\nCy,28,8\n"


def repeats_quietly(read, text, frame):
    record = dict(frame.attrs["read_table"])
    del record["format"], record["compression"]
    assert_frame_equal(read(text, **record), frame)


@pytest.mark.parametrize("sep", [";", ",", "\t", " "])
@pytest.mark.parametrize(
    "above",
    [
        "Device: A1\0\0\0\n",
        "Spectrum\n>>>Begin data<<<\n",
        "Reference data set\nName:  Demo  (demo.dat)\n\nModel: y = b0 + b1*x\n\n",
        '# cite "Our paper, 2020"; or "this\n',
        "Device;A1\nGain;3\nOperator;Ann\n\n",
        "Mode;fast\n[Data]\n",
        "A line of prose, with one comma\n" * 30,
        "# comment\n" * 700,
        "# run in 1998, 12\n" * 300 + "# by us\n",
    ],
    ids=range(9),
)
def test_any_text_above_the_names_is_skipped_aloud(read, above, sep):
    text, n_lines = (above + "nm;abs\n" + ROWS).replace(";", sep), above.count("\n")
    with pytest.warns(RobustmWarning, match=f"line {n_lines + 1} was taken for the header"):
        frame = read(text)
    assert_frame_equal(frame, SPECTRUM)
    repeats_quietly(read, text, frame)


@pytest.mark.parametrize(
    "above",
    [
        "# Monthly means from the hill station\n# Please cite\n# when you print\n# nm abs\n",
        "# Please cite\n# nm abs\n",
        "Reference data\nnm abs\n",
        "Reference data set\n\nData:   nm     abs\n",
    ],
)
def test_prose_does_not_set_the_width_between_spaces(read, above):
    with pytest.warns(RobustmWarning, match="was taken for the header"):
        assert_frame_equal(read(above + ROWS.replace(";", "   ")), SPECTRUM)


@pytest.mark.parametrize("sep", ",\t ")
@pytest.mark.parametrize("above", ["Device,XR\nGain,3\nOperator,Ann\n\n", "Export 2.1\n[Data]\n"])
def test_settings_above_two_columns_of_the_same_shape(read, above, sep):
    with pytest.warns(RobustmWarning, match="was taken for the header"):
        frame = read((above + "g,y\na,1\nb,2\na,3\n").replace(",", sep))
    assert frame.to_dict("list") == {"g": ["a", "b", "a"], "y": [1, 2, 3]}


@pytest.mark.parametrize(
    "above", ["Spectrum\n>>>Begin data<<<\n", "Spectrum\n", "# from the hill\n", "[Data]\n"]
)
def test_a_title_is_no_header(read, above):
    text = above + "400.1\t0.52\n400.6\t0.55\n401.1\t0.61\n"
    with pytest.raises(ReadError, match=r"looks like data.*option header"):
        read(text)
    with pytest.warns(RobustmWarning, match="was taken for the first row"):
        frame = read(text, header=False)
    assert frame.to_dict("list") == {"V1": [400.1, 400.6, 401.1], "V2": [0.52, 0.55, 0.61]}


@pytest.mark.parametrize(
    "text",
    [
        *(f"2.5,10,{gap}\n3.5,11,4\n4.1,12,5\n4.5,13,6\n" for gap in ("?", "-", "<0.5", "n.d.")),
        "'a','3','no'\n'b','1','yes'\n'a','2','no'\n",
        "a,$5\nb,$7.50\nc,$9\n",
        "01/02/2024,12%\n03/02/2024,15%\n",
        "1,N,3+,1.5\n2,N,0,2.5\n3,Y,1,3.5\n4,Y,3+,4.5\n5,N,2,0.5\n",
        "50+,Died,Male,704\n50+,Hurt,Male,378\n30,Died,Female,396\n20,Hurt,Male,56\n10,Died,Male,7\n",
        "red,yes,small\nblue,no,small\nred,yes,large\n",
    ],
)
def test_a_first_row_of_data_in_any_spelling_is_not_lost(read, text):
    with pytest.raises(ReadError, match="line 1 looks like data"):
        read(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobustmWarning)  # of the columns that stay text
        assert len(read(text, header=False, dayfirst=True)) == text.count("\n")


@pytest.mark.parametrize("first", ["2.5,10,oops", "time,10,20", "a,?,NA"])
def test_a_first_row_that_may_be_either_is_pointed_out(read, first):
    rest = "b,11,4\nc,12,5\n" if first[0] == "a" else "3.5,11,4\n4.1,12,5\n"
    with pytest.warns(RobustmWarning, match="were taken for column names"):
        assert list(read(f"{first}\n{rest}")) == first.split(",")


@pytest.mark.parametrize("names", ["year,unem,inf", "age,0-4,5-9", "year,month,day", "id,%,#"])
def test_names_that_look_like_something_else(read, names):
    assert list(read(f"{names}\n1,2,3\n4,5,6\n")) == names.split(",")


@pytest.mark.parametrize(
    "below",
    [
        "[nm];[AU]\n",
        "nm;-\n",
        "cm;cm\n",
        "m/s;kg m-2\nAvg;Smp\n",
        'Which wavelength?;"How much\nwas absorbed?"\n"{""Id"":""Q1""}";"{""Id"":""Q2""}"\n',
        "-----;-----\n",
        ">>>Begin data<<<\n",
    ],
)
def test_rows_that_describe_the_columns_are_skipped_aloud(read, below):
    text = "nm;abs\n" + below + ROWS
    with pytest.warns(RobustmWarning, match="on line 2, were taken for units.*header_rows"):
        frame = read(text)
    assert_frame_equal(frame, SPECTRUM)
    repeats_quietly(read, text, frame)


def test_the_number_of_header_rows_can_be_given(read):
    assert read("nm;abs\n[nm];[AU]\n" + ROWS, header_rows=1)["nm"][0] == "[nm]"
    assert_frame_equal(read("nm;abs\n1;1\n" + ROWS, header_rows=2), SPECTRUM)
    for options in ({"header_rows": 9}, {"header_rows": 0}, {"header_rows": 2, "header": False}):
        with pytest.raises(ReadError, match="option header_rows"):
            read("nm;abs\n" + ROWS, **options)


@pytest.mark.parametrize(
    "row", ["Di,oops,3", "Di,absent,absent", "Di,n.d.,missing", "Di,?,?", "Bo,late,ill", "#7a,1,2"]
)
def test_a_first_row_with_stray_words_stays_data(read, row):
    assert read(PEOPLE.replace("score\n", f"score\n{row}\n")).shape == (4, 3)


def test_a_stray_word_in_the_only_column_of_numbers_does_not_make_names(read):
    assert list(read("Full name,Test score\nAnn,late\nBo,1\nCy,2\n")) == ["Full name", "Test score"]


@pytest.mark.parametrize("table", ["nm;abs\n" + ROWS, PEOPLE], ids=["numbers", "names"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "footer",
    [
        ">>>End of data<<<\n",
        "\n(3 rows)\n\n",
        "Source: the survey of 2020\n\nAll figures are provisional",
        "\nThese figures are still provisional\n",
        "# the end\n",
    ],
)
def test_a_footer_is_skipped_aloud(read, table, footer, line_end):
    text, n_lines = (table + footer).replace("\n", line_end), footer.strip().count("\n") + 1
    with pytest.warns(RobustmWarning, match=rf"last {n_lines} line.* footer.*skip_footer"):
        frame = read(text)
    assert_frame_equal(frame, read(table))
    repeats_quietly(read, text, frame)


def test_a_footer_that_must_be_kept_cannot_stand_among_numbers(read):
    with pytest.raises(ReadError, match="option skip_footer"):
        read(f"nm;abs\n{ROWS}# the end\n", skip_footer=0)


@pytest.mark.parametrize("copies", [1, 200])
def test_a_footer_padded_by_a_spreadsheet(read, copies):
    with pytest.warns(RobustmWarning, match="last 2 line"):
        frame = read("nm;abs\n" + ROWS * copies + ";\nSource: the lab;\n;\n")
    assert_frame_equal(frame, pd.concat([SPECTRUM] * copies, ignore_index=True))


@pytest.mark.parametrize(
    "text",
    [
        *(f"nm;abs\n{ROWS}{last}" for last in ("40", "N", "-", "403 0.7\n", "Note: x\n403\n")),
        *(PEOPLE + last for last in ("Di", "Di,3", "Star Wars: A New", "End of Days", '"Di Fo')),
        PEOPLE + "\nDi Fox",
        f"nm;abs\n{ROWS}\0\0\0\0",
        f"nm;abs\n\0\0\0\n{ROWS}",
    ],
)
def test_a_damaged_row_is_never_skipped(read, text):
    with pytest.raises(ReadError, match=r"line \d+ (has|holds)"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "g;x;m;n\na;1,5;7{}\nb;2,5;3;1\nc;3,5;4;1\nd;4,5;5;1\n",
        "g;x;h\na;1,5{}\nb;2,5;u\nc;3,5;v\nd;4,5;u\n",
        "g;x;n\na;1,5;2\nb;2,5;3\nc;3,5;4\nd;4,5{}\n",
        "nm;abs\n400{}\n" + ROWS,
        "nm;abs\n" + ROWS * 99 + "400{}\n" + ROWS,
    ],
    ids=range(5),
)
def test_a_row_without_its_last_cell_is_padded(read, text):
    with pytest.warns(RobustmWarning, match="1 row.*lack their last cells"):
        assert_frame_equal(read(text.format("")), read(text.format(";")))


def test_a_last_row_that_is_mostly_empty_stays(read):
    assert len(read(PEOPLE + "Di,,\n")) == len(read(f"nm;abs\n{ROWS}oops;\n")) == 4


@pytest.mark.parametrize(
    "text",
    [
        "colour,y\n#a1,\n#b2,3\n#c3,\n#a1,4\n#d4,\n",
        "y,remark\n,Note: dry\n3,wet\n4,\n,Note: lost\n",
        ",g,h\nnone,a,b\n1,a,c\n2,b,c\n",
        "title,y,g\nUp,1,a\nCars,2,b\nNote: A Film,lost,b\n",
        "# of pets\nnone\nmany\n",
    ],
)
def test_cells_that_look_like_notes_beside_gaps_stay(read, text):
    assert len(read(text)) == text.count("\n") - 1


def test_more_lines_of_footer_than_the_file_has(read):
    with pytest.raises(ReadError, match=r"empty.*skip_footer"):
        read(PEOPLE, skip_footer=10**12)


def test_rows_to_predict_may_have_a_footer_too(read, tmp_path):
    (tmp_path / "new").write_text("nm;abs\n400;1.5\n;\n401;2.5\nSource: the lab;\n;\n")
    given = dict.fromkeys(["sep", "decimal", "encoding", "header", "na_values"])
    with pytest.warns(RobustmWarning, match="footer"):
        new = read_like(tmp_path / "new", read("nm;abs\n" + ROWS), given)
    np.testing.assert_array_equal(new["nm"], [400, np.nan, 401])


@pytest.mark.parametrize(
    "header", ["mpg\tcyl\thp\tname\n", "mpg cyl hp name\n", "mpg cyl hp\tname\n"]
)
def test_tabs_mixed_with_spaces(read, header):
    rows = '18.0   8   130.0\t"big car"\n24.0   4   95.0\t"small car"\n22.0   6   97.0\t"mid car"\n'
    frame = read(header + rows)
    assert frame.shape == (3, 4)
    assert frame.iloc[1].to_dict() == {"mpg": 24, "cyl": 4, "hp": 95, "name": "small car"}


def test_spaces_within_cells_between_tabs_separate_nothing(read):
    assert read("plot id\ty\nPlot 1\t2.5\nPlot 2\t3.5\n").shape == (2, 2)
    assert read("net pay\ty\n1 200\t2.5\n3 400\t3.5\n")["net pay"].tolist() == [1200, 3400]


def test_a_quoted_cell_of_several_lines_does_not_hide_the_commas(read):
    frame = read('id,note\n1,"he said\nno\nok"\n2,4\n')
    assert frame.to_dict("list") == {"id": [1, 2], "note": ["he said\nno\nok", "4"]}
