"""The Tree: all that a write changes, in memory and on the disk.

    log, memtable      append() adds to both, and switch_memtable() replaces both
    versions           commit() records an edit in the MANIFEST, and shows readers the new version
    pending tables     from new_table_number() until commit() or release_tables()
    obsolete files     remove_obsolete_files() deletes them

The writer's mutex guards everything here. In a shared database, a method that changes the tree also
needs the write lock, unless it says otherwise. While that lock is not held, other processes move
on, and the log and the versions here are out of date until adopt().

An append that fails half-way may leave part of a record in the log, and invisible entries in the
memtable. The log is then *broken*, as it is after a failed sync. No write may follow until the
memtable has been flushed, which drops that log.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Final, final

from mypy_extensions import i64

from minilsm.db.foreign.dialect import detect_codec
from minilsm.db.log.batch import Batch, check_sequence, write_entry, write_header
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.memtable import MemTable
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.tree.coordinator import Coordinator, Position
from minilsm.db.tree.messages import Messages
from minilsm.db.tree.obsolete import ObsoleteFiles
from minilsm.db.tree.version_set import VersionSet
from minilsm.db.version.edit import FileMeta, VersionEdit
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version, total_size
from minilsm.errors import StorageError
from minilsm.table.builder import TableLayout
from minilsm.table.compression import NONE

_now: Final[Callable[[], float]] = time.monotonic


@final
class Tree:
    def __init__(self, store: Store, coordinator: Coordinator) -> None:
        """The tree is empty until a recovery calls restart(), or a sharer calls adopt()."""
        directory, slack = store.directory, store.options.manifest_slack
        self.store: Final = store
        self.coordinator: Final = coordinator
        self.messages: Final = Messages(directory.path)
        self.versions: Final = VersionSet(directory, store.view.version, 0, Note(), slack)
        self.obsolete: Final = ObsoleteFiles(store, self.messages)
        # The numbers of the tables that a job or a load is writing. No edit on the disk lists them.
        self.pending: Final[set[int]] = set()
        self._log: WriteAheadLog | None = None
        self._may_be_torn = False  # the log may end in part of a record
        self._previous_may_be_torn = False  # likewise the log of the immutable memtable
        self._has_looked_for_codec = False
        self._next_watch: float = _now() + store.options.check_interval
        self.changes = 0  # how often the version has changed
        self.rearrangements = 0  # how often another process has been found to move or merge tables
        self.has_given_up_on_expiry = False  # whether this run has set the note's `expiry_behind`
        # For stats().
        self.flushes = 0
        self.compactions = 0
        self.flushed_bytes = 0
        self.compacted_bytes = 0

    # The log and the memtable.

    def log(self) -> WriteAheadLog:
        log = self._log
        assert log is not None, "the tree has been neither recovered nor adopted"
        return log

    def is_log_broken(self) -> bool:
        return self._may_be_torn or self._previous_may_be_torn or self.log().broken()

    def append(self, key: bytes, value: bytes | None, batch: Batch | None) -> i64:
        """Write `batch`, or if it is None, `key` and `value`. Return how much the memtable grew."""
        writer, memtable = self.log().writer, self.store.view.memtable
        sequence, size = memtable.sequence + 1, memtable.size
        check_sequence(memtable.sequence + (1 if batch is None else len(batch.keys)))
        self._may_be_torn = True
        if batch is None:
            record = writer.start_record()
            write_header(record, sequence, 1)
            write_entry(record, key, value)
            writer.end_record()
            memtable.apply_one(key, sequence, value)
        elif batch.keys:
            writer.add_pieces(batch.encode(sequence))
            memtable.apply(batch, sequence)
        self._may_be_torn = False
        return memtable.size - size

    def switch_memtable(self) -> None:
        """Start a new log and memtable. The last flush must have been committed."""
        store, old = self.store, self.log()
        full = store.view.memtable
        if not (self.coordinator.is_shared or old.broken()):
            old.watch()  # once the new log exists, nothing would show that the files were removed
        number = self.new_log_number()
        if self.versions.note.sst:
            # Record that the number is taken, or iq80 might keep this log (foreign/stale_logs.py).
            self.commit(VersionEdit())
        self._previous_may_be_torn = self._may_be_torn
        self._may_be_torn = True  # until the memtable and the log match again
        old.writer.end_burst()
        self._log = WriteAheadLog(store.directory, number, 0, old, old.never_mapped)
        fresh = MemTable(store.order, number, full.sequence)
        store.show(View(fresh, full, self.versions.current, store.tables))
        self._may_be_torn = False

    def new_log_number(self) -> int:
        number = self.versions.new_file_number()
        self.obsolete.note_log(number)
        return number

    def watch_log(self) -> None:
        """Now and then check that the database is still there. If not, the log counts as broken.

        A sharer's log may be out of date, so its follower does the checking instead.
        """
        if not self.coordinator.is_shared and (now := _now()) >= self._next_watch:
            self._next_watch = now + self.store.options.check_interval
            self.log().watch()

    def sync_log(self, what: str) -> None:
        log = self.log()
        log.sync(log.writer.size, what, self.coordinator.is_locked)

    def end_burst(self) -> None:
        """Unmap the log, and cut off its padding (fs/mapped_log.py). This needs no write lock."""
        if self._log is not None:
            self._log.writer.end_burst()

    def trim_log(self) -> None:
        """Like end_burst(), but never pad a log again."""
        if self._log is not None:
            self._log.trim()

    # Pending tables.

    def new_table_number(self) -> int:
        number = self.versions.new_file_number()
        self._add_pending(number)
        self.coordinator.publish()  # so that no recovery by another process reuses the number
        return number

    def release_tables(self, numbers: list[int], in_background: bool) -> None:
        """Remove those of the tables that are still pending. This needs no write lock."""
        unused = sorted(self.pending.intersection(numbers))
        try:
            self.obsolete.remove_tables(unused, in_background)
        except StorageError as error:
            self.messages.warning(f"unfinished tables are left for later: {error}")
        self._drop_pending(unused)

    def table_layout(self) -> TableLayout:
        store, versions = self.store, self.versions
        if versions.note.codec is None and not self._has_looked_for_codec:
            codec = detect_codec(versions.current.files(), store.tables)
            # Look only once. If no codec is found, new tables are uncompressed and reveal none.
            self._has_looked_for_codec = True
            versions.change_note(versions.note._replace(codec=codec))
            if codec is None:
                self.messages.info("no codec is known to be safe; choose with compression=")
        return store.options.layout(versions.note.codec or NONE)

    def _add_pending(self, number: int) -> None:
        self.pending.add(number)
        self.coordinator.claim(number)

    def _drop_pending(self, numbers: list[int]) -> None:
        for number in numbers:
            self.coordinator.unclaim(number)
            self.pending.discard(number)

    # Versions. Each record_ method must be followed by show_version(), or else by catch_up().

    def commit(self, edit: VersionEdit) -> None:
        self.record(edit)
        self.show_version()
        self.remove_obsolete_files(False)

    def commit_note(self, is_behind: bool) -> None:
        """Save the note in an empty edit, with whether an opening has left work for later."""
        self.versions.change_note(self.versions.note._replace(behind=is_behind))
        self.commit(VersionEdit())

    def commit_expiry_note(self, has_given_up: bool) -> None:
        """Like commit_note(), with whether a write that was catching up has left work for later."""
        if has_given_up:
            self.has_given_up_on_expiry = True
            self.versions.change_note(self.versions.note._replace(expiry_behind=True))
        self.commit(VersionEdit())

    def record(self, edit: VersionEdit) -> None:
        """Make an edit durable. Its new tables and their directory must be synced."""
        versions = self.versions
        self.changes += 1
        self.obsolete.retire_tables(edit, versions.current)
        if versions.needs_new_manifest():
            self.obsolete.request_listing()
        new = sorted(self.pending.intersection([int(it.number) for _, it in edit.added]))
        self._drop_pending(new)
        try:
            versions.commit(edit, self.coordinator.is_shared)
        except StorageError:
            if not versions.may_have_landed:
                for number in new:
                    self._add_pending(number)
            raise

    def record_flush(self, memtable: MemTable, files: list[FileMeta]) -> None:
        edit = _edit_for_level0(files, memtable.sequence)
        edit.log_number = self.log().number
        self.record(edit)
        size = int(total_size(files))
        self.flushes += 1
        self.flushed_bytes += size
        self.messages.info(f"flushed {len(memtable.keys)} entries to level 0, {size} bytes")

    def record_load(self, files: list[FileMeta], sequence: i64) -> None:
        self.record(_edit_for_level0(files, sequence))
        self.flushed_bytes += int(total_size(files))

    def record_compaction(self, edit: VersionEdit, bytes_written: int) -> None:
        note = self.versions.note
        expiry_behind = note.expiry_behind and not self.store.expiring.prefixes
        self.versions.change_note(note._replace(behind=False, expiry_behind=expiry_behind))
        self.record(edit)
        self.compactions += 1
        self.compacted_bytes += bytes_written

    def show_version(self) -> None:
        """Show readers the current version, and drop the immutable memtable once it is flushed."""
        view, version = self.store.view, self.versions.current
        if view.version is version:
            return
        memtable, immutable = view.memtable, view.immutable
        if immutable is not None and immutable.log_number < version.log_number:
            immutable = None
            self.log().retire_previous()
            self._previous_may_be_torn = False
        if memtable.sequence < version.last_sequence:  # a load has moved the sequence number on
            memtable = MemTable(version.order, memtable.log_number, version.last_sequence)
        self.store.show(View(memtable, immutable, version, view.tables))

    def catch_up(self) -> None:
        """Finish a commit that an error or Ctrl-C cut short."""
        self.show_version()
        if self.versions.in_doubt():
            self.commit(VersionEdit())

    def is_consistent(self) -> bool:
        """Whether the files and the view agree, so that nothing is left for a recovery to do."""
        is_shown = self.store.view.version is self.versions.current
        return is_shown and not (self.versions.in_doubt() or self.is_log_broken())

    def is_as_another_program_left_it(self) -> bool:
        return self.versions.note.awaits_first_write(self.store.view.memtable.sequence)

    def remove_obsolete_files(self, in_background: bool) -> None:
        """Delete each file that nothing needs. Without the write lock, this does nothing."""
        if not self.versions.in_doubt() and self.coordinator.publish():
            self.obsolete.remove_unneeded(
                self.versions, self.pending, self.coordinator, in_background
            )

    # Taking over from a recovery, or from other processes.

    def restart(self, version: Version, next_file_number: int, note: Note) -> None:
        """Go on from a recovered version. Readers keep their view, and open_log() comes next."""
        self._note_new_version(version)
        next_file_number = max(next_file_number, self.versions.next_file_number)
        self.versions.restart(version, next_file_number, note)

    def open_log(self, number: int, size: int, never_mapped: bool) -> None:
        self._replace_log(WriteAheadLog(self.store.directory, number, size, None, never_mapped))

    def position(self, view: View, recoveries: int, first_sequence: int) -> Position:
        versions, recorded, log = self.versions, view.version.recorded, self.log()
        previous = None if view.immutable is None else log.previous()
        return Position(
            recoveries,
            first_sequence,
            recorded.manifest_number,
            recorded.manifest_size,
            versions.manifest_limit,
            recorded.clock,
            versions.next_file_number,
            log.number,
            0 if previous is None else previous.number,
            0 if previous is None else int(previous.writer.size),
        )

    def adopt(self, position: Position, log_size: int) -> None:
        """Go on from a published position, as if this process had made every earlier write.

        The store's view must be at that position already.
        """
        versions, version = self.versions, self.store.view.version
        if version is not versions.current:
            self._note_new_version(version)
            note = version.recorded.note
            versions.change_note(note._replace(codec=self.store.options.codec or note.codec))
        versions.continue_from(version, position.next_file_number, position.manifest_limit)
        previous = None
        if position.previous_log_number:
            previous = self._join_log(
                position.previous_log_number, position.previous_log_size, None
            )
        self._replace_log(self._join_log(position.log_number, log_size, previous))

    def _note_new_version(self, version: Version) -> None:
        self.changes += 1
        if not _has_only_new_runs(version, self.versions.current):
            self.rearrangements += 1

    def _join_log(self, number: int, size: int, previous: WriteAheadLog | None) -> WriteAheadLog:
        directory = self.store.directory
        return WriteAheadLog(directory, number, size, previous, never_mapped=True, is_joined=True)

    def _replace_log(self, log: WriteAheadLog) -> None:
        old, self._log = self._log, log
        self._may_be_torn = self._previous_may_be_torn = False
        if old is not None:
            old.close()

    # Closing.

    def seal(self) -> None:
        """Record where the log ends, which must be synced. A failure is only logged."""
        try:
            self.trim_log()
            if not self.store.directory.is_lost():
                self.obsolete.request_listing()
                self.versions.seal(self.log().writer.size, self.coordinator.is_shared)
                self.show_version()
        except StorageError as error:
            self.messages.warning(f"the end of the log is not recorded: {error}")

    def remove_all_garbage(self) -> None:
        """Remove even what readers and loads were holding. The store must be marked as closed."""
        self._drop_pending(list(self.pending))
        self.obsolete.forget_readers()
        self.obsolete.finish_removals()
        self.remove_obsolete_files(False)

    def close_files(self) -> None:
        try:
            if self._log is not None:
                self._log.close()
        finally:
            self.versions.close_manifest()


def _edit_for_level0(files: list[FileMeta], last_sequence: i64) -> VersionEdit:
    edit = VersionEdit()
    edit.added.extend([(0, file) for file in files])
    edit.last_sequence = int(last_sequence)
    return edit


def _has_only_new_runs(new: Version, old: Version) -> bool:
    """Whether only flushes and loads led from `old` to `new`. Those do not spoil a compaction."""
    numbers = [[{int(it.number) for it in files} for files in v.levels] for v in (new, old)]
    return numbers[0][0] >= numbers[1][0] and numbers[0][1:] == numbers[1][1:]
