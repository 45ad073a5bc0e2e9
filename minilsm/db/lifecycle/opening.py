"""Opening a directory: for reading, or locking it and making it ready for writes."""

from __future__ import annotations

import logging
from contextlib import ExitStack

from minilsm import fs
from minilsm.db.compaction.job import UNLIMITED
from minilsm.db.compaction.scheduler import Scheduler
from minilsm.db.filenames import TABLE, Directory, Numbered
from minilsm.db.lifecycle.lifecycle import finish_closing
from minilsm.db.lifecycle.recovery import Recovered
from minilsm.db.lifecycle.refresh import Refresher
from minilsm.db.log.wal import WriteAheadLog
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.read.caches import new_table_cache
from minilsm.db.read.placing import require_placeable
from minilsm.db.read.store import Store
from minilsm.db.read.view import View
from minilsm.db.version.edit import VersionEdit
from minilsm.db.version.nested import check_before_creating
from minilsm.db.version.note import Note
from minilsm.db.version.recognition import (
    check_contents,
    holds_database,
    own_files,
    require_database,
)
from minilsm.db.version.version import Version
from minilsm.db.version.version_set import VersionSet, install_version
from minilsm.db.write.writer import Writer
from minilsm.errors import CorruptionError, ExistsError
from minilsm.indexeddb import is_named_as_indexeddb
from minilsm.table.compression import SNAPPY

_WORTH_A_TABLE = 1 << 16  # more than this in a log would be replayed by every opening


def open_store(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer | Refresher]:
    exists = _check_presence(directory, options)
    if options.read_only:
        refresher = Refresher(directory, options)
        return Store(directory, options, refresher.read_all(None)), refresher
    finish_closing()
    if not exists:
        check_before_creating(directory)
        fs.make_dir(directory.path)
    elif not fs.exists(directory.lock):  # leave not even a LOCK in a database that we refuse
        _recover(directory, options)
    lock = directory.held = fs.take_lock(directory.lock, options.lock_timeout)
    on_failure.callback(lock.release)
    if not (exists and fs.exists(directory.current)) and not _check_presence(directory, options):
        _create(directory, options)
    recovered = _recover(directory, options)
    store, scheduler = _resume(directory, options, recovered, on_failure)
    writer = Writer(store, scheduler, lock)
    note = recovered.manifest.note
    if note is not None and not (
        note.closed and note.log_size == (recovered.replay.clean_size or 0)
    ):
        writer.finish_earlier_work()
    return store, writer


def _check_presence(directory: Directory, options: Options) -> bool:
    if options.read_only or not options.create_if_missing:
        require_database(directory)
    elif not holds_database(directory):
        return False
    if options.error_if_exists:
        raise ExistsError(f"there is already a database at {directory.path}")
    return True


def _create(directory: Directory, options: Options) -> None:
    """CURRENT comes before any log, so a crash here leaves nothing that looks like lost data."""
    number = max((it[0] for it in own_files(directory.files())), default=0) + 1
    note = Note(codec=options.codec or SNAPPY)
    install_version(directory, Version(options.order, [], 0, 0), number, note)
    if options.order.bytewise and is_named_as_indexeddb(directory.path):
        logging.getLogger("minilsm").warning(
            "the new database %s is in the bytewise order, so Chromium will reject it; for an "
            "IndexedDB, write to a copy of one that Chromium made",
            directory.path,
        )


def _recover(directory: Directory, options: Options) -> Recovered:
    try:
        recovered = Recovered(directory, options, False)
    except CorruptionError:  # whose advice to repair must not be given about a RocksDB
        check_contents(directory)
        raise
    if recovered.manifest.note is None:
        check_contents(directory, _in_doubt(recovered))
    require_placeable(directory, options, recovered.version, recovered.replay.memtable)
    return recovered


def _in_doubt(recovered: Recovered) -> list[Numbered]:
    """The files that might be RocksDB's or Pebble's.

    Those two list a table with fields of their own, and this MANIFEST has none. So of the tables
    that it lists, the newest is enough to look at.
    """
    manifest = recovered.manifest
    known = set(sorted(manifest.table_numbers())[:-1])
    return [
        (number, kind, path)
        for number, kind, path in recovered.listing
        if (number not in known if kind == TABLE else path != manifest.path)
    ]


def _resume(
    directory: Directory, options: Options, recovered: Recovered, on_failure: ExitStack
) -> tuple[Store, Scheduler]:
    """Continue a short log as close() left it, so that short openings leave no trail of tables.

    Any other log is written out as a table. Its bytes may be only in the kernel's cache: after a
    failed fsync they stay readable there, and no later fsync writes them or reports them.

    Either way a new MANIFEST is written: the old one's last edit may never have been synced. If
    close() wrote it, that can wait until there is something to write.
    """
    replay, logs, note = recovered.replay, recovered.log_numbers, recovered.note
    if recovered.manifest.note is None:  # another program's dead space stays until we write
        note = note._replace(survey_sequence=replay.memtable.sequence + 1, survey_size=UNLIMITED)
    replay.warn()
    directory.keep_in_lost(replay.to_keep)
    directory.writes_sst = note.sst
    versions = VersionSet(
        directory,
        recovered.version,
        recovered.next_file_number,
        note._replace(codec=options.codec or note.codec, closed=False),
        manifest_slack=options.write_buffer_size // 16,
    )
    on_failure.callback(versions.close_manifest)
    memtable, edit, tables = replay.memtable, VersionEdit(), new_table_cache(directory, options)
    if (
        len(logs) == 1
        and logs[0] >= recovered.version.log_number
        and replay.clean_size == note.log_size
        and memtable.size < min(options.write_buffer_size, _WORTH_A_TABLE)
    ):
        log = WriteAheadLog(directory, logs[0], note.log_size, None, note.shared)
        edit.log_number = memtable.log_number = log.number
        view = View(memtable, None, recovered.version, tables)
    else:
        log = WriteAheadLog(directory, versions.new_log_number(), 0, None, note.shared)
        fresh = MemTable(options.order, log.number, memtable.sequence)
        view = View(fresh, memtable, recovered.version, tables)
    on_failure.callback(log.close)
    store = Store(directory, options, view)
    on_failure.callback(store.release_all)
    scheduler = Scheduler(store, versions, log)
    versions.is_untouched = (
        logs == [log.number] == [recovered.version.log_number]
        and recovered.manifest.note == versions.note._replace(closed=True, codec=None)
        and versions.note.codec == note.codec
        and not replay.to_keep
    )
    if not versions.is_untouched:
        scheduler.start(edit)
    versions.messages.emit()
    return store, scheduler
