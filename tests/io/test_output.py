"""An output is written whole or not at all, and never over an input."""

import errno
import os

import pytest

from robustm._io import check_output, write_whole
from robustm.exceptions import InputError


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.csv"
    path.write_bytes(b"old")
    return path


def test_text_and_bytes_are_written_as_they_are(tmp_path, old):
    write_whole(tmp_path / "new.txt", "é\r\n\n", inputs=[old, "-"])
    write_whole(old, b"\xff")
    written = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert written == {"new.txt": b"\xc3\xa9\r\n\n", "old.csv": b"\xff"}


def test_a_link_is_written_through_and_permissions_are_kept(tmp_path, old):
    old.chmod(0o600)
    mode, link = old.stat().st_mode, tmp_path / "link"
    link.symlink_to(old)
    write_whole(link, "new")
    assert (link.is_symlink(), old.read_text(), old.stat().st_mode) == (True, "new", mode)


@pytest.mark.parametrize("name", ["old.csv", "folder/../old.csv", "soft", "hard"])
def test_an_input_is_safe_under_any_name(tmp_path, old, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "soft").symlink_to(old)
    (tmp_path / "hard").hardlink_to(old)
    with pytest.raises(InputError, match="overwrite the input"):
        check_output(old, inputs=[tmp_path / name])
    with pytest.raises(InputError, match="overwrite the input"):
        write_whole(tmp_path / name, "new", inputs=[old])
    assert old.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("name", "cause"), [("", "a folder"), ("new/", "a folder"), ("absent/out", "no folder")]
)
def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_output(f"{tmp_path}/{name}")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes on this system")
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        write_whole(tmp_path / "pipe", "new")


def test_a_full_disk_leaves_the_old_file_and_no_draft(tmp_path, old, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"old\.csv: No space left"):
        write_whole(old, "new")
    assert (list(tmp_path.iterdir()), old.read_bytes()) == ([old], b"old")
