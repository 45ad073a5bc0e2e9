"""The lock on a LOCK file. One writer holds it, or any number of *sharers*, which use shared=True.

lock_posix or lock_windows takes the lock. This module prevents its accidental loss.

A process loses its POSIX record locks on a file when it closes *any* descriptor of that file. So a
writer first claims the directory in `_claims`, and does not open LOCK if the claim fails. And if a
LevelDB library inside this process may hold the lock, a failed attempt does not close its
descriptor, but keeps the descriptor in `_parked` for the next attempt.
"""

from __future__ import annotations

import errno
import os
import sys
import time
import weakref
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from minilsm.base.registry import Registry
from minilsm.errors import ClosedError, LockedError, StorageError
from minilsm.fs.descriptors import (
    SPARE_DESCRIPTORS,
    Descriptor,
    as_storage_error,
    descriptor_budget,
)
from minilsm.fs.locking.byte_locks import QUEUE_BYTES, ByteLocks, Ticket, no_fork
from minilsm.fs.paths import exists, raises_storage_error, remove

if sys.platform == "win32":
    from minilsm.fs.locking import lock_windows as platform
else:
    from minilsm.fs.locking import lock_posix as platform

_Identity = tuple[int, int]  # of a directory: its device and inode

QUEUE_ENDING = ".queue"  # of the file beside LOCK in which waiters line up, while there are any
_MEMBER_BYTE = 1  # of LOCK; byte 0 is the one that keeps writers out
# The descriptors that a database keeps for as long as it is open. A writer has LOCK, the log and
# the MANIFEST. A sharer has LOCK, the log, and three of LOCK.shared.
_WRITERS_DESCRIPTORS = 3
_SHARERS_DESCRIPTORS = 5

_HELD = (
    "is locked by another writer; wait for it with lock_timeout, close that program, open it "
    "read-only, or have every process open it with shared=True"
)
_HELD_HERE = (
    "is locked, because this process already has it open for writing; use that handle, close() it "
    "first, open this one read-only, or open both with shared=True"
)
_SHARED = (
    "is locked by processes that opened it with shared=True; open it with shared=True too, or wait "
    "until all have closed it"
)
_SHARED_HERE = (
    "is locked, because this process has it open with shared=True; open it with shared=True again, "
    "or close() that handle first"
)


class FileLock:
    """Held until release(), or until it is collected."""

    descriptor: Descriptor | None = None

    def __init__(self, path: str, identity: _Identity, is_shared: bool) -> None:
        self._path = path
        self._identity = identity
        self.inode = identity[1]  # of the directory
        self._is_shared = is_shared
        self._process = os.getpid()
        self._is_given_up = False
        self._alias: str | None = None
        _locks.add(self)

    def claim(self) -> bool:
        """Return whether LOCK may be opened. A writer makes the claim, and a sharer only checks."""
        if self._is_shared:
            return self._identity not in _claims or _is_shared_here(self._identity)
        # If the claim fails, the new weak reference is dropped, so `forget` is never called.
        forget = partial(_claims.pop, self._identity)
        return _claims.setdefault(self._identity, weakref.ref(self, forget))() is self

    def has_members(self) -> bool:
        """Whether another sharer has called become_member()."""
        return self._on_descriptor(platform.are_bytes_locked)

    def become_member(self) -> bool:
        """Show other sharers that this one has joined. After a False result, call this again."""
        return self._on_descriptor(partial(platform.try_lock_bytes, is_exclusive=False))

    def _on_descriptor(self, call: Callable[[int, int, int], bool]) -> bool:
        try:
            return call(-1 if self.descriptor is None else self.descriptor.fd, _MEMBER_BYTE, 1)
        except OSError as error:
            raise as_storage_error(error, self._path) from None

    def is_lost(self) -> bool:
        """Whether the directory was removed or replaced, or another writer has made a new LOCK."""
        descriptor = self.descriptor
        try:
            with suppress(FileNotFoundError, NotADirectoryError):
                if (
                    descriptor is None
                    or self._is_given_up
                    or _identity_of(self._path) != self._identity
                ):
                    return True
                if self._alias is not None and self._leads_elsewhere(self._alias):
                    return True
                with suppress(FileNotFoundError):  # while there is no LOCK, no other writer is in
                    return os.stat(self._path).st_ino != os.fstat(descriptor.fd).st_ino
                return False
        except OSError as error:
            if self.descriptor is not None:  # or else another thread has just called release()
                raise as_storage_error(error, self._path) from None
        return True

    def watch_alias(self, path: str) -> None:
        """Count the lock as lost once `path`, which may pass a symbolic link, leads elsewhere."""
        self._alias = path

    def _leads_elsewhere(self, alias: str) -> bool:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            return _identity_of(os.path.join(alias, "LOCK")) != self._identity
        return False

    def give_up(self) -> None:
        """Make is_lost() true from now on."""
        self._is_given_up = True

    def check(self) -> None:
        """Raise if is_lost(). Check before changing a file by path, to spare another database."""
        if self.is_lost():
            if self.descriptor is None:
                raise ClosedError("the database is closed")
            reason = "the database was removed or replaced while it was open; open it again"
            raise StorageError(errno.ESTALE, reason, os.path.dirname(self._path))

    def release(self) -> None:
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            # A child between fork and exec shares the descriptor, so closing is not enough.
            with suppress(OSError):
                if self._process == os.getpid():
                    platform.unlock(descriptor.fd, self._is_shared)
            descriptor.close()
        if _claims.get(self._identity) == weakref.ref(self):
            del _claims[self._identity]


# Single dict operations need no lock, so finalizers and signal handlers may use these.
_claims: dict[_Identity, weakref.ref[FileLock]] = {}
_parked: dict[_Identity, Descriptor] = {}
_locks: Registry[FileLock] = Registry()


def _identity_of(lock_path: str) -> _Identity:
    directory = os.stat(os.path.dirname(lock_path))
    return directory.st_dev, directory.st_ino


def _is_shared_here(identity: _Identity) -> bool:
    return any(
        it._identity == identity and it._is_shared and it.descriptor for it in _locks.alive()
    )


def _try_lock(path: str, is_shared: bool) -> FileLock | str:
    """Return the lock, or else a message that says who has the lock and what the user can do."""
    identity = _identity_of(path)
    lock = FileLock(path, identity, is_shared)
    try:
        if not lock.claim():
            return _HELD_HERE
        with no_fork():
            descriptor = _parked.pop(identity, None)
            if descriptor is None or os.fstat(descriptor.fd).st_nlink == 0:
                descriptor = platform.open_lock_file(path, is_shared)
            lock.descriptor = descriptor
        if descriptor is not None:
            if (
                platform.try_share(descriptor.fd)
                if is_shared
                else platform.try_lock(descriptor.fd, path)
            ):
                return lock
        holder = _HELD
        if platform.is_held_by_sharers(descriptor, path):
            holder = _SHARED_HERE if _is_shared_here(identity) else _SHARED
        elif descriptor is not None and platform.holder_may_be_this_process(descriptor.fd):
            _parked[identity], lock.descriptor = descriptor, None
    except BaseException:
        lock.release()
        raise
    lock.release()
    return holder


def _check_descriptor_budget(path: str, is_shared: bool) -> None:
    """Refuse one more database if the descriptors that cannot be shed would exceed the budget."""
    kinds = [is_shared, *(it._is_shared for it in _locks.alive() if it.descriptor is not None)]
    needed = sum(_SHARERS_DESCRIPTORS if it else _WRITERS_DESCRIPTORS for it in kinds)
    if len(kinds) > 1 and needed + SPARE_DESCRIPTORS > descriptor_budget():
        reason = (
            f"the {len(kinds) - 1} databases that this process has open leave too few file "
            "descriptors for another; close some, or raise the limit, as with `ulimit -n`"
        )
        raise StorageError(errno.EMFILE, reason, os.path.dirname(path))


@raises_storage_error
def take_lock(path: str, timeout: float, is_shared: bool = False) -> FileLock:
    """Wait up to `timeout` seconds for the lock. Waiting writers are served in order."""
    _check_descriptor_budget(path, is_shared)
    deadline = time.monotonic() + timeout
    if timeout == 0 or is_shared or not exists(path + QUEUE_ENDING):
        outcome = _try_lock(path, is_shared)
    else:
        outcome = _HELD
    if timeout > 0 and isinstance(outcome, str):
        outcome = _wait_for_lock(path, deadline, is_shared)
    if isinstance(outcome, str):
        raise LockedError(f"{os.path.dirname(path)} {outcome}")
    return outcome


def _wait_for_lock(path: str, deadline: float, is_shared: bool) -> FileLock | str:
    ticket = Ticket(0)
    queue: ByteLocks | None = None
    try:
        while time.monotonic() < deadline:
            is_first = True
            with suppress(StorageError):  # without a usable queue file, every waiter just tries
                if queue is None or queue.is_removed():
                    queue = ByteLocks(path + QUEUE_ENDING)
                is_first = ticket.is_first(queue)
            # A sharer must not wait behind a writer that is waiting for all sharers to leave.
            if is_first or is_shared:
                if isinstance(lock := _try_lock(path, is_shared), FileLock):
                    return lock
            ticket.pause()
        return _try_lock(path, is_shared)
    finally:
        if queue is not None:
            with suppress(StorageError), closing(queue):
                ticket.leave()
                if not _has_waiters(queue):
                    remove(queue.path, False)


def _has_waiters(queue: ByteLocks) -> bool:
    try:
        return queue.is_locked(0, QUEUE_BYTES)
    except StorageError:  # without byte locks, nobody can be in the queue
        return False


def _forget_locks() -> None:
    """In a forked child: the locks stay the parent's, and must die with the parent."""
    for lock in _locks.alive():
        if lock.descriptor is not None:
            lock.descriptor.close()
            lock.descriptor = None
    _claims.clear()
    _parked.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_locks)
