"""Opening a directory: for reading, or locking it and making it ready for writes."""

from __future__ import annotations

from contextlib import ExitStack

from minilsm import fs
from minilsm.db.filenames import Directory
from minilsm.db.manifest import holds_database, read_manifest, require_database
from minilsm.db.memtable import MemTable
from minilsm.db.options import Options
from minilsm.db.recovery import Recovered
from minilsm.db.scheduler import Scheduler
from minilsm.db.store import Store, View, new_table_cache
from minilsm.db.table_cache import TableCache
from minilsm.db.version import Version
from minilsm.db.version_edit import VersionEdit
from minilsm.db.version_set import VersionSet, install_version
from minilsm.db.wal import WriteAheadLog
from minilsm.db.writer import Writer
from minilsm.errors import ExistsError
from minilsm.table.compression import CODECS, SNAPPY


def read_view(directory: Directory, options: Options, tables: TableCache | None = None) -> View:
    """The state now. It keeps `tables`, unless their numbers belong to a database that is gone."""
    require_database(directory)
    if tables is None or tables.is_replaced():
        tables = new_table_cache(directory, options)
    recovered = Recovered(directory, options.order)
    return View(recovered.replay.memtable, None, recovered.version, tables)


def open_store(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Writer | None]:
    exists = _check_presence(directory, options)
    if options.read_only:
        return Store(directory, options, read_view(directory, options)), None
    if not exists:
        fs.make_dir(directory.path)
    elif not fs.exists(directory.lock):  # leave not even a LOCK in a database that we refuse
        read_manifest(directory).version(options.order)
    lock = fs.lock(directory.lock, options.lock_timeout)
    on_failure.callback(lock.release)
    if not _check_presence(directory, options):
        _create(directory, options)
    store, scheduler = _resume(directory, options, on_failure)
    return store, Writer(store, scheduler, lock)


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
    number = max((number for number, _, _ in directory.files()), default=0) + 1
    install_version(directory, Version(options.order, [], 0, 0), number, options.codec or SNAPPY)


def _resume(
    directory: Directory, options: Options, on_failure: ExitStack
) -> tuple[Store, Scheduler]:
    """Continue the log if it ended cleanly, so that short openings leave no trail of tables.

    Either way a new MANIFEST is written: the old one's last edit may never have been synced.
    """
    recovered = Recovered(directory, options.order)
    replay, logs = recovered.replay, recovered.log_numbers
    for path in replay.cut_logs:
        directory.keep_in_lost(path)
    versions = VersionSet(
        directory,
        recovered.version,
        recovered.next_file_number,
        options.codec or (recovered.codec if recovered.codec in CODECS else None),
        manifest_slack=options.write_buffer_size // 16,
    )
    on_failure.callback(versions.close_manifest)
    memtable, edit, tables = replay.memtable, VersionEdit(), new_table_cache(directory, options)
    if (
        len(logs) == 1
        and logs[0] >= recovered.version.log_number
        and replay.clean_size is not None
        and memtable.size < options.write_buffer_size
    ):
        log = WriteAheadLog(directory, logs[0], replay.clean_size, None)
        edit.log_number = memtable.log_number = log.number
        view = View(memtable, None, recovered.version, tables)
    else:
        log = WriteAheadLog(directory, versions.new_file_number(), 0, None)
        fresh = MemTable(options.order, log.number, memtable.sequence)
        view = View(fresh, memtable, recovered.version, tables)
    on_failure.callback(log.close)
    store = Store(directory, options, view)
    on_failure.callback(store.release_all)
    scheduler = Scheduler(store, versions, log)
    scheduler.start(edit)
    versions.messages.emit()
    return store, scheduler
