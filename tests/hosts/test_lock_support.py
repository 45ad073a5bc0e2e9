"""Sharing is refused where locks do not lock."""

import errno
import os
import sys

import pytest

from minilsm import DB, LockedError, UnsupportedError, fs

from support.windows import only_on_windows

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it simulates Linux's system calls")


def replace_byte_locks(monkeypatch, answer):
    import fcntl

    def call(fd, command, argument):
        is_byte_lock = command in (fcntl.F_OFD_GETLK, fcntl.F_OFD_SETLK)
        return answer(real, fd, command, argument) if is_byte_lock else real(fd, command, argument)

    real = fcntl.fcntl
    monkeypatch.setattr(fcntl, "fcntl", call)


@on_linux
@pytest.mark.parametrize("kind", ["flock", "byte locks"])
def test_locks_that_keep_nobody_out(path, monkeypatch, kind):
    import fcntl

    if kind == "flock":
        monkeypatch.setattr(fcntl, "flock", lambda fd, operation: None)
    else:  # setting a lock does nothing
        replace_byte_locks(
            monkeypatch, lambda real, *args: args[1] == fcntl.F_OFD_SETLK or real(*args)
        )
    with pytest.raises(UnsupportedError, match=r"two can hold one lock.*named volume"):
        DB.open(path, shared=True)


@on_linux
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOLCK])
def test_a_kernel_without_byte_locks(path, monkeypatch, code):
    def refuse(*args):
        raise OSError(code, os.strerror(code))

    replace_byte_locks(monkeypatch, refuse)
    with pytest.raises(UnsupportedError, match="without byte-range locks"):
        DB.open(path, shared=True)
    if code == errno.EINVAL:  # an unshared writer then falls back on the older kind of lock
        with DB.open(path), pytest.raises(LockedError):
            DB.open(path, lock_timeout=0.05)
        assert not (path / "LOCK.queue").exists()


@only_on_windows
def test_every_range_is_unlocked_before_its_file_is_closed(tmp_path, monkeypatch):
    from minilsm.fs.locking import lock_windows

    locks, unlocked = fs.ByteLocks(str(tmp_path / "locks")), []
    for byte in (3, 5, 7):
        locks.share(byte)
    locks.unlock(5)
    monkeypatch.setattr(lock_windows, "unlock_bytes", lambda fd, *span: unlocked.append(span))
    locks.close()
    assert unlocked == [(3, 1), (7, 1)]
