"""The writer's lock on a LOCK file. The platform's module takes it; this one guards it.

A process loses its POSIX record locks on a file when it closes *any* descriptor of that file. So a
LOCK file is never opened twice here, as `_claims` is consulted first, and a descriptor is parked
instead of closed where a LevelDB inside this process may be the holder.
"""

from __future__ import annotations

import errno
import os
import sys
import time
import weakref
from contextlib import suppress
from functools import partial

from minilsm.errors import LockedError, StorageError
from minilsm.fs.descriptors import Descriptor, failure
from minilsm.fs.paths import on_path

if sys.platform == "win32":
    from minilsm.fs import lock_windows as platform
else:
    from minilsm.fs import lock_posix as platform

_Identity = tuple[int, int]  # of a directory: its device and inode


class FileLock:
    """Held until release(), or until it is collected."""

    descriptor: Descriptor | None = None

    def __init__(self, path: str, identity: _Identity) -> None:
        self._path = path
        self._identity = identity

    def claim(self) -> bool:
        """Become the one FileLock of this process that may open the file."""
        # Only the reference that gets into the dict lives to have its callback called.
        forget = partial(_claims.pop, self._identity)
        return _claims.setdefault(self._identity, weakref.ref(self, forget))() is self

    def is_lost(self) -> bool:
        """Whether the path has come to name another directory, or another writer's LOCK."""
        descriptor = self.descriptor
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                if descriptor is None or _identity_of(self._path) != self._identity:
                    return True
                with suppress(FileNotFoundError):  # removing just the file lets in no writer yet
                    return os.stat(self._path).st_ino != os.fstat(descriptor.fd).st_ino
                return False
        except OSError as error:
            raise failure(error, self._path) from None
        return True

    def check(self) -> None:
        """Call before changing any file by its name."""
        if self.is_lost():
            reason = "the database was removed or replaced while it was open; open it again"
            raise StorageError(errno.ESTALE, reason, os.path.dirname(self._path))

    def release(self) -> None:
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            # A child between fork and exec shares the descriptor, so closing is not enough.
            with suppress(OSError):
                platform.unlock(descriptor.fd)
            descriptor.close()
        if _claims.get(self._identity) == weakref.ref(self):
            del _claims[self._identity]


# Single dict operations need no lock, so finalizers and signal handlers may come here.
_claims: dict[_Identity, weakref.ref[FileLock]] = {}
_parked: dict[_Identity, Descriptor] = {}


def _identity_of(lock_path: str) -> _Identity:
    directory = os.stat(os.path.dirname(lock_path))
    return directory.st_dev, directory.st_ino


def _try_lock(path: str) -> FileLock | None:
    identity = _identity_of(path)
    lock = FileLock(path, identity)
    try:
        if not lock.claim():
            return None
        descriptor = _parked.pop(identity, None)
        if descriptor is None or os.fstat(descriptor.fd).st_nlink == 0:
            descriptor = platform.open_lock_file(path)
        lock.descriptor = descriptor
        if descriptor is not None:
            if platform.try_lock(descriptor.fd, path):
                return lock
            if platform.holder_may_be_this_process(descriptor.fd):
                _parked[identity], lock.descriptor = descriptor, None
    except BaseException:
        lock.release()
        raise
    lock.release()
    return None


@on_path
def take_lock(path: str, timeout: float) -> FileLock:
    deadline = time.monotonic() + timeout
    while (held := _try_lock(path)) is None:
        if time.monotonic() >= deadline:
            raise LockedError(
                f"{os.path.dirname(path)} is locked by another writer; {platform.ADVICE}"
            )
        time.sleep(0.005)
    return held


def _forget_locks() -> None:
    """In a forked child: the locks stay the parent's, and must die with the parent."""
    for claim in list(_claims.values()):
        lock = claim()
        if lock is not None and lock.descriptor is not None:
            lock.descriptor.close()
            lock.descriptor = None
    _claims.clear()
    _parked.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_locks)
