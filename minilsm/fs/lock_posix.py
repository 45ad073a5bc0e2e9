"""Locking on Linux, macOS and the BSDs, where there are two kinds of lock and we hold both.

C++ LevelDB and Java's take a record lock (fcntl), and goleveldb takes flock. On Linux's local file
systems neither kind sees the other. On macOS, the BSDs, NFS and SMB they conflict, possibly even
within one process, and then either one excludes everybody.
"""

from __future__ import annotations

import sys

assert sys.platform != "win32"

import errno
import fcntl
import os
import struct
from collections.abc import Callable

from minilsm.fs.descriptors import Descriptor

ADVICE = "it can be opened read-only"

_LINUX_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid
_UNSUPPORTED = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)


def open_lock_file(path: str) -> Descriptor | None:
    return Descriptor(path, os.O_RDWR | os.O_CREAT)


def try_lock(fd: int, path: str) -> bool:
    if not _take(_flock, fd):
        return False
    if _take(_record_lock, fd):
        return True
    # Either another program holds a record lock, or our own flock is in the way.
    _flock(fd, False)
    if not _take(_record_lock, fd):
        return False
    _record_lock(fd, False)
    if _take(_flock, fd) and (_take(_record_lock, fd) or _kinds_conflict(os.path.dirname(path))):
        return True
    _flock(fd, False)
    return False


def unlock(fd: int) -> None:
    _flock(fd, False)
    _record_lock(fd, False)


def holder_may_be_this_process(fd: int) -> bool:
    if sys.platform == "linux":
        try:
            return _linux_lock(fd, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) == os.getpid()
        except OSError:
            pass
    return True


def _take(kind: Callable[[int, bool], None], fd: int) -> bool:
    try:
        kind(fd, True)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _flock(fd: int, on: bool) -> None:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB if on else fcntl.LOCK_UN)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # if it is, no other program holds one either
            raise


def _record_lock(fd: int, on: bool) -> None:
    if sys.platform == "linux":  # there it can belong to the descriptor, not to the process
        try:
            _linux_lock(fd, fcntl.F_OFD_SETLK, fcntl.F_WRLCK if on else fcntl.F_UNLCK)
            return
        except OSError as error:
            if error.errno != errno.EINVAL:  # a kernel before 3.15, or a sandbox
                raise
    fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB if on else fcntl.LOCK_UN)


def _linux_lock(fd: int, command: int, kind: int) -> int:
    """Run an F_OFD_* command on the whole file; return the pid field of the answer."""
    answer = fcntl.fcntl(fd, command, _LINUX_FLOCK.pack(kind, os.SEEK_SET, 0, 0, 0))
    return int(_LINUX_FLOCK.unpack(answer)[4])


def _kinds_conflict(directory: str) -> bool:
    """Tried on a file of our own, where no other program can be the cause."""
    import tempfile

    with tempfile.TemporaryFile(dir=directory) as probe:
        return _take(_flock, probe.fileno()) and not _take(_record_lock, probe.fileno())
