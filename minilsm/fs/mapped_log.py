"""A log that is appended to through a mapped window, which saves a system call for each write.

The window's blocks are allocated before it is mapped, so a full disk is an exception here and
never a SIGBUS later. Until it is trimmed the file ends in zeros, and always where one of the log's
blocks ends: LevelDB skips the rest of a block at the first zeros, and with it anything that was
appended there later.
"""

from __future__ import annotations

import errno
import functools
import mmap
import os
import sys
from collections.abc import Callable
from contextlib import suppress

from minilsm.errors import StorageError
from minilsm.fs.descriptors import count_descriptor, failure, with_room
from minilsm.fs.files import ReadFile, WriteFile
from minilsm.fs.paths import on_path

_LOG_BLOCK = 1 << 15
_SMALLEST_WINDOW = 1 << 16
_LARGEST_WINDOW = 1 << 20
_POPULATE_WRITE = 23  # MADV_POPULATE_WRITE, from Linux 5.14


class _MappedLog(WriteFile):
    def __init__(self, path: str, keep: int = 0) -> None:
        super().__init__(path, keep)
        self._window: mmap.mmap | None = None
        self._start = keep  # the window's offset in the file
        self._trimmed = False

    def append(self, data: bytes | memoryview) -> None:
        """Past the window with a system call: cheaper than zeroing and mapping many pages."""
        window = self._window
        if window is not None and window.tell() + len(data) <= len(window):
            window.write(data)
            return
        if not self._trimmed:
            try:
                os.lseek(self._descriptor.fd, self._unmap(), os.SEEK_SET)
            except OSError as error:
                raise failure(error, self.path) from None
        super().append(data)
        self._start += len(data)

    def reserve(self, size: int) -> tuple[Callable[[bytes], object], int]:
        if self._trimmed:
            return super().reserve(size)
        window = self._window_with_room(size)
        return window.write, len(window) - window.tell()

    def trim(self) -> None:
        if not self._trimmed:
            self._cut(self._unmap())
            self._trimmed = True

    def close(self) -> None:
        if self._descriptor.fd >= 0:
            with suppress(StorageError):  # a zero tail is valid, only wasteful
                self.trim()
        super().close()

    def _unmap(self) -> int:
        """Drop the window and return the length of the data."""
        window = self._window
        if window is not None:
            self._start, self._window = self._start + window.tell(), None
            window.close()
        return self._start

    def _window_with_room(self, room: int) -> mmap.mmap:
        window = self._window
        if window is not None and window.tell() + room <= len(window):
            return window
        end = self._unmap()
        start = end - end % mmap.ALLOCATIONGRANULARITY
        size = max(min(start, _LARGEST_WINDOW), _SMALLEST_WINDOW, end - start + room)
        size += -(start + size) % _LOG_BLOCK
        try:
            window = self._map(start, size)
        except OSError as error:
            with suppress(StorageError):  # part of it may have been allocated
                self._cut(end)
            raise failure(error, self.path) from None
        window.seek(end - start)
        self._start, self._window = start, window
        return window

    def _map(self, start: int, size: int) -> mmap.mmap:
        if sys.platform == "linux":
            fd = self._descriptor.fd
            os.posix_fallocate(fd, start, size)
            window = with_room(lambda: mmap.mmap(fd, size, offset=start))
            count_descriptor(window)  # which duplicates `fd`
            if start > 0:  # one call is cheaper than a fault for each page, if all will be written
                with suppress(OSError):
                    window.madvise(_POPULATE_WRITE)
            return window
        else:
            raise OSError(errno.ENOTSUP, "logs are mapped only on Linux")


@functools.cache
def _overwrites_in_place(device: int) -> bool:
    """Whether an allocated block can be written without new space; not so on btrfs or ZFS."""
    if sys.platform == "linux":
        wanted = f"{os.major(device)}:{os.minor(device)}".encode()
        with suppress(StorageError), ReadFile("/proc/self/mountinfo") as mounts:
            for fields in map(bytes.split, mounts.read(0, 1 << 20).split(b"\n")[:-1]):
                if fields[2] == wanted:
                    return fields[fields.index(b"-") + 1] in (b"ext4", b"xfs", b"tmpfs")
    return False


@on_path
def open_log(path: str, keep: int, may_map: bool) -> WriteFile:
    """A WriteFile for many small appends: mapped where that is safe, else plain."""
    if may_map and _overwrites_in_place(os.stat(os.path.dirname(path)).st_dev):
        return _MappedLog(path, keep)
    return WriteFile(path, keep)
