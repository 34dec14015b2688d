import errno
import os
import pickle

import pytest

from palmjax.files import FileError
from palmjax.files.atomic import atomic_write, check_writable


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "x.npy"
    path.write_text("earlier")
    return path


def write(path, failure=None):
    with atomic_write(path) as temporary:
        temporary.write_text("later")
        if failure:
            raise failure


def test_the_file_is_replaced_only_at_the_end(earlier):
    with atomic_write(earlier) as temporary:
        temporary.write_text("later")
        assert (temporary.parent, temporary.suffix) == (earlier.parent, ".npy")
        assert earlier.read_text() == "earlier"
    assert earlier.read_text() == "later"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_ctrl_c_leaves_the_earlier_file(earlier):
    with pytest.raises(KeyboardInterrupt):
        write(earlier, KeyboardInterrupt())
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_full_disk_leaves_the_earlier_file_and_is_named(earlier):
    with pytest.raises(FileError, match=r"x\.npy: cannot be written: No space left"):
        write(earlier, OSError(errno.ENOSPC, "full"))
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_permissions_are_those_of_a_plain_write(earlier):
    new = earlier.with_name("new.npy")
    write(new)
    assert new.stat().st_mode == earlier.stat().st_mode
    earlier.chmod(0o640)
    write(earlier)
    assert earlier.stat().st_mode & 0o777 == 0o640


def test_a_link_is_written_through(earlier):
    link = earlier.with_name("link.npy")
    link.symlink_to(earlier)
    write(link)
    assert link.is_symlink()
    assert earlier.read_text() == "later"


def test_an_output_that_is_an_input_is_refused_under_any_name(earlier):
    link = earlier.with_name("link.npy")
    link.symlink_to(earlier)
    for name in (earlier, link):
        with pytest.raises(FileError, match="also an input"):
            check_writable(name, inputs=["absent.npy", earlier])


def test_an_output_that_cannot_be_written_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [
        (".", "is a folder"),
        ("no/x.npy", "no folder"),
        ("pipe", "pipe"),
        ("x" * 300, "long"),
    ]:
        with pytest.raises(FileError, match=f": .*{cause}"):
            check_writable(tmp_path / name)


def test_a_read_only_output_is_refused(earlier, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # Permission bits do not bind root.
    with pytest.raises(FileError, match="read-only"):
        check_writable(earlier)


def test_checking_leaves_nothing_behind(earlier):
    check_writable(earlier)
    check_writable(earlier.with_name("new.npy"), inputs=[earlier])
    assert list(earlier.parent.iterdir()) == [earlier]


def test_an_error_is_one_line_and_can_cross_processes():
    error = pickle.loads(pickle.dumps(FileError("[red] é.csv", "first\n  second")))
    assert str(error) == "[red] é.csv: first second"
