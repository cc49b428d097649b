"""Paths, streams, archives, encodings, options and the record of a reading."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import pytest

from robustm._io import describe_reading, read_table
from robustm.exceptions import ReadError, RobustmWarning
from tests.helpers import our_warnings

TEXT = "Größe,g\n1.5,Café\n2,Zürich\n"
TABLE = {"Größe": [1.5, 2], "g": ["Café", "Zürich"]}


def zipped(data, names=("table.csv", "__MACOSX/._table.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_the_content_decides_and_not_the_extension(tmp_path, pack):
    path = tmp_path / "table (1).XLSX"
    path.write_bytes(pack(TEXT.encode()))
    assert read_table(path).to_dict("list") == read_table(str(path)).to_dict("list") == TABLE


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_truncated_archive_is_refused(read, pack):
    with pytest.raises(ReadError, match="cannot be unpacked"):
        read(pack(TEXT.encode())[:-12])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped(b"", ["a.csv", "b.csv"]), "must hold one file"),
        (zipped(b"", ["xl/workbook.bin"]), "xlsb"),
        (zipped(b"", ["content.xml"]), "not a readable ods"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "not a readable xls.*password"),
        (gzip.compress(b"X\n\0\0\0\3"), "not a readable R data file"),
        (bytes(range(256)), "damaged, or its text is not"),
        (b"<!DOCTYPE html>\n<p>Not found</p>", "HTML"),
        (b'{"x": [1], "y": [2]}', "not one list of records"),
        (b"x,y\n1,2\0\n", "line 2 holds a NUL"),
    ],
    ids=range(9),
)
def test_other_formats_are_refused_by_name(read, content, cause):
    with pytest.raises(ReadError, match=cause):
        read(content)


def test_what_is_not_a_local_binary_file_is_refused(tmp_path):
    (tmp_path / "real.csv").write_text("x\n1\n")
    closed = io.BytesIO()
    closed.close()
    for path, cause in [
        (tmp_path / "absent.csv", "absent.csv: .*No such file"),
        (tmp_path, "cannot be opened"),
        ((tmp_path / "real.csv").as_uri(), "only local files"),
        (io.StringIO("x\n1\n"), "mode 'rb'"),
        (closed, "closed file"),
        (3, "expected a path"),
    ]:
        with pytest.raises(ReadError, match=cause):
            read_table(path)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_needs_no_option(read, encoding, mark):
    data = (mark + TEXT).encode(encoding)
    assert read(data).to_dict("list") == read(data, encoding=encoding).to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("cp1252", ["Café", "Größe", "5 €"]),
        ("cp1251", ["Московская область", "Нижний Новгород", "Республика Татарстан"]),
        ("cp932", ["東京都の新しい店舗", "大阪府の古い店舗", "北海道のお店です"]),
    ],
)
def test_a_legacy_code_page_is_guessed_aloud(read, encoding, levels):
    data = "".join(f"{level},1\n" for level in levels).encode(encoding)
    with pytest.warns(RobustmWarning, match=f"read as {encoding}, a guess.*{levels[0].split()[0]}"):
        assert read(b"g,y\n" + data)["g"].tolist() == levels
    assert read(b"g,y\n" + data, encoding=encoding)["g"].tolist() == levels


def test_a_wrong_encoding_is_refused(read):
    with pytest.raises(ReadError, match=r"is not utf-8.*option encoding"):
        read(TEXT.encode("cp1252"), encoding="UTF8")
    with pytest.raises(ReadError, match="NUL"):
        read(TEXT.encode("utf-32"), encoding="cp1252")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("sep", ";;"),
        ("sep", '"'),
        ("sep", 1),
        ("decimal", ";"),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("sheet", "Data"),
        ("skip", -1),
        ("skip", True),
        ("skip", 10**12),
        ("header", 0),
        ("row_names", "g"),
        ("na_values", {"g": "?"}),
    ],
)
def test_a_bad_or_idle_option_is_refused_by_name(read, option, value):
    with pytest.raises(ReadError, match=option):
        read(TEXT, **{option: value})


def test_a_tab_can_be_given_as_a_shell_passes_it(read):
    assert read("a,b\tc\nd,e\t1\n", sep="\\t").to_dict("list") == {"a,b": ["d,e"], "c": [1]}


def test_the_record_is_plain_and_repeats_the_reading_without_warnings(read):
    data = gzip.compress("Größen\n;y\na;1,5\nb;2\n".encode("cp1252"))
    with our_warnings() as remarks:
        frame = read(data)
    assert {remark.filename.endswith("conftest.py") for remark in remarks} == {True}
    record = json.loads(json.dumps(frame.attrs["read_table"]))
    assert (record.pop("format"), record.pop("compression")) == ("text", "gzip")
    assert read(data, **record).equals(frame)
    assert describe_reading(frame) == (
        "2 rows and 1 column: text, gzip, cp1252, separated by ';', decimal mark ',', "
        "1 line skipped, row names in the first column"
    )


def test_standard_input_is_read_without_optional_libraries():
    script = (
        "import sys; sys.modules.update(pyarrow=None, openpyxl=None)\n"
        "from robustm._io import read_table\n"
        "print(read_table(sys.stdin.buffer)['y'].sum())"
    )
    data = b"y,g\n" + b"2,a\n" * 300
    done = subprocess.run([sys.executable, "-c", script], input=data, capture_output=True)
    assert done.stdout.strip() == b"600", done.stderr


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1253", "Αθήνα Θεσσαλονίκη Πάτρα Ηράκλειο Λάρισα Βόλος"),
        ("cp1253", "Ιωάννινα Χανιά Καβάλα Ρόδος Κέρκυρα Σέρρες"),
        ("cp1251", "Москва Казань Самара Новосибирск Екатеринбург Пермь"),
        ("cp1256", "القاهرة الرياض بغداد دمشق بيروت تونس"),
        ("cp949", "서울 부산 인천 대구 대전 광주"),
    ],
    ids=range(5),
)
def test_a_few_words_that_repeat_among_numbers_show_their_code_page(read, encoding, towns):
    names = towns.split() * 10
    rows = "".join(f"{n};{name};{n * 37 % 101},5\n" for n, name in enumerate(names))
    with pytest.warns(RobustmWarning, match=f"read as {encoding}"):
        assert read(f"id;town;y\n{rows}".encode(encoding))["town"].tolist() == names
