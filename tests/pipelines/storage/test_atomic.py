import errno
import os

import pytest

from pipelines.errors import BessError
from pipelines.storage.atomic import write_atomically, writing_together


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_files_written_together_appear_by_the_end_and_only_once_on_the_disk(tmp_path, monkeypatch):
    synced, fsync, replace = set(), os.fsync, os.replace

    def checked(partial, path):
        assert partial.stat().st_ino in synced
        replace(partial, path)

    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.add(os.fstat(file).st_ino)))
    monkeypatch.setattr(os, "replace", checked)
    with writing_together():
        write_atomically(tmp_path / "0", b"older")
        assert not (tmp_path / "0").exists()
        for n in range(200):
            write_atomically(tmp_path / str(n), b"%d" % n)
        assert (tmp_path / "100").exists()
    assert contents(tmp_path) == {str(n): b"%d" % n for n in range(200)}


def test_what_was_written_before_another_failure_is_kept(tmp_path):
    def work():
        with writing_together():
            write_atomically(tmp_path / "day" / "a", b"new")
            raise KeyError

    with pytest.raises(KeyError):
        work()
    assert contents(tmp_path) == {"a": b"new"}


def test_a_full_disk_leaves_the_old_files_and_nothing_else(tmp_path, monkeypatch):
    write_atomically(tmp_path / "a", b"old")
    room = [None]

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room.pop()

    def work():
        with writing_together():
            for name in "abc":
                write_atomically(tmp_path / name, b"new")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(BessError, match="b: cannot write: No space left"):
        work()
    assert contents(tmp_path) == {"a": b"old"}
