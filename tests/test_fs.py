"""The branches for other platforms run here against stand-ins for their system calls."""

import errno
import os
import types

import pytest

from minilsm import DB, LockedError, StorageError, fs

from support.stores import TINY, contents, fill, run_script


def without(*names):
    return types.SimpleNamespace(**{k: v for k, v in vars(os).items() if k not in names})


def test_a_log_continues_where_it_ended(tmp_path, log_kind):
    path, pieces = str(tmp_path / "log"), [b"a" * 10, b"b" * 70_000, b"c" * 3_000_000, b"d"]
    for i, piece in enumerate(pieces):
        log = fs.open_log(path, sum(map(len, pieces[:i])) * 2)
        log.append(piece)
        log.append(piece)
        log.close()
    assert fs.read_file(path) == b"".join(piece * 2 for piece in pieces)


def test_errors_carry_errno_and_path(tmp_path):
    with pytest.raises(StorageError, match="nothing") as caught:
        fs.read_file(str(tmp_path / "nothing"))
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == errno.ENOENT


def test_short_reads_are_completed(tmp_path, monkeypatch):
    (tmp_path / "f").write_bytes(bytes(range(100)) * 50)
    system = without()
    system.pread = lambda fd, size, offset: os.pread(fd, min(size, 3), offset)
    monkeypatch.setattr(fs, "os", system)
    assert fs.read_file(str(tmp_path / "f")) == bytes(range(100)) * 50


@pytest.mark.parametrize("refusal", [None, errno.ENOTSUP, errno.EIO])
def test_macos_syncs_through_the_drive_cache(path, monkeypatch, refusal):
    calls = []

    def fcntl(fd, command):
        calls.append(command)
        if refusal:
            raise OSError(refusal, "no")

    macos = types.SimpleNamespace(F_FULLFSYNC=51, fcntl=fcntl)
    monkeypatch.setattr(fs, "fcntl", macos)
    monkeypatch.setattr(fs, "os", without("fdatasync"))
    if refusal == errno.EIO:
        with pytest.raises(StorageError):
            fs.write_file(str(path), b"x")
    else:
        fs.write_file(str(path), b"x")
    assert calls == [51]


def test_record_locks_alone_exclude_this_process_and_others(path, monkeypatch):
    real = fs.fcntl
    posix = {name: getattr(real, name) for name in dir(real) if "OFD" not in name}
    monkeypatch.setattr(fs, "fcntl", types.SimpleNamespace(**posix))
    script = (
        "import sys, minilsm\n"
        "try: minilsm.DB.open(sys.argv[1])\n"
        "except minilsm.LockedError: print('locked')"
    )
    with DB.open(path):
        with pytest.raises(LockedError):
            DB.open(path)
        assert run_script(script, path) == "locked\n"  # the refusal did not drop the lock


def test_windows_needs_no_pread_fcntl_or_directory_sync(path, monkeypatch):
    calls = []
    msvcrt = types.SimpleNamespace(
        LK_NBLCK="lock", LK_UNLCK="unlock", locking=lambda fd, mode, size: calls.append(mode)
    )
    system = without("pread", "fdatasync", "posix_fallocate")

    def open_files_only(name, *args):
        assert not os.path.isdir(name)
        return os.open(name, *args)

    system.open = open_files_only
    for name, value in {"WINDOWS": True, "fcntl": None, "msvcrt": msvcrt, "os": system}.items():
        monkeypatch.setattr(fs, name, value)
    monkeypatch.setattr(fs, "_overwrites_in_place", lambda device: False)
    with DB.open(path, **TINY) as db:
        model = fill(db, 300)
    assert contents(path) == model
    assert calls == ["lock", "unlock"]


def test_the_package_imports_without_posix_modules():
    script = (
        "import sys, types, os, click, crc32c, snappy, logging, tempfile, dataclasses\n"
        "sys.modules.update(fcntl=None, resource=None, msvcrt=types.ModuleType('msvcrt'))\n"
        "sys.platform = 'win32'; del os.register_at_fork, os.pread\n"
        "from minilsm import *; import minilsm.cli, minilsm.plyvel; print(minilsm.fs.WINDOWS)"
    )
    assert run_script(script) == "True\n"
