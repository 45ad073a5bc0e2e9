"""The branches for macOS and other Unix systems run here against stand-ins for their calls."""

import errno
import os
import runpy
import struct
import subprocess
import sys
import types
from contextlib import nullcontext

import pytest

from minilsm import DB, LockedError, StorageError, destroy, fs, repair

from support.disk import replace_os, replace_reads
from support.stores import files, run_script
from support.windows import ON_WINDOWS, not_on_windows

if not ON_WINDOWS:
    import fcntl


def without(*names):
    return types.SimpleNamespace(**{k: v for k, v in vars(os).items() if k not in names})


def test_a_log_continues_where_it_ended(tmp_path, log_kind):
    path, pieces = str(tmp_path / "log"), [b"a" * 10, b"b" * 70_000, b"c" * 3_000_000, b"d"]
    for i, piece in enumerate(pieces):
        log = fs.open_log(path, sum(map(len, pieces[:i])) * 2, True)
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
    replace_reads(monkeypatch, lambda pread, fd, size, offset: pread(fd, min(size, 3), offset))
    assert fs.read_file(str(tmp_path / "f")) == bytes(range(100)) * 50


@pytest.mark.parametrize("already", [0, 5000, 40_000])
def test_a_mapped_logs_zeros_end_where_a_block_does(tmp_path, log_kind, already):
    (file := tmp_path / "log").write_bytes(b"x" * already)
    log, size = fs.open_log(str(file), already, True), already
    for piece in (1, 70_001, 3, 2_000_003):
        log.append(b"y" * piece)
        size += piece
        assert file.stat().st_size == size or file.stat().st_size % 32768 == 0
    log.trim()
    log.append(b"z")
    assert file.read_bytes() == b"x" * already + b"y" * (size - already) + b"z"


@not_on_windows("has no fcntl")
@pytest.mark.parametrize("refusal", [None, errno.ENOTSUP, errno.EIO])
def test_macos_syncs_files_and_directories_through_the_drive_cache(path, monkeypatch, refusal):
    calls = []

    def call(fd, command):
        calls.append(command)
        if refusal:
            raise OSError(refusal, "no")

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", call)
    replace_os(monkeypatch, without("fdatasync"))
    for sync in (
        lambda: fs.write_file(str(path), b"x", "a file"),
        lambda: fs.sync_dir(str(path.parent), "a name"),
    ):
        with pytest.raises(StorageError) if refusal == errno.EIO else nullcontext():
            sync()
    assert calls == [51, 51]


TRY_EACH_KIND = """
import fcntl, sys
for lock in (fcntl.flock, fcntl.lockf):
    with open(sys.argv[1] + "/LOCK", "w") as file:
        try: lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB); print("free")
        except OSError: print("held")
"""
HOLD = """
import fcntl, sys
file = open(sys.argv[1] + "/LOCK", "w"); getattr(fcntl, sys.argv[2])(file, fcntl.LOCK_EX)
print(flush=True); sys.stdin.read()
"""


def refuse(code):
    def call(*args):
        raise OSError(code, os.strerror(code))

    return call


def flock_as_record_lock(fd, operation):
    """As NFS has it. This lock is the process's, so it conflicts with our descriptor's."""
    fcntl.lockf(fd, operation)


SYSTEMS = {  # what differs, and which kinds of lock another process then finds held
    "linux": ({}, "held held"),
    "macos": ({"sys.platform": "darwin", "fcntl.fcntl": refuse(errno.EINVAL)}, "held held"),
    "no descriptor locks": ({"fcntl.fcntl": refuse(errno.EINVAL)}, "held held"),
    "no flock": ({"fcntl.flock": refuse(errno.ENOLCK)}, "free held"),
    "the kinds conflict": ({"fcntl.flock": flock_as_record_lock}, "free held"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins are built on Linux's locks")
@pytest.mark.parametrize("system", SYSTEMS)
def test_both_kinds_of_lock_are_held_and_respected(path, monkeypatch, system):
    changes, expected = SYSTEMS[system]
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    for name, value in changes.items():
        monkeypatch.setattr(name, value)
    with DB.open(path):
        with pytest.raises(LockedError):
            DB.open(path)
        assert run_script(TRY_EACH_KIND, path).split() == expected.split()
    assert run_script(TRY_EACH_KIND, path).split() == ["free", "free"]
    before = files(path)
    for kind, seen in zip(("flock", "lockf"), expected.split(), strict=True):
        command = [sys.executable, "-c", HOLD, path, kind]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            holder.stdout.readline()
            for call in (DB.open, repair, destroy) if seen == "held" else ():
                with pytest.raises(LockedError):
                    call(path)
    assert files(path) == before
    DB.open(path).close()


@pytest.mark.skipif(sys.platform != "linux", reason="logs are mapped only on Linux")
@pytest.mark.parametrize(
    ("mount", "defaults", "is_mapped"),
    [
        (b"ext4 /dev/a rw", b"data=ordered\n", True),
        (b"tmpfs none rw", b"", True),
        (b"ext4 /dev/a rw,data=journal", b"", False),
        (b"ext4 /dev/a rw", b"rw\ndata=journal\n", False),
        (b"xfs /dev/a rw", b"", False),
        (b"btrfs /dev/a rw", b"", False),
    ],
)
def test_a_log_is_mapped_only_where_a_write_cannot_fail(monkeypatch, mount, defaults, is_mapped):
    mounts = b"1 0 8:2 / / rw - ext4 /dev/b rw\n2 1 8:1 / /data rw shared:1 - " + mount + b"\n"
    monkeypatch.setattr(
        fs.mounts, "_read_if_there", lambda path: mounts if "mountinfo" in path else defaults
    )
    assert fs.mounts.overwrites_in_place.__wrapped__(os.makedev(8, 1)) == is_mapped


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in is built on Linux's locks")
def test_macos_gets_its_own_commands_and_layout_for_byte_locks(tmp_path, monkeypatch):
    def as_macos(fd, command, request):
        start, length, _, kind, whence = struct.unpack("qqihh", request)
        command = {90: fcntl.F_OFD_SETLK, 92: fcntl.F_OFD_GETLK}[command]
        answer = real(fd, command, struct.pack("hhqqi4x", kind, whence, start, length, 0))
        kind, whence, start, length, pid = struct.unpack("hhqqi4x", answer)
        return struct.pack("qqihh", start, length, pid, kind, whence)

    real = fcntl.fcntl
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "fcntl", as_macos)
    system = runpy.run_path(fs.locking.lock_posix.__file__)
    with open(tmp_path / "f", "w+") as one, open(tmp_path / "f", "r+") as other:
        lock, unlock = system["prepare_calls"](one.fileno(), 1 << 57)
        lock()
        assert not system["try_lock_bytes"](other.fileno(), 1 << 57, 1, False)
        assert system["are_bytes_locked"](other.fileno(), 1 << 56, 1 << 60)
        unlock()
        assert system["try_share"](one.fileno()) and system["try_share"](other.fileno())
        assert not system["are_bytes_locked"](other.fileno(), 1, 1 << 60)
