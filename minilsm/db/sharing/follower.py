"""A sharer's reading side: keeping its view at the published position.

Any thread that finds the position changed applies what is new. The thread does so under a mutex
that is never held while the write lock is waited for. Following is paused while this handle is the
writer, because its own write path moves the view then.
"""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from functools import partial
from typing import Final, final

from mypy_extensions import i64

from minilsm import fs
from minilsm.base.mutex import Mutex
from minilsm.db.lifecycle.recovery import Recovered, Recovery
from minilsm.db.log.records import LogReader
from minilsm.db.memtable import UNKNOWN, MemTable
from minilsm.db.read.follow import OutOfStep, apply_log, follow_logs, read_edits
from minilsm.db.read.resource import Follower, Resource
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.sharing.pins import Pins
from minilsm.db.sharing.side_file import (
    EPOCH_SHIFT,
    NOWHERE,
    SIZE_MASK,
    UNPUBLISHED,
    SideFile,
)
from minilsm.db.tree.coordinator import Position
from minilsm.db.version.manifest import Manifest
from minilsm.db.version.note import Note
from minilsm.db.version.version import ManifestPosition, Version
from minilsm.errors import ClosedError, CorruptionError, StorageError


@final
class SharedFollower(Follower):
    def __init__(
        self,
        store: Store,
        side_file: SideFile,
        recovery: Recovery,
        on_close: Callable[[], object] | None,
    ) -> None:
        # The side file's state and position that the view was last brought up to.
        self.state: int = -1
        self.position = NOWHERE
        self._is_paused = False
        self._is_lost = False  # the database seemed to be gone, so each call checks that again
        self._watched_log: tuple[int, int | None] = (0, None)  # its number and its inode
        self._bytes_followed: i64 = 0
        self._recovery: Final = recovery
        self._on_close: Final = on_close
        self._store: Store | None = store  # None after close()
        self._side_file: Final = side_file
        self._pins: Final = Pins(side_file.locks)
        self._mutex: Final = Mutex()
        self._log: fs.ReadFile | None = None  # the log that was read last
        self._log_number = 0

    def catch_up(self) -> None:
        if (self._side_file.state() != self.state or self._is_lost) and not self._is_paused:
            self._mutex.run(self._catch_up)

    def pause(self) -> None:
        """Catch up, then stop following until resume(). Hold the write lock."""
        self._mutex.run(self._pause)

    def resume(self) -> None:
        self._is_paused = False

    def publish_size(self, log_size: int) -> None:
        """Publish this process's own writes, while following is paused."""
        self.state = self._side_file.publish_size(self.state, log_size)

    def publish(self, position: Position, log_size: int) -> None:
        """Publish this process's own position, while following is paused."""
        state = self._side_file.publish(position, log_size)
        self.position = position
        self.state = state

    def publish_recovery(self, view: View, position: Position) -> None:
        """Publish a recovery, and move to its view without reading the files again."""
        self._mutex.run(self._publish_recovery, view, position)

    def take_bytes_followed(self) -> i64:
        count, self._bytes_followed = self._bytes_followed, 0
        return count

    def pin(self, resource: Resource, view: View) -> bool:
        store, clock = self._store, view.version.recorded.clock
        if store is None or not self._pins.add(resource, clock):
            return False
        if clock not in self._pins.checked:
            self.catch_up()
            if store.view.version.recorded.clock != clock:
                return False
            self._pins.checked.add(clock)
        return True

    def unpin(self, resource: Resource) -> None:
        self._pins.remove(resource)

    def look_after_files(self) -> None:
        store = self._store
        if store is not None:
            store.release_forgotten()
            self._mutex.run(self._close_log)
            self.watch()
            if self._side_file.state() >> EPOCH_SHIFT != self.state >> EPOCH_SHIFT:
                self.catch_up()
            store.close_old_tables()

    def close(self) -> None:
        try:
            self._pins.close()
            self._mutex.run(self._close)
        finally:
            if self._on_close is not None:
                self._on_close()

    def watch(self) -> None:
        """Notice if the lock files or the current log were removed or replaced."""
        directory = self._recovery.directory
        state, position = self._side_file.read()
        if position.log_number:
            log = position.log_number, fs.inode(directory.log(position.log_number))
            is_replaced = log[0] == self._watched_log[0] and log != self._watched_log
            self._watched_log = log
            # A writer removes a log only after it has published a position without that log.
            is_current = self._side_file.state() >> EPOCH_SHIFT == state >> EPOCH_SHIFT
            if is_current and (log[1] is None or is_replaced):
                directory.give_up()
        if not fs.exists(directory.lock) and self._side_file.locks.is_removed():
            directory.give_up()
        self._is_lost = directory.is_lost()

    # The rest run under the mutex.

    def _close(self) -> None:
        self._store = None
        self._close_log()

    def _close_log(self) -> None:
        log, self._log, self._log_number = self._log, None, 0
        if log is not None:
            log.close()

    def _publish_recovery(self, view: View, position: Position) -> None:
        state = self._side_file.publish(position, view.memtable.log_size)
        if self._store is not None:
            self._store.move_to(view)
        self.position = position
        self.state = state

    def _pause(self) -> None:
        if self._store is None:
            raise ClosedError("the database is closed")
        self._catch_up()
        self._is_paused = True

    def _catch_up(self) -> None:
        store = self._store
        if store is not None and self._is_lost:
            store.directory.check_held()
        while store is not None and not self._is_paused:
            state = self._side_file.state()
            if state == self.state:
                return
            epoch, memtable = state >> EPOCH_SHIFT, store.view.memtable
            try:
                if epoch == self.state >> EPOCH_SHIFT and memtable.log_size != UNKNOWN:
                    self._extend(store, memtable, state & SIZE_MASK)
                    self.state = state
                    return
                if self._move(store):
                    return
            except (CorruptionError, StorageError):
                if self._side_file.state() >> EPOCH_SHIFT == epoch:
                    raise
                # A writer has published since, and may have removed the file. Try the new position.

    def _move(self, store: Store) -> bool:
        """Move the view to the published position. Return False if the caller must try again."""
        state, position = self._side_file.read()
        if state >> EPOCH_SHIFT == UNPUBLISHED:
            view = _view_of(self._recovery.for_reading(), store)
            if self._side_file.state() != state:  # a writer came; we may have read unpublished data
                return False
        else:
            view = store.view
            version = version_at(store, view.version, position)
            # After a recovery, start from an empty memtable, as ours may hold a failed write.
            if position.recoveries != self.position.recoveries:
                view = View(MemTable(store.order, 0, 0), None, version, view.tables)
            sizes = {position.log_number: state & SIZE_MASK}
            if position.previous_log_number:
                sizes[position.previous_log_number] = position.previous_log_size
            view = follow_logs(view, version, sorted(sizes), partial(self._extend_to, store, sizes))
        store.move_to(view)
        self.position = position
        self.state = state
        return True

    def _extend_to(self, store: Store, sizes: dict[int, int], memtable: MemTable) -> None:
        self._extend(store, memtable, sizes[memtable.log_number])

    def _extend(self, store: Store, memtable: MemTable, size: i64) -> None:
        if memtable.log_size >= size:
            return
        log = self._log
        if log is None or self._log_number != memtable.log_number:
            self._close_log()
            log = self._log = _open(store, store.directory.log(memtable.log_number))
            self._log_number = memtable.log_number
        self._bytes_followed += size - memtable.log_size
        reader = LogReader(log.read, size)
        reader.read_only_from(memtable.log_size)
        apply_log(memtable, reader, log.path, False)
        if reader.end != size:
            raise OutOfStep("a record is damaged", log.path, reader.stop)


def _open(store: Store, path: str) -> fs.ReadFile:
    """The file gives up its descriptor if the process needs one."""
    return fs.PooledFile(
        path, 0, fs.Pool(), partial(_gone, store, path), check=store.directory.check_held
    )


def _gone(store: Store, path: str) -> Exception:
    store.directory.check_held()
    return StorageError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def _view_of(recovered: Recovered, store: Store) -> View:
    """While all sharers are read-only, the files are as the last writer left them."""
    recovered.replay.warn()
    clock = max(recovered.version.table_numbers(), default=0) + 1
    version = recovered.version.recorded_at(ManifestPosition(0, 0, recovered.note, clock))
    return View(recovered.replay.memtable, None, version, store.tables)


def version_at(store: Store, old: Version, position: Position) -> Version:
    number, size = position.manifest_number, position.manifest_size
    start = old.recorded.manifest_size if old.recorded.manifest_number == number else 0
    if start == size:
        return old
    with _open(store, store.directory.manifest(number)) as file:
        edits = read_edits(file, start, size)
    if start > 0:
        version = old
        for edit in edits:
            version = version.apply(edit)
    else:
        manifest, known = Manifest(file.path), {int(it.number): it for it in old.files()}
        for edit in edits:
            manifest.apply(edit)
        for place, table in manifest.files.items():  # reuse our FileMeta, with what it has learnt
            manifest.files[place] = known.get(int(table.number), table)
        version = manifest.version(store.order)
    note = (edits[-1].note or Note())._replace(codec=edits[-1].codec)
    store.directory.use_sst_suffix(note.sst)
    return version.recorded_at(ManifestPosition(number, size, note, position.clock))
