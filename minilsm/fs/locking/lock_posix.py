"""Locking on Linux, macOS and the BSDs, where there are two kinds of lock and we hold both.

C++ LevelDB and Java's take a record lock (fcntl), and goleveldb takes flock. On Linux's local file
systems neither kind sees the other. On macOS, the BSDs, NFS and SMB they conflict, possibly even
within one process, and then either one excludes everybody.

Locks on ranges of bytes are record locks that belong to the open file (F_OFD_*). Linux and macOS
have those.
"""

from __future__ import annotations

import sys

assert sys.platform != "win32"

import errno
import fcntl
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from minilsm.fs.descriptors import Descriptor
from minilsm.fs.permissions import open_or_create

# struct flock, which Linux and macOS lay out differently.
_LINUX_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid
_MACOS_FLOCK = struct.Struct("qqihh")  # start, length, pid, type, whence
# F_OFD_SETLK and F_OFD_GETLK. On macOS, a Python built with older headers lacks the names.
_SET_LOCK, _GET_LOCK = (90, 92) if sys.platform == "darwin" else (37, 36)
_WHOLE_FILE = 0  # as a length
_UNSUPPORTED = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)


def open_lock_file(path: str, is_shared: bool) -> Descriptor | None:
    return open_or_create(path, os.O_RDWR)


def try_lock(fd: int, path: str) -> bool:
    if not _take(_flock, fd):
        return False
    if _take(_record_lock, fd):
        return True
    # Either another program holds a record lock, or our own flock is in the way. Try without flock.
    _flock(fd, False)
    if not _take(_record_lock, fd):
        return False
    # The other program has just left, or the two kinds conflict here and flock alone is enough.
    _record_lock(fd, False)
    if _take(_flock, fd) and (_take(_record_lock, fd) or _kinds_conflict(os.path.dirname(path))):
        return True
    _flock(fd, False)
    return False


def try_share(fd: int) -> bool:
    """Keep out everyone who locks the whole file, but no other sharer."""
    if sys.platform == "linux":  # on macOS the byte lock below also keeps out users of flock
        try:
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    if try_lock_bytes(fd, 0, 1, False):
        return True
    _flock(fd, False)
    return False


def is_held_by_sharers(descriptor: Descriptor | None, path: str) -> bool:
    with suppress(OSError):
        return descriptor is not None and _conflicting_lock(descriptor.fd, 0, 1)[0] == fcntl.F_RDLCK
    return False


def unlock(fd: int, is_shared: bool) -> None:
    _flock(fd, False)
    if is_shared:
        unlock_bytes(fd, 0, _WHOLE_FILE)
    else:
        _record_lock(fd, False)


def try_lock_bytes(fd: int, start: int, count: int, is_exclusive: bool) -> bool:
    kind = fcntl.F_WRLCK if is_exclusive else fcntl.F_RDLCK
    try:
        fcntl.fcntl(fd, _SET_LOCK, _request(kind, start, count))
    except (BlockingIOError, PermissionError):
        return False
    return True


def unlock_bytes(fd: int, start: int, count: int) -> None:
    fcntl.fcntl(fd, _SET_LOCK, _request(fcntl.F_UNLCK, start, count))


def unlock_before_closing(fd: int) -> None:
    """Nothing to do: closing the descriptor releases its locks at once."""


def is_exclusive_lock_held(fd: int, byte: int) -> bool:
    """Whether another open file has the lock of prepare_calls()."""
    if sys.platform == "linux":  # flock has no query, so try it
        try:
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            fcntl.flock(fd, fcntl.LOCK_UN)
        return False
    return are_bytes_locked(fd, byte, 1)


def prepare_calls(fd: int, byte: int) -> tuple[Callable[[], object], Callable[[], object]]:
    if sys.platform == "linux":  # where flock is a third quicker, and conflicts with no byte lock
        return partial(fcntl.flock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB), partial(
            fcntl.flock, fd, fcntl.LOCK_UN
        )
    lock, unlock = _request(fcntl.F_WRLCK, byte, 1), _request(fcntl.F_UNLCK, byte, 1)
    return partial(fcntl.fcntl, fd, _SET_LOCK, lock), partial(fcntl.fcntl, fd, _SET_LOCK, unlock)


def are_bytes_locked(fd: int, start: int, count: int) -> bool:
    """Whether any of these bytes is locked. Locks taken through `fd` itself do not count."""
    return _conflicting_lock(fd, start, count)[0] != fcntl.F_UNLCK


def holder_may_be_this_process(fd: int) -> bool:
    if sys.platform == "linux":
        try:
            return _conflicting_lock(fd, 0, _WHOLE_FILE)[1] == os.getpid()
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
        if error.errno not in _UNSUPPORTED:  # where flock is unsupported, nobody else holds a flock
            raise


def _record_lock(fd: int, on: bool) -> None:
    if sys.platform == "linux":  # where the lock can belong to the open file, and not the process
        try:
            kind = fcntl.F_WRLCK if on else fcntl.F_UNLCK
            fcntl.fcntl(fd, _SET_LOCK, _request(kind, 0, _WHOLE_FILE))
            return
        except OSError as error:
            if error.errno != errno.EINVAL:  # a kernel before 3.15, or a sandbox
                raise
    fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB if on else fcntl.LOCK_UN)


def _request(kind: int, start: int, count: int) -> bytes:
    if sys.platform == "darwin":
        return _MACOS_FLOCK.pack(start, count, 0, kind, os.SEEK_SET)
    return _LINUX_FLOCK.pack(kind, os.SEEK_SET, start, count, 0)


def _conflicting_lock(fd: int, start: int, count: int) -> tuple[int, int]:
    """The type and the pid of a lock that another open file has on these bytes."""
    answer = fcntl.fcntl(fd, _GET_LOCK, _request(fcntl.F_WRLCK, start, count))
    if sys.platform == "darwin":
        _, _, pid, kind, _ = _MACOS_FLOCK.unpack(answer)
    else:
        kind, _, _, _, pid = _LINUX_FLOCK.unpack(answer)
    return kind, pid


def _kinds_conflict(directory: str) -> bool:
    """Whether flock blocks a record lock here. Test on a new file, which nobody else locks."""
    import tempfile

    with tempfile.TemporaryFile(dir=directory) as probe:
        return _take(_flock, probe.fileno()) and not _take(_record_lock, probe.fileno())
