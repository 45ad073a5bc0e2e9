"""Reading a file at any offset, and appending to one."""

from __future__ import annotations

import errno
import mmap
import os
import sys
from collections.abc import Callable
from contextlib import suppress

from minilsm.base.counter import Counter
from minilsm.base.mutex import Mutex
from minilsm.errors import StorageError
from minilsm.fs.descriptors import Descriptor, Pool, all_files_pool, as_storage_error, note_shed
from minilsm.fs.permissions import open_or_create

if sys.platform == "win32":
    from minilsm.fs.errors_windows import explained_read
else:
    import fcntl
    import resource

_HALF_STAMP = 1 << 31


def stamp_of(status: os.stat_result) -> int:
    """Return a file's *stamp*: a hash of its inode, size and modification time that is never 0.

    A stamp distinguishes an immutable file from a later file of the same name.
    """
    by_inode = hash((status.st_ino, status.st_size)) % _HALF_STAMP
    by_time = hash((status.st_mtime_ns, status.st_size)) % _HALF_STAMP
    return by_inode * _HALF_STAMP + by_time | 1


def are_alike(stamp: int, other: int) -> bool:
    """Whether two stamps show the same size, and either the same inode or the same time."""
    return stamp // _HALF_STAMP == other // _HALF_STAMP or (stamp - other) % _HALF_STAMP == 0


def sync_descriptor(fd: int, path: str, what: str, is_dir: bool = False) -> None:
    """`what` names the sync, as in "a table". An error gets it as a note, and tests use it."""
    try:
        _sync(fd, is_dir)
    except OSError as error:
        failure = as_storage_error(error, path)
        failure.add_note(f"while syncing {what}")
        raise failure from None


def _sync(fd: int, is_dir: bool) -> None:
    if sys.platform == "darwin":  # where fsync alone stops at the drive's cache
        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):
                raise
    if sys.platform == "linux" and not is_dir:
        os.fdatasync(fd)
    else:
        os.fsync(fd)


def _seek_and_read(fd: int, size: int, offset: int) -> bytes:
    os.lseek(fd, offset, os.SEEK_SET)
    try:
        return os.read(fd, size)
    except OSError as error:
        if sys.platform == "win32":
            raise explained_read(error) from None
        raise


def is_cached(file: ReadFile, offset: int) -> bool:
    """Read one byte. Return True if this thread's I/O counters show that it took no disk read."""
    if sys.platform == "linux":
        before = resource.getrusage(resource.RUSAGE_THREAD)
        with suppress(StorageError):  # the read that needs the byte reports the error
            file.read(offset, 1)
        after = resource.getrusage(resource.RUSAGE_THREAD)
        return (after.ru_inblock, after.ru_majflt) == (before.ru_inblock, before.ru_majflt)
    return False


class ReadFile:
    """Positioned reads, from any number of threads."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.used = False
        self.descriptor: Descriptor | None = Descriptor(path, os.O_RDONLY)
        self.pread: Callable[[int, int, int], bytes]
        if sys.platform == "win32":  # which has no pread
            seeking = Mutex()
            self.pread = lambda *args: seeking.run(_seek_and_read, *args)
        else:
            self.pread = os.pread

    def read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes come back only at the end of the file."""
        descriptor = self.descriptor or self._reopen()
        self.used = True
        try:
            data = self.pread(descriptor.fd, size, offset)
            while len(data) < size:
                more = self.pread(descriptor.fd, size - len(data), offset + len(data))
                if not more:
                    break
                data += more
        except OSError as error:
            raise as_storage_error(error, self.path) from None
        finally:
            del descriptor  # without this, a traceback would keep the file open
        return data

    def is_in_memory(self, offset: int) -> bool:
        """Whether the operating system has this byte in its cache. False if that is unknown."""
        if sys.platform == "linux" and hasattr(os, "RWF_NOWAIT"):
            descriptor = self.descriptor or self._reopen()
            try:
                return os.preadv(descriptor.fd, [bytearray(1)], offset, os.RWF_NOWAIT) == 1
            except BlockingIOError:
                return False
            except (OSError, NotImplementedError):  # tmpfs, overlayfs and old kernels lack the flag
                pass
        return is_cached(self, offset)

    def will_need(self, offset: int, size: int) -> None:
        """Have the operating system start reading, if it can be asked to."""
        if sys.platform == "linux" and hasattr(os, "posix_fadvise"):
            descriptor = self.descriptor or self._reopen()
            with suppress(OSError):
                os.posix_fadvise(descriptor.fd, offset, size, os.POSIX_FADV_WILLNEED)

    def size(self) -> int:
        return self._status(self.descriptor or self._reopen()).st_size

    def stamp(self) -> int:
        return stamp_of(self._status(self.descriptor or self._reopen()))

    def modified(self) -> int:
        """The file's modification time, in nanoseconds."""
        return self._status(self.descriptor or self._reopen()).st_mtime_ns

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            descriptor.close()

    def __enter__(self) -> ReadFile:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _status(self, descriptor: Descriptor) -> os.stat_result:
        try:
            return os.fstat(descriptor.fd)
        except OSError as error:
            raise as_storage_error(error, self.path) from None
        finally:
            del descriptor

    def _reopen(self) -> Descriptor:
        raise StorageError(errno.EBADF, "the file is closed", self.path)


class PooledFile(ReadFile):
    """An immutable file that holds a descriptor only while the pools in descriptors.py allow it.

    Each time the file is opened, it must have the given `stamp`, or one for which
    `is_same(stamp, actual_stamp)` is true. A `stamp` of 0 accepts any file. If the file is missing
    or is not accepted, the exception that `gone()` returns is raised. check() is also called
    after each opening, and may raise.
    """

    def __init__(
        self,
        path: str,
        stamp: int,
        pool: Pool,
        gone: Callable[[], Exception],
        is_same: Callable[[int, int], bool] | None = None,
        check: Callable[[], object] | None = None,
    ) -> None:
        self.holds = Counter()
        self.mapping: mmap.mmap | None = None  # a MappedFile has this in place of a descriptor
        self._pool = pool
        self._gone = gone
        self._is_same = is_same
        self._check = check
        self._stamp = stamp
        self._size = 0
        self._closed = False
        pool.make_room()
        try:
            super().__init__(path)
        except StorageError as error:
            raise self._explained(error) from None
        self._verify_and_pool(self.descriptor or self._reopen())

    def size(self) -> int:
        return self._size

    def drop_descriptor(self) -> None:
        self._pool.remove(self)
        all_files_pool.remove(self)
        note_shed(self.descriptor or self.mapping)
        self.descriptor = self.mapping = None

    def hold(self) -> None:
        """Open the file, and have the pools shed it last. To undo this, add -1 to `holds`."""
        self.holds.add(1)
        if self.descriptor is None and self.mapping is None:
            self._reopen()

    def close(self) -> None:
        """A read that is under way in another thread still succeeds."""
        self._closed = True
        self.drop_descriptor()

    def _explained(self, error: StorageError) -> Exception:
        return self._gone() if error.errno == errno.ENOENT else error

    def _reopen(self) -> Descriptor:
        if self._closed:
            raise self._gone()
        self._pool.make_room()
        try:
            descriptor = Descriptor(self.path, os.O_RDONLY)
        except StorageError as error:
            raise self._explained(error) from None
        self._verify_and_pool(descriptor)
        return descriptor

    def _verify_and_pool(self, descriptor: Descriptor) -> None:
        self.descriptor = None
        try:
            if self._check is not None:
                self._check()
            status = self._status(descriptor)
            if self._stamp not in (0, stamp := stamp_of(status)):
                if self._is_same is None or not self._is_same(self._stamp, stamp):
                    raise self._gone()
        except BaseException:
            descriptor.close()  # without this, the traceback would keep the file open
            raise
        self._size = status.st_size
        self._keep(descriptor)
        self._pool.add(self)
        all_files_pool.add(self)

    def _keep(self, descriptor: Descriptor) -> None:
        self.descriptor = descriptor


class WriteFile:
    """Appends to `path` after its first `keep` bytes, creating it if need be."""

    def __init__(self, path: str, keep: int = 0) -> None:
        self.path = path
        self._descriptor = open_or_create(path, os.O_RDWR | (0 if keep else os.O_TRUNC))
        if keep:
            try:
                self._cut(keep)
            except StorageError:
                self._descriptor.close()
                raise

    def append(self, data: bytes | memoryview) -> None:
        try:
            done = os.write(self._descriptor.fd, data)
            while done < len(data):
                done += os.write(self._descriptor.fd, memoryview(data)[done:])
        except OSError as error:
            raise as_storage_error(error, self.path) from None

    def reserve(self, size: int) -> tuple[Callable[[bytes], object], int]:
        """Return the fastest function for small appends, and how many bytes it may be given in all.

        That is at least `size`. A call of any other method that writes invalidates the function.
        """
        return self.append, 1 << 60

    def end_burst(self) -> None:
        """Cut off any preallocated zeros. Only a mapped log has them: see mapped_log.py."""

    def trim(self) -> None:
        """Cut off any preallocated zeros, and never preallocate again."""

    def start_writeback(self, offset: int) -> None:
        """Have the kernel start writing out the bytes from `offset` on, which were just appended.

        DONTNEED does that. It also evicts clean pages, but these are still dirty, so they stay.
        """
        if sys.platform == "linux" and hasattr(os, "posix_fadvise"):
            with suppress(OSError):  # sync() reports a failure to write
                os.posix_fadvise(self._descriptor.fd, offset, 0, os.POSIX_FADV_DONTNEED)

    def sync(self, what: str) -> None:
        sync_descriptor(self._descriptor.fd, self.path, what)

    def is_removed(self) -> bool:
        """Whether the path no longer leads to the open file."""
        try:
            return os.stat(self.path).st_ino != os.fstat(self._descriptor.fd).st_ino
        except (FileNotFoundError, NotADirectoryError):
            return True
        except OSError as error:
            raise as_storage_error(error, self.path) from None

    def close(self) -> None:
        self._descriptor.close()

    def _cut(self, size: int) -> None:
        try:
            os.lseek(self._descriptor.fd, size, os.SEEK_SET)
            os.ftruncate(self._descriptor.fd, size)
        except OSError as error:
            raise as_storage_error(error, self.path) from None


def read_file(path: str) -> bytes:
    with ReadFile(path) as file:
        return file.read(0, file.size())


def write_file(path: str, data: bytes, what: str) -> None:
    """Create `path` with `data`, synced."""
    file = WriteFile(path)
    try:
        file.append(data)
        file.sync(what)
    finally:
        file.close()
