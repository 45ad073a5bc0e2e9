"""Opening a database with shared=True.

Sharers join one at a time. The first resets the side file, because the file's contents are from an
earlier group of sharers. A writable sharer that finds no other creates or recovers the database, so
that any error is raised by that sharer's DB.open. It does so even if read-only sharers have kept
the side file in use. The others need no write lock to join, and so never wait for a transaction.

A sharer that has joined is a *member*, and holds one byte lock on the side file and another on
LOCK. If only one of the two files shows other members, the other file has been replaced. Joining is
then refused, because two groups would write without seeing each other.
"""

from __future__ import annotations

import errno
import sys
import time
from contextlib import ExitStack
from functools import partial
from typing import Final

from minilsm import fs
from minilsm.base.waiting import sleep
from minilsm.db.filenames import Directory
from minilsm.db.lifecycle.opening import check_presence, create, empty_store, lock_directory
from minilsm.db.lifecycle.recovery import Recovery
from minilsm.db.options import Options
from minilsm.db.read.store import Store
from minilsm.db.sharing.coordinator import SharedCoordinator
from minilsm.db.sharing.follower import SharedFollower
from minilsm.db.sharing.side_file import JOIN_LOCK, MEMBER, WRITE_LOCK, WRITER, SideFile
from minilsm.db.version.manifest import check_comparator, read_manifest
from minilsm.db.write.catch_up import finish_earlier_work
from minilsm.db.write.writer import BRIEFLY, Writer
from minilsm.errors import LockedError, StorageError, UnsupportedError

_JOINING_SECONDS: Final = 10.0  # the shortest timeout for another process to finish joining
_ENDING_SECONDS: Final = 2.0  # a dying process may take this long to release all its locks
_NO_SUCH_LOCK: Final = (errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def join(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer | None]:
    _require_support(directory)
    try:
        return _join(directory, options, on_failure)
    except StorageError as error:
        if error.errno in _NO_SUCH_LOCK and error.filename in (directory.lock, directory.shared):
            raise _unsuitable(
                directory, "is on a system without byte-range locks, such as WSL 1"
            ) from None
        raise


def _join(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer | None]:
    exists, recovery = check_presence(directory, options), Recovery(directory, options)
    lock = lock_directory(recovery, exists, on_failure)
    if exists and not fs.exists(directory.shared):
        recovery.try_out()  # check first, so that a refusal leaves no side file
    side_file = SideFile(directory.shared)
    on_failure.callback(side_file.close)
    deadline = time.monotonic() + max(options.lock_timeout, _JOINING_SECONDS)
    try:
        fs.lock_in_turn(side_file.locks, JOIN_LOCK, partial(_check_time, directory, deadline))
        _become_member(directory, lock, side_file)
        if not (exists and fs.exists(directory.current)) and not check_presence(directory, options):
            create(directory, options)
        is_first_writer = not (options.read_only or side_file.locks.is_locked(WRITER))
        if not options.read_only:
            side_file.locks.share(WRITER)
    finally:
        side_file.locks.unlock(JOIN_LOCK)
    store = _new_store(directory, options)
    on_close = partial(_release, side_file, lock) if options.read_only else None
    follower = SharedFollower(store, side_file, recovery, on_close)
    store.follow_with(follower)
    on_failure.callback(store.release_all)
    writer = None
    if not options.read_only:
        coordinator = SharedCoordinator(store, follower, side_file, recovery, is_first_writer)
        on_failure.callback(coordinator.tree.close_files)
        writer = Writer(coordinator.tree, lock)
        if is_first_writer:
            _recover_now(writer, coordinator)
    follower.catch_up()
    follower.watch()
    recovery.end_opening()
    return store, writer


def _check_time(directory: Directory, deadline: float) -> None:
    if time.monotonic() > deadline:
        raise LockedError(
            f"{directory.path} cannot be joined, because another process has stalled while opening "
            "it; resume or end that process"
        )


def _require_support(directory: Directory) -> None:
    if sys.platform not in ("linux", "darwin", "win32"):
        raise UnsupportedError("shared=True needs the locks of Linux, macOS or Windows")
    if fs.is_on_network(directory.path):
        raise _unsuitable(directory, "is on a network file system, or on a virtual machine's host")


def _unsuitable(directory: Directory, why: str) -> UnsupportedError:
    return UnsupportedError(
        f"processes cannot share {directory.path} safely, because it {why}; use a "
        "local disk, such as a named volume in Docker or a Linux folder in WSL 2, or leave "
        "shared=True out and have one writer"
    )


def _become_member(directory: Directory, lock: fs.FileLock, side_file: SideFile) -> None:
    deadline = time.monotonic() + _ENDING_SECONDS
    while (has_members := lock.has_members()) != side_file.locks.is_locked(MEMBER):
        if time.monotonic() > deadline:
            raise _cannot_join(directory, "LOCK or LOCK.shared was removed while it was in use")
        sleep(0.005)
    if not has_members and not side_file.locks.are_enforced(JOIN_LOCK, WRITE_LOCK):
        raise _unsuitable(directory, "is on a file system where two can hold one lock")
    side_file.map()
    if not has_members:
        side_file.reset(lock.inode)
    elif not side_file.belongs_to(lock.inode):
        raise _cannot_join(
            directory, "its sharers use another release, or LOCK is a link to another database's"
        )
    side_file.locks.share(MEMBER)
    while not lock.become_member():
        sleep(0.001)


def _cannot_join(directory: Directory, reason: str) -> LockedError:
    return LockedError(
        f"{directory.path} cannot be joined, because {reason}; close it in every process first"
    )


def _new_store(directory: Directory, options: Options) -> Store:
    """The store's view is empty until the follower has caught up."""
    manifest = read_manifest(directory)
    order = options.settle_order(manifest.comparator)
    check_comparator(manifest.comparator, order, manifest.path)
    return empty_store(directory, options)


def _recover_now(writer: Writer, coordinator: SharedCoordinator) -> None:
    """Recover as the first writer. If the disk is full, reads work, and a write tries again."""
    try:
        writer.as_only_writer(partial(writer.tree.remove_obsolete_files, False), BRIEFLY)
        if coordinator.found_unfinished_work:
            finish_earlier_work(writer)
    except LockedError:  # a later writer has got there first
        pass
    except StorageError as error:
        if error.errno != errno.ENOSPC:
            raise
        writer.tree.messages.warning(f"the recovery is left for later: {error}")
        writer.emit_messages()


def _release(side_file: SideFile, lock: fs.FileLock) -> None:
    try:
        side_file.close()
    finally:
        lock.release()
