"""All of the store's file access, and every difference between platforms.

Each failure leaves here as a StorageError. Nothing is buffered in the process: what append()
has returned from survives the process, and what sync() has returned from survives the machine.
A new, renamed or linked name is durable only after sync_dir().

Every system call goes through this module's `os`, which tests replace to inject faults.
"""

from __future__ import annotations

import errno
import functools
import mmap
import os
import struct
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

from minilsm.errors import LockedError, StorageError

WINDOWS = sys.platform == "win32"
fcntl: Any = None if WINDOWS else __import__("fcntl")
msvcrt: Any = __import__("msvcrt") if WINDOWS else None

_BINARY = getattr(os, "O_BINARY", 0)
_COPY_CHUNK = 1 << 20
_P = ParamSpec("_P")
_R = TypeVar("_R")


def _failure(error: OSError, path: str) -> StorageError:
    return StorageError(error.errno, error.strerror, error.filename or path)


def _on_path(
    function: Callable[Concatenate[str, _P], _R],
) -> Callable[Concatenate[str, _P], _R]:
    """Report an OSError of function(path, ...) as a StorageError."""

    @functools.wraps(function)
    def wrapper(path: str, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return function(path, *args, **kwargs)
        except OSError as error:
            raise _failure(error, path) from None

    return wrapper


def _sync(fd: int) -> None:
    if hasattr(fcntl, "F_FULLFSYNC"):  # macOS: fsync alone stops at the drive's cache
        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):
                raise
    getattr(os, "fdatasync", os.fsync)(fd)


def _seeking_pread() -> Callable[[int, int, int], bytes]:
    """pread for one file on Windows, which has none."""
    lock = threading.Lock()

    def pread(fd: int, size: int, offset: int) -> bytes:
        with lock:
            os.lseek(fd, offset, os.SEEK_SET)
            return os.read(fd, size)

    return pread


class _File:
    """Owns a descriptor. Closing twice is harmless, and collection closes it too."""

    _fd = -1

    def __init__(self, path: str, flags: int) -> None:
        self.path = path
        try:
            self._fd = os.open(path, flags | _BINARY, 0o666)
        except OSError as error:
            raise _failure(error, path) from None

    def size(self) -> int:
        try:
            return os.fstat(self._fd).st_size
        except OSError as error:
            raise _failure(error, self.path) from None

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            try:
                os.close(fd)
            except OSError:  # whatever had to be durable was synced, and that reported
                return

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_finalizing():
            _File.close(self)  # and no more: in a forked child the file is the parent's


class ReadFile(_File):
    """Positioned reads, from any number of threads."""

    def __init__(self, path: str) -> None:
        super().__init__(path, os.O_RDONLY)
        self._pread = os.pread if hasattr(os, "pread") else _seeking_pread()

    def read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes come back only at the end of the file."""
        try:
            data = self._pread(self._fd, size, offset)
            while len(data) < size:
                more = self._pread(self._fd, size - len(data), offset + len(data))
                if not more:
                    break
                data += more
        except OSError as error:
            raise _failure(error, self.path) from None
        return data

    def read_all(self) -> bytes:
        return self.read(0, self.size())


class WriteFile(_File):
    """Appends to `path` after its first `keep` bytes, creating it if need be."""

    def __init__(self, path: str, keep: int = 0) -> None:
        super().__init__(path, os.O_RDWR | os.O_CREAT | (0 if keep else os.O_TRUNC))
        if keep:
            try:
                os.ftruncate(self._fd, keep)
                os.lseek(self._fd, keep, os.SEEK_SET)
            except OSError as error:
                _File.close(self)
                raise _failure(error, path) from None

    def append(self, data: bytes) -> None:
        try:
            done = os.write(self._fd, data)
            while done < len(data):
                done += os.write(self._fd, memoryview(data)[done:])
        except OSError as error:
            raise _failure(error, self.path) from None

    def reserve(self, size: int) -> tuple[Callable[[bytes], object], int]:
        """Return the cheapest way to append, and for how many bytes it holds: `size` or more."""
        return self.append, 1 << 60

    def sync(self) -> None:
        try:
            _sync(self._fd)
        except OSError as error:
            raise _failure(error, self.path) from None


class _MappedFile(WriteFile):
    """Appends by copying into a mapped window of the file, which saves a system call each.

    The window's blocks are allocated before it is mapped, so a full disk is an exception here
    and never a SIGBUS later. Until close() the file ends in zeros.
    """

    _SMALLEST_WINDOW = 1 << 16
    _LARGEST_WINDOW = 1 << 20
    _POPULATE_WRITE = 23  # MADV_POPULATE_WRITE, from Linux 5.14

    def __init__(self, path: str, keep: int = 0) -> None:
        super().__init__(path, keep)
        self._window: mmap.mmap | None = None
        self._start = keep  # the window's offset in the file

    def append(self, data: bytes) -> None:
        self.reserve(len(data))[0](data)

    def reserve(self, size: int) -> tuple[Callable[[bytes], object], int]:
        window = self._window
        if window is None or window.tell() + size > len(window):
            window = self._move_window(size)
        return window.write, len(window) - window.tell()

    def _unmap(self) -> int:
        """Drop the window and return the length of the data."""
        window = self._window
        if window is not None:
            self._start, self._window = self._start + window.tell(), None
            window.close()
        return self._start

    def _move_window(self, room: int) -> mmap.mmap:
        end = self._unmap()
        start = end - end % mmap.ALLOCATIONGRANULARITY
        size = max(min(start, self._LARGEST_WINDOW), self._SMALLEST_WINDOW, end - start + room)
        try:
            os.posix_fallocate(self._fd, start, size)
            window = mmap.mmap(self._fd, size, offset=start)
        except OSError as error:
            raise _failure(error, self.path) from None
        if start > 0:  # one call is cheaper than a fault for each page, if all will be written
            with suppress(OSError):
                window.madvise(self._POPULATE_WRITE)
        window.seek(end - start)
        self._start, self._window = start, window
        return window

    def close(self) -> None:
        if self._fd >= 0:
            with suppress(OSError):  # a zero tail is valid, only wasteful
                os.ftruncate(self._fd, self._unmap())
        super().close()


@functools.cache
def _overwrites_in_place(device: int) -> bool:
    """Whether an allocated block can be written without new space; not so on btrfs or ZFS."""
    if sys.platform != "linux":
        return False
    wanted = f"{os.major(device)}:{os.minor(device)}".encode()
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as mounts:
        for fields in map(bytes.split, mounts):
            if fields[2] == wanted:
                return fields[fields.index(b"-") + 1] in (b"ext4", b"xfs", b"tmpfs")
    return False


@_on_path
def open_log(path: str, keep: int = 0) -> WriteFile:
    """A WriteFile for many small appends: mapped where that is safe, else plain."""
    mapped = _overwrites_in_place(os.stat(os.path.dirname(path)).st_dev)
    return _MappedFile(path, keep) if mapped else WriteFile(path, keep)


def read_file(path: str) -> bytes:
    file = ReadFile(path)
    try:
        return file.read_all()
    finally:
        file.close()


def write_file(path: str, data: bytes) -> None:
    """Create `path` with `data`, synced."""
    file = WriteFile(path)
    try:
        file.append(data)
        file.sync()
    finally:
        file.close()


def exists(path: str) -> bool:
    return stamp(path) is not None


@_on_path
def stamp(path: str) -> tuple[int, int] | None:
    """Tells an unchanging file from a later one of the same name; None if there is none."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_mtime_ns


def is_dir(path: str) -> bool:
    return os.path.isdir(path)


@_on_path
def file_size(path: str) -> int:
    return os.stat(path).st_size


@_on_path
def list_dir(path: str) -> list[str]:
    """The names in a directory; none if there is no directory."""
    try:
        return os.listdir(path)
    except (FileNotFoundError, NotADirectoryError):
        return []


@_on_path
def make_dir(path: str) -> None:
    """Create a directory and its missing parents, durably."""
    parent = os.path.dirname(path)
    if parent != path and not exists(parent):
        make_dir(parent)
    with suppress(FileExistsError):
        os.mkdir(path)
    if not is_dir(path):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
    # Even if it was there: whoever made it may not have synced it.
    try:
        sync_dir(parent)
    except StorageError as error:
        if error.errno != errno.EACCES:  # a parent that we may enter and not read
            raise


@_on_path
def remove_dir_if_empty(path: str) -> None:
    if not os.listdir(path):
        os.rmdir(path)


@_on_path
def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)


@_on_path
def rename(source: str, target: str) -> None:
    os.replace(source, target)


@_on_path
def link_or_copy(source: str, target: str) -> None:
    """Give `target` the contents of `source`, a file that no longer changes."""
    try:
        os.link(source, target)
        return
    except (FileNotFoundError, FileExistsError):
        raise
    except OSError:  # another device, or a file system without links
        pass
    reader, writer = ReadFile(source), WriteFile(target)
    try:
        for offset in range(0, reader.size(), _COPY_CHUNK):
            writer.append(reader.read(offset, _COPY_CHUNK))
        writer.sync()
    finally:
        reader.close()
        writer.close()


@_on_path
def sync_dir(path: str) -> None:
    if WINDOWS:  # a directory cannot be opened there
        return
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # this file system has no such operation
            raise
    finally:
        os.close(fd)


def open_file_limit() -> int:
    """How many descriptors the process may hold."""
    if sys.platform == "win32":
        return 8192  # the C runtime's limit
    import resource

    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft


class FileLock(_File):
    """An exclusive lock on a LOCK file, held until release(). It excludes C++ LevelDB too.

    LevelDB takes a POSIX record lock, which a process loses when it closes *any* descriptor of
    the file. So the file is never opened twice here: `_held` is consulted first. On Linux the
    lock belongs to the descriptor instead, and so also excludes a LevelDB in this process.
    """

    _FLOCK = struct.Struct("hhqqi4x")  # Linux: type, whence, start, length, pid
    claim: _Claim | None = None

    def __init__(self, path: str) -> None:
        super().__init__(path, os.O_RDWR | os.O_CREAT)
        _lock_files.add(self)

    def _descriptor_lock(self, command: int, kind: int) -> int:
        """Run an F_OFD_* command on the whole file; return the pid field of the answer."""
        answer = fcntl.fcntl(self._fd, command, self._FLOCK.pack(kind, os.SEEK_SET, 0, 0, 0))
        return int(self._FLOCK.unpack(answer)[4])

    def try_acquire(self) -> bool:
        try:
            if WINDOWS:
                msvcrt.locking(self._fd, msvcrt.LK_NBLCK, 1)
            elif hasattr(fcntl, "F_OFD_SETLK"):
                self._descriptor_lock(fcntl.F_OFD_SETLK, fcntl.F_WRLCK)
            else:
                fcntl.lockf(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def held_by_this_process(self) -> bool:
        return hasattr(fcntl, "F_OFD_GETLK") and (
            self._descriptor_lock(fcntl.F_OFD_GETLK, fcntl.F_WRLCK) == os.getpid()
        )

    def release(self) -> None:
        with suppress(OSError):
            if WINDOWS:
                msvcrt.locking(self._fd, msvcrt.LK_UNLCK, 1)
            elif hasattr(fcntl, "F_OFD_SETLK") and self._fd >= 0:
                # A child between fork and exec shares the descriptor, so closing is not enough.
                self._descriptor_lock(fcntl.F_OFD_SETLK, fcntl.F_UNLCK)
        self.close()
        self.claim = None


class _Claim:
    """A directory's entry in `_held`, which lasts as long as this object does."""

    _identity: tuple[int, int] | None = None

    def take(self, identity: tuple[int, int]) -> bool:
        self._held, self._token, self._identity = _held, object(), identity
        return _held.setdefault(identity, self._token) is self._token

    def __del__(self) -> None:
        if self._identity and self._held.get(self._identity) is self._token:
            del self._held[self._identity]


# Both by the directory's (device, inode). Single dict operations need no lock, so finalizers
# and signal handlers may come here.
_held: dict[tuple[int, int], object] = {}
_parked: dict[tuple[int, int], FileLock] = {}  # closing these would unlock another library
_lock_files: weakref.WeakSet[FileLock] = weakref.WeakSet()


def _try_lock(path: str) -> FileLock | None:
    directory = os.stat(os.path.dirname(path))
    identity = directory.st_dev, directory.st_ino
    claim = _Claim()
    try:
        if not claim.take(identity):
            return None
        file = _parked.pop(identity, None)
        if file is None or os.fstat(file._fd).st_nlink == 0:
            file = FileLock(path)
        if file.try_acquire():
            file.claim = claim
            return file
        if file.held_by_this_process():
            _parked[identity] = file
        else:
            file.close()
        return None
    finally:
        del claim  # now, and not when a traceback lets go of this frame


@_on_path
def lock(path: str, timeout: float) -> FileLock:
    deadline = time.monotonic() + timeout
    while (held := _try_lock(path)) is None:
        if time.monotonic() >= deadline:
            raise LockedError(
                f"{os.path.dirname(path)} is locked by another writer; it can be opened read-only"
            )
        time.sleep(0.005)
    return held


def _forget_locks() -> None:
    """In a forked child: the locks stay the parent's, and must die with the parent."""
    for file in _lock_files:
        file.close()
    _held.clear()
    _parked.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_locks)
