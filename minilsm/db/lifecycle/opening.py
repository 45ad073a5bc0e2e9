"""Opening a directory: for reading, or locking it and making it ready for writes."""

from __future__ import annotations

from contextlib import ExitStack

from minilsm import fs
from minilsm.base.indexeddb import is_named_as_indexeddb
from minilsm.base.logs import WARNING, log_message
from minilsm.db.compaction.merge_job import UNLIMITED
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.filenames import TABLE, Directory, Numbered
from minilsm.db.foreign.nested import check_before_creating
from minilsm.db.foreign.recognition import (
    check_contents,
    holds_database,
    own_files,
    require_database,
)
from minilsm.db.lifecycle.lifecycle import run_deferred_closes
from minilsm.db.lifecycle.recovery import Recovered
from minilsm.db.lifecycle.refresh import Refresher
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.read.caches import new_table_cache
from minilsm.db.read.placing import check_indexeddb_keys
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.tree.coordinator import Coordinator
from minilsm.db.tree.version_set import VersionSet, install_version
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.note import Note
from minilsm.db.version.version import Version
from minilsm.db.write.writer import Writer
from minilsm.errors import CorruptionError, ExistsError
from minilsm.table.compression import SNAPPY

_SHORT_LOG_BYTES = 1 << 16  # a longer log is flushed, so that later openings need not replay it


def open_for_reading(directory: Directory, options: Options) -> tuple[Store, Refresher]:
    check_presence(directory, options)
    refresher = Refresher(directory, options)
    return Store(directory, options, refresher.read_all(None)), refresher


def lock_directory(
    directory: Directory, options: Options, exists: bool, on_failure: ExitStack
) -> fs.FileLock:
    run_deferred_closes()  # a DB whose close() was put off may still hold this LOCK
    if not exists:
        check_before_creating(directory)
        fs.make_dir(directory.path)
    elif not fs.exists(directory.lock):
        # A dry run, which changes no file. If it rejects the database, no LOCK is left behind.
        recover(directory, options)
    lock = directory.take_lock(options.lock_timeout, options.shared)
    on_failure.callback(lock.release)
    return lock


def open_for_writing(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer]:
    exists = check_presence(directory, options)
    lock = lock_directory(directory, options, exists, on_failure)
    if not (exists and fs.exists(directory.current)) and not check_presence(directory, options):
        create(directory, options)
    recovered = recover(directory, options)
    recovered.replay.warn()
    store, scheduler = resume(directory, options, recovered, Coordinator(), on_failure)
    scheduler.versions.messages.emit()
    writer = Writer(store, scheduler, lock)
    if was_left_open(recovered):
        writer.finish_earlier_work()
    return store, writer


def was_left_open(recovered: Recovered) -> bool:
    """Whether minilsm wrote last, and ended without close()."""
    note = recovered.manifest.note
    return note is not None and not (
        note.closed and note.log_size == (recovered.replay.intact_log_size or 0)
    )


def check_presence(directory: Directory, options: Options) -> bool:
    """Return whether the database exists. Raise if the options demand the opposite."""
    if options.read_only or not options.create_if_missing:
        require_database(directory)
    elif not holds_database(directory):
        return False
    if options.error_if_exists:
        raise ExistsError(f"there is already a database at {directory.path}")
    return True


def create(directory: Directory, options: Options) -> None:
    """Write the MANIFEST and CURRENT of an empty database.

    resume() creates the log later, because a log without CURRENT would look like lost data.
    """
    number = max((it[0] for it in own_files(directory.files())), default=0) + 1
    note = Note(codec=options.codec or SNAPPY)
    install_version(directory, Version(options.order, [], 0, 0), number, note)
    if options.order.bytewise and is_named_as_indexeddb(directory.path):
        log_message(
            WARNING,
            f"the new database {directory.path} is in the bytewise order, so Chromium will reject "
            "it; for an IndexedDB, write to a copy of one that Chromium made",
        )


def recover(directory: Directory, options: Options) -> Recovered:
    try:
        recovered = Recovered(directory, options)
    except CorruptionError:
        # The error's message advises a repair, which would damage a database of RocksDB or Pebble.
        # So first rule those out.
        check_contents(directory)
        raise
    if recovered.manifest.note is None:
        check_contents(directory, _possibly_foreign_files(recovered))
    check_indexeddb_keys(directory, options, recovered.version, recovered.replay.memtable)
    return recovered


def _possibly_foreign_files(recovered: Recovered) -> list[Numbered]:
    """Return the files that might be RocksDB's or Pebble's.

    A MANIFEST that lists tables of those stores has extra fields, and recovery would have failed on
    them. Recovery succeeded, so this MANIFEST and the tables that it lists should be LevelDB's.
    Return all other files and, to be safe, the newest listed table.
    """
    manifest = recovered.manifest
    known = set(sorted(manifest.table_numbers())[:-1])
    return [
        (number, kind, path)
        for number, kind, path in recovered.listing
        if (number not in known if kind == TABLE else path != manifest.path)
    ]


def resume(
    directory: Directory,
    options: Options,
    recovered: Recovered,
    coordinator: Coordinator,
    on_failure: ExitStack,
) -> tuple[Store, Scheduler]:
    """Make a recovered database ready for writes.

    If close() left a short log, writing continues in that log, so that brief openings do not each
    leave a small table. Any other log is written out as a table, to make its writes durable. Merely
    syncing that log might not do so, because an fsync may have failed in an earlier process. The
    bytes then stay readable in the kernel's cache, but no later fsync writes them or reports an
    error.

    The first commit after opening always starts a new MANIFEST. After a crash, that commit is made
    at once, because the old MANIFEST's last edit may never have been synced. After a close(), the
    commit can usually wait until the first write.
    """
    # The *note* holds minilsm's own fields in the MANIFEST (version/note.py). The stored note is
    # `recovered.manifest.note`, which may be None. `recovered.note` is the one to use from now on:
    # foreign/dialect.py has filled in how to write, for example with which codec.
    replay, logs, note = recovered.replay, recovered.log_numbers, recovered.note
    if recovered.manifest.note is None:
        # Another program wrote last, so leave its dead space alone until we write. These two fields
        # are the thresholds at which the next survey of dead space is due.
        note = note._replace(survey_sequence=replay.memtable.sequence + 1, survey_size=UNLIMITED)
    directory.keep_in_lost_folder(replay.to_keep)
    directory.use_sst_suffix(note.sst)
    versions = VersionSet(
        directory,
        recovered.version,
        recovered.next_file_number,
        note._replace(codec=options.codec or note.codec, closed=False),
        coordinator,
        options.manifest_slack,
    )
    on_failure.callback(versions.close_manifest)
    memtable, edit, tables = replay.memtable, VersionEdit(), new_table_cache(directory, options)
    # `note.shared` means that another program has written here; it is unrelated to shared=True.
    # Then never memory-map the log: that program might take the trailing zeros for damage.
    never_mapped = note.shared
    if _can_continue_log(recovered, options):
        log = WriteAheadLog(directory, logs[0], note.log_size, None, never_mapped)
        edit.log_number = log.number
        memtable.note_log(log.number, note.log_size)
        view = View(memtable, None, recovered.version, tables)
    else:
        # Reuse the empty log of a failed opening. Otherwise each attempt to open on a full disk
        # would add another log.
        is_unused = len(logs) > 1 and logs[-1] > recovered.version.log_number
        is_unused = is_unused and fs.file_size(directory.log(logs[-1])) == 0
        number = logs[-1] if is_unused else versions.new_log_number()
        log = WriteAheadLog(directory, number, 0, None, never_mapped)
        fresh = MemTable(options.order, log.number, memtable.sequence)
        view = View(fresh, memtable, recovered.version, tables)
    on_failure.callback(log.close)
    store = Store(directory, options, view)
    on_failure.callback(store.release_all)
    scheduler = Scheduler(store, versions, log)
    versions.keeps_manifest_from_close = (
        logs == [log.number]
        and not coordinator.is_shared
        and _is_manifest_complete(recovered, versions.note)
    )
    if not versions.keeps_manifest_from_close:
        scheduler.start(edit)
    return store, scheduler


def _can_continue_log(recovered: Recovered, options: Options) -> bool:
    replay, logs = recovered.replay, recovered.log_numbers
    is_only_log = len(logs) == 1 and logs[0] >= recovered.version.log_number
    # close() synced the log and noted its size. Bytes beyond that size may not be on the disk.
    is_synced = replay.intact_log_size == recovered.note.log_size
    is_short = replay.memtable.size < min(options.write_buffer_size, _SHORT_LOG_BYTES)
    return is_only_log and is_synced and is_short


def _is_manifest_complete(recovered: Recovered, new_note: Note) -> bool:
    """Whether close() wrote the MANIFEST, and a new one would record nothing that it lacks."""
    names_the_log = recovered.log_numbers == [recovered.version.log_number]
    has_same_note = recovered.manifest.note == new_note._replace(closed=True, codec=None)
    has_same_codec = recovered.note.codec == new_note.codec
    has_set_files_aside = bool(recovered.replay.to_keep)
    return names_the_log and has_same_note and has_same_codec and not has_set_files_aside
